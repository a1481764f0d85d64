"""Advance a population of states together, for methods that act across paths, such as particle
filters.

`follow` is pure, so it can stand inside `jax.jit` and `lax.scan`.
`run.paths.Paths.follow` does the same from the host, with Ctrl-C and explained faults.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa import loop
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.process import Process

NO_BUDGET = 2**62  # Steps that no run reaches.
QUEUE_SLOTS = 2**12  # Inside a JAX function a queue cannot grow, so a path that fills it fails.


class Population(NamedTuple):
    """The states of some members at one time. Paths from them use the random streams from `first`
    on, in order.
    """

    states: Array  # (member, variable)
    time: Array = 0.0
    first: Array = 0


class Setting(NamedTuple):
    """What all members share."""

    seed: Array
    coefficients: Array  # The values of `process.symbols.coefficient`.
    max_jumps: Array
    is_valid: Array = True  # If not, no path is run, and the result has failed.


class Followed(NamedTuple):
    rows: jax.Array  # (path, time, column). The copies of a member are neighbours.
    jumps: jax.Array
    failed: jax.Array


def follow(
    process: Process,
    setting: Setting,
    population: Population,
    grid: Array,
    copies: int = 1,
    drops_runaways: bool = False,
    first_paths: Array | None = None,
) -> Followed:
    """Run `copies` independent paths from every member, and record them at the times `grid`.

    With `drops_runaways`, a runaway is no failure: a row ends with the path's count of jumps, and
    is NaN once the path has run away. If `first_paths` is given, only that many are run, and the
    other rows are NaN too.
    """
    members = len(population.states)
    paths = members * copies
    tasks = np.int32(paths) if first_paths is None else first_paths
    block = loop.Block(
        seed=jnp.uint64(setting.seed),
        first=jnp.uint64(population.first),
        tasks=jnp.where(setting.is_valid, tasks, np.int32(0)),
        share=np.int32(1),
        run=np.int32(copies),
        points=np.int32(members),
        starts=jnp.asarray(population.states).T,
        coefficients=jnp.asarray(setting.coefficients)[:, None],
        tables=(),
        begin=jnp.float64(population.time),
        grid=jnp.asarray(grid),
        times=np.int32(len(grid)),
        max_jumps=jnp.uint64(setting.max_jumps),
        queue_slots=loop.queue_template(process, QUEUE_SLOTS),
        drops_runaways=drops_runaways,
    )
    shape = paths * len(grid), process.plan.columns + drops_runaways
    rows = jnp.full(shape, np.nan if drops_runaways else 0.0)
    carry = loop.begin(process, block, loop.lanes_for(process, paths), rows)
    carry = loop.resume(process, carry, block, np.int64(NO_BUDGET))
    failed = jnp.logical_not(setting.is_valid) | loop.failed(carry).any()
    return Followed(carry.rows.reshape(paths, len(grid), -1), carry.jumps, failed)
