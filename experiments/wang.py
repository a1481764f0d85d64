"""Wang, Plecháč and Aristoff: Figures 3 to 8, and ParRep's wall time beside plain simulation."""

import numpy as np

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.methods import ParRep

from .common import Lab, interleaved, run_parts


def _rows(result: jc.Estimate, exact: dict[str, float], **labels: object) -> list[dict]:
    half = (result.interval()[1] - result.value).values
    return [
        labels
        | {
            "observable": name,
            "exact": value,
            "estimate": float(result.value[i]),
            "half_width": half[i],
            "speed-up": result.details["speedup"],
        }
        for i, (name, value) in enumerate(exact.items())
    ]


def _draw(lab: Lab, name: str, rows: list[dict], panel: str) -> None:
    table = lab.table(name, rows)
    lab.curves(name, table.replace(np.inf, np.nan), "replicas", "estimate", "method", panel)
    lab.curves(
        f"{name}_speedup", table.drop(columns="half_width"), "replicas", "speed-up", "method", panel
    )


def linear(lab: Lab) -> None:
    exact, rows = {"A + B": 20.001, "C": 10.0, "A": 10.001}, []
    for replicas in lab.size((10, 100), range(10, 101, 10)):
        for name, threshold in (("parrep", 0.01), ("embedded-parrep", 15)):
            method = ParRep(
                name,
                fast=[1, 2],
                replicas=replicas,
                decorrelation=threshold,
                resampling="rejection",
                horizon=lab.size(1e3, 1e4),
            )
            rows += _rows(
                jc.stationary(models.metastable_linear(), list(exact), method=method, seed=1),
                exact,
                method=name,
                replicas=replicas,
            )
    _draw(lab, "wang_figures_3_to_5", rows, "observable")


def cubic(lab: Lab) -> None:
    net, times = models.metastable_cubic(), np.linspace(0, lab.size(1, 20), 41)
    s1, s2, s3, s4 = jc.simulate(net, times, 1, seed=1).counts.values[0].T
    totals = {
        "fast": 2 * s2 * (s2 - 1) * s3 + 2 * s4 * (s4 - 1) * (s4 - 2),
        "slow": 0.1 * (2 * s1 + s2 + s3),
    }
    rows = [
        {"reactions": kind, "time": t, "propensity": a}
        for kind, values in totals.items()
        for t, a in zip(times, values, strict=True)
    ]
    lab.curves(
        "wang_figure_6",
        lab.table("wang_figure_6", rows),
        "time",
        "propensity",
        "reactions",
        log="y",
    )
    rows = []
    for replicas in lab.size((100,), range(10, 101, 10)):
        for steps in (20, 60):
            for way in ("rejection", "fleming-viot"):
                method = ParRep(
                    fast=[4, 5],
                    replicas=replicas,
                    decorrelation=steps,
                    resampling=way,
                    horizon=lab.size(30, 1e3),
                )
                rows += _rows(
                    jc.stationary(net, ["S4"], method=method, seed=1),
                    {"S4": 23.25},
                    method=way,
                    replicas=replicas,
                    steps=steps,
                )
    _draw(lab, "wang_figures_7_and_8", rows, "steps")


def wall_time(lab: Lab) -> None:
    """The same simulated time by each route, on one thread."""
    net, span, one = models.metastable_linear(), lab.size(1e3, 1e4), jc.Execution(threads=1)
    method = ParRep(fast=[1, 2], replicas=100, decorrelation=15, horizon=span)
    jobs = {
        "embedded ParRep, 100 replicas": lambda: jc.stationary(
            net, "A", method=method, seed=1, execution=one
        ),
        "one path": lambda: jc.expectation(
            net, jc.TimeAverage("A"), span, paths=1, seed=1, execution=one
        ),
        "128 independent lanes": lambda: jc.expectation(
            net, jc.TimeAverage("A"), span / 128, paths=128, seed=1, execution=one
        ),
    }
    lab.table(
        "wang_wall_time",
        [
            {"route": name, "seconds": s, "speed-up in steps": r.details.get("speedup")}
            for name, (s, r) in interleaved(jobs, 3).items()
        ],
    )


PARTS = {"parrep-linear": linear, "parrep-cubic": cubic, "parrep-time": wall_time}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
