"""A plan as the tables that the rejection kernel reads."""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.network.reaction import Trigger
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.ssa.rssa.integrals import Integrals, Sections
from jaxctmc.ssa.rssa.quantities import Factor, Product, Quantities
from jaxctmc.ssa.rssa.tree import NO_RATE, Lists, Tree
from jaxctmc.symbolic.expression import ZERO, Expr, apply, sym
from jaxctmc.system import System, armed

MOST_FACTORS = 3  # Of a rate, as in f(groups) A B. Any more join its law.
MOST_CHANGES = 4  # In a row. Every trial pays for all of them, so the rest go on in another row.
Change = tuple[int, int]  # A quantity and its step.


class Changes(NamedTuple):
    """Row i is what leaf i does. After those come rows that go on from them, and an empty one."""

    targets: np.ndarray  # (row, place)
    steps: np.ndarray
    following: np.ndarray
    reactions: np.ndarray

    @property
    def empty(self) -> int:
        return len(self.targets) - 1


class Laws(NamedTuple):
    """By quantity."""

    shapes: np.ndarray  # -1 for what is no law.
    starts: np.ndarray  # Of its arguments, in the next array. Anything else is its own argument.
    arguments: np.ndarray
    inputs: Lists  # The arguments that have brackets.
    readers: Lists  # The laws of which it is such an argument.


def alarm(trigger: Trigger) -> Expr:
    """A rate that is negative once the trigger has turned, so that the kernel stops at once."""
    return -apply("neq", apply("neq", trigger.condition, 0), sym(armed(trigger)))


def _padded(products: Sequence[Product], one: int) -> np.ndarray:
    """(product, factor, quantity or offset)"""
    width = max(1, *(len(product.factors) for product in products))
    padding = (Factor(one),) * width
    return np.array([(*product.factors, *padding)[:width] for product in products], np.int32)


def _steps(system: System, quantities: Quantities) -> Iterable[list[Change]]:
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


def _changes(system: System, quantities: Quantities, tree: Tree) -> Changes:
    of_jumps = list(_steps(system, quantities))
    width = min(max([1, *map(len, of_jumps)]), MOST_CHANGES)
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
    return Changes(targets, steps, following, np.array([*reactions, NO_RATE]))


def _laws(quantities: Quantities) -> Laws:
    size = len(quantities)
    shapes, starts = np.full(size, -1, np.int32), np.arange(size, dtype=np.uint32)
    arguments = list(range(size))
    pairs = []
    for number, law in quantities.laws.items():
        shapes[number], starts[number] = law.shape, len(arguments)
        arguments += law.arguments
        pairs += [(number, a) for a in law.arguments if a not in quantities.constants]
    laws, inputs = np.array(pairs, int).reshape(-1, 2).T
    others = np.flatnonzero(shapes < 0)
    return Laws(
        shapes=shapes,
        starts=starts,
        arguments=np.array(arguments, np.uint32),
        inputs=Lists.of(np.append(laws, others), np.append(inputs, others), size),
        readers=Lists.of(inputs, laws, size),
    )


class Tables:
    def __init__(self, plan: Plan) -> None:
        system = plan.system
        self.quantities = quantities = Quantities(system)
        self.watched = [t for t in system.triggers if t.condition.symbols & quantities.changing]
        products = [
            *(quantities.factored(j.rate, MOST_FACTORS, not j.checked) for j in system.jumps),
            *(quantities.factored(alarm(trigger), 1) for trigger in self.watched),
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

        # By quantity: what must be renewed with its bracket.
        size = len(quantities)
        self.is_exact = np.zeros(size, bool)
        self.is_exact[[q for q, total in quantities.sums.items() if total.is_exact]] = True
        self.laws = _laws(quantities)
        own, read = np.arange(size), self.laws.readers.pairs()
        with_laws = Lists.of(np.append(own, read[0]), np.append(own, read[1]), size)
        self.leaves, self.nodes = map(with_laws.then, tree.renewals(size, quantities.one))

        self.sizes = Sections(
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
        """Those that are computed when a path starts, and after its events."""
        yield from dict.fromkeys(self.constants)
        yield from self.quantities.constants.values()
        yield from self.integrals.expressions()
