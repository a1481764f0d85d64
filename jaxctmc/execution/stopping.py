"""Spend an effort on an estimator: share paths among its samplings, and decide when to stop."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..estimators.moments import UNSEEN, Reading
from ..estimators.problem import Estimator
from ..network.errors import warn
from .run import Run, Sample
from .settings import Effort

Z95 = 1.959963984540054
FIRST_PATHS = 512
STOP_SUPPORT = 25  # Stopping on fewer effective samples than this would favour lucky runs.
ZERO_CAP = 1e9  # Jumps spent on a tolerance for what still looks like zero.
WORK_CAP = 1e12  # Jumps spent on any tolerance.
LEAST_SHARE = 0.1  # Of the work, for each sampling: one that looks quiet may hide rare events.


class Target(NamedTuple):
    """How to judge a reading (point, time, observable, entry)."""

    scales: np.ndarray  # Put entries on one scale; NaN for those that the tolerance ignores.
    certain: np.ndarray  # Where a variance of 0 is to be believed.

    def allowed(self, reading: Reading, effort: Effort) -> np.ndarray:
        """The half-width that each entry may have."""
        size = np.nan_to_num(np.abs(reading.value) * self.scales).max(-1, keepdims=True)
        return np.maximum(effort.atol or 0.0, (effort.rtol or 0.0) * size / self.scales)

    def thin(self, reading: Reading, least: float) -> np.ndarray:
        """Where too few samples carry the variance. An entry with none is fine if others of its row vary."""
        counted = np.isfinite(reading.value * self.scales)
        varies = counted & (reading.variance > 0)
        in_doubt = varies | ~varies.any(-1, keepdims=True) | (reading.support == UNSEEN)
        return counted & ~self.certain & (reading.support < least) & in_doubt

    def weights(self, reading: Reading, effort: Effort) -> np.ndarray:
        """What turns variances into squared errors that can be compared and added."""
        if effort.rtol is None and effort.atol:
            return np.nan_to_num(self.scales * 0 + 1) * np.isfinite(reading.value)
        size = np.nan_to_num((reading.value**2 + reading.variance) * self.scales**2).max(-1, keepdims=True)
        return np.nan_to_num(self.scales**2 / size, posinf=0) * np.isfinite(reading.value)


class Estimation:
    """The samples of an estimator's samplings."""

    def __init__(
        self, run: Run, estimator: Estimator, classes: Any = None, purpose: str = "", paths: int | None = None
    ) -> None:
        self.estimator = estimator
        self.samples = [Sample(run, run.job(s, classes, purpose, paths)) for s in estimator.samplings]

    def parts(self) -> list[Reading]:
        return [
            sampling.read(sample.summary)
            for sampling, sample in zip(self.estimator.samplings, self.samples, strict=True)
        ]

    def reading(self) -> Reading:
        return functools.reduce(Reading.plus, self.parts())

    @property
    def paths(self) -> int:
        return sum(sample.n for sample in self.samples)

    def extend_to(self, paths: float, shares: Any = None) -> "Estimation":
        shares = np.full(len(self.samples), 1 / len(self.samples)) if shares is None else np.asarray(shares)
        counts = np.maximum(np.floor(paths * shares), min(paths, 2)).astype(int)
        counts[np.argmax(shares)] += max(int(paths) - counts.sum(), min(paths, 2) - counts.max())
        for sample, count in zip(self.samples, counts, strict=True):
            sample.extend_to(int(count))
        return self

    def costs(self) -> np.ndarray:
        """The counted work of one path of each sampling."""
        return np.array(
            [s.work / s.n * kind.jump_cost for s, kind in zip(self.samples, self.estimator.samplings, strict=True)]
        )

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """The weighted variance of one path of each sampling."""
        return np.array(
            [np.nansum(part.variance * weights) * s.n for part, s in zip(self.parts(), self.samples, strict=True)]
        )

    def shares(self, weights: np.ndarray) -> list[float]:
        """The split of paths with the least variance for its work."""
        work = np.sqrt(self.variances(weights) * self.costs()) + 1e-300
        paths = np.maximum(work / work.sum(), LEAST_SHARE) / self.costs()
        return [float(share) for share in paths / paths.sum()]


def spend(
    run: Run,
    estimator: Estimator,
    effort: Effort,
    target: Target,
    classes: Any = None,
    view: Callable[[Reading], Reading] = lambda r: r,
) -> tuple[Reading, Estimation]:
    """Run until the effort is spent. Except under `seconds`, only counted work decides."""
    shares = [1.0]
    if len(estimator.samplings) > 1:  # A pilot of its own sets the split, so the split cannot bias the estimate.

        def split() -> list[float]:
            pilot = Estimation(run, estimator, classes, "pilot").extend_to(
                min(max((effort.paths or 8192) // 8, 256), 1024)
            )
            return pilot.shares(target.weights(pilot.reading(), effort))

        shares = run.remember(f"split {estimator.name}", split)
    main = Estimation(run, estimator, classes, paths=effort.paths)
    most = effort.paths or math.inf
    if not effort.tolerant and effort.seconds is None:
        return view(main.extend_to(most, shares).reading()), main
    width = max(sampling.points for sampling in estimator.samplings)
    paths = (
        FIRST_PATHS * len(shares) if effort.seconds is None else max(16, 128 * len(shares) * run.workers.count // width)
    )
    while True:
        reading = view(main.extend_to(min(paths, most), shares).reading())
        growth, work = 8.0, sum(sample.work for sample in main.samples)
        if effort.tolerant:
            allowed = target.allowed(reading, effort)
            need = np.nan_to_num(Z95**2 * reading.variance / allowed**2, posinf=1e30).max()
            unsure = target.thin(reading, STOP_SUPPORT) & (
                (reading.variance > 0) | (allowed == 0) | (reading.support == UNSEEN)
            )
            if need <= 1 and (not unsure.any() or work > ZERO_CAP):
                break
            growth = min(max(1.05 * need, 1.1 if need > 1 else 2), 8)
            like_zero = (
                np.nan_to_num(np.abs(reading.value) / np.sqrt(reading.variance) * (target.scales > 0)).max(-1) < 4
            )
            hopeless = effort.atol is None and (like_zero & (np.nan_to_num(reading.variance).max(-1) > 0)).any()
            cap = math.inf if effort.paths or effort.seconds else ZERO_CAP if hopeless or need <= 1 else WORK_CAP
            if work >= cap:
                warn(
                    f"The tolerance was not met at the cap of {cap:.0e} jumps{'; the value may be 0, so give atol=' * bool(hopeless)}."
                )
                break
            growth = min(growth, max(1.01 * cap / work, 1.05))
        out_of_time = False
        if effort.seconds is not None:
            room = (effort.seconds - run.seconds) / sum(sample.seconds for sample in main.samples)
            out_of_time = room < 0.03
            growth = min(growth, 1 + (room if room < 1 else max(1, room / 2)))
        if main.paths >= most or out_of_time:
            if effort.tolerant and need > 1:
                warn(f"The tolerance was not met within the {'seconds' if out_of_time else 'paths'} given.")
            break
        step = 128 if width == 1 and main.paths >= 512 else 1  # Coarse counts keep rounding errors out of the decision.
        paths = math.ceil(max(main.paths * growth, paths + 1) / step) * step
    return reading, main
