"""Anderson and Ehlert: the heat maps of Figures 2 and 3, the error densities of Figure 4, and the
gain on all six models.

An estimate is unbiased, so its squared standard errors sum to its mean integrated squared error.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.api.request import Request
from jaxctmc.estimators.conditional import BranchingPilot, Curves, objective
from jaxctmc.methods import Conditional
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort

from .common import Lab, interleaved, run_parts

PROBLEMS = {
    "birth": (models.linear_growth().with_values({"X": 10}), 2),
    "birth_death": (models.birth_death().with_values({"X": 100, "birth": 50, "death": 1}), 2),
    "lotka_volterra": (models.lotka_volterra(), 4),
    "dimerization": (models.dimerization(), 1),
    "toggle": (models.toggle(), 100),
    "fast_slow": (models.fast_slow(), 10),
}


def squared_error(law: jc.Distribution) -> float:
    return float((law.stderr**2).sum())


def _pilot(net: jc.Network, t: float) -> tuple[BranchingPilot, int, float, Curves]:
    task = Request(net, 0, t).task("distribution", "conditional", Effort(), species=[*net.species])
    with Run(None, 1, 1e8) as run:
        pilot = BranchingPilot(task, run, paths=256, overhead=1)
        chosen = pilot.choose(None, None)
        return pilot, chosen.m, chosen.h, chosen.curves


def gains(lab: Lab) -> None:
    rows, paths = [], lab.size(4096, 20_000)
    for name, (net, t) in PROBLEMS.items():
        plain, law = (
            jc.distribution(net, t, method=method, paths=paths, seed=1)
            for method in ("classical", "conditional")
        )
        with jax.enable_x64(True):
            _, m, h, curves = _pilot(net, t)
            grid = objective(
                np.geomspace(1, 2e4, 300)[:, None], np.geomspace(1e-6, 1, 600) * t, curves
            )
            excess = float(objective(m, h, curves) / grid.min())
        measured = squared_error(plain) * plain.jumps / (squared_error(law) * law.jumps)
        rows.append(
            {
                "model": name,
                "m": law.m,
                "h": law.h,
                "predicted": law.gain,
                "measured, pilot included": measured,
                "optax over grid": excess,
            }
        )
    lab.table("conditional_gains", rows)
    jobs = {
        method: lambda m=method: jc.distribution(
            *PROBLEMS["lotka_volterra"], method=m, seconds=lab.size(1, 10), seed=1
        )
        for method in ("classical", "conditional")
    }
    prices = {
        method: squared_error(law) * seconds
        for method, (seconds, law) in interleaved(jobs, 1).items()
    }
    lab.table(
        "conditional_wall_time",
        [
            {
                "model": "lotka_volterra",
                "gain at equal wall time": prices["classical"] / prices["conditional"],
            }
        ],
    )


def heat_maps(lab: Lab) -> None:
    ms, figure = (
        np.geomspace(1, 1000, lab.size(5, 15)).round().astype(int),
        Figure((11, 8), layout="constrained"),
    )
    for i, name in enumerate(("lotka_volterra", "dimerization")):
        net, t = PROBLEMS[name]
        hs, plain = (
            t * np.geomspace(1e-4, 0.1, lab.size(5, 15)),
            jc.distribution(net, t, method="classical", seed=1),
        )
        laws = [
            [
                jc.distribution(net, t, method=Conditional(m, h), paths=lab.size(64, 500), seed=1)
                for h in hs
            ]
            for m in ms
        ]
        with jax.enable_x64(True):
            pilot, _, _, curves = _pilot(net, t)
            predicted = [[pilot.gain(m, h, curves) for h in hs] for m in ms]
        work = [[law.jumps - law.details.get("pilot_jumps", 0) for law in row] for row in laws]
        measured = (
            squared_error(plain)
            * plain.jumps
            / (np.array([[squared_error(law) for law in row] for row in laws]) * work)
        )
        for j, (kind, values) in enumerate({"measured": measured, "predicted": predicted}.items()):
            axes = figure.add_subplot(
                2,
                2,
                2 * i + j + 1,
                title=f"{name}, {kind} gain",
                xlabel="h",
                ylabel="m",
                xscale="log",
                yscale="log",
            )
            figure.colorbar(axes.contourf(hs, ms, values), ax=axes)
    figure.savefig(lab.out / "conditional_figures_2_and_3.png")


def error_densities(lab: Lab) -> None:
    """The squared error of repeated estimates, against a long run, beside the law that the bound
    assumes.
    """
    figure, rows = Figure((10, 4), layout="constrained"), []
    for i, (name, method) in enumerate(
        (("birth_death", Conditional(12, 0.1)), ("toggle", Conditional(80, 1.4)))
    ):
        truth = jc.distribution(
            *PROBLEMS[name], method=method, paths=lab.size(20_000, 500_000), seed=0
        )
        exact = truth.to_dataframe().set_index(truth.species)["probability"]
        laws = [
            jc.distribution(*PROBLEMS[name], method=method, paths=500, seed=seed)
            for seed in range(1, lab.size(21, 301))
        ]
        errors = np.array(
            [
                (
                    law.to_dataframe()
                    .set_index(law.species)["probability"]
                    .sub(exact, fill_value=0)
                    ** 2
                ).sum()
                for law in laws
            ]
        )
        levels = np.linspace(0.005, 0.995, 60)
        quantiles = np.array([truth.error_bound(level) for level in levels]) * truth.paths / 500
        axes = figure.add_subplot(
            1, 2, i + 1, title=name, xlabel="integrated squared error", ylabel="density"
        )
        axes.plot(quantiles, stats.gaussian_kde(errors)(quantiles), "--", label="measured")
        axes.plot(quantiles, np.gradient(levels, quantiles), label="Satterthwaite")
        axes.legend()
        rows.append(
            {
                "model": name,
                "repeats": len(laws),
                "95% bound held": np.mean(errors <= [law.error_bound() for law in laws]),
            }
        )
    figure.savefig(lab.out / "conditional_figure_4.png")
    lab.table("conditional_figure_4", rows)


PARTS = {
    "conditional-gains": gains,
    "conditional-maps": heat_maps,
    "conditional-errors": error_densities,
}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
