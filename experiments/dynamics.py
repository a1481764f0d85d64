"""Smooth rates, inputs, rate rules, delays and draws, on one core. Needs the extra [bench]."""

import functools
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

from .common import SHARED_MODELS, Lab, interleaved, on_one_core, run_parts, timed

ONE = jc.Execution(threads=1, progress=False)
WAVE = "k * (1 + 0.8 * sin(2 * time))"


def _birth_death(**birth: Any) -> jc.Network:
    rules = birth.pop("rate_rules", None)
    reactions = [jc.Reaction("0 -> X", **birth), jc.Reaction("X -> 0", rate=1)]
    return jc.Network({"X": 0}, {"k": 20.0}, reactions, rate_rules=rules)


def _gene(**transcription: Any) -> jc.Network:
    """`gene_dimer`, with another law for its first reaction."""
    rules, net = transcription.pop("rate_rules", None), jc.models.gene_dimer()
    reactions = [jc.Reaction("0 -> M", **transcription), *net.reactions[1:]]
    return jc.Network(net.species, {**net.parameters, "k": 200.0}, reactions, rate_rules=rules)


FAMILIES = {"birth and death": (_birth_death, 200), "gene_dimer": (_gene, 20)}
VARIANTS: dict[str, dict[str, Any]] = {  # All make about as many firings.
    "constant": {"rate": "k"},
    "smooth": {"propensity": WAVE},
    "fixed delay": {"rate": "k", "delay": 0.5},
    "random delay": {"rate": "k", "delay": "exponential(2)"},
    "bursts": {"rate": "k", "burst": "geometric(1)"},
    "rate rule": {"rate": "k", "rate_rules": {"k": "k / 1e4"}},
}


def cost(lab: Lab) -> None:
    """Of each feature, over that of the same network without it. Set JAXCTMC_CACHE= for cold."""
    rows = []
    for family, (build, horizon) in FAMILIES.items():
        jobs = {
            name: functools.partial(jc.simulate, build(**law), horizon, 2048, execution=ONE)
            for name, law in VARIANTS.items()
        }
        first = {name: timed(job)[0] for name, job in jobs.items()}
        warm = {name: run[0] for name, run in interleaved(jobs, lab.size(1, 7)).items()}
        rows += [
            {"network": family, "feature": name, "first": first[name], "warm": seconds}
            | {"ratio": seconds / warm["constant"]}
            for name, seconds in warm.items()
        ]
    lab.table("dynamics_cost", rows)


def against_bngsim(lab: Lab) -> None:
    import bngsim

    rows = []
    for family, (build, horizon) in FAMILIES.items():
        net = build(propensity=WAVE)
        with tempfile.TemporaryDirectory() as folder:
            net.save(file := Path(folder) / "model.xml")
            model = bngsim.Model.from_sbml(str(file))
        peer, paths = bngsim.Simulator(model, method="ssa"), {"ours": 2048, "bngsim": 128}
        jobs = {
            "ours": functools.partial(jc.simulate, net, horizon, paths["ours"], execution=ONE),
            "bngsim": functools.partial(peer.run_replicates, paths["bngsim"], (0, horizon), 2),
        }
        runs = interleaved(jobs, lab.size(1, 5))
        each = {name: 1e3 * seconds / paths[name] for name, (seconds, _) in runs.items()}
        column = list(model.species_names).index(next(iter(net.species)))
        theirs = np.array([np.asarray(run.species)[-1, column] for run in runs["bngsim"][1]])
        gap = theirs.mean() - runs["ours"][1].counts.values[:, 0, 0].mean()
        rows.append(
            {"network": family, **{f"{name}, ms a path": ms for name, ms in each.items()}}
            | {"ratio": each["bngsim"] / each["ours"], "z": gap / theirs.std() * len(theirs) ** 0.5}
        )
    lab.table("dynamics_bngsim", rows)


SEASONS = """
import sys, jaxctmc as jc
days = range(int(sys.argv[1]))
season = jc.Input(days, [0.3 + day % 7 / 70 for day in days], "step")
reactions = [jc.Reaction("S + I -> 2 I", "b / 1000"), jc.Reaction("I -> 0", 0.2)]
jc.simulate(jc.Network({"S": 990, "I": 10}, {}, reactions, inputs={"b": season}), 365, 100)
"""


def tables(lab: Lab) -> None:
    """A whole process with an empty cache, by the rows of its input."""

    def process(rows: int) -> None:
        command = [sys.executable, "-c", SEASONS, str(rows)]
        subprocess.run(command, env=os.environ | {"JAXCTMC_CACHE": ""}, check=True)

    jobs = {str(rows): functools.partial(process, rows) for rows in (1, 2, 365, 10_000)}
    runs = interleaved(jobs, lab.size(1, 3))
    lab.table("dynamics_tables", [{"rows": n, "seconds": run[0]} for n, run in runs.items()])


PUBLISHED = {  # Numbers in BioModels, with a horizon and two values of molecules_per_unit.
    6: (100, 1e2, 1e4),
    7: (100, 1e3, 1e5),
    47: (20, 1e2, 1e4),
    112: (30, 0.01, 1),
    117: (5, 1e3, 1e5),  # Before it spikes: noise brings the first spike forward.
    127: (100, 1, 1),
    195: (30, 1e3, 1e5),  # Before it divides: noise recrosses its threshold at any size.
    295: (100, 1e2, 1e4),
    860: (20_000, 1, 100),
    963: (100, 1e4, 1e6),
}
HELD = {47: ["CaER"]}  # It starts at 0 and is drawn on, so as a count it is refused.


