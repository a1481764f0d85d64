"""Formulas that a solver evaluates thousands of times, in a few NumPy calls however many they are.

Operations of one kind at one depth are done together.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.evaluate import (
    Numbers,
    Values,
    inverts_a_power,
    is_small_power,
    operate,
    tabulate,
)
from jaxctmc.symbolic.expression import TIME, TIME_NAME, Expr, sym, walk
from jaxctmc.symbolic.intervals import WINDOW_END


class _Batch(NamedTuple):
    example: Expr
    arguments: np.ndarray  # Their slots, as (argument, node).
    results: slice


def _kind(node: Expr) -> Hashable:
    exponent = node.args[1] if node.op == "pow" and is_small_power(node.args[1]) else None
    return node.op, len(node.args), node.value, exponent, inverts_a_power(node)


def _computed(batch: _Batch, slots: np.ndarray) -> np.ndarray:
    op, arguments = batch.example.op, batch.arguments
    if op == "entry":  # Only one of a table's entries is read.
        place = np.clip(slots[arguments[0]], 0, len(arguments) - 2).astype(int)
        node = np.arange(len(place)).reshape(-1, *[1] * (place.ndim - 1))
        return np.take_along_axis(slots, arguments[place + 1, node], 0)
    values = slots[arguments]
    if op in ("add", "mul"):
        return (np.add if op == "add" else np.multiply).reduce(values, 0)
    return operate(batch.example, list(values), np)


class Tape:
    def __init__(self, formulas: Sequence[Expr], variables: Sequence[str]) -> None:
        moving = frozenset(variables) | {TIME_NAME}
        self._inputs = [*map(sym, variables), TIME, WINDOW_END]

        def is_leaf(node: Expr) -> bool:
            return not node.args or node is WINDOW_END or moving.isdisjoint(node.symbols)

        nodes = list(walk(formulas, is_leaf))
        self._constants = [node for node in nodes if moving.isdisjoint(node.symbols)]
        slot = {node: i for i, node in enumerate(self._inputs + self._constants)}
        depth = dict.fromkeys(slot, 0)
        alike: dict[tuple[int, Hashable], list[Expr]] = {}
        for node in (node for node in nodes if node not in slot):
            depth[node] = 1 + max(depth[argument] for argument in node.args)
            alike.setdefault((depth[node], _kind(node)), []).append(node)
        self._batches = []
        for _, batch in sorted(alike.items(), key=lambda item: item[0][0]):
            arguments = np.array([[slot[argument] for argument in node.args] for node in batch])
            first = len(slot)
            slot |= {node: first + i for i, node in enumerate(batch)}
            self._batches.append(_Batch(batch[0], arguments.T.copy(), slice(first, len(slot))))
        self._slots = len(slot)
        self._results = np.array([slot[formula] for formula in formulas], int)

    def bound(self, constants: Values, lanes: int) -> "BoundTape":
        return BoundTape(self, tabulate(self._constants, constants, (lanes,)).T)

    def run(self, constants: np.ndarray, x: np.ndarray, t: Numbers, end: Numbers) -> np.ndarray:
        slots, inputs = np.empty((self._slots, *x.shape[1:])), len(self._inputs)
        slots[: len(x)] = x
        slots[inputs - 2], slots[inputs - 1] = t, end
        slots[inputs : inputs + len(constants)] = constants if x.ndim == 2 else constants[:, None]
        for batch in self._batches:
            slots[batch.results] = _computed(batch, slots)
        return slots[self._results]


class BoundTape(NamedTuple):
    tape: Tape
    constants: np.ndarray  # (constant, lane)

    def __call__(self, x: np.ndarray, t: Numbers, window_end: Numbers = 0.0) -> np.ndarray:
        """From variables (variable, lane) or (variable, time, lane), to the formulas likewise."""
        return self.tape.run(self.constants, x, t, window_end)
