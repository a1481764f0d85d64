"""Hashemi, Núñez, Plecháč and Vlachos (2016): the four likelihood ratios, Figures 5, 6 and 8,
Tables I and III.

The network of the paper's Figures 2 and 3 is not given there, so `adsorption` stands in for it.
"""

import numpy as np
from scipy import linalg

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.methods import BatchMeans

from .common import Lab, interleaved, run_parts, variance

NAMES = ["alpha1", "alpha2", "beta1", "beta2", "beta3"]


def exact_gradient(t: float, eps: float = 1e-7) -> np.ndarray:
    """(species, parameter), from the linear equations of the means; a tiny eps gives the limit."""

    def means(a1: complex, a2: complex, b1: complex, b2: complex, b3: complex) -> np.ndarray:
        rates = np.array(
            [[-a2 / eps - b1, b2, a1 / eps], [b1, -b2 - b3, 0], [a2 / eps, b3, -a1 / eps]]
        )
        return linalg.expm(rates * t) @ [30, 60, 10]

    return np.transpose(
        [means(*(np.array([1, 1.5, 2, 1, 0.4]) + 1e-20j * e)).imag / 1e-20 for e in np.eye(5)]
    )


def ratios(lab: Lab) -> None:
    slow, exact = jc.averaged(models.adsorption(1e-4), [0, 1]), exact_gradient(100)[1, 2]
    by_size, by_horizon = [], []
    for name in ("lr", "clr", "elr", "celr"):
        of = jc.TimeAverage("B") if "e" in name else "B"
        for paths in (100, 300, 1000, 3000, 10_000)[: lab.size(3, 5)]:
            result = jc.sensitivity(slow, of, 100, "beta1", method=name, paths=paths, seed=1)
            by_size.append(
                {
                    "method": name,
                    "paths": paths,
                    "exact": exact,
                    "estimate": float(result.value),
                    "half_width": 1.96 * float(result.stderr),
                }
            )
        for batch in (2, 20, 200):
            result = jc.stationary(
                slow,
                "B",
                "beta1",
                method=BatchMeans(name, batch=batch),
                paths=lab.size(512, 4096),
                seed=1,
            ).sensitivity
            by_horizon.append(
                {"method": name, "horizon": batch, "variance": float(variance(result))}
            )
    lab.curves(
        "hashemi_ratios_by_size",
        lab.table("hashemi_ratios_by_size", by_size),
        "paths",
        "estimate",
        "method",
        log="x",
    )
    lab.curves(
        "hashemi_ratios_by_horizon",
        lab.table("hashemi_ratios_by_horizon", by_horizon),
        "horizon",
        "variance",
        "method",
        log="xy",
    )


def error_against_eps(lab: Lab) -> None:
    species, paths, rows = ["A", "B", "C"], lab.size(10_000, 400_000), []

    def both(net: object) -> dict[str, jc.Estimate]:
        return {
            "mean": jc.expectation(net, species, 0.5, paths=paths, seed=1),
            "slope by k3": jc.sensitivity(
                net, species, 0.5, "k3", method="clr", paths=paths, seed=1
            ),
        }

    limit = both(jc.averaged(models.isomerisation(1e-5), [0, 1]))
    for eps in (0.1, 0.05, 0.025, 0.0125):
        for kind, result in both(models.isomerisation(eps)).items():
            size = np.abs(limit[kind].value.values)
            errors, halves = (
                (result.value - limit[kind].value).values / size,
                1.96 * np.hypot(result.stderr, limit[kind].stderr).values / size,
            )
            rows += [
                {"kind": kind, "species": s, "eps": eps, "error": e, "half_width": h}
                for s, e, h in zip(species, errors, halves, strict=True)
            ]
    lab.curves(
        "hashemi_figure_5", lab.table("hashemi_figure_5", rows), "eps", "error", "species", "kind"
    )


def against_time(lab: Lab) -> None:
    net, times, paths = models.adsorption(), np.array([0.3, 0.6, 1.3, 3, 10, 30, 100]), 1000
    slow, rows = jc.averaged(net, [0, 1]), []
    for process, subject in (("two scales", slow), ("exact", net)):
        grid = times if process == "two scales" or lab.full else times[:4]
        result = jc.sensitivity(
            subject, ["B", jc.TimeAverage("B")], grid, NAMES, method="clr", paths=paths, seed=1
        )
        for (o, i, j), value in np.ndenumerate(result.value.values):
            exact, half = exact_gradient(grid[i])[1, j], 1.96 * result.stderr.values[o, i, j]
            labels = {
                "method": f"{('clr', 'celr')[o]}, {process}",
                "time": grid[i],
                "parameter": NAMES[j],
                "exact": exact,
                "estimate": value,
            }
            rows.append(
                labels
                | {
                    "percent error": 100 * (value - exact) / abs(exact),
                    "half_width": 100 * half / abs(exact),
                }
            )
    table = lab.table("hashemi_table_III", [r for r in rows if r["time"] in (1.3, 100)])
    lab.table("hashemi_table_I", table[table["method"].str.endswith("scales")].to_dict("records"))
    table = lab.table("hashemi_figure_6", [r for r in rows if r["method"].endswith("scales")])
    lab.curves("hashemi_figure_6", table, "time", "percent error", "method", "parameter", log="x")
    courses = [
        {"process": process, "species": s, "time": t, "count": float(mean.sel(species=s, time=t))}
        for process, subject in (("two scales", slow), ("exact", net))
        for mean in [jc.simulate(subject, np.linspace(0, 2, 21), paths, seed=1).mean]
        for s in net.species
        for t in mean["time"].values
    ]
    lab.curves(
        "hashemi_figure_8",
        lab.table("hashemi_figure_8", courses),
        "time",
        "count",
        "process",
        "species",
    )
    slopes = jc.sensitivity(
        slow, list(net.species), np.linspace(0.1, 2, 20), NAMES, paths=10 * paths, seed=1
    ).to_dataframe()
    lab.curves(
        "hashemi_figure_8_derivatives",
        slopes.assign(half_width=1.96 * slopes["stderr"]),
        "time",
        "value",
        "parameter",
        "observable",
    )


def speed(lab: Lab) -> None:
    """The mean and gradient from 10,000 paths, solving included.

    The exact kernel is timed on 256 paths and scaled.
    """

    def both(subject: object, paths: int) -> None:
        jc.expectation(subject, "B", 1.3, paths=paths, seed=1)
        jc.sensitivity(subject, "B", 1.3, NAMES, method="clr", paths=paths, seed=1)

    stiff = lab.size(1e-3, 1e-5)
    jobs = {
        f"averaged, eps = {eps:g}": lambda eps=eps: both(
            jc.averaged(models.adsorption(eps), [0, 1]), 10_000
        )
        for eps in (1e-3, 1e-5, 1e-7)
    }
    results = interleaved(jobs | {"exact": lambda: both(models.adsorption(stiff), 256)}, 1)
    exact = results.pop("exact")[0] * 10_000 / 256
    lab.table(
        "hashemi_speed",
        [
            {"route": name, "seconds": s, f"exact at eps = {stiff:g}": exact, "ratio": exact / s}
            for name, (s, _) in results.items()
        ],
    )


PARTS = {
    "ratios": ratios,
    "averaging-error": error_against_eps,
    "averaging-tables": against_time,
    "averaging-speed": speed,
}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
