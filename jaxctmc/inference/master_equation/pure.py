"""The forward algorithm on fixed boxes, as pure JAX functions of the parameters."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.errors import ModelError
from jaxctmc.fsp.draws import BLOCK
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.pure import (
    TRACED,
    lanes_of_weights,
    squared,
    squaring_products,
    stationary,
    uniformised,
)
from jaxctmc.fsp.series import PoissonWeights, poisson_bound
from jaxctmc.fsp.states import Box
from jaxctmc.fsp.stationary import TAIL_WIDTH_FRACTION
from jaxctmc.fsp.stepping import mixed, nonnegative
from jaxctmc.fsp.timeline import Stretch
from jaxctmc.inference.master_equation.boxes import Boxes, log_weights_of_cells
from jaxctmc.inference.master_equation.segments import Look, Move
from jaxctmc.inference.starts import InitialDistribution
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.tasks.observations import PATH

# The candidates for the mean number of products in one exponential. A longer move is cut.
PIECE_MEANS = 2.0 ** np.arange(0, 12, 0.5)
PIECE_COST = 30  # Of setting one up, in products.
LEAST_SQUARED_RATE, MOST_SQUARED_RATE = 300, 1e9  # Beyond the second, rounding would show.
LEAST_PROBABILITY = 1e-300  # What a row counts for if its probability underflows.


class Solved(NamedTuple):
    # For each look: the log-likelihood of each time course's row, or else the measure.
    looks: list[jax.Array]
    lost: jax.Array  # The probability that the boxes or the series have cut off.
    products: jax.Array


def is_traceable(boxes: Boxes) -> bool:
    return boxes.segments.subsystem.untraceable.isdisjoint(boxes.segments.problem.wrt)


def _beyond(generator: Generator, measure: jax.Array, given: Values) -> jax.Array:
    """(column, lane): about the stationary probability beyond the set, on the side of each."""
    cut, states = generator.cut, generator.states
    sides = (generator.outside > states.max(0)) | (generator.outside < states.min(0))
    sides |= ~sides.any(1, keepdims=True)
    if generator.outcomes is None:
        is_open = generator.weights()[0, cut] > 0
        masses, sides = measure[generator.source[cut[is_open]]], sides[is_open]
    else:
        weights = lanes_of_weights(generator, given)
        totals = jax.ops.segment_sum(weights, generator.firing, generator.firing.max() + 1)
        shares = weights[cut] / jnp.maximum(totals[generator.firing[cut]], LEAST_PROBABILITY)
        masses = measure[generator.source[cut]] * shares
    return lax.stop_gradient((sides * (1 + TAIL_WIDTH_FRACTION * np.ptp(states, 0))).T @ masses)


class PureLikelihood:
    """Its functions take values of the problem's `wrt`, in float64. If the probability that is lost
    could matter, tune the boxes at those values.

    With `headroom`, the series have terms enough for rates so many times those at which the boxes
    were made. Without, they take what the rates need, up to `most` in all, and JAX can
    differentiate them only forwards.
    """

    def __init__(self, boxes: Boxes, headroom: float | None = None) -> None:
        self.boxes, self._projection, self._segments = boxes, boxes.projection, boxes.segments
        self._headroom, self._timeline = headroom, boxes.projection.timeline(boxes.values)
        if not is_traceable(boxes):
            raise ModelError(
                "A pure likelihood takes parameters that act on rates, draws and measurements, and "
                "none that acts on an initial count, an event or a rate rule."
            )
        with np.errstate(all="ignore"):
            self.steps = list(self._segments.schedule(self._timeline, boxes.refinement))
            self.settled = [self._widened(own) for own in self._projection.given if own.generator]
        self.looks = [step for step in self.steps if isinstance(step, Look)]
        self.origins = self._origins()

    def _widened(self, start: InitialDistribution) -> InitialDistribution:
        """A steady start on all the states of the boxes, which other values may make likely."""
        if self.boxes.tops:
            return start
        assert start.generator
        chain, states = start.generator.chain, start.generator.states
        likely = states[start.probability > math.exp(-self._projection.resolution.depth)]
        box, counts = Box(likely.min(0), likely.max(0)), self._segments.subsystem.counts
        for column, name in enumerate(chain.species):
            if name in counts:
                own = self._projection.states[:, counts.index(name)]
                box.low[column] = min(box.low[column], own.min())
                box.high[column] = max(box.high[column], own.max())
        generator = reachable(chain, likely, box, self.boxes.limits.states)
        return InitialDistribution.on(self._segments.problem, generator, np.ones(len(generator)))

    def _blocks(self, point: int) -> np.ndarray:
        return np.flatnonzero(self._projection.is_first & (self._segments.points == point))

    def _origins(self) -> np.ndarray:
        """The states before the events of time 0."""
        projection = self._projection
        if not self.settled:
            return projection.origins
        parts = [
            self._timeline.starts(own.variables | {BLOCK: np.full(len(own.probability), block)})
            for point, own in enumerate(self.settled)
            for block in self._blocks(point)
        ]
        later = projection.origins[~projection.is_first[projection.origins[:, -1]]]
        return np.concatenate([*parts, later])

    def _given(self, values: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(self._segments.problem.wrt, values, strict=True))

    @np.errstate(all="ignore")
    def start(self, values: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        """For values (parameter, lane): the probabilities (origin, lane), and what a steady start
        has beyond the side of each variable.
        """
        given, lanes, parts = self._given(values), values.shape[1], []
        beyond: dict[str, jax.Array] = {}
        if not self.settled:
            return jnp.tile(self._projection.probability[:, None], (1, lanes)), {}
        for point, (*_, generator) in enumerate(self.settled):
            assert generator
            measure = stationary(generator, given)
            parts += [measure] * len(self._blocks(point))
            by_side = zip(generator.chain.species, _beyond(generator, measure, given), strict=True)
            beyond |= {name: jnp.maximum(beyond.get(name, 0.0), own) for name, own in by_side}
        later = len(self.origins) - sum(map(len, parts))
        return jnp.concatenate([*parts, jnp.ones((later, lanes))]), beyond

    def _pieces(self, generator: Generator, moves: Sequence[Move]) -> tuple[np.ndarray, int | None]:
        """Into how many equal pieces to cut each move, and the products of a piece if fixed."""
        if self._headroom is None:
            return np.ones(len(moves), int), None

        def mean(move: Move) -> float:
            own, smooth = generator.under(move.stretch.chain), move.stretch.smooth
            (weights,) = mixed(
                move.mix, lambda time: own.weights(constants=smooth and smooth(time))
            )
            return (own.totals(weights) * move.lengths[self._projection.owners]).max()

        means = self._headroom * np.array(list(map(mean, moves)))
        reach = self._projection.depth * np.array([move.share for move in moves])
        tail, plans = math.exp(-self.boxes.tail), []
        for most in np.append(PIECE_MEANS[means.max() > PIECE_MEANS], max(means.max(), 1)):
            pieces = np.maximum(np.ceil(means / most), 1).astype(int)
            products = PoissonWeights.of((means / pieces).max(), 1.0, tail).products
            products = max(products, math.ceil((reach / pieces).max()))
            plans.append((pieces.sum() * (products + PIECE_COST), pieces, products))
        return min(plans, key=lambda plan: plan[0])[1:]

    def _tables(self, moves: Sequence[Move], pieces: np.ndarray) -> dict:
        """By piece: its length, and the shared variables and the weight of each node in time."""
        moving, blocks = (
            [*self._segments.subsystem.shared.variables, TIME_NAME],
            len(self._segments.all),
        )

        def shared(move: Move, node: int) -> dict[str, np.ndarray]:
            stretch, (time, _) = move.stretch, move.mix[node]
            values = {
                TIME_NAME: time,
                **stretch.chain.constants,
                **(stretch.smooth(time) if stretch.smooth else {}),
            }
            return {name: np.broadcast_to(values[name], blocks) for name in moving}

        nodes = range(-max(len(move.mix) for move in moves), 0)
        tables = [
            {
                "values": [shared(move, max(n, -len(move.mix))) for n in nodes],
                "weights": np.array([move.mix[n][1] if n >= -len(move.mix) else 0 for n in nodes]),
                "lengths": move.lengths / count,
                "reach": self._projection.depth * move.share,
            }
            for move, count in zip(moves, pieces, strict=True)
        ]
        return jax.tree.map(lambda *leaves: np.repeat(leaves, pieces, 0), *tables)

    def _conditioning(self, looks: Sequence[Look], given: Values) -> Callable:
        """The function that weighs a measure by the look of some number, or by none after the last.
        It also gives each segment's log-likelihood.
        """
        segments, states, owners = self._segments, self._projection.states, self._projection.owners
        blocks, cells = len(segments.all), self._projection.generator.cells
        logs = [
            segments.data.log_weights(
                look.chain.values(states, given), segments.seen(look.stops)[owners], jnp
            )
            + np.zeros(len(owners))
            for look in looks
        ]
        by_look = jnp.stack([*logs, jnp.zeros(len(owners))])
        is_seen = jnp.array([np.isin(range(blocks), [*s]) for s in (*(k.stops for k in looks), ())])
        after = [cells.find(segments.after(look, states)) for look in looks if segments.counters]
        images = jnp.array([*after, np.arange(len(states))])

        def conditioned(measure: jax.Array, look: jax.Array) -> tuple[jax.Array, jax.Array]:
            # The weight of a state without probability must not hide the others.
            own = jnp.where(measure > 0, by_look[look], -jnp.inf)
            top = jnp.nan_to_num(
                jax.ops.segment_max(lax.stop_gradient(own), owners, blocks), neginf=0
            )
            weighed = measure * jnp.exp(own - top[owners])
            sums = jax.ops.segment_sum(weighed, owners, blocks, indices_are_sorted=True)
            sums = jnp.where(is_seen[look], jnp.maximum(sums, LEAST_PROBABILITY), 1)
            weighed /= sums[owners]
            if segments.counters:
                weighed = jax.ops.segment_sum(weighed, images[look], len(states))
            return weighed, jnp.log(sums) + top

        return conditioned

    def _scanned(
        self, steps: Sequence[Move | Look], measure: jax.Array, given: Values, most: Numbers
    ) -> tuple[jax.Array, Solved]:
        """With the last measure."""
        segments, projection, owners = self._segments, self._projection, self._projection.owners
        blocks, is_course = len(segments.all), segments.data.kind == PATH
        looks = [step for step in steps if isinstance(step, Look)]
        moves: list[Move] = []
        ends: list[int] = []
        for step in steps:  # Each look gets a move of its own before it, if only one of no length.
            if isinstance(step, Move):
                moves.append(step)
                continue
            if not moves or ends[-1:] == [len(moves)]:
                moves.append(
                    Move(Stretch(0.0, 0.0, step.chain), ((0.0, 1.0),), np.zeros(blocks), 0.0)
                )
            ends.append(len(moves))
        generator = projection.generator.under(moves[0].stretch.chain)
        pieces, fixed = self._pieces(generator, moves)
        tables = self._tables(moves, pieces) | {"look": np.full(pieces.sum(), len(looks))}
        tables["look"][lasts := pieces.cumsum()[np.array(ends, int) - 1] - 1] = np.arange(
            len(looks)
        )
        conditioned = self._conditioning(looks, given) if is_course else None

        def piece(state: tuple, table: dict) -> tuple[tuple, tuple]:
            measure, spent = state
            each = [generator.weights(TRACED, {**given, **values})[0] for values in table["values"]]
            weights = sum(w * own for w, own in zip(table["weights"], each, strict=True))
            lengths = (
                table["lengths"][owners[generator.source]] if blocks > 1 else table["lengths"][0]
            )
            weights += lax.stop_gradient(nonnegative(weights, each) - weights)

            def terms(rate: jax.Array) -> Numbers:
                # Data far from the model need more jumps than its rates make likely.
                needed = poisson_bound(rate, self.boxes.tail) + jnp.maximum(
                    table["reach"] - rate, 0
                )
                return fixed or jnp.where(spent + needed < most, needed + 2, 1).astype(int)

            def by_series() -> tuple:
                return uniformised(generator, weights * lengths, measure, terms)

            if fixed or (squaring := squaring_products(generator)) == np.inf:
                moved, products = by_series()
            else:
                rate = jax.ops.segment_sum(
                    weights * lengths, generator.source, len(generator)
                ).max()
                is_stiff = (rate > max(squaring, LEAST_SQUARED_RATE)) & (rate < MOST_SQUARED_RATE)
                moved, products = lax.cond(
                    is_stiff & (spent < most),
                    lambda: (
                        squared(generator, weights * lengths, measure),
                        jnp.int64(2 + squaring),
                    ),
                    by_series,
                )
            spent = jnp.where(products > 1, spent + products, jnp.inf)
            lost = jax.ops.segment_sum(lax.stop_gradient(measure - moved), owners, blocks).max()
            moved, found = conditioned(moved, table["look"]) if conditioned else (moved, moved)
            return (moved, spent), (found, lost)

        scanned = jax.checkpoint(piece) if fixed else piece
        (measure, spent), (found, lost) = lax.scan(scanned, (measure, jnp.zeros(())), tables)
        return measure, Solved(list(found[lasts]), lost.sum(), spent)

    @np.errstate(all="ignore")
    def solved(self, values: jax.Array, measure: jax.Array, most: Numbers = np.inf) -> Solved:
        """From a measure on the origins."""
        given, projection, states = self._given(values), self._projection, self.origins
        lost, products = jnp.asarray(projection.lost.max() * (not self.settled)), jnp.zeros(())
        looks: list[jax.Array] = []

        def moved(images: np.ndarray, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
            places = projection.generator.cells.find(images)
            inside = TRACED.summed(masses[None], places, len(projection.states))[0]
            return inside, masses @ (places < 0)

        for is_reset, run in itertools.groupby(self.steps, lambda step: isinstance(step, Stretch)):
            steps: list = list(run)
            for stretch in steps * is_reset:
                outcomes = projection.reset(stretch, states)
                (chances,) = outcomes.probabilities(TRACED, {**stretch.chain.constants, **given})
                measure, missed = moved(outcomes.states, measure[outcomes.origins] * chances)
                states, lost = projection.states, lost + missed
            if not is_reset:
                measure, missed = moved(states, measure)
                measure, own = self._scanned(steps, measure, given, most - products)
                states, lost = projection.states, lost + missed + own.lost
                looks, products = looks + own.looks, products + own.products
        return Solved(looks, lax.stop_gradient(lost), products)

    def _of_cells(self, look: Look, segment: int, measure: jax.Array, given: Values) -> jax.Array:
        if symbols_of(self._segments.data.log_densities).isdisjoint(given):
            own, kinds, matrix, scales = self.boxes.weights_of_cells(look, segment)
            by_kind = jax.ops.segment_sum(measure[own], kinds, matrix.shape[1])
            if matrix.nnz > len(scales):
                found = matrix.toarray() @ by_kind
            else:
                rows = np.repeat(np.arange(len(scales)), np.diff(matrix.indptr))
                found = jax.ops.segment_sum(
                    matrix.data * by_kind[matrix.indices], rows, len(scales)
                )
        else:
            own, kinds, logs = log_weights_of_cells(self._projection, look, segment, given, jnp)
            scales = lax.stop_gradient(logs.max(1))
            by_kind = jax.ops.segment_sum(measure[own], kinds, logs.shape[1])
            found = jnp.exp(logs - scales[:, None]) @ by_kind
        return jnp.log(jnp.maximum(found, LEAST_PROBABILITY)) + scales

    @property
    def repeats(self) -> np.ndarray:
        """How often each of the `rows` occurs."""
        return np.concatenate([stop.repeats for look in self.looks for stop in look.stops.values()])

    @np.errstate(all="ignore")
    def rows(self, values: jax.Array, most: Numbers = np.inf) -> tuple[jax.Array, tuple]:
        """The log-likelihood of each distinct row, given those before it on its course; and the
        probability that was lost, with the products that were taken.
        """
        start, beyond = self.start(values[:, None])
        found, given, logs = self.solved(values, start[:, 0], most), self._given(values), []
        for look, own in zip(self.looks, found.looks, strict=True):
            if self._segments.data.kind == PATH:
                logs.append(own[np.array(list(look.stops))])
            else:
                logs += (self._of_cells(look, segment, own, given) for segment in look.stops)
        lost = found.lost + sum(side[0] for side in beyond.values())
        return jnp.concatenate(logs), (lost, found.products)

    def __call__(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log-likelihood, and the probability that was lost."""
        logs, (lost, _) = self.rows(values)
        return self.repeats @ logs, lost
