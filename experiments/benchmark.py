"""jaxctmc through its public calls beside rebop, bngsim and libroadrunner: one core each,
interleaved.

It needs the extra `bench`. With a GPU, jaxctmc runs there. Published models are skipped if absent.
"""

import functools
import os
from pathlib import Path

import numpy as np

import jaxctmc as jc
from jaxctmc.network.network import definition_of

from . import answers, first_call, peers
from .common import (
    PUBLISHED,
    SHARED_MODELS,
    Lab,
    interleaved,
    on_one_core,
    published_model,
    run_parts,
    timed,
)

CORE = {"lotka_volterra": (4, 16384), "gene_dimer": (5, 16384), "vilar": (20, 1024)}
ROUNDS = 5
FEW_PATHS, SMALL_ROUNDS = 100, 101  # A job of milliseconds needs more for a steady median.
WARMING_ROUNDS = 500  # Of such a job: by then it has earned the narrow kernel that suits it.
TRIAL_PATHS = 4  # Of a peer, to size its job.


def race(
    name: str,
    net: jc.Network,
    horizon: float,
    paths: int,
    points: int = 20,
    source: Path | None = None,
    of: str | None = None,
) -> dict:
    """Peers run as many paths as take about as long as ours, and their times are scaled."""
    times = np.linspace(0, horizon, points + 1)
    jobs = {"ours": functools.partial(jc.simulate, net, times, paths, seed=1)}
    cold, _ = timed(jobs["ours"])
    is_small = paths <= FEW_PATHS
    for _ in range(WARMING_ROUNDS if is_small else 1):
        warm, _ = timed(jobs["ours"])
    counts = {}
    for peer, run in peers.runners(net, horizon, points, source).items():
        as_long = warm * TRIAL_PATHS / timed(functools.partial(run, TRIAL_PATHS))[0]
        counts[peer] = paths if is_small else int(np.clip(as_long, 2 * TRIAL_PATHS, paths))
        jobs[peer] = functools.partial(run, counts[peer])
    if of:
        jobs["gradient"] = functools.partial(
            jc.sensitivity, net, of, times, method="clr", paths=paths, seed=1
        )
    results = interleaved(jobs, rounds=SMALL_ROUNDS if is_small else ROUNDS)
    seconds, ours = results["ours"]
    each = {peer: results[peer][0] / count for peer, count in counts.items()}
    ends = ours.counts.values[:, -1]
    for peer, count in counts.items():
        if min(count, paths) >= 30:
            error = np.sqrt((ends.var(0) + results[peer][1].var(0)) * (1 / paths + 1 / count))
            gap = np.abs(ends.mean(0) - results[peer][1].mean(0))
            assert (gap <= 5 * error + 1e-9).all(), f"The means of {name} differ from {peer}'s."
    found = {"model": name, "paths": paths, "M jumps/s": ours.jumps / seconds / 1e6}
    for peer in ("rebop", "bngsim", "roadrunner"):
        found[f"x {peer}"] = (
            min((t for p, t in each.items() if p.startswith(peer)), default=np.nan)
            * paths
            / seconds
        )
    found |= {
        "warm s": seconds,
        "cold s": cold,
    }
    return found | ({"gradient cost": results["gradient"][0] / seconds} if of else {})


def core(lab: Lab) -> None:
    nets = {name: getattr(jc.models, name)() for name in CORE}
    table = lab.table(
        "benchmark_core",
        [race(name, net, *CORE[name], of=list(net.species)[-1]) for name, net in nets.items()],
    )
    print(f"Geometric mean against rebop: {np.exp(np.log(table['x rebop']).mean()):.2f}")


def _published(name: str, horizon: float, paths: int, of: str | None = None) -> list[dict]:
    source = SHARED_MODELS / f"{name}.xml"
    return (
        [race(name, jc.load(source), horizon, paths, source=source, of=of)]
        if source.exists()
        else []
    )


def shapes(lab: Lab) -> None:
    prey = jc.models.lotka_volterra()
    critical = jc.Network(
        {"X": 1}, {}, [jc.Reaction("X -> 2 X", 1), jc.Reaction("X -> 0", 1)], name="critical"
    )
    rows = _published("repressilator", 100, 1024) + _published("p53_atm", 7200, 1024)
    rows += [
        race("1,000 output times", prey, 4, 2048, points=1000),
        race("paths of 20 jumps", jc.models.birth_death(), 8, 200_000, points=1),
        race("very uneven paths", critical, 300, 50_000),
    ]
    lab.table("benchmark_shapes", rows)


def few(lab: Lab) -> None:
    prey = jc.models.lotka_volterra()
    rows = [race(f"{n} paths of 10,000 jumps", prey, 8.4, n) for n in (100, 10, 1)]
    lab.table("benchmark_few", rows)


def large(lab: Lab) -> None:
    lab.table(
        "benchmark_large",
        _published("proteasome", 10_000, 1024, "MisP") + _published("uchl1", 100, 512, "MisP"),
    )


def published(lab: Lab) -> None:
    """The means of every published model against the peers', in standard errors."""
    rows = []
    for name, (horizon, _) in PUBLISHED.items():
        if (source := SHARED_MODELS / f"{name}.xml").exists():
            net, count = published_model(name), lab.size(100, 1000)
            ours = jc.simulate(net, [horizon], 4 * count, seed=1).counts.values[:, -1]
            free = [species not in definition_of(net).model.constant for species in net.species]
            for peer, run in peers.runners(net, horizon, 1, source).items():
                if not peer.startswith("rebop"):
                    theirs = run(count)
                    error = np.sqrt(np.concatenate([ours, theirs]).var(0) * 1.25 / count) + 1e-9
                    rows.append(
                        {
                            "model": name,
                            "peer": peer,
                            "largest z": (np.abs(ours.mean(0) - theirs.mean(0)) / error)[
                                free
                            ].max(),
                        }
                    )
    lab.table("benchmark_agreement", rows)


if __name__ == "__main__":
    on_one_core()
    os.environ["JAXCTMC_CACHE"] = ""  # So that a cold time includes compiling.
    run_parts(
        {
            "core": core,
            "shapes": shapes,
            "few": few,
            "large": large,
            **first_call.PARTS,
            **answers.PARTS,
            "published": published,
        },
        __doc__,
    )
