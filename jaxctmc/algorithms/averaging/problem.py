"""A problem on the averaged process, whose state is the slow counts and each subnetwork's class."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from jaxctmc.algorithms.averaging.classes import FastClasses
from jaxctmc.algorithms.averaging.draws import draw_counts
from jaxctmc.algorithms.averaging.split import class_variable
from jaxctmc.algorithms.averaging.tables import ClassTables
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.system import System
from jaxctmc.execution.checkpoint import Json
from jaxctmc.execution.run import Run
from jaxctmc.network.model import initial
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import Expr, sym


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class AveragedProblem(Problem):
    class_tables: ClassTables
    seed: int

    reduction: ClassVar[str] = "an averaged process"

    @property
    def classes(self) -> FastClasses:
        return self.class_tables.classes

    @property
    def tables(self) -> ClassTables:
        return self.class_tables

    @property
    def replicates(self) -> int:
        return self.classes.solver.replicates

    def complete(self, given: Values) -> dict[str, Numbers]:
        constants = super().complete(given)
        return constants | self.classes.starts(constants)

    def system(self, constants: Values | None = None) -> System:
        if not self.classes.has_system:
            self.constants  # noqa: B018  The first classes, which these find, fix its form.
        return self.classes.system()

    def in_system(self, expression: Expr) -> Expr:
        return self.classes.split.average(expression)

    def stand_ins(self, variables: Sequence[str]) -> list[Expr]:
        """The number of a class means nothing, so the means of its species stand for it."""
        parts = self.classes.split.parts
        species = {class_variable(p): part.species for p, part in enumerate(parts)}
        return [self.in_system(sym(s)) for name in variables for s in species.get(name, [name])]

    def state_of(self, values: Mapping[str, float]) -> np.ndarray:
        counts = {initial(species): values[species] for species in self.model.species}
        return self.system().start(self.complete({**self.unreduced().given, **counts}))

    def state_reader(self) -> Callable[[np.ndarray, int], np.ndarray]:
        return functools.partial(draw_counts, self.classes, self.seed, self.times)

    def report(self, run: Run) -> dict[str, Json]:
        classes = self.classes
        run.jumps += classes.jumps
        if classes.verdict.warning:
            run.note(classes.verdict.warning)
        if bimodal := [found for found in classes.found if found.law.has_other_mode]:
            run.note(
                f"The fast reactions on {', '.join(bimodal[0].chain.species)} have another mode, "
                "far from the one that was averaged over. They are then not fast: check against "
                "the network itself."
            )
        return {
            "fast": [self.model.channels[k].name for k in classes.split.fast],
            "solver": classes.solver.name,
            "separation": classes.verdict.separation,
            "classes": len(classes.found),
            "unbiased": False,
        }
