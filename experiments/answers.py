"""The time to an answer of a given precision: parts of the benchmark.

A route that would take long is timed on a sample, and scaled by the variance that it shows.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxctmc as jc

from . import peers
from .common import PUBLISHED, SHARED_MODELS, Lab, interleaved, published_model, timed

RTOL = 0.02
PEER_STEP = 0.2  # The largest whose bias (about 0.3%) is small beside the tolerance.
REBOP_PATHS, BNGSIM_PATHS = 1000, 4000
MOVED_SETS = 6  # Of gene_dimer's rates, each moved by up to half.
SAMPLE_SECONDS = 1.5
UNGUIDED = ("clr", "lr-cv", "hybrid")
MOST_HYBRID_SIZE = 150  # Reactions times parameters: `auto` tries it on no larger network.
SHORTER = {"vilar": 10, "p53_atm": 4000, "hsp90": 2, "uchl1": 30}  # Horizons, for gradients.
PUBLISHED_JUMPS, COMPILING_PATHS, DEFAULT_PATHS = 1e8, 64, 10_000
LEAST_DEFAULT_PATHS = 2560  # With up to 2,048, the default runs no pilot.


def _rebop_differences(net: jc.Network) -> Callable[[], np.ndarray]:
    """It gives the variance of each derivative of D, on the log scale. Seeds are common."""
    sides = [
        [
            peers.rebop_core(net.with_values({name: value * (1 + shift)}), 5, 1, False)
            for shift in (PEER_STEP / 2, -PEER_STEP / 2)
        ]
        for name, value in net.parameters.items()
    ]
    return lambda: np.array(
        [((up(REBOP_PATHS) - down(REBOP_PATHS))[:, 2] / PEER_STEP).var() for up, down in sides]
    )


def _bngsim_ratios(net: jc.Network) -> Callable[[], np.ndarray]:
    import bngsim
    from bngsim import girsanov

    model, theta = peers.bngsim_model(net, None), np.array(list(net.parameters.values()))
    simulator = bngsim.Simulator(model, method="ssa", reaction_stats=True)

    def variances() -> np.ndarray:
        result = simulator.run_replicates(BNGSIM_PATHS, (0, 5), 2, seed=1, squeeze=True)
        scores = girsanov.scores(model, result, [f"k{k}" for k in range(6)])[:, -1]
        counts = np.asarray(result.species)[:, -1, 2]
        return ((counts - counts.mean())[:, None] * scores * theta).var(0)

    return variances


def _on_log_scale(estimate: jc.Estimate, field: str) -> np.ndarray:
    scales = np.abs(estimate.data["at"].values) if "at" in estimate.data else 1
    return np.abs(np.nan_to_num(estimate.data[field].values * scales))


def _reached(estimate: jc.Estimate) -> float:
    """The `rtol` that it meets."""
    return 1.96 * _on_log_scale(estimate, "stderr").max() / _on_log_scale(estimate, "value").max()


def _seeded(call: Callable[..., jc.Estimate], **settings: Any) -> Callable[[], jc.Estimate]:
    """Each call takes the next seed, so that a median is over pilots too."""
    seeds = iter(range(1, 1000))
    return lambda: call(seed=next(seeds), **settings)


def gradient(lab: Lab) -> None:
    """The default gradient of gene_dimer against the peers, also with other rates."""
    usual = jc.models.gene_dimer()
    cold, _ = timed(lambda: jc.sensitivity(usual, "D", 5, rtol=RTOL, seed=1))
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (MOVED_SETS, len(usual.parameters)))
    rows = []
    for i, factor in enumerate([1, *factors]):
        values = factor * np.array(list(usual.parameters.values()))
        net = usual.with_values(dict(zip(usual.parameters, values, strict=True)))
        ours = _seeded(functools.partial(jc.sensitivity, net, "D", 5, rtol=RTOL))
        jobs = {"ours": ours, "rebop": _rebop_differences(net)}
        results = interleaved(jobs | ({} if i else {"bngsim": _bngsim_ratios(net)}))
        seconds, answer = results["ours"]
        allowed = (RTOL * _on_log_scale(answer, "value").max() / 1.96) ** 2
        rebop = results["rebop"][0] / REBOP_PATHS * results["rebop"][1].mean() / allowed
        row = {"rates": f"moved {i}" if i else "usual", "method": answer.method, "seconds": seconds}
        row |= {"rebop s": rebop, "x rebop": rebop / seconds}
        if not i:
            bngsim = results["bngsim"][0] / BNGSIM_PATHS * results["bngsim"][1].max() / allowed
            row |= {"x bngsim": bngsim / seconds, "cold s": cold}
        rows.append(row)
    lab.table("benchmark_gradient", rows)


def _sample(call: Callable[..., jc.Estimate], method: str) -> Callable[[], jc.Estimate]:
    call(method=method, paths=128, seed=1)
    paths = call(method=method, seconds=SAMPLE_SECONDS, seed=1).paths
    return _seeded(call, method=method, paths=paths)


def _against_unguided(
    call: Callable[..., jc.Estimate], methods: tuple[str, ...], rtol: float
) -> dict[str, Any]:
    samples = {method: _sample(call, method) for method in methods}
    ours = {name: _seeded(call, method=name, rtol=rtol) for name in ("auto", "guided")}
    cold, _ = timed(ours["auto"])
    results = interleaved(samples | ours, 3)
    # The guided answer tells the size of the gradient better than a sample does.
    allowed = rtol * _on_log_scale(results["guided"][1], "value").max() / 1.96
    needs = {
        method: results[method][0]
        * (_on_log_scale(results[method][1], "stderr").max() / allowed) ** 2
        for method in methods
    }
    best = min(needs, key=lambda method: needs[method])
    return {
        "rtol": rtol,
        "best unguided": best,
        "its seconds": needs[best],
        "x guided": needs[best] / results["guided"][0],
        "x default": needs[best] / results["auto"][0],
        "default": results["auto"][1].method,
        "default s": results["auto"][0],
        "cold s": cold,
    }


def guided(lab: Lab) -> None:
    """Against the best of the other unbiased methods that sample."""
    cases = {
        "gene_dimer(2), D(30)": (jc.models.gene_dimer(2), "D", 30),
        "mrna, P(30)": (jc.models.mrna(), "P", 30),
        "lotka_volterra, A(4)": (jc.models.lotka_volterra(), "A", 4),
        "hill_toggle, B(5)": (jc.models.hill_toggle(), "B", 5),
    }
    rows = [
        {"case": name} | _against_unguided(functools.partial(jc.sensitivity, *case), UNGUIDED, RTOL)
        for name, case in cases.items()
    ]
    mean = functools.partial(jc.expectation, jc.models.gene_dimer(), "D", 5)
    rows.append({"case": "mean of gene_dimer, D(5)"} | _against_unguided(mean, ("direct",), 1e-3))
    lab.table("benchmark_guided", rows)


def _variance_time(estimate: jc.Estimate) -> float:
    """In proportion to the time that it takes to any one interval."""
    return estimate.seconds * _on_log_scale(estimate, "stderr").max() ** 2


def guided_published(lab: Lab) -> None:
    """The default gradient of each published model, by all its parameters.

    No tolerance worth asking for is reached in minutes without a guide, so the paths are fixed.
    """
    rows = []
    for name, (horizon, of) in PUBLISHED.items():
        if not (SHARED_MODELS / f"{name}.xml").exists():
            continue
        net, horizon = published_model(name), SHORTER.get(name, horizon)
        call = functools.partial(jc.sensitivity, net, of, horizon, seed=1)
        is_small = len(net.reactions) * len(net.parameters) <= MOST_HYBRID_SIZE
        unguided = UNGUIDED if is_small else UNGUIDED[:2]
        for method in (*unguided, "guided"):
            call(method=method, paths=COMPILING_PATHS)
        jumps = jc.simulate(net, [horizon], COMPILING_PATHS, seed=1).jumps / COMPILING_PATHS
        paths = int(np.clip(PUBLISHED_JUMPS / jumps, LEAST_DEFAULT_PATHS, DEFAULT_PATHS))
        runs = {method: call(method=method, paths=paths // 2) for method in unguided}
        best = min(runs, key=lambda method: _variance_time(runs[method]))
        default = call(paths=paths)
        gains = {method: _variance_time(runs[method]) / _variance_time(default) for method in runs}
        row = {"model": name, "of": of, "time": horizon, "paths": paths, "best unguided": best}
        row |= {"default": default.method, "seconds": default.seconds}
        rows.append(row | {"x best": gains[best], "x clr": gains["clr"]})
        print(rows[-1], flush=True)
    lab.table("benchmark_guided_published", rows)


PARTS = {
    "gradient": gradient,
    "guided": guided,
    "guided-published": guided_published,
}
