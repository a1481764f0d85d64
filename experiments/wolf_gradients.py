"""Wolf (2014), chapters 2 and 3: Tables 3.1 to 3.7 and Figures 2.1, 3.1 and 3.2, beside exact
values.
"""

import numpy as np

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.methods import Difference, Hybrid, Pathwise
from jaxctmc.network.network import definition_of

from .common import Lab, row, run_parts, variance

RATE = jc.Integral("theta3 * P * (P - 1)")
# From the master equation, to five figures.
RATE_GRADIENTS = {
    1: (0.56804, 11.383, 3388.0, -4.5217, -55.726, 0),
    2: (107.15, 22.215, 412.54, -209.34, -79.128, 0),
}
DIMER_SLOPES = {1: -1.0012, 2: -70.753}
DIMER_TIMES = {1: 5, 2: 30}


def _cfd(step: float) -> Difference:
    return Difference("cfd", step, relative=False)


def _label(method: object) -> str:
    size = getattr(method, "step", None) or getattr(method, "window", None)
    return getattr(method, "name", str(method)) + (f" {size:g}" if size else "")


def _compare(
    net: jc.Network,
    of: object,
    t: float,
    exact: dict[str, float],
    chosen: list,
    paths: int,
    **labels: object,
) -> list[dict]:
    rows = []
    for method in chosen:
        result = jc.sensitivity(net, of, t, list(exact), method=method, paths=paths, seed=1)
        for i, (name, value) in enumerate(exact.items()):
            entry = jc.Estimate(
                result.data.isel(parameter=i),
                result.method,
                result.seed,
                result.paths,
                result.jumps,
                result.seconds,
            )
            rows.append(row(entry, **labels, method=_label(method), parameter=name, exact=value))
    return rows


def switch_slope(a: float, t: float, theta: float = 0.25) -> float:
    """d E C / d theta1, from the chance that one molecule has become C."""

    def converted(theta: complex) -> complex:
        return (1 - np.exp(-(1 + theta) * t)) / (1 + theta) - (
            np.exp(-t) - np.exp(-(1 + theta) * t)
        ) / theta

    return a * converted(theta + 1e-20j).imag / 1e-20


def tables(lab: Lab) -> None:
    exact = {"birth": 10 * (1 - np.exp(-5)), "death": 1000 * np.exp(-5) - 200 * (1 - np.exp(-5))}
    chosen = ["pathwise", "lr-cv", Pathwise("rpd", 5), Pathwise("rpd", 1), _cfd(0.01), _cfd(0.002)]
    lab.table(
        "wolf_table_3_1",
        [
            r
            for n in (1000, 10_000)
            for r in _compare(models.birth_death(), "X", 50, exact, chosen, n)
        ],
    )
    chosen = [
        "pathwise",
        "lr-cv",
        Pathwise("rpd", 0.21),
        Pathwise("rpd", 0.065),
        _cfd(0.098),
        _cfd(0.031),
    ]
    lab.table(
        "wolf_table_3_2",
        _compare(
            models.linear_growth(),
            "X",
            5,
            {"theta": 5 * np.exp(5)},
            chosen,
            lab.size(10_000, 100_000),
        ),
    )
    rows = []
    for t in (2, 10):
        chosen = [
            "hybrid",
            "lr-cv",
            *(Hybrid("rpd-hybrid", t * share) for share in (0.01, 0.1, 0.5)),
            _cfd(0.1),
            _cfd(0.01),
        ]
        rows += _compare(
            models.switch(), "C", t, {"theta1": switch_slope(10, t)}, chosen, 50_000, time=t
        )
    lab.table("wolf_table_3_3", rows)
    _approximate_process(lab)
    slopes, gradients, equal_time = [], [], []
    for number, t in DIMER_TIMES.items():
        net, paths = models.gene_dimer(number), lab.size(1000, 5000)
        windows = [t / 100, t / 10]
        chosen = [
            "hybrid",
            "lr-cv",
            *(Hybrid("rpd-hybrid", w) for w in windows),
            Difference("cfd", 0.01),
            Difference("cfd", 0.005),
        ]
        slopes += _compare(
            net,
            "D",
            t,
            {"theta4": DIMER_SLOPES[number]},
            chosen + [Pathwise("rpd", w, force=True) for w in windows],
            paths,
            set=number,
        )
        exact = dict(zip(net.parameters, RATE_GRADIENTS[number], strict=True))
        gradients += _compare(net, RATE, t, exact, ["hybrid", "lr-cv"], 6000, set=number)
        gradients += _compare(
            net,
            RATE,
            t,
            exact,
            [Difference("cfd", 0.05), Difference("cfd", 0.01)],
            1000,
            set=number,
        )
        for method in ("hybrid", "lr-cv"):
            table = jc.sensitivity(
                net, RATE, t, method=method, seconds=lab.size(0.3, 5), seed=1
            ).to_dataframe()
            equal_time += table.assign(set=number, method=method, exact=exact.values())[
                ["set", "method", "parameter", "exact", "value", "stderr"]
            ].to_dict("records")
    for name, rows in (("3_5", slopes), ("3_6", gradients), ("3_7", equal_time)):
        lab.table(f"wolf_table_{name}", rows)


