"""One stage of a pilot: the guides that its paths give, on their own grid and on coarser ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.guided import pieces, pricing
from jaxctmc.algorithms.guided.adjoint import Adjoint, linear_guide
from jaxctmc.algorithms.guided.guide import Basis, Guide, Prediction, Samples
from jaxctmc.algorithms.guided.ledger import Point, Walks
from jaxctmc.algorithms.guided.polynomials import independent_species
from jaxctmc.algorithms.guided.regression import curved_guide
from jaxctmc.execution.settings import Effort

MOST_NUMBERS = 2**23  # In any array of a stage.
JACOBIAN_PATHS = 128  # More would not improve a mean Jacobian.
LEAST_CURVED_PATHS = 256
HELD_OUT = 4  # One path in so many judges a curved guide, which is not fitted to it.
PATHS_A_FUNCTION = 12  # Of a curved guide's basis.
MOST_DEGREE, MOST_FUNCTIONS = 4, 130
DEGREES_TRIED = 2  # The highest that the paths can bear.


class Design(NamedTuple):
    """A guide on its grid, with what the pilot says of it."""

    grid: np.ndarray
    guide: Guide
    spread: np.ndarray  # (target, entry)
    misses: np.ndarray  # (piece, target): the variance that it leaves.
    cost: float  # Of one path.


class _Split(NamedTuple):
    fitted: Walks
    judging: Walks
    adjoint: Adjoint


class Stage:
    """`rows` are (path, node, column), and `jumps` those of one path."""

    def __init__(
        self, point: Point, grid: np.ndarray, rows: np.ndarray, jumps: float, effort: Effort
    ) -> None:
        ledger = self._ledger = point.ledger
        self._point = point
        self._grid = grid
        self.paths, self.jumps = len(rows), jumps
        self._curved: tuple[int, ...] = ()
        self._degrees = self._affordable_degrees(len(rows))
        # A linear guide has too few free numbers to fit the noise, so it needs no paths held out.
        self._fitted = self._judging = rows
        if self._degrees:
            self._judging, self._fitted = np.split(rows, [len(rows) // HELD_OUT])

        fitted, judging = self._walks(slice(None))
        adjoint = Adjoint.of(point, self._fitted[:JACOBIAN_PATHS], fitted)
        self._whole = _Split(fitted, judging, adjoint)
        self._first, samples = self._judged(linear_guide(ledger, fitted, adjoint), judging)
        self.demand = pricing.Demand.of(effort, point, samples, judging.slopes, jumps)

    def _affordable_degrees(self, paths: int) -> list[int]:
        ledger = self._ledger
        if ledger.is_linear or paths < LEAST_CURVED_PATHS:
            return []
        self._curved = independent_species(ledger.changes)
        weights = len(self._grid) * ledger.targets * len(ledger.rates)
        most = min(
            MOST_FUNCTIONS,
            (paths - paths // HELD_OUT) / PATHS_A_FUNCTION,
            MOST_NUMBERS / (len(self._grid) * paths) * HELD_OUT,
        )
        if weights * max(most, paths / HELD_OUT) > MOST_NUMBERS:
            return []
        sizes = {
            degree: Basis.size_of(len(ledger.species), len(self._curved), degree)
            for degree in range(2, MOST_DEGREE + 1)
        }
        return [degree for degree, size in sizes.items() if size <= most][-DEGREES_TRIED:]

    def _walks(self, kept: np.ndarray | slice) -> tuple[Walks, Walks]:
        """Those to fit to, and those to judge by."""
        fitted = self._ledger.walks(self._fitted[:, kept], self._grid[kept])
        if self._judging is self._fitted:
            return fitted, fitted
        return fitted, self._ledger.walks(self._judging[:, kept], self._grid[kept])

    def _judged(self, guide: Guide, walks: Walks) -> tuple[Design, Samples]:
        prediction = Prediction(guide, walks)
        samples = prediction.samples(self._point)
        cost = pricing.guided_cost(self._ledger, self.jumps, guide)
        spread, misses = pricing.spread_of(samples.guided), prediction.unexplained.var(-1)
        return Design(walks.grid, guide, spread, misses, cost), samples

    def _best_for_each_target(self, richer: Design, simpler: Design) -> Design:
        is_worse = ~(self.demand.by_target(richer.spread) < self.demand.by_target(simpler.spread))
        return richer._replace(
            guide=richer.guide.mixed(simpler.guide, is_worse),
            spread=np.where(is_worse[:, None], simpler.spread, richer.spread),
            misses=np.where(is_worse, simpler.misses, richer.misses),
        )

    def _linear(self, split: _Split) -> Design:
        """Blind for the targets that it does not help."""
        design = self._first
        if split is not self._whole:
            guide = linear_guide(self._ledger, split.fitted, split.adjoint)
            design, _ = self._judged(guide, split.judging)
        needs, plain_needs = map(self.demand.by_target, (design.spread, self.demand.plain))
        is_finite = np.isfinite(design.guide.levels).all() & np.isfinite(design.guide.weights).all()
        if is_finite and (needs <= plain_needs).all():
            return design
        blind, _ = self._judged(Guide.blind(split.fitted), split.judging)
        # A blind guide misses all in its last piece, which tells nothing of where pieces belong.
        return self._best_for_each_target(design, blind)._replace(misses=design.misses)

    def _designs(self, split: _Split, degrees: list[int]) -> list[Design]:
        linear = self._linear(split)
        designs = [linear]
        for degree in degrees:
            guide = curved_guide(self._ledger, split.fitted, self._curved, degree)
            curved, _ = self._judged(guide, split.judging)
            designs.append(self._best_for_each_target(curved, linear))
        return designs

    def designs(self) -> list[Design]:
        """One of each form, on the stage's own grid."""
        return self._designs(self._whole, self._degrees)

    def misses_of(self, design: Design) -> np.ndarray:
        """By piece, over all targets. Each weighs as much as the paths that it needs."""
        misses = np.nan_to_num(design.misses, posinf=0)
        shares = np.nan_to_num(misses / misses.sum(0))
        return shares @ np.nan_to_num(self.demand.by_target(design.spread), posinf=0)

    def could_save(self, design: Design) -> float:
        """The most work that half the pieces could save."""
        ledger, count = self._ledger, len(design.grid) - 1
        if count // 2 < len(ledger.required) - 1:
            return 0.0
        own, halved = (pricing.least_cost(ledger, self.jumps, n) for n in (count, count // 2))
        paths = self.demand.expected(design.spread, design.cost)
        return paths * design.cost * (1 - halved / own)

    def thinned(self, design: Design, count: int) -> list[Design]:
        """Like a design on the stage's own grid, but with about so many pieces."""
        kept = pieces.thinned(self._grid, self._ledger.required, self.misses_of(design), count)
        split = _Split(*self._walks(kept), self._whole.adjoint.thinned(self._grid, kept))
        degree = design.guide.basis.degree
        return self._designs(split, [degree] if degree > 1 else [])
