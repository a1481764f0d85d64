"""The distributions of all snapshots in one box, with their derivatives, at many sets of values."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from typing import NamedTuple

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.errors import ModelError
from jaxctmc.fsp.pure import elimination_size, product_entries
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.master_equation.boxes import Boxes, FSPLimits
from jaxctmc.inference.master_equation.compiled import MOST_ELIMINATION
from jaxctmc.inference.master_equation.pure import PureLikelihood
from jaxctmc.inference.master_equation.segments import Move, Segments
from jaxctmc.inference.starts import initial_distributions
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run import compiling
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.draws import draws_in, typical
from jaxctmc.symbolic.evaluate import Values, evaluate, tabulate
from jaxctmc.symbolic.expression import add, symbols_of

LEAST_TOP, MOST_STATES = 32, 2**17  # The largest count of a box doubles from level to level.
CACHED_NUMBERS, MOST_NUMBERS = 2e5, 4e6  # Of all lanes: where more gain nothing; at most.
LEAST_LANES, USUAL_LANES, MOST_LANES = 2, 32, 128
MOST_ENTRIES, LIBRARY_ENTRIES = 2e8, 3e6  # Of the products of one lane: in a search; at a start.
LANE_JUMPS = 1.0  # The work of one number of one lane.
LIBRARY_SIZE, LEAST_LIBRARY, LIBRARY_NUMBERS = 1024, 128, 2e6
LIBRARY_SPREAD, LIBRARY_LOSS = 3.0, 0.02
DRAW_REACH = 25  # A draw is listed to about so many times its mean.
MODE_DEPTH = 30.0  # A box holds any mode whose probability is over exp(-depth).
DECIMALS = 6  # To which measured values must agree.
UNROLLED_MEMBERS = 4  # So few states of a kind are added sooner one by one than by a reduction.
PRESSED_SHARE = 1e-3  # Of the side with the most probability against it.


class Solved(NamedTuple):
    probability: np.ndarray  # (1 + parameter, snapshot, kind, lane), with its derivatives.
    lost: np.ndarray  # (count, lane): beyond the top of each. It is NaN past the work allowed.


class Library(NamedTuple):
    """Points from which any group's searches may start, with their distributions."""

    points: np.ndarray
    probability: np.ndarray  # (snapshot, kind, point)


class Design(NamedTuple):
    """What all groups share. The table of its segments has one row for each snapshot."""

    segments: Segments
    space: ParameterSpace
    first: np.ndarray  # The point of the network's own values.
    is_exact: bool  # Whether each row is one kind of state, whatever the parameters.
    seed: int
    identity: str

    @property
    def counts(self) -> list[str]:
        return self.segments.subsystem.counts

    @property
    def may_have_modes(self) -> bool:
        """Whether a steady start may have a second mode, of which a box sees nothing."""
        settling = self.segments.problem.settling
        return settling is not None and not all(
            is_linear(channel.propensity, frozenset(settling.model.counts))
            for channel in settling.model.channels
        )

    def last_modes(self, point: np.ndarray) -> np.ndarray:
        """By count, the last at which the marginal of a steady start still rises."""
        problem, last = self.segments.problem, np.zeros(len(self.counts))
        try:
            starts = initial_distributions(
                problem, self.space.values(point), MODE_DEPTH, MOST_STATES
            )
        except (TooManyStates, ModelError):
            return last + MOST_STATES
        for start, (i, name) in itertools.product(starts, enumerate(self.counts)):
            if name in start.variables:
                counts, own = np.unique(start.variables[name], return_inverse=True)
                rises = np.diff(np.bincount(own, start.probability), prepend=0) > start.lost
                last[i] = counts[rises].max(initial=last[i])
        return last

    def values_for(self, top: int) -> np.ndarray:
        """Values at which the draws are listed about as far as a box reaches."""
        problem, point = self.segments.problem, self.first
        size = add(*map(typical, draws_in(problem.model.random_formulas)))

        def gap(point: np.ndarray) -> float:
            constants = problem.constants_at() | dict(
                zip(problem.wrt, self.space.values(point), strict=True)
            )
            (mean,) = evaluate([size], dict.fromkeys(size.symbols, 1.0) | constants)
            return abs(np.log(DRAW_REACH * mean / top))

        for step in np.tile(np.r_[np.eye(len(point)), -np.eye(len(point))], (20, 1)):
            if gap(other := self.space.clipped(point + step / 2)) < gap(point):
                point = other
        return self.space.values(point)


