"""Large networks on one core, against bngsim and libroadrunner. Needs the extra [bench]."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxctmc as jc
from jaxctmc.network.network import definition_of
from jaxctmc.symbolic.evaluate import tabulate

from .common import DEFINE_PEAK, SHARED_MODELS, Lab, interleaved, on_one_core, run_parts
from .peers import sbml_text

NETWORKS = SHARED_MODELS.parent / "networks"
ONE = jc.Execution(threads=1, progress=False)
ROADRUNNER_SHARE = 0.01  # Of a large network's horizon. It looks at every rate at every jump.

# Whole processes, which print their seconds and their memory.
PRELUDE = f"import json, sys, time{DEFINE_PEAK}"
FIRST_RESULT = """
began = time.perf_counter()
import jaxctmc as jc
jc.simulate(jc.load(sys.argv[1]), [0, 0.01], 1).derived
print(json.dumps([time.perf_counter() - began, peak()]))
"""
LOADING = """
import jaxctmc as jc, libsbml
load, began, before = jc.load, time.perf_counter(), peak()
load(sys.argv[1])
print(json.dumps([time.perf_counter() - began, peak() - before]))
"""


def _net_text(**blocks: list[str]) -> str:
    def block(title: str, lines: list[str]) -> str:
        numbered = "".join(f"{i} {line}\n" for i, line in enumerate(lines, 1))
        return f"begin {title}\n{numbered}end {title}\n"

    return "".join(block(title, lines) for title, lines in blocks.items())


def hub_text(reactions: int = 10_000) -> str:
    """An enzyme of about 30 copies turns substrates into each other. It is made or lost in two
    jumps of five, so every rate keeps changing.
    """
    substrates = reactions // 10
    pairs = 2 + np.random.default_rng(0).integers(substrates, size=(reactions, 2))
    return _net_text(
        parameters=["make 3000", "lose 100", f"turn {30 / reactions}"],
        species=["E() 30", *(f"X{i}() 10" for i in range(substrates))],
        reactions=["0 1 make", "1 0 lose", *(f"1,{a} 1,{b} turn" for a, b in pairs)],
        groups=["Enzyme 1", "First 2,3,4,5"],
    )


def _files(folder: str) -> Iterator[tuple[Path, float, int]]:
    """Each with its horizon, and the paths of a run of several."""
    yield NETWORKS / "multistate.net", 100, 100
    yield NETWORKS / "egfr_net.net", 10, 4
    yield NETWORKS / "BCR.net", 1, 4
    (Path(folder) / "hub.net").write_text(hub_text())
    yield Path(folder) / "hub.net", 10, 4


def _bngsim(file: Path) -> Any:
    import bngsim

    return bngsim.Simulator(bngsim.Model.from_net(str(file)), method="ssa")


def _roadrunner_job(net: jc.Network, horizon: float, paths: int) -> Any:
    import roadrunner

    peer = roadrunner.RoadRunner(sbml_text(net))
    peer.setIntegrator("gillespie")
    peer.integrator.variable_step_size = False

    def run() -> None:
        for _ in range(paths):
            peer.resetAll()
            peer.simulate(0, horizon, 2, ["S1"])

    return run


def _speed(lab: Lab, file: Path, horizon: float, several: int) -> Iterator[dict[str, Any]]:
    net, peer = jc.load(file), _bngsim(file)
    is_small = several > 4
    short = horizon if is_small else horizon * ROADRUNNER_SHARE
    short_paths = several if is_small else 1
    short_jumps = jc.simulate(net, short, short_paths, execution=ONE).jumps
    roadrunner = _roadrunner_job(net, short, short_paths)
    for paths in [several] if is_small else [1, several]:
        jobs = {
            "ours": lambda n=paths: jc.simulate(net, [0, horizon], n, execution=ONE),
            "bngsim": lambda n=paths: peer.run_replicates(n, (0, horizon), 2, seed=1),
            "roadrunner": roadrunner,
        }
        runs = interleaved(jobs, rounds=lab.size(1, 3))
        ours = runs["ours"][1]
        jumps = {"ours": ours.jumps, "bngsim": ours.jumps, "roadrunner": short_jumps}
        costs = {name: 1e6 * seconds / jumps[name] for name, (seconds, _) in runs.items()}
        best_peer = min(costs["bngsim"], costs["roadrunner"])
        yield {
            "network": net.name,
            "paths": paths,
            "method": ours.method,
            **{f"{name}, us a jump": cost for name, cost in costs.items()},
            "ratio": best_peer / costs["ours"],
        }


def speed(lab: Lab) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for case in _files(folder):
            lab.table(f"large_speed_{case[0].stem}", _speed(lab, *case))


def _in_new_process(script: str, file: Path, cache: str, rounds: int) -> np.ndarray:
    def once() -> list[float]:
        done = subprocess.run(
            [sys.executable, "-W", "ignore", "-c", PRELUDE + script, str(file)],
            env=os.environ | {"JAXCTMC_CACHE": cache},
            capture_output=True,
            check=True,
        )
        return json.loads(done.stdout)

    return np.median([once() for _ in range(rounds)], 0)


def first_result(lab: Lab) -> None:
    """From the start of Python, with no kernel cached and then with it."""
    rows = []
    for name in ("egfr_net", "BCR"):
        file = NETWORKS / f"{name}.net"
        cold, memory = _in_new_process(FIRST_RESULT, file, "", lab.size(1, 5))
        with tempfile.TemporaryDirectory() as cache:
            warm, _ = _in_new_process(FIRST_RESULT, file, cache, 3)
        rows.append({"network": name, "cold seconds": cold, "warm seconds": warm, "GB": memory})
    lab.table("large_first_result", rows)


def loading(lab: Lab) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for reactions in lab.size([1999, 19_990], [1999, 19_990, 199_900]):
            text = hub_text(reactions)
            for kind, content in (("net", text), ("sbml", sbml_text(jc.load(text)))):
                (file := Path(folder) / kind).write_text(content)
                seconds, memory = _in_new_process(LOADING, file, "", 1 if reactions > 1e5 else 3)
                rows.append({"format": kind, "reactions": reactions, "s": seconds, "GB": memory})
    lab.table("large_loading", sorted(rows, key=lambda row: row["format"]))


def _largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Between the means of two samples, in standard errors."""
    error = np.sqrt(sum(x.var(0, ddof=1) / len(x) for x in (ours, theirs)))
    gap = np.abs(ours.mean(0) - theirs.mean(0))
    return float(np.where(gap > 0, gap / np.maximum(error, 1e-300), 0).max())


