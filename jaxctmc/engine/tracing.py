"""The loop with bursts of one step, which shows every jump. The paths are the loop's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxctmc.engine import loop
from jaxctmc.engine.loop import Array
from jaxctmc.engine.pauses import DUE
from jaxctmc.engine.process import Process

# What leads to a state, if no jump does.
START, EVENT, NOTHING = -1, -2, -3


class Steps(NamedTuple):
    """By step and lane."""

    task: Array
    time: Array
    cause: Array  # The place of a jump in the system, or one of the above.
    state: Array  # (step, variable, lane)


def trace(
    process: Process, shown: tuple[int, ...], steps: int, carry: loop.Carry, block: loop.Block
) -> tuple[loop.Carry, Steps]:
    """An event counts only if it changes one of the variables that are `shown`."""
    shared, is_own = loop.shared_coefficients(process, block), block.has_own_coefficients
    rows = jnp.array(shown, int)

    def one_step(carry: loop.Carry, _: None) -> tuple[loop.Carry, Steps]:
        ready = loop.before_burst(process, block, shared, carry)
        waiting, task = ready.lanes.path, ready.lanes.task
        fired = process.lanes(process.fire, is_own)(ready.path._replace(stores=()), ready.given)
        state = jnp.asarray(fired)[rows]
        has_changed = (state != jnp.asarray(waiting.x)[rows]).any(0)
        cause = jnp.where((waiting.chosen == DUE) & has_changed, EVENT, NOTHING)
        cause = jnp.where(waiting.chosen >= 0, waiting.chosen, cause)
        cause = jnp.where(task < 0, NOTHING, jnp.where(carry.task < 0, START, cause))
        path = process.step_lanes(ready.path, ready.given, is_own)
        step = Steps(task, ready.path.t, cause.astype(jnp.int32), state)
        return loop.after_burst(process, block, carry, ready, path), step

    return lax.scan(one_step, carry, length=steps)
