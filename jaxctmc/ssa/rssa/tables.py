"""The static tables that the RSSA kernel reads: factors, state changes and dependency graphs."""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.reaction import Trigger
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.ssa.rssa.integrals import Integrals, MemorySections
from jaxctmc.ssa.rssa.quantities import Factor, Product, QuantityIndex
from jaxctmc.ssa.rssa.tree import NO_RATE, RaggedLists, Tree
from jaxctmc.symbolic.expression import ZERO, Expr, apply, sym
from jaxctmc.system import System, armed

MAX_FACTORS = 3  # Of a propensity, as in f(groups) A B. Any more join its rate law.
MAX_CHANGES_PER_ROW = 4  # Every trial pays for a whole row, so further changes go in another.
Change = tuple[int, int]  # A quantity and its step.


class ChangeTable(NamedTuple):
    """The state changes. Row i is that of leaf i; continuation rows and one empty row follow."""

    targets: np.ndarray  # (row, place)
    steps: np.ndarray
    following: np.ndarray
    reactions: np.ndarray

    @property
    def empty(self) -> int:
        return len(self.targets) - 1


class RateLawTable(NamedTuple):
    """The rate laws' shapes and arguments, indexed by quantity."""

    shapes: np.ndarray  # -1 for a quantity that is not a rate law.
    starts: np.ndarray  # The offset in `arguments`. Any other quantity is its own argument.
    arguments: np.ndarray
    inputs: RaggedLists  # The arguments that have fluctuation intervals.
    readers: RaggedLists  # The rate laws that have this quantity among their `inputs`.


def trigger_sentinel(trigger: Trigger) -> Expr:
    """A pseudo-propensity that is negative once the trigger has changed value, so that the kernel
    stops at once.
    """
    return -apply("neq", apply("neq", trigger.condition, 0), sym(armed(trigger)))


def _padded(products: Sequence[Product], one: int) -> np.ndarray:
    """The factors as an array (product, factor, quantity or offset), padded with `one`."""
    width = max(1, *(len(product.factors) for product in products))
    padding = (Factor(one),) * width
    return np.array([(*product.factors, *padding)[:width] for product in products], np.int32)


def _steps(system: System, quantities: QuantityIndex) -> Iterable[list[Change]]:
    """What each jump does to the variables and to their sums."""
    sums = collections.defaultdict(list)
    for number, total in quantities.sums.items():
        for name, weight in total.weights:
            sums[name].append((number, weight))
    for jump in system.jumps:
        steps = {quantities.variables[name]: n for name, n in jump.change}
        for name, n in jump.change:
            for number, weight in sums.get(name, ()):
                steps[number] = steps.get(number, 0) + n * weight
        yield [(number, n) for number, n in steps.items() if n]


def _changes(system: System, quantities: QuantityIndex, tree: Tree) -> ChangeTable:
    of_jumps = list(_steps(system, quantities))
    width = min(max([1, *map(len, of_jumps)]), MAX_CHANGES_PER_ROW)
    reactions = [k if k < len(of_jumps) else NO_RATE for k in tree.rates.tolist()]
    rows = [[] if k == NO_RATE else of_jumps[k] for k in reactions]
    continued = {}
    for i, row in enumerate(rows):  # The list grows as this runs.
        if len(row) > width:
            continued[i] = len(rows)
            rows.append(row[width:])
            reactions.append(reactions[i])
    following = np.full(len(rows) + 1, len(rows), np.int32)
    following[list(continued)] = list(continued.values())
    padding = [(quantities.one, 0)] * width
    table = np.array([(row + padding)[:width] for row in [*rows, []]])
    targets, steps = table[..., 0].astype(np.int32), table[..., 1].astype(float)
    return ChangeTable(targets, steps, following, np.array([*reactions, NO_RATE]))


def _rate_laws(quantities: QuantityIndex) -> RateLawTable:
    size = len(quantities)
    shapes, starts = np.full(size, -1, np.int32), np.arange(size, dtype=np.uint32)
    arguments = list(range(size))
    pairs = []
    for number, rate_law in quantities.rate_laws.items():
        shapes[number], starts[number] = rate_law.shape, len(arguments)
        arguments += rate_law.arguments
        pairs += [(number, a) for a in rate_law.arguments if a not in quantities.constants]
    rate_laws, inputs = np.array(pairs, int).reshape(-1, 2).T
    others = np.flatnonzero(shapes < 0)
    return RateLawTable(
        shapes=shapes,
        starts=starts,
        arguments=np.array(arguments, np.uint32),
        inputs=RaggedLists.of(np.append(rate_laws, others), np.append(inputs, others), size),
        readers=RaggedLists.of(inputs, rate_laws, size),
    )


class RSSATables:
    def __init__(self, plan: Plan) -> None:
        system = plan.system
        self.quantities = quantities = QuantityIndex(system)
        self.watched = [t for t in system.triggers if t.condition.symbols & quantities.changing]
        products = [
            *(quantities.factored(j.rate, MAX_FACTORS, not j.checked) for j in system.jumps),
            *(quantities.factored(trigger_sentinel(trigger), 1) for trigger in self.watched),
        ] or [Product(ZERO, ())]
        padded = _padded(products, quantities.one)
        self.tree = tree = Tree(padded[..., 0], padded[..., 1], quantities.one)
        assert isinstance(plan.recorder, Tallies)
        self.integrals = Integrals(plan.recorder, quantities, tree)

        # By leaf.
        self.constants = [ZERO if k == NO_RATE else products[k].constant for k in tree.rates]
        self.factors = tree.by_leaf(padded[..., 0], quantities.one)
        self.offsets = tree.by_leaf(padded[..., 1], 0)
        self.leaf_factors = tree.by_leaf(tree.leaf_factors, quantities.one)
        self.changes = _changes(system, quantities, tree)

        # By quantity: what must be updated with its interval.
        size = len(quantities)
        self.is_exact = np.zeros(size, bool)
        self.is_exact[[q for q, total in quantities.sums.items() if total.is_exact]] = True
        self.rate_laws = _rate_laws(quantities)
        own, read = np.arange(size), self.rate_laws.readers.pairs()
        with_rate_laws = RaggedLists.of(np.append(own, read[0]), np.append(own, read[1]), size)
        self.leaves, self.nodes = map(with_rate_laws.then, tree.dependants(size, quantities.one))

        self.sizes = MemorySections(
            value=size,
            low=size,
            high=size,
            constant=len(tree.rates),
            bound=tree.total + 1,
            before=tree.total,
            **self.integrals.sizes(len(self.changes.targets)),
        )
        self.at = self.sizes.starts()

    def expressions(self) -> Iterable[Expr]:
        """The expressions that are evaluated when a path starts, and after its events."""
        yield from dict.fromkeys(self.constants)
        yield from self.quantities.constants.values()
        yield from self.integrals.expressions()
