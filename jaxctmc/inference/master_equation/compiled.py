"""The pure likelihood compiled with its exact derivatives, for searches that repay compiling."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.fsp.pure import elimination_size, product_entries
from jaxctmc.inference.likelihood import RowScores
from jaxctmc.inference.master_equation.boxes import ENTRY_JUMPS, LEAST_PLAIN_LOG, MOVE_JUMPS, Boxes
from jaxctmc.inference.master_equation.pure import PureLikelihood, is_traceable
from jaxctmc.inference.populations import on_host
from jaxctmc.symbolic.fingerprint import fingerprint

# Beyond these, the host's products are as fast, and a kernel compiles slowly.
MOST_STATES, MOST_SNAPSHOTS, MOST_STEADY_STARTS, MOST_RESETS = 30_000, 200, 8, 12
MOST_ELIMINATION = 3e7  # Multiplications.
TRACED_ENTRY_SHARE = 0.3  # An entry of a compiled product, against one of the host's.


def can_compile(boxes: Boxes) -> bool:
    projection, data = boxes.projection, boxes.segments.data
    steady = [own.generator for own in projection.given if own.generator]
    stops = (segment.stops for segment in boxes.segments.all)
    snapshots = (sum if data.kind == "cells" else max)(map(len, stops))
    resets = boxes.segments.subsystem.has_resets * len(boxes.segments.subsystem.system.triggers)
    return (
        is_traceable(boxes)
        and len(projection.states) <= MOST_STATES
        and snapshots <= MOST_SNAPSHOTS
        and resets <= MOST_RESETS
        and len(steady) <= MOST_STEADY_STARTS
        and all(elimination_size(own)[1] <= MOST_ELIMINATION for own in steady)
    )


def identity_of(boxes: Boxes) -> str:
    """All that a function of a `PureLikelihood` on these boxes depends on."""
    problem, data = boxes.segments.problem, boxes.segments.data
    of_problem = problem.model.fingerprint, problem.constants, problem.wrt, problem.given_variables
    of_data = data.kind, data.table.times, data.seen, data.points, data.units, data.log_densities
    of_boxes = boxes.values, boxes.margins, boxes.tail, boxes.refinement, boxes.tops
    starts = [own.identity() for own in problem.starts]
    return fingerprint(of_problem, of_data, of_boxes, starts, data.counters)


class CompiledLikelihood:
    def __init__(self, boxes: Boxes) -> None:
        self.boxes, self.pure, self.identity = boxes, PureLikelihood(boxes), identity_of(boxes)
        self.product_entries = product_entries(boxes.projection.generator)

    def _with_scores(self, values: jax.Array, scales: jax.Array, most: jax.Array) -> tuple:
        rows = functools.partial(self.pure.rows, most=most)
        along = functools.partial(jax.jvp, rows, (values,), has_aux=True)
        return jax.vmap(lambda way: along((way,)), out_axes=(None, 1, None))(jnp.diag(scales))

    def scores(self, values: np.ndarray, scales: np.ndarray, entries: float) -> RowScores | None:
        """By the values times their `scales`. None if a row underflows, or past so much work."""
        most = np.float64(entries / self.product_entries)
        identity = f"scores {self.identity}"
        logs, scores, (_, products) = on_host(self._with_scores, identity, values, scales, most)
        if not (products < np.inf and logs.min() > LEAST_PLAIN_LOG and np.isfinite(scores).all()):
            return None
        work = products * self.product_entries * TRACED_ENTRY_SHARE * (1 + len(values))
        return RowScores(logs, scores, self.pure.repeats, work * ENTRY_JUMPS + MOVE_JUMPS)
