"""Draws and events in many states at once, with every outcome that a path might have.

Events follow the rules of `ssa.events`. Where a path would take a random number, for a draw or for
a tie of priorities, its row branches.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.fsp.draws import (
    BLOCK,
    DRAWN,
    Choices,
    Resolution,
    choices,
    ranges,
    replaced,
    rounding_of,
)
from jaxctmc.ssa.events import MAX_CASCADE, saved_parts
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, evaluate, tabulate
from jaxctmc.symbolic.expression import Expr, fold, num, rebuild, sym, symbols_of
from jaxctmc.system import System, armed

# Among the values of a row: 1 once it has gone wrong, or has ended in the cut tail of a draw.
FAILED, IN_TAIL = "(failed)", "(in a tail)"
TANGENT_PREFIX = "(d "  # Of the variables that carry the derivatives of others.


@dataclasses.dataclass(frozen=True)
class Rows:
    """Outcomes under way. Each value is one number for all rows, or an array over them."""

    origins: np.ndarray
    variables: Values
    constants: Values  # An array among them is by block.
    resolution: Resolution
    shares: Numbers = 1.0  # The probability of the ties that were broken.
    drawn: Mapping[Choices, np.ndarray] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.origins)

    @functools.cached_property
    def values(self) -> Values:
        has_blocks = BLOCK in self.variables
        own = at_points(self.constants, self.variables[BLOCK]) if has_blocks else self.constants
        return {**own, **self.variables}

    def at(self, formulas: Sequence[Expr]) -> np.ndarray:
        """(row, formula)"""
        return tabulate(formulas, self.values, self.origins.shape)

    def taken(self, index: np.ndarray) -> Rows:
        shares = self.shares[index] if np.ndim(self.shares) else self.shares
        drawn = {draw: choice[index] for draw, choice in self.drawn.items()}
        variables = at_points(self.variables, index)
        return Rows(self.origins[index], variables, self.constants, self.resolution, shares, drawn)

    def with_values(self, values: Values) -> Rows:
        return dataclasses.replace(self, variables={**self.variables, **values})

    def assigned(self, names: Sequence[str], formulas: Sequence[Expr]) -> Rows:
        """All at once, with a row for each outcome of the draws."""
        rows = self
        for draw, rounding, symbol in _order_of_draws(tuple(formulas)):
            rows = rows._branched(draw, rounding, symbol.value)
            formulas = replaced(formulas, draw.node, symbol)
        return rows.with_values(dict(zip(names, evaluate(formulas, rows.values), strict=True)))

    def _branched(self, draw: Draw, rounding: Expr | None, name: str) -> Rows:
        read = symbols_of([*draw.arguments, rounding or DRAWN]) | {BLOCK}
        own = {n: v for n, v in self.variables.items() if n in read or n.startswith(TANGENT_PREFIX)}
        columns = np.column_stack([0 * self.origins, *(v for v in own.values() if np.ndim(v))])
        _, examples, case = np.unique(columns, axis=0, return_index=True, return_inverse=True)
        by_case, case = at_points(own, examples), case.ravel()
        listed = choices(draw, rounding, by_case, self.constants, len(examples), self.resolution)
        counts = np.bincount(listed.case)
        row, place = ranges(counts[case] + (listed.log_tail > -np.inf))
        case = case[row]
        in_tail = place == counts[case]
        choice = np.where(
            in_tail, len(listed.case) + case, (counts.cumsum() - counts)[case] + place
        )
        rows = self.taken(row)
        value = listed.values[np.where(in_tail, (counts.cumsum() - 1)[case], choice)]
        marks = {IN_TAIL: np.maximum(rows.variables.get(IN_TAIL, 0), in_tail)}
        marks[FAILED] = np.maximum(rows.variables.get(FAILED, 0), np.isnan(value))
        rows = rows.with_values({name: value, **marks})
        return dataclasses.replace(rows, drawn={**rows.drawn, listed: choice})

    def split(self, keys: np.ndarray) -> Iterator[tuple[np.ndarray, Rows]]:
        """The rows that have the same `keys` (row, key), together."""
        if (keys == keys[0]).all():
            yield keys[0], self
            return
        distinct, group = np.unique(keys, axis=0, return_inverse=True)
        for i, key in enumerate(distinct):
            yield key, self.taken(np.flatnonzero(group == i))


@functools.lru_cache(maxsize=1024)
def _order_of_draws(formulas: tuple[Expr, ...]) -> list[tuple[Draw, Expr | None, Expr]]:
    """Each draw with its rounding, in terms of the symbols of those before it."""
    found: list[tuple[Draw, Expr | None, Expr]] = []
    left = list(formulas)
    while draws := draws_in(left):
        innermost = [Draw.of(node) for node in draws if not draws_in(node.args)]
        draw = min(innermost, key=lambda d: d.distribution not in DISCRETE_DISTRIBUTIONS)
        is_count = draw.distribution in DISCRETE_DISTRIBUTIONS
        rounding = None if is_count else rounding_of(draw.node, left)
        symbol = sym(f"(draw {draw.label})")
        found.append((draw, rounding and replaced([rounding], draw.node, DRAWN)[0], symbol))
        left = replaced(left, draw.node, symbol)
    return found


class _Execution(NamedTuple):
    event: int
    saved: tuple[str, ...]  # The names of what was computed when it was triggered.


class Events:
    """The triggers of a system, none of which may have a delay."""

    def __init__(self, system: System) -> None:
        self.triggers = triggers = system.triggers
        self.conditions = [trigger.condition for trigger in triggers]
        self.armed = [armed(trigger) for trigger in triggers]
        turns = [-turn for turn in system.turns] or [num(-np.inf)] * len(triggers)
        self._ranks = [t.priority or turn for t, turn in zip(triggers, turns, strict=True)]
        self._saved = [saved_parts(trigger) for trigger in triggers]

    def have_turned(self, values: Values, shape: tuple[int, ...]) -> np.ndarray:
        """A mask of the states in which some trigger has changed its value."""
        holds = tabulate(self.conditions, values, shape) != 0
        return (holds != (tabulate(map(sym, self.armed), values, shape) != 0)).any(-1)

    def _watched(
        self, rows: Rows, waiting: tuple[_Execution, ...], serials: Iterator[int]
    ) -> Iterator[tuple[Rows, tuple[_Execution, ...]]]:
        holds, held = rows.at(self.conditions) != 0, rows.at(list(map(sym, self.armed))) != 0
        for key, group in rows.split(holds + 2 * (holds & ~held)):
            queue = [e for e in waiting if key[e.event] or self.triggers[e.event].persistent]
            group = group.with_values(dict(zip(self.armed, 1.0 * (key > 0), strict=True)))
            for event in np.flatnonzero(key > 1).tolist():
                names = tuple(f"(saved {next(serials)})" for _ in self._saved[event])
                group = group.assigned(names, self._saved[event])
                queue.append(_Execution(event, names))
            yield group, tuple(queue)

    def _next(
        self, rows: Rows, waiting: tuple[_Execution, ...]
    ) -> Iterator[tuple[Rows, _Execution]]:
        oldest = sorted({e.event: e for e in reversed(waiting)}.values())
        ranks = rows.at([self._ranks[execution.event] for execution in oldest])
        for is_first, group in rows.split(~(ranks < ranks.max(1, keepdims=True))):
            first = list(itertools.compress(oldest, is_first))
            tied = [e for e in first if self.triggers[e.event].priority is not None] or first[:1]
            for execution in tied:
                yield dataclasses.replace(group, shares=group.shares / len(tied)), execution

    def _executed(self, rows: Rows, execution: _Execution) -> Rows:
        assignments = dict(self.triggers[execution.event].assignments)
        formulas = list(assignments.values())
        saved = dict(zip(self._saved[execution.event], map(sym, execution.saved), strict=True))
        return rows.assigned(list(assignments), _with_saved(formulas, saved))

    def settled(
        self, rows: Rows, retimed: Callable[[Rows], Rows] = lambda rows: rows
    ) -> list[Rows]:
        """The outcomes once no event waits. `retimed` renews the piece of time after each event."""
        if not (self.triggers and len(rows)):
            return [rows]
        serials, ended = itertools.count(), []
        unfinished: list[tuple[Rows, tuple[_Execution, ...], int]] = [(rows, (), 0)]
        while unfinished:
            rows, before, rounds = unfinished.pop()
            if rounds > MAX_CASCADE + len(self.triggers):
                ended.append(rows.with_values({FAILED: 1.0}))
                continue
            for group, waiting in self._watched(rows, before, serials):
                if not waiting:
                    ended.append(group)
                    continue
                for part, execution in self._next(group, waiting):
                    left = list(waiting)
                    left.remove(execution)
                    after = retimed(self._executed(part, execution))
                    unfinished.append((after, tuple(left), rounds + 1))
        return ended


def _with_saved(formulas: list[Expr], saved: Mapping[Expr, Expr]) -> list[Expr]:
    def is_whole(node: Expr) -> bool:
        return node in saved or node.op == "at_execution"

    return fold(formulas, lambda node, args: saved.get(node) or rebuild(node, args), is_whole)
