"""Discontinuity locking (Park and Barton, 1996).

Each comparison or rounding of something continuous becomes a variable, its *mode*, which is held
fixed while the solver steps. So the equations stay smooth, and the mode switches where its argument
crosses the threshold.
"""

import functools
from collections.abc import Callable, Iterable, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.expression import (
    COMPARISONS,
    LOGIC,
    MIRRORED,
    ROUNDINGS,
    TIME_NAME,
    Expr,
    apply,
    fold,
    rebuild,
    sym,
)
from jaxctmc.symbolic.timing import as_pieces

# Each is a step function of one argument, and never falls.
_STEP_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gt": lambda u: u > 0,
    "geq": lambda u: u >= 0,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "round": np.round,
}


class LockedMode(NamedTuple):
    variable: str
    op: str
    argument: Expr  # Of a comparison, the difference of its sides. It may read earlier modes.
    written: Expr  # For messages.


class Modes:
    """The modes of some formulas. `lock` collects them, and the other members are valid once all
    formulas are locked.
    """

    def __init__(self, unsteady: Set[str]) -> None:
        self.continuous = frozenset({*unsteady, TIME_NAME})
        self._found: dict[tuple[str, Expr], LockedMode] = {}

    def __len__(self) -> int:
        return len(self._found)

    def _is_steady(self, node: Expr) -> bool:
        return self.continuous.isdisjoint(node.symbols)

    def _mode(self, op: str, argument: Expr, written: Expr) -> Expr:
        new = LockedMode(f"(mode {len(self)})", op, argument, written)
        return sym(self._found.setdefault((op, argument), new).variable)

    def _comparison(self, op: str, left: Expr, right: Expr, written: Expr) -> Expr:
        if op in ("lt", "leq"):
            return self._mode(MIRRORED[op], right - left, written)
        if op in ("gt", "geq"):
            return self._mode(op, left - right, written)
        equal = apply("and", *(self._comparison(o, left, right, written) for o in ("geq", "leq")))
        return equal if op == "eq" else apply("not", equal)

    def _truth(self, value: Expr) -> Expr:
        """A number that stands for a condition is compared with 0."""
        return value if self._is_steady(value) else self.lock([apply("neq", value, 0)])[0]

    def _locked(self, node: Expr, args: list[Expr]) -> Expr:
        if all(map(self._is_steady, args)):
            return rebuild(node, args)
        if node.op in COMPARISONS:
            return self._comparison(node.op, args[0], args[1], node)
        if node.op in ROUNDINGS:
            return self._mode(node.op, args[0], node)
        if node.op == "sign":
            return self._mode("gt", args[0], node) - self._mode("gt", -args[0], node)
        tests = len(args) if node.op in LOGIC else int(node.op == "where")
        return rebuild(node, [*map(self._truth, args[:tests]), *args[tests:]])

    def lock(self, formulas: Iterable[Expr]) -> list[Expr]:
        """The formulas with modes in place of steps, and of the choices in abs, min and max."""
        return fold(fold(formulas, as_pieces, self._is_steady), self._locked, self._is_steady)

    def lock_conditions(self, conditions: Iterable[Expr]) -> list[Expr]:
        return list(map(self._truth, self.lock(conditions)))

    @functools.cached_property
    def all(self) -> Sequence[LockedMode]:
        return list(self._found.values())

    @functools.cached_property
    def _by_op(self) -> dict[str, np.ndarray]:
        ops = np.array([mode.op for mode in self.all])
        return {op: np.flatnonzero(ops == op) for op in _STEP_FUNCTIONS if op in ops}

    @functools.cached_property
    def compares(self) -> np.ndarray:
        """For each, whether it is a comparison and no rounding."""
        return np.array([mode.op in COMPARISONS for mode in self.all], bool)

    def values(self, arguments: np.ndarray) -> np.ndarray:
        """The modes' values for their arguments. Both arrays are (mode, ...)."""
        values = np.empty_like(arguments)
        for op, places in self._by_op.items():
            values[places] = _STEP_FUNCTIONS[op](arguments[places])
        return values