def _at_large_counts(file: Path) -> str:
    """Its SBML, with A^2 for the A (A - 1) of a reaction that takes two A."""
    import libsbml

    document = libsbml.readSBML(str(file))
    for reaction in document.getModel().getListOfReactions():
        for name in (r.species for r in reaction.getListOfReactants() if r.stoichiometry == 2):
            law = reaction.getKineticLaw()
            law.setFormula(law.getFormula().replace(f"({name} - 1)", name))
    return libsbml.writeSBMLToString(document)


def by_roadrunner(
    file: Path, net: jc.Network, horizon: float, options: dict[str, Any]
) -> tuple[list[str], np.ndarray]:
    """The names of what changes, and its solution at 21 times, in molecules."""
    import roadrunner

    model, peer = definition_of(net).model, roadrunner.RoadRunner(_at_large_counts(file))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-14
    peer.integrator.maximum_num_steps = 10**6
    flowing = [name for name in model.derived if name not in model.rules]
    names = [name for name in (*model.species, *flowing) if name not in model.constant]
    species = {*peer.model.getFloatingSpeciesIds(), *peer.model.getBoundarySpeciesIds()}
    scales = [options.get("molecules_per_unit", 1) if name in species else 1 for name in names]
    return names, np.array(peer.simulate(0, horizon, 21, names)) * scales


def largest_gap(ours: np.ndarray, solution: np.ndarray) -> float:
    """Over each quantity's largest value."""
    return float((np.abs(ours - solution).max(0) / np.abs(solution).max(0).clip(1e-300)).max())


def _gap_to_solution(file: Path, horizon: float, **options: Any) -> float:
    net = jc.load(file, round_amounts=True, **options)
    names, solution = by_roadrunner(file, net, horizon, options)
    times = np.linspace(0, horizon, 21)
    means = jc.expectation(net, names, times, paths=16, seed=1, max_jumps=1e9, execution=ONE)
    return largest_gap(means.value.values.T, solution)


def published(lab: Lab) -> None:
    rows = []
    for number, (horizon, *units) in PUBLISHED.items():
        file = SHARED_MODELS.parent / "refused" / f"BIOMD{number:010d}.xml"
        row = {"model": number}
        for size, unit in zip(("small", "large"), units, strict=True):
            held = HELD.get(number, ())
            gap = _gap_to_solution(file, horizon, molecules_per_unit=unit, constant=held)
            row |= {f"{size} unit": unit, f"{size} gap": gap}
        rows.append(row)
    lab.table("dynamics_published", rows)


def _cases() -> Iterator[tuple[str, jc.Network, str, float, float, dict[str, float]]]:
    """Each with an observable, a time, its exact mean, and exact derivatives."""
    yield "smooth", _birth_death(propensity=WAVE), "X", 10, 20.30908, {"k": 20.30908 / 20}
    arrived = 1 - np.exp(-1.5)
    yield "delay", _birth_death(rate="k", delay=0.5), "X", 2, 20 * arrived, {"k": arrived}
    rare = _birth_death(rate=0.05, burst="geometric(k)")
    yield "rare bursts", rare, "X", 20, 1, {"k": 0.05}
    halving = jc.Event("V >= 2", {"V": "V / 2", "X": "binomial(X, p)"})
    values = {"k": 3.0, "p": 0.5, "V": 1.0}
    births = [jc.Reaction("0 -> X", "k")]
    cell = jc.Network({"X": 0}, values, births, [halving], rate_rules={"V": "ln(2) * V"})
    yield "division", cell, "X", 2.5, 3.75, {"k": 1.25, "p": 6}
    switching = [jc.Reaction("0 -> On", propensity="k * (1 - On)"), jc.Reaction("On -> 0", 3)]
    flow = jc.Network({"On": 0}, {"k": 1.0, "y": 0.0}, switching, rate_rules={"y": "2 * (On - y)"})
    yield "telegraph flow", flow, "y", 8, 0.25, {"k": 3 / 16}


def coverage(lab: Lab) -> None:
    """The percentage of the default methods' 95% intervals that hold the exact value.

    Those that carry a warning are counted apart.
    """

    def held(estimate: jc.Estimate, exact: Any) -> float:
        low, high = estimate.interval()
        return float(np.mean((low.values <= exact) & (exact <= high.values)))

    rows = []
    for name, net, of, at, mean, slopes in _cases():
        seeds = range(lab.size(20, 300))
        options = {"paths": 10_000 if name == "rare bursts" else 1000, "execution": ONE}
        means = [jc.expectation(net, of, at, seed=seed, **options) for seed in seeds]
        gradients = [jc.sensitivity(net, of, at, list(slopes), seed=s, **options) for s in seeds]
        exact = list(slopes.values())
        rows.append(
            {
                "model": name,
                "mean": 100 * np.mean([held(found, mean) for found in means if not found.notes]),
                "gradient": 100 * np.mean([held(g, exact) for g in gradients if not g.notes]),
                "warned": 100 * np.mean([bool(found.notes) for found in means + gradients]),
            }
        )
    lab.table("dynamics_coverage", rows)


PARTS = {part.__name__: part for part in (cost, against_bngsim, tables, published, coverage)}

if __name__ == "__main__":
    on_one_core()
    run_parts(PARTS, __doc__)