class BoxDistributions:
    """`levels` give the top of each count, and last how often the steps in time are halved."""

    def __init__(self, design: Design, levels: tuple[int, ...]) -> None:
        self._design, self._identity = design, f"groups {design.identity} {levels}"
        segments, self._tops = design.segments, LEAST_TOP * 2 ** np.array(levels[:-1])
        tops, limits = (
            dict(zip(design.counts, self._tops, strict=True)),
            FSPLimits(MOST_STATES, np.inf),
        )
        margins = np.ones(len(tops) + len(segments.subsystem.levels))
        values = design.values_for(self._tops.max())
        boxes = Boxes(segments, values, margins, limits, refinement=levels[-1], tops=tops)
        self._pure, self._projection = PureLikelihood(boxes), boxes.projection
        moves = (step.lengths.any() for step in self._pure.steps if isinstance(step, Move))
        self.is_steady = not (any(moves) or segments.subsystem.has_resets)
        sizes = [elimination_size(own.generator) for own in self._pure.settled if own.generator]
        held, multiplications = np.sum([(len(self._projection.states), 0), *sizes], 0)
        if multiplications > MOST_ELIMINATION:
            raise TooManyStates("too wide a band")
        self._entries = product_entries(self._projection.generator)
        self._numbers = held * (1 + len(values))
        lanes = min(max(CACHED_NUMBERS / self._numbers, USUAL_LANES), MOST_NUMBERS / self._numbers)
        lanes = np.clip(lanes, LEAST_LANES, MOST_LANES) if self.is_steady else LEAST_LANES
        self.lanes = 2 ** int(math.log2(lanes))
        self._list_kinds()

    def _list_kinds(self) -> None:
        """A kind is the states of a snapshot that no measurement tells apart."""
        projection, data = self._projection, self._design.segments.data
        stops = [
            (i, look, *item)
            for i, look in enumerate(self._pure.looks)
            for item in look.stops.items()
        ]
        self.examples: list[Values] = []  # By snapshot, the values of all symbols in each kind.
        members = []
        for i, look, segment, _ in sorted(stops, key=lambda stop: stop[-1].rows[0]):
            own, kinds, examples = projection.kinds(look, segment)
            if self._design.is_exact:
                seen = self.measured(look.chain.values(examples), len(examples))
                _, firsts, merged = np.unique(seen, axis=0, return_index=True, return_inverse=True)
                kinds, examples = merged.ravel()[kinds], examples[firsts]
            order = np.argsort(kinds, kind="stable")
            turns = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
            places = np.arange(own.start, own.stop) + i * len(projection.states)
            members.append((kinds[order], turns, places[order]))
            self.examples.append(look.chain.values(examples))
        self.sizes = [kinds.max() + 1 for kinds, *_ in members]
        most = max(turns.max() for _, turns, _ in members) + 1
        self._members = np.full((len(data.points), max(self.sizes), most), -1)
        for table, (kinds, turns, places) in zip(self._members, members, strict=True):
            table[kinds, turns] = places

    def measured(self, values: Values, size: int) -> np.ndarray:
        """(state, column), for measurements without noise."""
        formulas = (m.offset for m in self._design.segments.data.measurements)
        return tabulate(formulas, values, (size,)).round(DECIMALS) + 0.0

    def _solved(self, values: jax.Array, most: jax.Array) -> tuple[jax.Array, jax.Array]:
        pure, projection, members = self._pure, self._projection, self._members
        measure, beyond = pure.start(values)
        lost = jnp.stack([beyond.get(name, jnp.zeros(self.lanes)) for name in self._design.counts])
        if self.is_steady:
            origins = np.full(len(projection.states) + 1, -1)
            origins[projection.generator.cells.find(pure.origins)] = np.arange(len(pure.origins))
            members = np.where(members < 0, -1, origins[members % len(projection.states)])
        else:
            found = lax.map(lambda both: pure.solved(both[0], both[1], most), (values.T, measure.T))
            at_tops = projection.states[:, : len(self._tops)] == self._tops
            pressure = lax.stop_gradient(jnp.stack(found.looks).sum(0) @ at_tops).T
            is_pressed = pressure >= PRESSED_SHARE * pressure.max(0)
            lost = jnp.where(found.products < np.inf, lost + found.lost * is_pressed, np.nan)
            measure = jnp.concatenate(found.looks, 1).T
        if members.shape[-1] > UNROLLED_MEMBERS:
            return (measure[members] * (members[..., None] >= 0)).sum(2), lost
        parts = (measure[own] * (own[..., None] >= 0) for own in np.moveaxis(members, -1, 0))
        return functools.reduce(jnp.add, parts), lost

    def _with_derivatives(self, values: jax.Array, scales: jax.Array, most: jax.Array) -> tuple:
        along = functools.partial(
            jax.jvp, lambda own: self._solved(own, most), (values,), has_aux=True
        )
        ways = np.eye(len(values))[..., None] * scales
        value, derivatives, lost = jax.vmap(lambda way: along((way,)), out_axes=(None, 0, None))(
            ways
        )
        return jnp.concatenate([value[None], derivatives]), lost

    @property
    def lane_jumps(self) -> float:
        return LANE_JUMPS * self._numbers

    def at(self, points: np.ndarray, entries: float = MOST_ENTRIES) -> Solved:
        """At no more points than it has lanes."""
        space, lanes = (
            self._design.space,
            points[np.minimum(np.arange(self.lanes), len(points) - 1)],
        )
        arguments = (
            space.values(lanes).T,
            space.derivatives(lanes).T,
            np.float64(entries / self._entries),
        )
        options = compiling.SCALAR_OPTIONS if self.is_steady else compiling.CPU_OPTIONS
        found = compiling.on_host(
            self._with_derivatives, self._identity, *arguments, options=options
        )
        return Solved(*(np.asarray(part)[..., : len(points)] for part in found))

    @functools.cached_property
    def library(self) -> Library:
        """Spread evenly between bounds, and else around the network's own values."""
        from scipy import special, stats  # They are slow to import.

        design, (_, low, high, _) = self._design, self._design.space
        size = np.clip(LIBRARY_NUMBERS * len(low) / self._numbers, LEAST_LIBRARY, LIBRARY_SIZE)
        shares = stats.qmc.Halton(len(low), seed=design.seed).random(
            int(size) if self.is_steady else 2 * LEAST_LIBRARY
        )
        around = design.space.clipped(design.first + LIBRARY_SPREAD * special.ndtri(shares))
        points = np.where(np.isfinite(high - low), low + (high - low) * shares, around)
        read = symbols_of(design.segments.data.log_densities)
        points = np.where(
            [key in read for key in design.segments.problem.wrt], design.first, points
        )
        points[0], kept = design.first, []
        for own in np.split(points, range(self.lanes, len(points), self.lanes)):
            probability, lost = self.at(own, LIBRARY_ENTRIES)
            is_kept = (lost.sum(0) < LIBRARY_LOSS) & (probability[0] >= 0).all((0, 1))
            kept.append((own[is_kept], probability[0][..., is_kept]))
        places, probabilities = zip(*kept, strict=True)
        return Library(np.concatenate(places), np.concatenate(probabilities, -1))


@cachetools.cached(
    cachetools.LRUCache(32),
    key=lambda design, levels: (design.identity, design.seed, levels),
    condition=threading.Condition(),
)
def distributions_in(design: Design, levels: tuple[int, ...]) -> BoxDistributions | None:
    """None if the box is too large."""
    try:
        return BoxDistributions(design, levels)
    except TooManyStates:
        return None
