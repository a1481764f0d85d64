"""Models that COPASI and GillesPy2 export, against those tools' own stochastic simulations.

It needs the extra `bench`. The exported files are left beside the table, and tests/io/exports has
copies of them.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxctmc as jc

from .common import Lab, run_parts


class Case(NamedTuple):
    species: Mapping[str, float]
    # A reaction as COPASI writes it, with its constants of mass action or with its law.
    reactions: Mapping[str, tuple[float, ...] | str]
    time: float
    units: tuple[str, str] = ("#", "l")
    level: int = 3


COPASI = {
    "dimer": Case({"A": 2, "B": 0}, {"2 * A -> B": (1,)}, 0.5),
    "trimer": Case({"A": 7, "B": 0}, {"3 * A -> B": (0.02,)}, 1, level=2),
    "reversible": Case({"A": 10, "B": 0}, {"2 * A = B": (0.2, 1.5)}, 1),
    "saturating": Case({"A": 6, "B": 0}, {"2 * A -> B": "4 * A / (3 + A)"}, 1),
    "nanomolar": Case({"M": 0}, {"-> M": (100,), "M ->": (1,)}, 10, ("nmol", "fl"), 2),
    "nanomolar_dimer": Case({"A": 20, "B": 0}, {"2 * A = B": (0.05, 1)}, 1, ("nmol", "fl")),
    "molar": Case({"A": 5e-8, "B": 0}, {"A = B": (2, 1)}, 1, ("mol", "fl"), 2),
}
GILLESPY2 = {
    "dimer": Case({"A": 2, "B": 0}, {"2 * A -> B": (1,)}, 0.5),
    "reversible": Case({"A": 10, "B": 0}, {"2 * A -> B": (0.2,), "B -> 2 * A": (1.5,)}, 1),
    "sites": Case({"A": 0}, {"-> A": "2 * (10 - A)", "A ->": (1,)}, 3),
}
LITRES = {"l": 1.0, "fl": 1e-15}
VERSIONS = {2: 4, 3: 1}  # Of each level of SBML.
Sampler = Callable[[Case, Path, int], dict[str, np.ndarray]]


def copasi(case: Case, file: Path, paths: int) -> dict[str, np.ndarray]:
    import basico

    # The size is given in litres, so that the file's amounts are the concentrations times it.
    model = basico.new_model(name=file.stem, quantity_unit=case.units[0], volume_unit="l")
    basico.add_compartment("cell", LITRES[case.units[1]])
    for name, concentration in case.species.items():
        basico.add_species(name, "cell", concentration)
    for i, (scheme, law) in enumerate(case.reactions.items()):
        basico.add_reaction(f"R{i}", scheme)
        if isinstance(law, str):
            basico.add_function(f"law{i}", law, "irreversible", {"A": "substrate"})
            basico.set_reaction(f"R{i}", function=f"law{i}", mapping={"A": "A"})
            continue
        names = ("v",) if scheme.startswith("->") else ("k1", "k2")
        for name, value in zip(names, law, strict=False):
            basico.set_reaction_parameters(f"(R{i}).{name}", value=value)
    version = VERSIONS[case.level]
    basico.save_model(str(file), type="sbml", sbml_level=case.level, sbml_version=version)
    model.getModel().convert2NonReversible()  # Its stochastic methods ask for this.
    model.getModel().compileIfNecessary()
    settings = {"method": "directMethod", "use_numbers": True, "use_seed": True, "intervals": 1}
    ends = [
        basico.run_time_course(duration=case.time, seed=seed + 1, **settings).iloc[-1]
        for seed in range(paths)
    ]
    return {name: np.array([end[name] for end in ends]) for name in case.species}


def gillespy2(case: Case, file: Path, paths: int) -> dict[str, np.ndarray]:
    import gillespy2 as gp

    def side(text: str) -> dict[str, int]:
        *times, name = text.replace("*", " ").split() or [""]
        return {name: int(*times or [1])} if name else {}

    model = gp.Model(file.stem, volume=1)
    model.add_species([gp.Species(s, int(n), mode="discrete") for s, n in case.species.items()])
    for i, (scheme, law) in enumerate(case.reactions.items()):
        kinetics: dict[str, Any] = {"propensity_function": law}
        if not isinstance(law, str):
            kinetics = {"rate": model.add_parameter(gp.Parameter(f"k{i}", law[0]))}
        model.add_reaction(gp.Reaction(f"R{i}", *map(side, scheme.split("->")), **kinetics))
    model.timespan([0, case.time])
    gp.export_SBML(model, str(file))
    runs = model.run(solver=gp.NumPySSASolver, number_of_trajectories=paths, seed=1)
    return {name: np.array([run[name][-1] for run in runs]) for name in case.species}


def _compared(tool: Sampler, name: str, case: Case, lab: Lab) -> Iterator[dict[str, Any]]:
    file = lab.out / f"{tool.__name__}_{name}.xml"
    species = next(iter(case.species))
    theirs = tool(case, file, lab.size(2000, 10_000))[species]
    net = jc.load(file)
    for moment, of, samples in (
        ("mean", species, theirs),
        ("variance", jc.Variance(species), (theirs - theirs.mean()) ** 2),
    ):
        ours = float(jc.expectation(net, of, case.time, method="exact"))
        stderr = samples.std() / len(samples) ** 0.5
        yield {
            "file": file.name,
            "moment": f"{moment} of {species}",
            "theirs": samples.mean(),
            "stderr": stderr,
            "ours": ours,
            "z": (ours - samples.mean()) / stderr,
        }


def exports(lab: Lab) -> None:
    tools = (copasi, COPASI), (gillespy2, GILLESPY2)
    cases = ((tool, name, case) for tool, table in tools for name, case in table.items())
    lab.table("exports", [row for case in cases for row in _compared(*case, lab)])


PARTS = {"exports": exports}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