def _approximate_process(lab: Lab) -> None:
    """Table 3.4 lists the rates of Z, which the library builds by itself."""
    from jaxctmc.estimators.pathwise.interruptions import approximate
    from jaxctmc.system.lowering import lower

    net = models.gene_dimer()
    definition = definition_of(net)
    x = lower(definition.model, definition.constants)
    z = approximate(x, frozenset(net.species), definition.constants, 1.0, None, raised=())
    lab.table(
        "wolf_table_3_4",
        [
            {"reaction": a.name, "X": repr(a.rate), "Z, before the cap": repr(b.rate)}
            for a, b in zip(x.jumps, z.jumps, strict=True)
        ],
    )


def figures(lab: Lab) -> None:
    times, paths = np.linspace(10, 200, 20), lab.size(1000, 10_000)
    couplings = [Difference(name, 0.01, relative=False) for name in ("irn", "crn", "crp", "cfd")]
    for name, chosen in (
        ("2_1", couplings),
        ("3_1", ["pathwise", "lr-cv", Pathwise("rpd", 10), Pathwise("rpd", 2), _cfd(0.01)]),
    ):
        rows = []
        for method in chosen:
            spread = variance(
                jc.sensitivity(models.birth_death(), "X", times, method=method, paths=paths, seed=1)
            )
            rows += [
                {"method": _label(method), "parameter": p, "time": t, "variance": spread[i, j]}
                for i, t in enumerate(times)
                for j, p in enumerate(("birth", "death"))
            ]
        lab.curves(
            f"wolf_figure_{name}",
            lab.table(f"wolf_figure_{name}", rows),
            "time",
            "variance",
            "method",
            "parameter",
            log="y",
        )
    rows, counts = [], [1, 2, 5, 10, 20]
    for t in (0.5, 2, 10):
        for method in (
            Pathwise(force=True),
            Pathwise("rpd", t / 10, force=True),
            "hybrid",
            Hybrid("rpd-hybrid", t / 10),
        ):
            result = jc.sensitivity(
                models.switch(),
                "C",
                t,
                "theta1",
                method=method,
                over={"A": counts},
                paths=10 * paths,
                seed=1,
            )
            for a, value, stderr in zip(
                counts, result.value.values, result.stderr.values, strict=True
            ):
                rows.append(
                    {
                        "t": t,
                        "method": result.method,
                        "A": a,
                        "exact": switch_slope(a, t),
                        "error": value - switch_slope(a, t),
                        "half_width": 1.96 * stderr,
                    }
                )
    lab.curves("wolf_figure_3_2", lab.table("wolf_figure_3_2", rows), "A", "error", "method", "t")


def price(result: jc.Estimate) -> float:
    """Proportional to the time to a given interval: seconds times the summed variance on the log-
    parameter scale.
    """
    return float(((result.stderr * result.data["at"]) ** 2).sum()) * result.seconds


def auto(lab: Lab) -> None:
    """The time that `auto` needs for an interval, over that of the best unbiased method.

    Rivals get a tenth of its budget.
    """
    problems = {
        "3.1": (models.birth_death(), "X", 50, None),
        "3.2": (models.linear_growth(), "X", 5, None),
        **{f"3.3, t = {t}": (models.switch(), "C", t, "theta1") for t in (2, 10)},
        **{
            f"3.5, set {n}": (models.gene_dimer(n), "D", t, "theta4")
            for n, t in DIMER_TIMES.items()
        },
        **{f"3.6, set {n}": (models.gene_dimer(n), RATE, t, None) for n, t in DIMER_TIMES.items()},
    }
    rows, seconds = [], lab.size(2, 20)
    for name, problem in list(problems.items())[lab.size(-2, 0) :]:
        prices = {
            method: price(jc.sensitivity(*problem, method=method, seconds=seconds / 10, seed=2))
            for method in ("clr", "lr-cv", "hybrid")
        }
        chosen = jc.sensitivity(*problem, seconds=seconds, seed=1)
        best = min(prices.values())
        rows.append(
            {"table": name, "auto chose": chosen.method, "auto": price(chosen) / best}
            | {m: p / best for m, p in prices.items()}
        )
    lab.table("wolf_auto", rows)


PARTS = {"wolf-tables": tables, "wolf-figures": figures, "wolf-auto": auto}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
