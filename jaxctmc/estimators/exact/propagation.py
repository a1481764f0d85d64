"""Solve the CME on a sequence of projections.

The distribution and its derivatives go forwards (forward sensitivities), or the distribution goes
forwards and an adjoint goes backwards for the gradient.

Each observable is centred on its value in the likeliest state. So lost probability counts as if it
were in that state, and does not take a large mean's digits with it.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.exact.formulas import FSPFormulas, InitialMeasure
from jaxctmc.fsp.banded import free_room
from jaxctmc.fsp.chain import Outcomes
from jaxctmc.fsp.expansion import Projection, TimeStep
from jaxctmc.fsp.generator import Generator, sum_of_products
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.series import PoissonWeights
from jaxctmc.fsp.states import Budget, StateSet
from jaxctmc.fsp.stepping import Mix, Propagator, mixed
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO


class CMESolution(NamedTuple):
    values: np.ndarray  # (time, observable, entry)
    ranges: np.ndarray  # (time, observable): how far the observables stray, over the sets.
    sizes: np.ndarray  # The mean of how far they do.
    lost: float  # A bound on the probability.
    rounding: float  # Relative.
    distributions: list[tuple[StateSet, np.ndarray]]  # By time, if any species are shown.


class _Transfer(NamedTuple):
    """From the states before a time step to its own."""

    outcomes: Outcomes
    places: np.ndarray  # Of each outcome, or -1.
    size: int  # Of the set before.


class CMESolver:
    """One solve of the CME. A `coarse` one, to show the error, takes the cores of the projections,
    half the substeps and half the nodes of any quadrature.

    With `adjoint`, the gradient comes from a backward pass. That needs steps without substeps.
    """

    def __init__(
        self,
        formulas: FSPFormulas,
        start: InitialMeasure,
        time_steps: list[TimeStep],
        budget: Budget,
        adjoint: bool,
        is_coarse: bool,
    ) -> None:
        self._formulas, self._start, self._time_steps = formulas, start, time_steps
        self._budget, self._adjoint, self._is_coarse = budget, adjoint, is_coarse
        problem, self._jets = formulas.problem, formulas.jets
        self._carried = VALUES if adjoint else self._jets
        outputs = len(problem.times), len(problem.observables)
        self._values = np.zeros((*outputs, len(self._jets)))
        self._ranges, self._sizes = np.zeros(outputs), np.zeros(outputs)
        self._distributions: list[tuple[StateSet, np.ndarray]] = []
        self._propagator: Propagator | None = None
        self._cells_of = functools.lru_cache(maxsize=2)(self._new_cells)
        # For the adjoint, by time step: the distribution before its draws, the checkpoints of its
        # series, and what is taken off the observables.
        self._before: dict[int, np.ndarray] = {}
        self._checkpoints: dict[int, list] = {}
        self._centres: dict[int, np.ndarray] = {}

    def _new_cells(self, projection: Projection) -> StateSet:
        return StateSet(
            projection.states[projection.is_core] if self._is_coarse else projection.states
        )

    def _cells(self, i: int) -> StateSet:
        return self._cells_of(self._time_steps[i].projection) if i >= 0 else self._start.cells

    def _transfer(self, i: int) -> _Transfer | None:
        """None if nothing moves."""
        step, before = self._time_steps[i], self._cells(i - 1).states
        if i and not step.stretch.reset and step.projection is self._time_steps[i - 1].projection:
            return None
        reset = step.stretch.reset
        outcomes = reset(before) if reset else Outcomes(np.arange(len(before)), before)
        return _Transfer(outcomes, self._cells(i).find(outcomes.states), len(before))

    def _propagator_for(self, i: int) -> Propagator:
        step, cells, known = self._time_steps[i], self._cells(i), self._propagator
        stretch, has_cells = step.stretch, known is not None and known.generator.cells is cells
        if (
            known
            and has_cells
            and known.stretch.chain is stretch.chain
            and known.stretch.smooth is stretch.smooth
        ):
            return known
        generator = (
            known.generator.under(stretch.chain)
            if known and has_cells
            else Generator(stretch.chain, cells)
        )

        def weights_at(values: Values | None) -> np.ndarray:
            return generator.valid(generator.weights(self._carried, values, self._is_coarse))

        horizon, charge = self._formulas.problem.times[-1], lambda work: self._budget.spend(0)
        self._propagator = Propagator(
            generator, stretch, weights_at, horizon, charge, self._carried, step.is_compiled
        )
        return self._propagator

    def _shares(self, step: TimeStep) -> np.ndarray:
        """(time, observable): what the outputs take of its instant, or of its integral."""
        problem, stretch = self._formulas.problem, step.stretch
        times, shares = problem.times, np.zeros(self._ranges.shape)
        for o, observable in enumerate(problem.observables):
            if (start := observable.start) is None:
                shares[:, o] = (not step.length and not stretch.reset) & (times == stretch.begin)
            elif step.length and stretch.begin >= start:
                shares[:, o] = (stretch.end <= times) / (
                    times - start if observable.per_time else 1
                )
        return np.nan_to_num(shares)

    def _observed(self, i: int, is_read: np.ndarray, mix: Mix) -> np.ndarray:
        """(entry, observable, state)"""
        stretch, states = self._time_steps[i].stretch, self._cells(i).states
        formulas = [
            f if own else ZERO for f, own in zip(self._formulas.observables, is_read, strict=True)
        ]

        def at(time: float) -> np.ndarray:
            values = stretch.chain.values(states, stretch.smooth and stretch.smooth(time))
            return self._jets.at(formulas, values, (len(states),))

        return mixed(mix, at)

    def _read(
        self, i: int, shares: np.ndarray, mix: Mix, measures: np.ndarray, span: float
    ) -> None:
        """Add what the outputs gain from jets of a measure, which is for so long a `span`."""
        values = self._observed(i, (shares != 0).max(0), mix)
        centres = np.nan_to_num(values[..., np.argmax(np.abs(measures[0]))], posinf=0, neginf=0)
        values, self._centres[i] = values - centres[..., None], centres[0]
        for e, terms in enumerate(self._jets.terms):
            sums = (
                sum_of_products(measures[j], values[k].T) for k, j in terms if j < len(measures)
            )
            self._values[..., e] += np.where(shares, shares * sum(sums, span * centres[e]), 0)
        strays = np.abs(np.nan_to_num(values[0], posinf=0, neginf=0))
        self._ranges += shares * abs(span) * strays.max(1, initial=0)
        self._sizes += shares * (strays @ np.abs(measures[0]))

    def _forwards(self) -> tuple[float, float]:
        """Propagate through all time steps. Returns the probability lost, and the rounding."""
        jets, lost, rounding = self._carried, self._start.lost, 0.0
        measures = self._start.measures[: len(jets)]
        for i, step in enumerate(self._time_steps):
            self._budget.spend(0)
            if transfer := self._transfer(i):
                outcomes, places, _ = transfer
                masses = measures[:, outcomes.origins]
                if step.stretch.reset:
                    self._before[i], constants = masses[0], step.stretch.chain.constants
                    masses = jets.product(
                        masses, outcomes.probabilities(jets, constants, self._is_coarse)
                    )
                lost += np.abs(masses[0, places < 0]).sum()
                measures = jets.summed(masses, places, len(self._cells(i)))
            shares = self._shares(step)
            if step.length:
                found = self._propagator_for(i).crossed(
                    measures,
                    step.begin,
                    step.length,
                    step.scheme.refined(-self._is_coarse),
                    step.tail,
                    read=functools.partial(self._read, i, shares) if shares.any() else None,
                    keeps=self._adjoint,
                )
                measures, self._checkpoints[i] = found.end, found.checkpoints
                lost, rounding = (
                    lost + found.leaked.sum() + found.dropped,
                    rounding + found.rounding,
                )
            elif not step.stretch.reset:
                self._read(i, shares, ((step.begin, 1.0),), measures, 1.0)
                if self._formulas.shown:
                    repeats = np.count_nonzero(self._formulas.problem.times == step.begin)
                    self._distributions += [(self._cells(i), np.maximum(measures[0], 0))] * repeats
        return float(lost), rounding

    def _sources(self, i: int) -> dict[tuple[int, int], np.ndarray]:
        """For each output that reads a time step, what it reads in each state."""
        step = self._time_steps[i]
        if not (shares := self._shares(step)).any():
            return {}
        values = self._observed(i, (shares != 0).max(0), ((step.begin, 1.0),))[0]
        centred = np.nan_to_num(values - self._centres[i][:, None], posinf=0, neginf=0)
        return {(time, o): shares[time, o] * centred[o] for time, o in np.argwhere(shares)}

    def _backwards(self) -> None:
        """The adjoint pass. An output's adjoint in a state is its expected remainder from there."""
        adjoints: dict[tuple[int, int], np.ndarray] = {}
        for i, step in reversed(list(enumerate(self._time_steps))):
            self._budget.spend(0)
            sources, checkpoints = self._sources(i), self._checkpoints.pop(i, [])
            adjoints = {key: np.zeros(len(self._cells(i))) for key in sources} | adjoints
            for key, adjoint in adjoints.items():
                if not step.length:
                    adjoints[key] = adjoint + sources.get(key, 0)
                    continue
                propagator = self._propagator_for(i)
                uniformised = propagator.uniformised
                weights = PoissonWeights.of(uniformised.rate, step.length, step.tail)
                adjoints[key], gains = uniformised.adjoint(
                    checkpoints, weights, adjoint, sources.get(key)
                )
                self._values[key][1:] += propagator.generator.gradient(self._jets, gains)[1:]
            if adjoints and (transfer := self._transfer(i)):
                adjoints = self._back_through(i, transfer, adjoints)
        for key, adjoint in adjoints.items():
            self._values[key][1:] += sum_of_products(adjoint, self._start.measures[1:].T)
        free_room()

    def _back_through(self, i: int, transfer: _Transfer, adjoints: dict) -> dict:
        outcomes, places, size = transfer
        constants = self._time_steps[i].stretch.chain.constants
        jets = self._jets if outcomes.drawn else VALUES
        chances, found = outcomes.probabilities(jets, constants, self._is_coarse), {}
        for key, adjoint in adjoints.items():
            after = np.append(adjoint, 0)[places]
            if outcomes.drawn:
                self._values[key][1:] += sum_of_products(self._before[i] * after, chances[1:].T)
            found[key] = np.bincount(outcomes.origins, chances[0] * after, size)
        return found

    def solution(self) -> CMESolution:
        lost, rounding = self._forwards()
        if self._adjoint:
            self._backwards()
        values = np.where(np.isfinite(self._values[..., :1]), self._values, np.nan)
        return CMESolution(values, self._ranges, self._sizes, lost, rounding, self._distributions)
