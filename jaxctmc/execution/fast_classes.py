"""The classes of an averaged process: found as paths reach them, solved once, and tabulated for the kernel."""

import collections
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from ..estimators.equilibrium import NoUniqueLaw, covariance_integral
from ..estimators.state_space import Chain, TooManyStates, keys_of, locate
from ..estimators.subnetworks import Column, Split, class_variable
from ..kernels.streams import derive, threefry
from ..kernels.system import System
from ..network.errors import ModelError, SimulationError
from ..network.expression import Expr, sym
from ..network.model import initial
from .fast_laws import BatchMeansSolver, Law, solve_exactly

REPLICATE = "(replicate)"
MOST_CLASSES = 200_000
POISSON_STATES = (
    30_000  # Up to which a class's fluctuations are solved for, and not taken to be its slowest linear mode.
)
_NEGLIGIBLE = 1e-30


@dataclasses.dataclass(eq=False)
class _Class:
    part: int
    point: int
    chain: Chain
    law: Law
    row: int  # Its replicates take the rows from here on.
    exits: dict[int, list[tuple["_Class", np.ndarray]]] | None = (
        None  # By slow reaction: destinations and their states.
    )


class FastClasses:
    def __init__(
        self, split: Split, wrt: tuple[str, ...], seed: int, solver: BatchMeansSolver | None, replicates: int
    ) -> None:
        self.split, self.wrt, self.seed, self.solver, self.replicates = split, wrt, seed, solver, replicates
        self.classes: list[_Class] = []
        self.points: dict[tuple, int] = {}
        self.known: dict[tuple, list[_Class]] = {}  # By subnetwork, point and coset.
        self.laws: dict[tuple, list[Law]] = {}  # The same, by only the values that fast rates read.
        self.exits: dict[tuple[int, int], int] = {}
        self.tables: dict[tuple, tuple[np.ndarray, int]] = {}
        self.ready: list[_Class] = []
        self.frozen, self.jumps, self.facts = False, 0, dict[str, Any]()
        self.lock = threading.RLock()

    def __getstate__(self) -> dict:
        with self.lock:
            return self.__dict__ | {"lock": None, "tables": {}}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state, lock=threading.RLock())

    def average(self, expression: Expr) -> Expr:
        return self.split.average(expression)

    def watched(self, variables: list[str]) -> list[Expr]:
        """Counts that stand for the variables, since a class's number means nothing."""
        parts = {class_variable(p): part for p, part in enumerate(self.split.parts)}
        return [self.average(sym(s)) for name in variables for s in (parts[name].species if name in parts else [name])]

    def system(self) -> System:
        self.frozen = True
        return self.split.system(self.exits)

    def check_method(self, name: str, order: int) -> None:
        differences = ("irn", "crn", "crp", "cfd", "cfd2")
        if name in differences and self.solver is not None:
            raise ModelError(
                f"The method '{name}' needs classes that are solved exactly. Use solver='exact', or 'clr'."
            )
        if name not in differences and (order == 2 or name not in ("lr", "clr", "lr-cv")):
            raise ModelError(
                f"The method '{name}' does not apply to an averaged process. Use '{'cfd2' if order == 2 else 'clr'}'."
            )

    def starts(self, constants: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The row of each subnetwork's first class, at each point."""
        count = max(np.size(value) for value in constants.values())
        rows = np.zeros((len(self.split.parts), count))
        counts = {REPLICATE, *map(initial, self.split.model.species)}
        read = frozenset().union(*(c.propensity.symbols for c in self.split.model.channels))
        with self.lock:
            for i in range(count):
                values = {key: float(np.broadcast_to(value, count)[i]) for key, value in constants.items()}
                point = self.points.setdefault(
                    tuple(v for key, v in values.items() if key not in counts or key in read), len(self.points)
                )
                for p, part in enumerate(self.split.parts):
                    found = self._find(p, point, values, np.array([values[initial(s)] for s in part.species], np.int64))
                    rows[p, i] = found.row + values.get(REPLICATE, 0)
            self._expand([self.classes[int(row) // self.replicates] for row in rows.flat], 48)
        return {initial(class_variable(p)): row if count > 1 else row[0] for p, row in enumerate(rows)}

    def _law(self, p: int, chain: Chain, state: np.ndarray, coset: tuple) -> Law:
        laws = self.laws.setdefault((p, coset, *(chain.constants[key] for key in self.split.constants[p])), [])
        for law in laws:
            if law.reach is None or locate(law.reach, keys_of(state[None]))[0] >= 0:
                return law
        wrt, where = [key for key in self.wrt if key in self.split.constants[p]], ", ".join(chain.species)
        try:
            if self.solver is None:
                law = solve_exactly(chain, state, wrt)
            else:
                law = self.solver(chain, state, wrt, coset, [*map(sym, chain.species), *self.split.weights[p].values()])
        except NoUniqueLaw as error:
            raise ModelError(
                f"The split cannot work: the fast class on {where} has no unique equilibrium, since {error}."
            ) from None
        except TooManyStates as error:
            raise TooManyStates(
                f"The fast class on {where} has {error}: it has no equilibrium, or needs solver='batch-means'."
            ) from None
        self.jumps += law.jumps
        for i, other in enumerate(laws):  # Entered by another way, it may be a class that is known.
            if (
                law.reach is not None
                and other.reach is not None
                and locate(other.reach, keys_of(law.states[:1]))[0] >= 0
            ):
                laws[i] = other._replace(reach=np.union1d(other.reach, law.reach))
                return laws[i]
        laws.append(law)
        return law

    def _find(self, p: int, point: int, values: Mapping[str, float], state: np.ndarray) -> _Class:
        chain, coset = self.split.chain(self.split.parts[p], values), self.split.parts[p].coset(state)
        law, known = self._law(p, chain, state, coset), self.known.setdefault((p, point, coset), [])
        for found in known:
            if found.law.states is law.states:
                found.law = law
                return found
        if len(self.classes) >= MOST_CLASSES:
            raise SimulationError(
                f"The averaged process has reached {MOST_CLASSES:,} fast classes, the limit. Treat fewer reactions as fast."
            )
        known.append(_Class(p, point, chain, law, len(self.classes) * self.replicates))
        self.classes.append(known[-1])
        return known[-1]

    def _exits(self, source: _Class, k: int, weight: Expr) -> list[tuple[_Class, np.ndarray]]:
        """Where a slow reaction leads, from the states in which it can fire. So no count goes negative."""
        part, states = self.split.parts[source.part], source.law.states
        values = source.chain.at([weight], states)[:, 0]
        flow, after = np.abs(values) * source.law.probability.max(0), states + part.changes[k]
        name = self.split.model.channels[k].name
        if (
            not np.isfinite(values).all()
            or ((values != 0) & (after[:, : part.own] < 0).any(1)).any()
            or values.min() < 0 < values.max()
        ):
            raise SimulationError(
                f"Reaction '{name}' has a bad propensity, or would make a count negative, in a state of the fast equilibrium."
            )
        left, keys = flow > _NEGLIGIBLE * flow.sum(), keys_of(after)
        exits: list[tuple[_Class, np.ndarray]] = []
        if after.min() < 0 and (after[:, part.own :] < 0).any():  # Only a factor outside the class holds it back.
            return [(source, left)]
        while left.any():
            target = self._find(
                source.part, source.point, source.chain.constants, after[np.argmax(np.where(left, flow, -1))]
            )
            leads = left if target.law.reach is None else left & (locate(target.law.reach, keys) >= 0)
            earlier = next((i for i, (known, _) in enumerate(exits) if known is target), None)
            if earlier is None:
                exits.append((target, leads))
            else:
                exits[earlier] = target, exits[earlier][1] | leads
            left = left & ~leads
        if len(exits) > self.exits.get((source.part, k), 1):
            if self.frozen:
                raise SimulationError(
                    f"Reaction '{name}' scatters one fast class over more classes than the first ones showed. Treat it as fast too."
                )
            self.exits[source.part, k] = len(exits) + 1
        return exits

    def _expand(self, wanted: list[_Class], ahead: int) -> None:
        """Find the exits of the classes wanted, and of `ahead` more nearby, to spare the kernel some pauses."""
        queue = collections.deque(dict.fromkeys(wanted))
        budget, seen = len(queue) + ahead, set(queue)
        while queue and budget > 0:
            source = queue.popleft()
            if source.exits is None:
                source.exits = {
                    k: self._exits(source, k, weight) for k, weight in self.split.weights[source.part].items()
                }
                self.ready.append(source)
                budget -= 1 + (len(source.law.states) // 2000 + source.law.jumps // 10**5) * (source not in wanted)
            new = [
                target
                for exits in source.exits.values()
                for target, _ in exits
                if target not in seen and target.exits is None
            ]
            seen.update(new)
            queue.extend(dict.fromkeys(new))

    def explore(self, states: Mapping[str, np.ndarray]) -> None:
        """Solve what the lanes in these states wait for."""
        rows = {int(row) for name, values in states.items() if name.startswith("(class ") for row in values}
        with self.lock:
            self._expand([self.classes[row // self.replicates] for row in sorted(rows)], 16 + len(self.ready) // 8)

    def _entry(self, source: _Class, column: Column) -> Any:
        law, replicate = source.law, np.arange(self.replicates)
        if column.kind == "ready":
            return 1.0
        if column.kind == "relaxation":
            return _relaxation(source.chain, law)
        if column.kind == "memory":
            return self._memory(source, column.expression)
        inside: Any = True
        if column.reaction is not None:
            exits = (source.exits or {})[column.reaction]
            target, inside = exits[column.exit] if column.exit < len(exits) else (source, False)
            if column.kind == "next":
                return target.row + replicate
        values = np.where(inside, source.chain.at([column.expression], law.states)[:, 0], 0)
        if column.by is None:
            return law.probability @ values
        direct = law.probability @ np.where(
            inside, source.chain.slopes([column.expression], column.by, law.states)[:, 0], 0
        )
        return direct + (law.slopes[column.by] @ values if column.by in law.slopes else 0)

    def _memory(self, source: _Class, expression: Expr) -> float:
        """The integral of the autocovariance of an expression, over its squared mean."""
        chain, law = source.chain, source.law
        probability, values = law.probability.mean(0), chain.at([expression], law.states)[:, 0]
        mean = probability @ values
        variance = probability @ (values - mean) ** 2
        if not variance > 1e-24 * mean**2:
            return 0.0
        if self.solver is None and len(law.states) <= POISSON_STATES:
            return covariance_integral(chain, law.states, probability, values) / mean**2
        return variance / _relaxation(chain, law) / mean**2

    def table(self, columns: tuple[Column, ...]) -> np.ndarray:
        with self.lock:
            old, filled = self.tables.get(columns, (np.zeros((4096, len(columns))), 0))
            rows = len(old)
            while rows < len(self.classes) * self.replicates:
                rows *= 16
            if filled == len(self.ready) and rows == len(old):
                return old
            table = np.zeros((rows, len(columns)))  # A new one, since a kernel may be reading the old.
            table[: len(old)] = old
            for source in self.ready[filled:]:
                for j, column in enumerate(columns):
                    if column.part == source.part:
                        table[source.row : source.row + self.replicates, j] = self._entry(source, column)
            self.tables[columns] = table, len(self.ready)
            return table

    def draw(self, rows: np.ndarray, grid: np.ndarray, first: int) -> np.ndarray:
        """From the slow variables (path, point, time, variable) to all counts, with the fast ones drawn from their class."""
        model, variables = self.split.model, self.system().variables
        counts = np.zeros((*rows.shape[:3], len(model.species)))
        for i, name in enumerate(variables[: -len(self.split.parts)]):
            counts[..., model.species.index(name)] = rows[..., i]
        path = (first * rows.shape[1] + np.arange(rows.shape[0] * rows.shape[1], dtype=np.uint64)).reshape(
            *rows.shape[:2], 1
        )
        for p, part in enumerate(self.split.parts):
            key = threefry(np.full(1, derive(self.seed, "draw", p), np.uint64), path, 20)
            pick = (threefry(key, (grid + 0.0).view(np.uint64), 20) >> np.uint64(11)).ravel() * 2.0**-53
            row = rows[..., variables.index(class_variable(p))].astype(int).ravel()
            order, drawn = np.argsort(row), np.zeros((len(row), part.own))
            for members in np.split(order, np.flatnonzero(np.diff(row[order])) + 1):
                law = self.classes[row[members[0]] // self.replicates].law
                cumulative = np.cumsum(law.probability[row[members[0]] % self.replicates])
                drawn[members] = law.states[
                    np.searchsorted(cumulative, pick[members] * cumulative[-1], "right"), : part.own
                ]
            counts[..., [model.species.index(s) for s in part.species[: part.own]]] = drawn.reshape(*rows.shape[:3], -1)
        return counts

    def report(self, note: Callable[[str], None]) -> dict[str, Any]:
        if "warning" in self.facts:
            note(self.facts["warning"])
        for found in [found for found in self.classes if found.law.has_other_mode][:1]:
            note(
                f"The fast reactions on {', '.join(found.chain.species)} have another mode, far from the one that was "
                "averaged over. They are then not fast: check against the network itself."
            )
        return {key: value for key, value in self.facts.items() if key != "warning"} | {"classes": len(self.classes)}


def _relaxation(chain: Chain, law: Law) -> float:
    """The slowest decay rate of a linear function of the counts: its jump variance over twice its variance."""
    probability = law.probability.mean(0)
    centred = law.states - probability @ law.states
    spread, axes = linalg.eigh(centred.T @ (centred * probability[:, None]))
    varies = spread > max(1e-9 * spread.max(), 1e-14)
    if not varies.any():  # A single state: as quick as the fast reactions that would lead back to it.
        return float(max(np.nan_to_num(chain.at(chain.rates, law.states + 1)).max(), 1e-300))
    steps = chain.changes @ axes[:, varies] / np.sqrt(spread[varies])
    return float(linalg.eigvalsh(steps.T @ (steps * (probability @ chain.at(chain.rates, law.states))[:, None] / 2))[0])
