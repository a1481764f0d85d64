"""The innermost loop: one native function on a CPU, and a fixed run of launches on a GPU."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxctmc.ssa.process import Process

Changing = TypeVar("Changing")
Fixed = TypeVar("Fixed")

# The host waits for a GPU once a burst, and the work between two takes some 25 launches.
GPU_BURST = 512
# With two launches per iteration, each writes where the other reads, so no buffer is copied.
LAUNCHES_PER_ITERATION = 2
# Steps fused into one launch, by the largest `jump_cost`. Compiling more of them takes minutes.
FUSED_STEPS = {16.0: 8, 40.0: 4, math.inf: 1}


def fixed_burst(
    process: Process, step: Callable[[Changing], Changing], state: Changing
) -> Changing:
    """Take `GPU_BURST` steps. The number is fixed, so the host need not wait between launches."""
    fused = next(n for cost, n in FUSED_STEPS.items() if process.plan.jump_cost <= cost)

    def one_iteration(_: jax.Array, state: Changing) -> Changing:
        for _launch in range(LAUNCHES_PER_ITERATION):
            state = lax.fori_loop(0, fused, lambda _, state: step(state), state, unroll=True)
            state = lax.optimization_barrier(state)
        return state

    return lax.fori_loop(0, GPU_BURST // (LAUNCHES_PER_ITERATION * fused), one_iteration, state)


def repeat(
    process: Process,
    step: Callable[[Changing, Fixed], Changing],
    go_on: Callable[[Changing, Fixed], jax.Array],
    state: Changing,
    fixed: Fixed,
) -> tuple[Changing, Fixed]:
    """Repeat `state = step(state, fixed)` while `go_on(state, fixed)`.

    The two functions must close over no array, and the caller must go on with the `fixed` that
    comes back: the native call aborts the process if one of its operands is unused.
    """

    def one_step(both: tuple[Changing, Fixed]) -> tuple[Changing, Fixed]:
        state, fixed = both
        return step(state, fixed), fixed

    @jax.jit
    def burst(state: Changing, fixed: Fixed) -> tuple[Changing, Fixed]:
        return lax.while_loop(lambda both: go_on(*both), one_step, (state, fixed))

    return natively(process, burst(state, fixed))


def natively(process: Process, results: Changing) -> Changing:
    """Mark a jitted function's results so that XLA runs it as one native call, where that works."""
    if process.platform == "cpu" and jax.__version_info__ < (0, 12) and not process.symbols.opaque:
        return as_one_native_call(results)
    return results


def as_one_native_call(results: Changing) -> Changing:
    """Mark a jitted function's results as one native call. JAX 0.10 and 0.11 otherwise dispatch
    each fused loop of each step on its own.
    """
    return _tagged(results, xla_cpu_small_call="true", inlineable="false")


def as_own_call(results: Changing) -> Changing:
    """Mark a jitted function's results so that XLA fuses nothing with it."""
    return _tagged(results, inlineable="false")


def _tagged(results: Changing, **tags: str) -> Changing:
    try:
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(results, **tags)
    except (ImportError, AttributeError, TypeError):
        return results  # The tag is experimental. Without it the loop is only slower.
