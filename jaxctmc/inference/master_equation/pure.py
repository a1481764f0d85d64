"""The log-likelihood on fixed boxes, as a pure JAX function of the parameters."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.errors import ModelError
from jaxctmc.fsp.draws import BLOCK
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.pure import TRACED, stationary, uniformised
from jaxctmc.fsp.series import PoissonWeights
from jaxctmc.fsp.stationary import edge_shares, edges_and_tails
from jaxctmc.fsp.stepping import mixed
from jaxctmc.fsp.timeline import Stretch
from jaxctmc.inference.master_equation.boxes import Boxes, log_weights_of_cells
from jaxctmc.inference.master_equation.segments import Look, Move
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import TIME_NAME, sym, symbols_of
from jaxctmc.tasks.observations import PATH

# The candidates for the mean number of products in one exponential. A longer move is cut.
PIECE_MEANS = 2.0 ** np.arange(0, 12, 0.5)
LEAST_START = 1e-250
PIECE_COST = 30  # Of setting one up, in products.


class PureLikelihood:
    """Call it with values of the problem's `wrt`, in float64, for the log-likelihood and the
    probability that was lost. If that could matter, tune the boxes at those values.

    The series have terms enough for rates `headroom` times those at which the boxes were made.
    """

    def __init__(self, boxes: Boxes, headroom: float = 1.0) -> None:
        self._boxes, self._projection, self._segments = boxes, boxes.projection, boxes.segments
        self._headroom, self._timeline = headroom, boxes.projection.timeline(boxes.values)
        problem, subsystem = self._segments.problem, self._segments.subsystem
        if not subsystem.untraceable.isdisjoint(problem.wrt):
            raise ModelError(
                "A pure likelihood takes parameters that act on rates, draws and measurements, and "
                "none that acts on an initial count, an event or a rate rule."
            )
        with np.errstate(all="ignore"):
            self._steps = list(self._segments.schedule(self._timeline, boxes.refinement))

    def _start(self, given: Values) -> tuple[np.ndarray, jax.Array, jax.Array]:
        """The states before the events of time 0, their probabilities, and what is lost."""
        projection, problem = self._projection, self._segments.problem
        if not projection.equilibria:
            return (
                projection.origins,
                jnp.asarray(projection.probability),
                jnp.asarray(projection.lost.max()),
            )
        assert problem.settling
        parts, lost = [], []
        for point, found in enumerate(projection.equilibria):
            blocks = np.flatnonzero(projection.is_first & (self._segments.points == point))
            # What the boxes cannot hold is kept only while it is likely enough to flow back.
            is_kept = found.probability > math.exp(-projection.resolution.depth)
            is_kept |= (found.states <= projection.states.max(0, initial=0)[:-1].max()).all(1) & (
                found.probability > LEAST_START
            )
            generator = found.generator.restricted(is_kept)
            measure = stationary(generator, generator.weights(TRACED, given)[0])
            lost.append(
                measure
                @ edges_and_tails(generator, edge_shares(generator, generator.weights()[0]))[1]
            )
            names = [observable.label for observable in problem.settling.observables]
            columns = generator.chain.at(list(map(sym, names)), generator.states).T
            for block in blocks:
                variables = dict(zip(names, columns, strict=True)) | {
                    BLOCK: np.full(len(generator), block)
                }
                parts.append((self._timeline.starts(variables), measure))
        later = projection.origins[~projection.is_first[projection.origins[:, -1]]]
        states, measures = zip(*parts, (later, jnp.ones(len(later))), strict=True)
        return np.concatenate(states), jnp.concatenate(measures), jnp.max(jnp.array(lost))

    def _pieces(self, generator: Generator, moves: Sequence[Move]) -> tuple[np.ndarray, int]:
        """Into how many equal pieces to cut each move, and the products of a piece."""

        def mean(move: Move) -> float:
            own, smooth = generator.under(move.stretch.chain), move.stretch.smooth
            (weights,) = mixed(
                move.mix, lambda time: own.weights(constants=smooth and smooth(time))
            )
            return (own.totals(weights) * move.lengths[self._projection.owners]).max()

        means = self._headroom * np.array(list(map(mean, moves)))
        reach = self._projection.depth * np.array([move.share for move in moves])
        tail, plans = math.exp(-self._boxes.tail), []
        for most in np.append(PIECE_MEANS[means.max() > PIECE_MEANS], max(means.max(), 1)):
            pieces = np.maximum(np.ceil(means / most), 1).astype(int)
            products = PoissonWeights.of((means / pieces).max(), 1.0, tail).products
            products = max(products, math.ceil((reach / pieces).max()))
            plans.append((pieces.sum() * (products + PIECE_COST), pieces, products))
        return min(plans, key=lambda plan: plan[0])[1:]

    def _scanned(
        self, steps: Sequence[Move | Look], measure: jax.Array, given: Values
    ) -> tuple[jax.Array, list, jax.Array]:
        """The last measure, the log-likelihood of each look, and the loss."""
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
        pieces, products = self._pieces(generator, moves)
        lasts = pieces.cumsum()[np.array(ends, int) - 1] - 1
        moving = [*segments.subsystem.shared.variables, TIME_NAME]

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
            }
            for move, count in zip(moves, pieces, strict=True)
        ]
        tables = jax.tree.map(lambda *leaves: np.repeat(leaves, pieces, 0), *tables)
        tables["look"] = np.full(pieces.sum(), len(looks))
        tables["look"][lasts] = np.arange(len(looks))
        logs = [
            segments.log_weights(
                look.chain.values(projection.states, given), segments.seen(look.stops)[owners], jnp
            )
            + np.zeros(len(owners))
            for look in looks * is_course
        ]
        by_look = jnp.stack([*logs, jnp.zeros(len(owners))])

        def by_segment(values: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(values, owners, blocks, indices_are_sorted=True)

        @jax.checkpoint
        def piece(measure: jax.Array, table: dict) -> tuple[jax.Array, tuple]:
            each = (generator.weights(TRACED, {**given, **values})[0] for values in table["values"])
            weights = sum(w * own for w, own in zip(table["weights"], each, strict=True))
            lengths = (
                table["lengths"][owners[generator.source]] if blocks > 1 else table["lengths"][0]
            )
            weights -= lax.stop_gradient(jnp.minimum(weights, 0))  # As `Propagator.crossed` does.
            moved = uniformised(generator, weights * lengths, measure, products)
            lost = lax.stop_gradient(by_segment(measure - moved).max())
            if not is_course:
                return moved, (moved, lost)
            own = by_look[table["look"]]
            top = lax.stop_gradient(
                jnp.nan_to_num(jax.ops.segment_max(own, owners, blocks), neginf=0)
            )
            weighed = moved * jnp.exp(own - top[owners])
            sums = by_segment(weighed)
            return weighed / jnp.where(sums > 0, sums, 1)[owners], (jnp.log(sums) + top, lost)

        measure, (found, lost) = lax.scan(piece, measure, tables)
        if is_course:
            return measure, [found.sum()], lost.sum()
        return (
            measure,
            [
                self._of_cells(look, own, given)
                for look, own in zip(looks, found[lasts], strict=True)
            ],
            lost.sum(),
        )

    def _of_cells(self, look: Look, measure: jax.Array, given: Values) -> jax.Array:
        total, is_fixed = 0.0, symbols_of(self._segments.data.log_densities).isdisjoint(given)
        for segment, stop in look.stops.items():
            if is_fixed:
                own, kinds, matrix, scales = self._boxes.weights_of_cells(look, segment)
                rows, entries = (
                    np.repeat(np.arange(len(scales)), np.diff(matrix.indptr)),
                    matrix.data,
                )
                by_kind = jax.ops.segment_sum(measure[own], kinds, matrix.shape[1])
                found = (
                    jnp.log(
                        jax.ops.segment_sum(entries * by_kind[matrix.indices], rows, len(scales))
                    )
                    + scales
                )
            else:
                own, kinds, logs = log_weights_of_cells(self._projection, look, segment, given, jnp)
                by_kind = jax.ops.segment_sum(measure[own], kinds, logs.shape[1])
                scales = lax.stop_gradient(logs.max(1))
                found = jnp.log(jnp.exp(logs - scales[:, None]) @ by_kind) + scales
            total += stop.repeats @ found
        return jnp.asarray(total)

    @np.errstate(all="ignore")
    def __call__(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        given, projection = (
            dict(zip(self._segments.problem.wrt, values, strict=True)),
            self._projection,
        )
        states, measure, lost = self._start(given)
        terms: list[jax.Array] = []

        def moved(images: np.ndarray, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
            places = projection.generator.cells.find(images)
            return TRACED.summed(masses[None], places, len(projection.states))[0], masses @ (
                places < 0
            )

        for is_reset, run in itertools.groupby(self._steps, lambda step: isinstance(step, Stretch)):
            steps: list = list(run)
            for stretch in steps * is_reset:
                outcomes = projection.reset(stretch, states)
                (chances,) = outcomes.probabilities(TRACED, {**stretch.chain.constants, **given})
                measure, missed = moved(outcomes.states, measure[outcomes.origins] * chances)
                states, lost = projection.states, lost + missed
            if not is_reset:
                measure, missed = moved(states, measure)
                measure, own, leaked = self._scanned(steps, measure, given)
                states, terms, lost = projection.states, terms + own, lost + missed + leaked
        return jnp.asarray(sum(terms)), lax.stop_gradient(lost)
