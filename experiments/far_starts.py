"""Fits from random starts within a factor of 100 of the truth: do they reach the same maximum?"""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxctmc as jc

from .common import Lab, run_parts

FACTOR, MOST_STUCK = 100, 0.05
SAME = 1.0  # Standard errors, in each parameter. Monte Carlo moves a maximum by about 0.2.
NOISE = 2.0
METHODS = "exact", "moments", "particle"
ONE = jc.Execution(threads=1, progress=False)


class Design(NamedTuple):
    """A filter gets noisy time courses, and the other methods get cells."""

    net: jc.Network
    species: str
    free: tuple[str, ...]
    times: tuple[float, ...]
    cells: int  # At each of those.
    course_times: tuple[float, ...]
    courses: int


GENE = jc.Network(
    {"Off": 1, "On": 0, "M": 0},
    {"kon": 0.3, "koff": 0.3, "v": 10.0, "g": 1.0},
    [
        jc.Reaction("Off -> On", "kon"),
        jc.Reaction("On -> Off", "koff"),
        jc.Reaction("0 -> M", propensity="v * On"),
        jc.Reaction("M -> 0", "g"),
    ],
)
DESIGNS = {
    "birth-death": Design(
        jc.models.birth_death(), "X", ("birth", "death"), (2, 10, 30), 20, (2, 5, 10, 20, 40), 4
    ),
    "telegraph": Design(GENE, "M", ("kon", "koff", "v"), (1, 2, 6), 60, tuple(range(2, 62, 2)), 1),
}


@functools.cache
def _data(name: str, is_noisy: bool) -> dict[str, Any]:
    net, species, _, times, cells, course_times, courses = DESIGNS[name]
    if is_noisy:
        frame = jc.simulate(net, course_times, courses, seed=0).to_dataframe()
        frame = frame[["path", "time"]].assign(
            y=np.random.default_rng(0).normal(frame[species], NOISE)
        )
        return {"data": frame, "observed": {"y": f"normal({species}, {NOISE})"}}
    frames = (jc.simulate(net, time, cells, seed=i).to_dataframe() for i, time in enumerate(times))
    return {"data": pd.concat(frames)[["time", species]]}


@functools.cache
def _maximum(name: str, method: str) -> jc.Fit:
    """From the truth. That of a filter is the exact likelihood's."""
    design, data = DESIGNS[name], _data(name, method == "particle")
    options = {"method": method.replace("particle", "exact"), "seed": 0, "execution": ONE}
    return jc.fit(design.net, parameters=design.free, **data, **options)


def fitted(name: str, method: str, seed: int) -> jc.Fit:
    net, random = DESIGNS[name].net, np.random.default_rng(seed)
    start = {
        key: net.parameters[key] * FACTOR ** random.uniform(-1, 1) for key in DESIGNS[name].free
    }
    data = _data(name, method == "particle")
    return jc.fit(net, parameters=start, **data, method=method, seed=seed, execution=ONE)


def outcome(name: str, method: str, fit: jc.Fit) -> str:
    if not fit.details["converged"]:
        return "stuck"
    known = _maximum(name, method)
    gaps = np.abs(np.log(fit.value / known.value)) / (known.stderr / known.value)
    return "same" if (gaps < SAME).all() and np.isfinite(known.stderr).all() else "elsewhere"


def far_starts(lab: Lab) -> None:
    rows, starts = [], lab.size(1, 100)
    for name in DESIGNS:
        for method in lab.size(METHODS[:2], METHODS):
            fits = [fitted(name, method, seed) for seed in range(1, starts + 1)]
            ends = collections.Counter(outcome(name, method, fit) for fit in fits)
            counts = {end: ends[end] for end in ("same", "stuck", "elsewhere")}
            seconds = np.median([fit.seconds for fit in fits])
            rows.append({"model": name, "method": method, **counts, "median seconds": seconds})
    table = lab.table("far_starts", rows)
    if table["elsewhere"].any() or (table["stuck"] > MOST_STUCK * starts).any():
        raise SystemExit("Some fits did not reach the maximum.")


PARTS = {"far-starts": far_starts}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