def _rate_error(net: jc.Network, file: Path) -> float:
    """The largest relative difference from bngsim's rates, at a random state."""
    import bngsim

    definition = definition_of(net)
    counts = np.random.default_rng(1).integers(2, 100, len(net.species)).astype(float)
    values = definition.constants | dict(zip(net.species, counts, strict=True))
    ours = tabulate([channel.propensity for channel in definition.model.channels], values, ())
    theirs = np.asarray(bngsim.Model.from_net(str(file)).propensities(counts))
    return float((np.abs(ours - theirs) / np.maximum(theirs, 1e-300)).max())


def agreement(lab: Lab) -> None:
    """The groups' means and variances against bngsim's."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for file, horizon, _ in _files(folder):
            net, paths, time = jc.load(file), lab.size(20, 300), horizon / 20
            ours = jc.simulate(net, time, paths, method="rejection", seed=1, execution=ONE)
            runs = _bngsim(file).run_replicates(paths, (0, time), 2, seed=1)
            theirs = np.array([np.asarray(run.observables)[-1] for run in runs])
            samples = ours.derived.values[:, 0], theirs
            rows.append(
                {
                    "network": net.name,
                    "groups": len(net.groups),
                    "error of rates": _rate_error(net, file),
                    "means, largest z": _largest_gap(*samples),
                    "variances, largest z": _largest_gap(*((x - x.mean(0)) ** 2 for x in samples)),
                }
            )
    lab.table("large_agreement", rows)


GROUP, TIME = "Y1068", 0.1
STEP = 0.2  # So early, the group is nearly a low power of each constant, and the bias is small.


def gradient(lab: Lab) -> None:
    """By the rate constants of egfr_net: its cost, and its largest entries against differences."""
    net = jc.load(NETWORKS / "egfr_net.net")
    wrt = [name for name in net.parameters if name.startswith("k")]
    jobs = {
        "plain": lambda: jc.expectation(net, GROUP, TIME, paths=500, execution=ONE),
        "gradient": lambda: jc.sensitivity(net, GROUP, TIME, wrt, paths=500, execution=ONE),
    }
    seconds = {name: run[0] for name, run in interleaved(jobs, lab.size(1, 5)).items()}
    lab.table("large_gradient_cost", [seconds | {"ratio": seconds["gradient"] / seconds["plain"]}])

    ratio = jc.sensitivity(net, GROUP, TIME, wrt, seed=1, **lab.size({"paths": 500}, {"rtol": 0.2}))
    table = ratio.to_dataframe()
    largest = table.loc[table["log_scale"].abs().nlargest(3).index]
    method = jc.methods.Difference("irn", step=STEP)
    names = list(largest["parameter"])
    paths = lab.size(500, 10_000)
    differences = jc.sensitivity(net, GROUP, TIME, names, method=method, paths=paths, seed=2)
    rows = largest[["parameter", "value", "stderr"]].assign(
        paths=ratio.paths, difference=differences.value.values, its_stderr=differences.stderr.values
    )
    lab.table("large_gradient", rows.to_dict("records"))


PARTS = {part.__name__: part for part in (speed, first_result, loading, agreement, gradient)}

if __name__ == "__main__":
    on_one_core()
    run_parts(PARTS, __doc__)
