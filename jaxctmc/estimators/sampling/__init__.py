"""What all Monte Carlo estimators share.

An `Estimator` is a sum of means over independent kinds of path, such as the two terms of the hybrid
pathwise method. An `Estimation` holds its samples, and allocates paths among them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxctmc.estimators.sampling.outputs import Outputs, outputs_of
from jaxctmc.run.blocks import Job
from jaxctmc.run.checkpoint import Json, Storable
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.ssa.process import Plan
from jaxctmc.tasks.cost import cheaper_stepper
from jaxctmc.tasks.problem import Problem

PILOT_STREAM = "pilot"  # A pilot has paths of its own, so what it decides cannot bias the estimate.
LEAST_SHARE = 0.1  # Of the work, for each sampling: one that looks quiet may hide rare events.
LEAST_PATHS = 2  # Of each sampling, for it to have a variance.


class Sampler(Protocol):
    """One kind of path with the way to read its summary. Most are a `Sampling`."""

    @property
    def stream(self) -> str: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def points(self) -> int: ...

    @property
    def jump_cost(self) -> float:
        """In about nanoseconds, with a share of all else that a path costs."""

    @property
    def read(self) -> Callable[[Storable], RawEstimate]: ...

    def job(self, run: Run, purpose: str = "") -> Job: ...


class Forecast(NamedTuple):
    """The work that a method's own pilot expects the whole job to take."""

    jumps: float  # Its work, as that of so many plain jumps.
    paths: float  # At each point.


class Estimator(NamedTuple):
    name: str
    samplings: tuple[Sampler, ...]
    unbiased: bool = True
    blocked: Mapping[str, str] = {}  # Parameters that it cannot serve, each with the reason.
    details: Mapping[str, Json] = {}  # For the result.
    forecast: Forecast | None = None


class Estimation:
    """The samples of an estimator's samplings.

    Estimations that are given one `pool` share the samples of the streams that they share.
    """

    def __init__(
        self,
        run: Run,
        problem: Problem,
        estimator: Estimator,
        purpose: str = "",
        pool: dict[str, Sample] | None = None,
    ) -> None:
        pool = {} if pool is None else pool
        self.estimator = estimator
        self._problem = problem
        self.samples = [
            pool.setdefault(sampling.stream, Sample(run, sampling.job(run, purpose)))
            for sampling in estimator.samplings
        ]

    @property
    def paths(self) -> int:
        return sum(sample.paths for sample in self.samples)

    @property
    def work(self) -> float:
        """In jumps."""
        return sum(sample.work for sample in self.samples)

    def extend_to(self, paths: int, shares: Sequence[float] | None = None) -> Estimation:
        """By default, the samplings get equal shares."""
        count = len(self.samples)
        fractions = np.full(count, 1 / count) if shares is None else np.asarray(shares)
        least = min(paths, LEAST_PATHS)
        counts = np.maximum(np.floor(paths * fractions), least).astype(int)
        counts[np.argmax(fractions)] += max(paths - counts.sum(), least - counts.max())
        for sample, own_paths in zip(self.samples, counts, strict=True):
            sample.extend_to(int(own_paths))
        return self

    def outputs(self) -> Outputs:
        readers = [sampling.read for sampling in self.estimator.samplings]
        return outputs_of(self._problem, [sample.summary for sample in self.samples], readers)

    def estimate(self) -> RawEstimate:
        return functools.reduce(RawEstimate.plus, self.outputs().parts)

    def costs(self) -> np.ndarray:
        """The counted work of one path of each sampling."""
        both = zip(self.estimator.samplings, self.samples, strict=True)
        return np.array([sample.work / sample.paths * kind.jump_cost for kind, sample in both])

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """The weighted variance of one path of each sampling."""
        both = zip(self.outputs().parts, self.samples, strict=True)
        return np.array([np.nansum(part.variance * weights) * s.paths for part, s in both])

    def shares(self, weights: np.ndarray) -> list[float]:
        """The allocation of paths with the least variance for its work (Neyman's allocation)."""
        work = np.sqrt(self.variances(weights) * self.costs()) + np.finfo(float).tiny
        paths = np.maximum(work / work.sum(), LEAST_SHARE) / self.costs()
        return (paths / paths.sum()).tolist()


def split_choice(estimator_name: str) -> str:
    """The name under which a run remembers an estimator's shares."""
    return f"split {estimator_name}"


def on_cheaper_stepper(sampling: Sampling) -> Sampling:
    """By the direct or the rejection method. Only the former can read a reduction's tables."""
    has_tables = sampling.tables is not None
    return sampling if has_tables else sampling._replace(plan=cheaper_stepper(sampling.plan))
