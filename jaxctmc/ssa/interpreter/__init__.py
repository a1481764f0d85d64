"""One kernel for all plain networks, which takes the network as data.

It is compiled once and kept, so that a new model starts at once. It draws the paths that the
direct method's own kernel would, from the same random words.

What the host hands to the interpreter and gets back. Every argument costs time, so each way
it is one array of floats, with the parts that are named here.
"""

import itertools
from typing import NamedTuple

from jaxctmc.ssa.interpreter.program import CHUNK, CHUNKS, REGISTERS, STEPS_A_WORD, VARIABLES
from jaxctmc.ssa.loop import Array

# In lanes. Below 32, LLVM unrolls the loops that it would have vectorised, and a step is no sooner.
WIDTHS = (128, 32, 1)
TIMES = 2**14  # One place of the grid is for the infinity that ends it.
NUMBERS = 2**21  # In the output buffer.


class Header(NamedTuple):
    seed_high: Array
    seed_low: Array
    first: Array  # The stream of task 0.
    tasks: Array
    started: Array  # Of the tasks.
    paused: Array  # Paths that go on before any task starts.
    times: Array
    max_jumps: Array
    budget: Array  # In steps.
    stragglers: Array  # With no more busy lanes than this,
    patience: Array  # it stops after so many steps.


class Place(NamedTuple):
    """Where a path stands. As a record of floats, its variables follow."""

    task: Array
    output: Array  # The index of its next output time.
    time: Array
    jumps: Array
    chosen: Array  # The last of its jumps, which it has still to apply.


class Report(NamedTuple):
    taken: Array  # Of the paused paths, and then of the tasks.
    jumps: Array  # Of the paths that ended.
    idle_steps: Array  # Those with no more busy lanes than the stragglers.
    failed: Array  # The lane, or `NO_LANE`.
    last: Array  # The reaction that it fired last.


NO_LANE = NO_TASK = -1
NO_REACTION = CHUNK * CHUNKS + STEPS_A_WORD  # Past the end of every word of steps.
RECORD = len(Place._fields) + VARIABLES


class Job(NamedTuple):
    header: Array
    coefficients: Array
    inputs: Array
    grid: Array
    records: Array  # (path, field): first that of a new path, then the paused ones.


_SIZES = Job(len(Header._fields), CHUNKS * CHUNK, REGISTERS, TIMES, (1 + max(WIDTHS)) * RECORD)
*_starts, JOB_SIZE = itertools.accumulate(_SIZES, initial=0)
STARTS = Job(*_starts)


def parts_of(numbers: Array) -> Job:
    """Views of an array of `JOB_SIZE`."""
    job = Job(*(numbers[at : at + size] for at, size in zip(STARTS, _SIZES, strict=True)))
    return job._replace(records=job.records.reshape(-1, RECORD))
