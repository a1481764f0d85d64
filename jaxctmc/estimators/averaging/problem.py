"""A problem on the averaged process, whose state is the slow counts and each subnetwork's class.

For trajectories, the fast counts are drawn from the stationary distribution of their class.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from jaxctmc.definition.model import initial
from jaxctmc.estimators.averaging.classes import ClassTables, FastClasses
from jaxctmc.estimators.averaging.split import class_variable
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.run import Run
from jaxctmc.ssa.streams import FULL_ROUNDS, U64, derive, threefry
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

STREAM = "draw"
MANTISSA_BITS = 53


def _uniforms(seed: int, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One for each path and time, keyed by the time itself, so that the grid does not matter."""
    keys = threefry(np.full(1, seed, U64), paths[..., None], FULL_ROUNDS)
    bits = threefry(keys, (times + 0.0).view(U64), FULL_ROUNDS)
    return (bits >> U64(64 - MANTISSA_BITS)) * 2.0**-MANTISSA_BITS


def _drawn(classes: FastClasses, rows: np.ndarray, picks: np.ndarray, species: int) -> np.ndarray:
    """A state of the class in each row."""
    states = np.zeros((len(rows), species))
    order = np.argsort(rows)
    for members in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1):
        row = rows[members[0]]
        distribution = classes.at_row(row).distribution
        cumulative = np.cumsum(distribution.probability[row % classes.solver.replicates])
        chosen = np.searchsorted(cumulative, picks[members] * cumulative[-1], "right")
        states[members] = distribution.states[chosen, :species]
    return states


def draw_counts(
    classes: FastClasses, seed: int, times: np.ndarray, rows: np.ndarray, first: int
) -> np.ndarray:
    """From the system's variables (path, point, time, variable) to all the model's counts."""
    split, variables = classes.split, classes.system().variables
    species, (paths, points, _, _) = split.model.species, rows.shape
    counts = np.zeros((paths, points, len(times), len(species)))
    for i, name in enumerate(variables):
        if name in species:
            counts[..., species.index(name)] = rows[..., i]
    numbers = first * points + np.arange(paths * points, dtype=U64).reshape(paths, points)
    for p, part in enumerate(split.parts):
        picks = _uniforms(derive(seed, STREAM, p), numbers, times).ravel()
        class_rows = rows[..., variables.index(class_variable(p))].astype(int).ravel()
        own = [species.index(name) for name in part.species[: part.own]]
        drawn = _drawn(classes, class_rows, picks, part.own)
        counts[..., own] = drawn.reshape(paths, points, len(times), part.own)

    replicates = classes.solver.replicates
    if replicates == 1:
        return counts
    turn = (first + np.arange(paths)) % replicates  # The paths take the replicates in turn.
    return counts.reshape(paths, -1, replicates, *counts.shape[2:])[np.arange(paths), :, turn]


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
        if bimodal := [found for found in classes.found if found.distribution.has_other_mode]:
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
