"""Evaluate many formulas in a few NumPy calls, for a solver that needs them thousands of times.

Operations of one kind at one depth are done together. Derivatives are taken in forward mode. Each
`Direction` doubles the *jet*, the first axis of the inputs and results: the first half is as
before, and the second is the derivative of that.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.calculus import differentiate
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

LAG = "(lag)"  # A variable of value 0. Its derivative is that of the time of an instant.


class Direction(NamedTuple):
    """A direction of differentiation. All variables have a derivative along it, and so do the
    `constants`.
    """

    name: str
    constants: frozenset[str]

    def of(self, symbol: str) -> str:
        """The symbol that holds another's derivative."""
        return f"({self.name} {symbol})"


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


class CompiledExpressions:
    """Formulas as batches of NumPy operations. If given, `smooth` are differentiated in place of
    the formulas.
    """

    def __init__(
        self,
        formulas: Sequence[Expr],
        variables: Sequence[str],
        directions: Sequence[Direction] = (),
        smooth: Sequence[Expr] | None = None,
    ) -> None:
        smooth = formulas if smooth is None else smooth
        for direction in directions:
            tangents = {s: sym(direction.of(s)) for s in (*variables, *direction.constants)}
            tangents[TIME_NAME] = sym(direction.of(LAG))
            derivatives = [differentiate(formula, tangents) for formula in smooth]
            formulas, smooth = [*formulas, *derivatives], [*smooth, *derivatives]
            variables = [*variables, *map(direction.of, variables)]
        self._jet = 2 ** len(directions)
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
        results = np.array([slot[formula] for formula in formulas], int)
        self._results = results.reshape(self._jet, -1)

    def bound(self, constants: Values, lanes: int) -> "BoundExpressions":
        return BoundExpressions(self, tabulate(self._constants, constants, (lanes,)).T)

    def run(self, constants: np.ndarray, x: np.ndarray, t: Numbers, end: Numbers) -> np.ndarray:
        shape, inputs = x.shape[2:], len(self._inputs)
        slots = np.empty((self._slots, *shape))
        slots[: inputs - 2] = x[: self._jet].reshape(inputs - 2, *shape)
        slots[inputs - 2], slots[inputs - 1] = t, end
        spread = constants.reshape(len(constants), *[1] * (len(shape) - 1), shape[-1])
        slots[inputs : inputs + len(constants)] = spread
        for batch in self._batches:
            slots[batch.results] = _computed(batch, slots)
        return slots[self._results]


class BoundExpressions(NamedTuple):
    compiled: CompiledExpressions
    constants: np.ndarray  # (constant, lane)

    def __call__(self, x: np.ndarray, t: Numbers, window_end: Numbers = 0.0) -> np.ndarray:
        """From variables (jet, variable, ..., lane) to the formulas likewise."""
        return self.compiled.run(self.constants, x, t, window_end)


def jet_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix product on the last two axes, with the product rule for jets of at most one
    direction.
    """
    product = a[:1] @ b
    product[1:] += a[1:] @ b[:1]
    return product
