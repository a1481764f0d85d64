"""Leaping paths and their laws. These have one level, so a few coupled pairs measure its bias."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.estimator import PILOT_STREAM
from jaxctmc.algorithms.common.laws import count_unbranched, trunks
from jaxctmc.algorithms.common.trajectories import draw_paths, whole_paths
from jaxctmc.algorithms.leaping.levels import Levels, Size, leaping
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sample
from jaxctmc.execution.summaries import own_part
from jaxctmc.network.observables import Observable
from jaxctmc.symbolic.expression import sym

PAIRS = CPU_LANES  # One wave.
BIAS_SOUGHT = 1 / 30  # Of a standard deviation: the error of a mean of about 1,000 paths.
LEAST_DEVIATION = 0.5  # That of a species which is on or off.
CLEAR = 3.0  # Standard errors. A path has many times and species, so some stray by 2.
MOST_HALVINGS, LEAST_TOLERANCE = 3, 1e-5  # The first is of one trial.


class Bias(NamedTuple):
    """Of the mean that is most clearly off, in standard deviations of its species."""

    size: float
    stderr: float

    @property
    def at_least(self) -> float:
        return self.size - CLEAR * self.stderr


def _bias_at(size: Size, levels: Levels, run: Run) -> Bias:
    job = levels.sampling(size.halved, size).job(run, PILOT_STREAM)
    pairs = own_part(Sample(run, job).extend_to(PAIRS).summary)
    deviation = np.maximum(np.sqrt(pairs.finer.variance), LEAST_DEVIATION)
    scale = 1 / (1 - 0.5**size.order) / deviation
    gain = pairs.gain.reading()
    sizes, errors = (scale * np.abs(gain.value)).ravel(), (scale * np.sqrt(gain.variance)).ravel()
    clearest = np.argmax(np.where(errors + sizes > 0, sizes - CLEAR * errors, -np.inf))
    return Bias(float(sizes[clearest]), float(errors[clearest]))


def _measured(task: Task, run: Run, size: Size, may_refine: bool) -> tuple[Size, Bias]:
    species: Sequence[str] = task.species or task.problem.model.species
    counts = tuple(Observable(name, sym(name)) for name in species)
    levels = Levels(dataclasses.replace(task.problem, observables=counts), run)
    while True:
        bias = _bias_at(size, levels, run)
        if not may_refine or bias.at_least <= BIAS_SOUGHT or size.value < LEAST_TOLERANCE:
            return size, bias
        halvings = math.ceil(math.log2(bias.size / BIAS_SOUGHT) / size.order)
        size = size._replace(value=size.value / 2 ** min(halvings, MOST_HALVINGS))


def leap_paths(task: Task, run: Run, size: Size, may_refine: bool) -> Answer:
    size, bias = _measured(task, run, size, may_refine)
    if task.question == "simulate":
        answer: Answer = draw_paths(task, run, leaping(whole_paths(task), size))
    else:
        answer = count_unbranched(task, run, leaping(trunks(task), size))
    details = {
        "approximate": True,
        "unbiased": False,
        "levels": [{"kind": size.kind.value, "size": size.value, "paths": answer.paths}],
        "bias": bias.size,
        "bias_stderr": bias.stderr,
    }
    return answer._replace(method=task.name, details={**answer.details, **details})
