"""The direct method as an interpreter: one kernel that takes any plain network as data.

It is compiled once and cached, so that a new model starts at once. It draws the same paths as the
model's own compiled kernel would, from the same random words. `program` translates a plan into
tables, `machine` evaluates those, and `kernel` is the loop.

This module lays out what the host passes to the kernel and gets back. Every argument costs time, so
each direction is one array of floats.
"""

import itertools
from typing import NamedTuple

from jaxctmc.ssa.interpreter.program import (
    CHUNKS,
    MAX_VARIABLES,
    RATES_PER_CHUNK,
    REGISTERS,
    STEPS_PER_WORD,
)
from jaxctmc.ssa.loop import Array

# In lanes. Below 32, LLVM unrolls the loops that it would have vectorised, and a step is no sooner.
WIDTHS = (128, 32, 1)
TIMES = 2**14  # One place of the grid is for the infinity that ends it.
NUMBERS = 2**21  # In the output buffer.


class JobHeader(NamedTuple):
    """The scalars of one call. A *task* is one path to simulate."""

    seed_high: Array
    seed_low: Array
    first: Array  # The stream of task 0.
    tasks: Array
    started: Array  # How many tasks have been started.
    paused: Array  # How many unfinished paths resume before any task starts.
    times: Array
    max_jumps: Array
    budget: Array  # In steps.
    stragglers: Array  # Once no more lanes than this are busy,
    patience: Array  # the call ends after this many steps.


class PathRecord(NamedTuple):
    """Where a path stands. In a record of floats, the path's variables follow these fields."""

    task: Array
    output: Array  # The index of its next output time.
    time: Array
    jumps: Array
    chosen: Array  # The last of its jumps, which it has still to apply.


class KernelReport(NamedTuple):
    taken: Array  # How many paths were taken up: paused ones, and then new tasks.
    jumps: Array  # The jumps of the paths that ended.
    idle_steps: Array  # Steps with no more busy lanes than `stragglers`.
    failed: Array  # The lane that failed, or `NO_LANE`.
    last: Array  # The reaction that it fired last.


NO_LANE = NO_TASK = -1
NO_REACTION = RATES_PER_CHUNK * CHUNKS + STEPS_PER_WORD  # Past the end of every word of steps.
RECORD_SIZE = len(PathRecord._fields) + MAX_VARIABLES


class JobBuffer(NamedTuple):
    header: Array
    coefficients: Array
    inputs: Array
    grid: Array
    records: Array  # (path, field): first that of a new path, then the paused ones.


_SIZES = JobBuffer(
    len(JobHeader._fields),
    CHUNKS * RATES_PER_CHUNK,
    REGISTERS,
    TIMES,
    (1 + max(WIDTHS)) * RECORD_SIZE,
)
*_starts, JOB_SIZE = itertools.accumulate(_SIZES, initial=0)
JOB_OFFSETS = JobBuffer(*_starts)


def parts_of(numbers: Array) -> JobBuffer:
    """Views of the parts of an array of `JOB_SIZE` floats."""
    spans = zip(JOB_OFFSETS, _SIZES, strict=True)
    job = JobBuffer(*(numbers[at : at + size] for at, size in spans))
    return job._replace(records=job.records.reshape(-1, RECORD_SIZE))
