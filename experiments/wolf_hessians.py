"""Wolf (2014), chapter 4: Tables 4.1 to 4.7, and each method's variance by step and time."""

import functools

import numpy as np

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.methods import Difference

from .common import Lab, interleaved, row, run_parts, variance

COUPLINGS = ("irn", "crn", "crp", "cfd2")


def second(
    net: jc.Network, of: object, t: object, wrt: object, name: str, step: float, paths: int
) -> jc.Estimate:
    method = name if name == "lr" else Difference(name, step, relative=False)
    return jc.hessian(net, of, t, wrt, method=method, paths=paths, seed=1)


def tables(lab: Lab) -> None:
    mrna, every, share = models.mrna(), (*COUPLINGS, "lr"), lab.size(0.05, 1)

    def compare(
        net: jc.Network,
        of: object,
        t: float,
        wrt: str,
        exact: float,
        names: tuple,
        step: float,
        paths: int,
    ) -> list[dict]:
        count = max(int(share * paths), 256)
        return [
            row(second(net, of, t, wrt, name, step, count), method=name, step=step, exact=exact)
            for name in names
        ]

    lab.table(
        "wolf_table_4_1",
        compare(
            models.linear_growth().with_values({"theta": 0.5}),
            "X",
            5,
            "theta",
            25 * np.exp(2.5),
            every,
            0.02,
            100_000,
        ),
    )
    sizes = (1000, 10_000, 40_000)
    lab.table(
        "wolf_table_4_2",
        [
            r
            for n in sizes
            for step in (0.05, 0.01)
            for r in compare(mrna, "P", 30, "theta", 2496, COUPLINGS[1:], step, n)
        ],
    )
    lab.table(
        "wolf_table_4_3",
        [r for n in sizes for r in compare(mrna, "P", 30, "theta", 2496, ("lr",), np.nan, n)],
    )
    jobs = {
        name: functools.partial(second, mrna, "P", 30, "theta", name, 0.05, lab.size(1024, 16384))
        for name in every
    }
    rows = [
        {
            "method": name,
            "estimate": float(result.value),
            "paths for 120": float(variance(result)) * (1.96 / 120) ** 2,
        }
        | {"seconds for 120": seconds * (1.96 * float(result.stderr) / 120) ** 2}
        for name, (seconds, result) in interleaved(jobs, 3).items()
    ]
    lab.table(
        "wolf_table_4_4",
        [r | {"against cfd2": r["seconds for 120"] / rows[3]["seconds for 120"]} for r in rows],
    )
    rows = []
    for name in every:
        result = second(mrna, "P", 30, ["theta", "gamma"], name, 0.04, lab.size(512, 5000))
        rows.append(
            {
                "method": name,
                "exact": -31.807,
                "estimate": float(result.value[0, 1]),
                "half_width": 1.96 * float(result.stderr[0, 1]),
            }
        )
    lab.table("wolf_table_4_5", rows)
    lab.table(
        "wolf_table_4_6",
        [
            r
            for step in (0.05, 0.02)
            for r in compare(
                models.quadratic_decay(), "X", 0.001, "theta", 592.53, every, step, 10_000
            )
        ],
    )
    lab.table(
        "wolf_table_4_7",
        compare(
            models.hill_toggle(),
            jc.TimeAverage("A"),
            30,
            "alpha",
            -216.96,
            COUPLINGS,
            0.02,
            100_000,
        ),
    )


def against_step(lab: Lab) -> None:
    problems = {
        "mrna, P": (models.mrna(), "P", 30, "theta", (0.01, 0.005, 0.0025), 20_000),
        "mrna, P^2": (models.mrna(), "P^2", 5, "theta", (0.04, 0.02, 0.01), 100_000),
        "quadratic_decay": (
            models.quadratic_decay(),
            "X",
            0.001,
            "theta",
            (0.1, 0.05, 0.02),
            50_000,
        ),
        "the same, small steps": (
            models.quadratic_decay(),
            "X",
            0.001,
            "theta",
            (0.01, 0.005, 0.0025),
            50_000,
        ),
        "hill_toggle": (models.hill_toggle(), "B", 5, "alpha", (0.08, 0.04, 0.02), 100_000),
    }
    rows = [
        {
            "problem": label,
            "method": name,
            "step": step,
            "variance": float(variance(second(*problem, name, step, lab.size(paths // 20, paths)))),
        }
        for label, (*problem, steps, paths) in problems.items()
        for name in COUPLINGS[1:]
        for step in steps
    ]
    table = lab.table("wolf_variance_by_step", rows)
    lab.curves("wolf_variance_by_step", table, "step", "variance", "method", "problem", log="xy")
    groups = table[table["variance"] > 0].groupby(["problem", "method"], sort=False)
    lab.table(
        "wolf_orders",
        [
            {
                "problem": p,
                "method": m,
                "power": np.polyfit(np.log(g["step"]), np.log(g["variance"]), 1)[0],
            }
            for (p, m), g in groups
            if len(g) > 1
        ],
    )


def against_time(lab: Lab) -> None:
    long = np.linspace(0.1, 1, 10) * lab.size(30, 200)
    problems = {
        "mrna, P": (models.mrna(), "P", long, "theta"),
        "mrna, mixed": (models.mrna(), "P", long, ["theta", "gamma"]),
        "mrna, P^2": (models.mrna(), "P^2", long, "theta"),
        "quadratic_decay": (models.quadratic_decay(), "X", np.linspace(2e-4, 5e-3, 10), "theta"),
        "hill_toggle, B": (models.hill_toggle(), "B", long, "alpha"),
        "hill_toggle, average of A": (models.hill_toggle(), jc.TimeAverage("A"), long, "alpha"),
    }
    rows = []
    for label, problem in problems.items():
        for name in (*COUPLINGS, "lr"):
            spread = variance(second(*problem, name, 0.05, lab.size(256, 5000)))
            rows += [
                {
                    "problem": label,
                    "method": name,
                    "time": t,
                    "variance": v if v.ndim == 0 else v[0, 1],
                }
                for t, v in zip(problem[2], spread, strict=True)
            ]
    lab.curves(
        "wolf_variance_by_time",
        lab.table("wolf_variance_by_time", rows),
        "time",
        "variance",
        "method",
        "problem",
        log="y",
    )


PARTS = {"hessian-tables": tables, "hessian-steps": against_step, "hessian-times": against_time}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
