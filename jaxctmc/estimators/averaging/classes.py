"""The fast classes of an averaged process, found as paths reach them, and each solved once.

A class is a set of states that a subnetwork's fast reactions connect. Slow reactions lead from one
class to others: its *exits*. A class is *ready* once those are known. `ClassTables` holds the
averages over each ready class, for the kernel to read.
"""

import collections
import dataclasses
import threading
from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.definition.model import initial
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.averaging.equilibria import (
    Entrance,
    FastClassSolver,
    FastEquilibrium,
    memory,
    relaxation_rate,
)
from jaxctmc.estimators.averaging.split import Column, Split, class_variable, is_class_variable
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.fsp.stationary import NoUniqueDistribution
from jaxctmc.run.paths import PADDING_STEP
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.system import System

REPLICATE = "(replicate)"  # The constant that tells a point which replicate of the tables to read.
MOST_CLASSES = 200_000
NEGLIGIBLE_FLOW = 1e-30  # Of a reaction's whole. States that give less lead to no class.
# Classes are solved ahead of need, to spare the kernel pauses: so many at the start, and later so
# many and a share of those that are ready. One counts once more for so many states or jumps.
FIRST_AHEAD, LATER_AHEAD, AHEAD_SHARE = 48, 16, 8
COSTLY_STATES, COSTLY_JUMPS = 2000, 10**5

FIRST_ROWS = 4096


class ScaleSeparation(NamedTuple):
    """The separation of the time scales, with a warning if it is poor."""

    separation: float = np.nan
    warning: str | None = None


@dataclasses.dataclass(eq=False)
class FastClass:
    part: int
    point: int  # Of the sweep.
    chain: Chain
    distribution: FastEquilibrium
    row: int  # In the tables. Its replicates take the rows from here on.
    exits: "dict[int, list[Exit]] | None" = None  # By slow reaction.


class Exit(NamedTuple):
    target: FastClass
    origins: np.ndarray  # A mask of the source's states from which the reaction leads there.


