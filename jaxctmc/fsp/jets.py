"""Jets: values with their derivatives up to the second order, stacked along a first axis.

An *entry* names a derivative by the indices of its parameters: (), (i,) or (i, j).
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType

import numpy as np
from scipy import sparse

from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import ONE, Expr

Entry = tuple[int, ...]


def _splits(entry: Entry) -> Iterator[tuple[Entry, Entry]]:
    """The terms of a product's derivative: what falls on each of two factors."""
    for on_first in itertools.product((False, True), repeat=len(entry)):
        on_second = [not chosen for chosen in on_first]
        yield (
            tuple(itertools.compress(entry, on_first)),
            tuple(itertools.compress(entry, on_second)),
        )


class Jets:
    """The arithmetic of jets along some directions, in NumPy or in JAX."""

    def __init__(
        self, along: Sequence[Mapping[str, Expr]] = (), order: int = 1, xp: ModuleType = np
    ) -> None:
        self.along, self.xp = along, xp
        pairs = itertools.combinations_with_replacement(range(len(along) * (order > 1)), 2)
        self.entries: list[Entry] = [(), *((i,) for i in range(len(along))), *pairs]
        place = {entry: i for i, entry in enumerate(self.entries)}
        # For each entry of a product, the entries of the two factors in each of its terms.
        self.terms = [[(place[a], place[b]) for a, b in _splits(entry)] for entry in self.entries]
        self._derivatives: dict[tuple[Expr, Entry], Expr] = {}

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def by(*keys: str) -> "Jets":
        """First derivatives by some constants that act only directly."""
        return Jets([{key: ONE} for key in keys])

    def __len__(self) -> int:
        return len(self.entries)

    def derivative(self, formula: Expr, entry: Entry) -> Expr:
        if entry and (formula, entry) not in self._derivatives:
            lower = self.derivative(formula, entry[:-1])
            self._derivatives[formula, entry] = differentiate(lower, self.along[entry[-1]])
        return self._derivatives[formula, entry] if entry else formula

    def at(self, formulas: Sequence[Expr], values: Values, shape: tuple[int, ...]) -> Numbers:
        """Evaluate formulas, as an array (entry, formula, *shape)."""
        xp, whole = self.xp, (len(self), len(formulas), *shape)
        found = evaluate(
            [self.derivative(f, e) for e in self.entries for f in formulas], values, xp
        )
        if xp is not np and found:
            return xp.stack([xp.broadcast_to(part, shape) for part in found]).reshape(whole)
        table = np.empty((len(found), *shape))
        for i, part in enumerate(found):
            table[i] = part
        return table.reshape(whole)

    def constant(self, value: Numbers) -> Numbers:
        return self.xp.stack([value, *[self.xp.zeros_like(value)] * (len(self) - 1)])

    def product(self, a: Numbers, b: Numbers, times: Callable = operator.mul) -> Numbers:
        """By Leibniz's rule, for any bilinear `times`."""
        if len(self) == 1:
            return times(a[0], b[0])[None]
        sums = (
            functools.reduce(operator.add, (times(a[i], b[j]) for i, j in t)) for t in self.terms
        )
        return self.xp.stack(list(sums))

    def quotient(self, a: Numbers, b: Numbers) -> Numbers:
        found: list[Numbers] = []
        for entry, terms in enumerate(self.terms):
            found.append((a[entry] - sum(found[i] * b[j] for i, j in terms if j)) / b[0])
        return self.xp.stack(found)

    def logarithm(self, a: np.ndarray) -> np.ndarray:
        found = a / a[0]
        for entry, terms in enumerate(self.terms):
            found[entry] -= sum(found[i] * found[j] for i, j in terms if i and j) / 2
        found[0] = np.log(a[0])
        return found

    def exponential(self, logs: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The jets of a `value` whose logarithm has the derivatives in `logs`."""
        products = [sum(logs[i] * logs[j] for i, j in terms if i and j) / 2 for terms in self.terms]
        return value * np.array(
            [1 + 0 * value, *(a + b for a, b in zip(logs[1:], products[1:], strict=True))]
        )

    def summed(self, values: Numbers, places: np.ndarray, size: int) -> Numbers:
        """Add values (entry, item, ...) into `size` bins. An item whose place is -1 is left out."""
        shape = len(values), size + 1, *values.shape[2:]
        if self.xp is not np:
            return self.xp.zeros(shape).at[:, places + 1].add(values)[:, 1:]
        if math.prod(shape[2:]) == 1:
            sums = [np.bincount(places + 1, row.ravel(), size + 1) for row in values]
        else:
            starts = np.arange(len(places) + 1)
            bins = sparse.csc_array(
                (np.ones(len(places)), places + 1, starts), (size + 1, len(places))
            )
            sums = [bins @ row.reshape(len(places), math.prod(shape[2:])) for row in values]
        return np.array(sums, float).reshape(shape)[:, 1:]


VALUES = Jets()  # Without derivatives.
