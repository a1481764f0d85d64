"""The averages over each ready class, as the tables that the kernel reads."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.algorithms.averaging.classes import Exit, FastClass, FastClasses
from jaxctmc.algorithms.averaging.laws import memory, relaxation_rate
from jaxctmc.algorithms.averaging.split import Column
from jaxctmc.execution.paths import PADDING_STEP

FIRST_ROWS = 4096


class _Filled(NamedTuple):
    table: np.ndarray
    classes: int  # How many of the ready ones it holds.


class ClassTables:
    """The `Tables` of an averaged process. The rows of a class that is not ready are 0."""

    def __init__(self, classes: FastClasses) -> None:
        self.classes = classes
        self._filled: dict[tuple, _Filled] = {}

    def __reduce__(self) -> tuple:
        return ClassTables, (self.classes,)  # A worker fills them again.

    def explore(self, states: Mapping[str, np.ndarray]) -> None:
        self.classes.explore(states)

    def table(self, columns: tuple[Hashable, ...]) -> np.ndarray:
        classes, replicates = self.classes, self.classes.solver.replicates
        with classes.lock:
            old = self._filled.get(columns) or _Filled(np.zeros((FIRST_ROWS, len(columns))), 0)
            rows = len(old.table)
            while rows < len(classes.found) * replicates:
                rows *= PADDING_STEP
            if old.classes == len(classes.ready) and rows == len(old.table):
                return old.table
            table = np.zeros((rows, len(columns)))  # A new one: a kernel may be reading the old.
            table[: len(old.table)] = old.table
            for source in classes.ready[old.classes :]:
                for j, column in enumerate(cast(tuple[Column, ...], columns)):
                    if column.part == source.part:
                        table[source.row : source.row + replicates, j] = _entry(source, column)
            self._filled[columns] = _Filled(table, len(classes.ready))
            return table


def _entry(source: FastClass, column: Column) -> np.ndarray | float:
    """One number, or one for each replicate."""
    match column.kind:
        case "ready":
            return 1.0
        case "relaxation":
            return relaxation_rate(source.chain, source.law)
        case "memory":
            return memory(source.chain, source.law, column.expression)
        case "next":
            return _exit(source, column).target.row + np.arange(len(source.law.probability))
    return _mean(source, column)


def _exit(source: FastClass, column: Column) -> Exit:
    """A spare one leads nowhere, from no state."""
    assert source.exits is not None and column.reaction is not None
    exits = source.exits[column.reaction]
    if column.exit < len(exits):
        return exits[column.exit]
    return Exit(source, np.zeros(len(source.law.states), bool))


def _mean(source: FastClass, column: Column) -> np.ndarray:
    chain, law = source.chain, source.law
    counts = True if column.reaction is None else _exit(source, column).origins
    values = np.where(counts, chain.at([column.expression], law.states)[:, 0], 0)
    if column.by is None:
        return law.probability @ values
    slopes = np.where(counts, chain.slopes([column.expression], column.by, law.states)[:, 0], 0)
    through_law = law.slopes[column.by] @ values if column.by in law.slopes else 0
    return law.probability @ slopes + through_law