class FastClasses:
    """The classes found so far. Threads share one; a worker gets a copy, and numbers its own."""

    def __init__(self, split: Split, wrt: tuple[str, ...], solver: FastClassSolver) -> None:
        self.split = split
        self.solver = solver
        self.found: list[FastClass] = []
        self.ready: list[FastClass] = []
        self.jumps = 0
        self.verdict = ScaleSeparation()
        self.has_system = False  # From then on, no reaction can be given more exits.
        self.lock = threading.RLock()
        self._wrt = wrt
        self._points: dict[tuple, int] = {}
        self._classes: dict[tuple, list[FastClass]] = {}  # By subnetwork, point and coset.
        # By subnetwork, coset and the values that fast rates read.
        self._distributions: dict[tuple, list[FastEquilibrium]] = {}
        self._most_exits: dict[tuple[int, int], int] = {}  # By subnetwork and slow reaction.

    def __getstate__(self) -> dict:
        with self.lock:
            return self.__dict__ | {"lock": None}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state, lock=threading.RLock())

    def system(self) -> System:
        self.has_system = True
        return self.split.system(self._most_exits)

    def at_row(self, row: float) -> FastClass:
        return self.found[int(row) // self.solver.replicates]

    def starts(self, constants: Values) -> dict[str, Numbers]:
        """The row of each subnetwork's first class, at each point."""
        points = max(np.size(value) for value in constants.values())
        rows = np.zeros((len(self.split.parts), points))
        with self.lock:
            for i in range(points):
                values = {key: float(np.broadcast_to(v, points)[i]) for key, v in constants.items()}
                point = self._point_of(values)
                for p, part in enumerate(self.split.parts):
                    first = self._class_of(p, point, values, part.start(values))
                    rows[p, i] = first.row + values.get(REPLICATE, 0)
            self._make_ready([self.at_row(row) for row in rows.flat], FIRST_AHEAD)
        return {initial(class_variable(p)): r if points > 1 else r[0] for p, r in enumerate(rows)}

    def explore(self, states: Mapping[str, np.ndarray]) -> None:
        """Make ready the classes of the lanes in these states."""
        rows = {row for name in filter(is_class_variable, states) for row in states[name]}
        with self.lock:
            ahead = LATER_AHEAD + len(self.ready) // AHEAD_SHARE
            self._make_ready([self.at_row(row) for row in sorted(rows)], ahead)

    def _point_of(self, values: Mapping[str, float]) -> int:
        """Points that differ only in where they start share their classes."""
        ignored = {REPLICATE, *map(initial, self.split.model.species)} - self.split.rate_symbols
        key = tuple(value for name, value in values.items() if name not in ignored)
        return self._points.setdefault(key, len(self._points))

    def _class_of(self, p: int, point: int, values: Values, state: np.ndarray) -> FastClass:
        part = self.split.parts[p]
        chain, coset = self.split.chain(part, values), part.coset(state)
        distribution = self._distribution_of(p, chain, state, coset)
        known = self._classes.setdefault((p, point, coset), [])
        for found in known:
            if found.distribution.states is distribution.states:
                found.distribution = distribution  # Its reach may have grown.
                return found
        if len(self.found) >= MOST_CLASSES:
            raise SimulationError(
                f"The averaged process has reached {MOST_CLASSES:,} fast classes, the limit. "
                "Treat fewer reactions as fast."
            )
        new = FastClass(p, point, chain, distribution, row=len(self.found) * self.solver.replicates)
        known.append(new)
        self.found.append(new)
        return new

    def _distribution_of(
        self, p: int, chain: Chain, state: np.ndarray, coset: tuple[int, ...]
    ) -> FastEquilibrium:
        read = self.split.constants[p]
        known = self._distributions.setdefault(
            (p, coset, *(chain.constants[key] for key in read)), []
        )
        for distribution in known:
            if distribution.is_reached_from(state[None])[0]:
                return distribution
        wrt = [key for key in self._wrt if key in read]
        tracked = [*map(sym, chain.species), *self.split.weights[p].values()]
        distribution = self._solved(
            Entrance(chain, state, coset, wrt, tracked, self.split.slow_symbols)
        )
        for i, other in enumerate(known):  # It may be a known class, entered by another way.
            if distribution.reach is None or other.reach is None:
                continue
            if other.is_reached_from(distribution.states[:1])[0]:
                known[i] = other._replace(reach=np.union1d(other.reach, distribution.reach))
                return known[i]
        known.append(distribution)
        return distribution

    def _solved(self, entrance: Entrance) -> FastEquilibrium:
        subject = f"fast class on {', '.join(entrance.chain.species)}"
        try:
            distribution = self.solver.solve(entrance)
        except NoUniqueDistribution as error:
            raise ModelError(
                f"The split cannot work: the {subject} has no unique equilibrium, since {error}."
            ) from None
        except TooManyStates as error:
            raise TooManyStates(
                f"The {subject} has {error}: it has no equilibrium, or needs solver='batch-means'."
            ) from None
        self.jumps += distribution.jumps
        return distribution

    def _make_ready(self, wanted: list[FastClass], ahead: int) -> None:
        """Find the exits of the classes wanted, and of about `ahead` more, the nearest first."""
        queue = collections.deque(dict.fromkeys(wanted))
        budget, seen = len(queue) + ahead, set(queue)
        while queue and budget > 0:
            source = queue.popleft()
            if source.exits is None:
                weights = self.split.weights[source.part]
                source.exits = {k: self._exits(source, k, weight) for k, weight in weights.items()}
                self.ready.append(source)
                budget -= 1 if source in wanted else _cost(source.distribution)
            for exits in source.exits.values():
                for way in exits:
                    if way.target not in seen and way.target.exits is None:
                        seen.add(way.target)
                        queue.append(way.target)

    def _exits(self, source: FastClass, k: int, weight: Expr) -> list[Exit]:
        """Where a slow reaction leads, from the states in which it can fire."""
        part, states = self.split.parts[source.part], source.distribution.states
        weights, after = source.chain.at([weight], states)[:, 0], states + part.changes[k]
        overdraws = (weights != 0) & (after[:, : part.own] < 0).any(1)
        if overdraws.any() and self.split.is_off(k, source.chain.constants):
            return []
        if overdraws.any() or not np.isfinite(weights).all() or weights.min() < 0 < weights.max():
            raise SimulationError(
                f"Reaction '{self.split.model.channels[k].name}' has a bad propensity, or would "
                "make a count negative, in a state of the fast equilibrium."
            )
        flow = np.abs(weights) * source.distribution.probability.max(0)
        unplaced = flow > NEGLIGIBLE_FLOW * flow.sum()
        if (after[:, part.own :] < 0).any():  # It cannot fire: a factor outside the class is 0.
            return [Exit(source, unplaced)]
        origins: dict[FastClass, np.ndarray] = {}
        while unplaced.any():
            likeliest = after[np.argmax(np.where(unplaced, flow, -1))]
            target = self._class_of(source.part, source.point, source.chain.constants, likeliest)
            leads_there = unplaced & target.distribution.is_reached_from(after)
            origins[target] = origins.get(target, False) | leads_there
            unplaced = unplaced & ~leads_there
        self._allow_exits(source.part, k, len(origins))
        return [Exit(target, mask) for target, mask in origins.items()]

    def _allow_exits(self, p: int, k: int, count: int) -> None:
        """Reserve a jump of the system for each exit, and one to spare."""
        if count <= self._most_exits.get((p, k), 1):
            return
        if self.has_system:
            raise SimulationError(
                f"Reaction '{self.split.model.channels[k].name}' scatters one fast class over more "
                "classes than the first ones showed. Treat it as fast too."
            )
        self._most_exits[p, k] = count + 1


def _cost(distribution: FastEquilibrium) -> int:
    return 1 + len(distribution.states) // COSTLY_STATES + distribution.jumps // COSTLY_JUMPS


class _Filled(NamedTuple):
    table: np.ndarray
    classes: int  # How many of the ready ones it holds.


class ClassTables:
    """The `LookupTables` of an averaged process. The rows of a class that is not ready are 0."""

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
            return relaxation_rate(source.chain, source.distribution)
        case "memory":
            return memory(source.chain, source.distribution, column.expression)
        case "next":
            return _exit(source, column).target.row + np.arange(
                len(source.distribution.probability)
            )
    return _mean(source, column)


def _exit(source: FastClass, column: Column) -> Exit:
    """The exit that a column reads. A spare one leads nowhere, from no state."""
    assert source.exits is not None and column.reaction is not None
    exits = source.exits[column.reaction]
    if column.exit < len(exits):
        return exits[column.exit]
    return Exit(source, np.zeros(len(source.distribution.states), bool))


def _mean(source: FastClass, column: Column) -> np.ndarray:
    chain, distribution = source.chain, source.distribution
    counts = True if column.reaction is None else _exit(source, column).origins
    values = np.where(counts, chain.at([column.expression], distribution.states)[:, 0], 0)
    if column.by is None:
        return distribution.probability @ values
    derivatives = np.where(
        counts, chain.derivatives([column.expression], column.by, distribution.states)[:, 0], 0
    )
    through_distribution = (
        distribution.derivatives[column.by] @ values if column.by in distribution.derivatives else 0
    )
    return distribution.probability @ derivatives + through_distribution
