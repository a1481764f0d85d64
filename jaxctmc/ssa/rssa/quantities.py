"""Factor propensities and integrands into products of numbered quantities.

A *quantity* is a variable, a sum of counts, a constant, or a *rate law*, which here means any other
function of those. A constant is whatever no jump changes, so it may change when an event runs.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

from jaxctmc.symbolic.calculus import factors, long_sum, product
from jaxctmc.symbolic.evaluate import inverts_a_power
from jaxctmc.symbolic.expression import ONE, Expr, add, sym
from jaxctmc.symbolic.intervals import Interval, upper_bound
from jaxctmc.system import System

Weights = tuple[tuple[str, int], ...]


class Factor(NamedTuple):
    """A quantity less an offset, as the second factor of A (A - 1)."""

    quantity: int
    offset: int = 0


class Product(NamedTuple):
    constant: Expr
    factors: tuple[Factor, ...]  # A rate law, if there is one, comes first.


class RateLawShape(NamedTuple):
    """The code that rate laws of one form share. Its formulas read `argument(i)`, or the ends of
    its interval.
    """

    formula: Expr
    bound: Expr | None  # If None, the value is recomputed whenever an argument changes.
    arguments: int


class RateLaw(NamedTuple):
    shape: int
    arguments: tuple[int, ...]


def argument(place: int, end: str = "value") -> Expr:
    return sym(f"({end} {place})")


class _Sum(NamedTuple):
    weights: Weights
    is_exact: bool  # Whether its interval has no width, so that every change is noticed.


@dataclasses.dataclass
class _Template:
    """Rewrites a rate law with a numbered argument for each count, long sum and constant."""

    changing: frozenset[str]
    arguments: dict[Expr | Weights, int] = dataclasses.field(default_factory=dict)
    done: dict[Expr, Expr] = dataclasses.field(default_factory=dict)

    def of(self, node: Expr) -> Expr:
        if node not in self.done:
            self.done[node] = self._made_of(node)
        return self.done[node]

    def _argument(self, meaning: Expr | Weights) -> Expr:
        return argument(self.arguments.setdefault(meaning, len(self.arguments)))

    def _made_of(self, node: Expr) -> Expr:
        if self.changing.isdisjoint(node.symbols):
            return self._argument(node)
        if node.op == "sym":
            return self._argument(((node.value, 1),))
        if found := long_sum(node, self.changing):
            constants = [e for e in found.others if self.changing.isdisjoint(e.symbols)]
            others = [e for e in found.others if e not in constants]
            others += [add(*constants)] if constants else []
            return add(self._argument(found.weights), *map(self.of, others))
        # How a power or a logarithm is computed depends on the form of its constants.
        if inverts_a_power(node):
            return Expr(node.op, (self._keeping_form(node, 0), self._keeping_form(node, 1)))
        if node.op == "pow" and node.args[1].op == "num":
            return Expr(node.op, (self.of(node.args[0]), node.args[1]))
        return Expr(node.op, tuple(map(self.of, node.args)), node.value)

    def _keeping_form(self, node: Expr, place: int) -> Expr:
        part = node.args[place]
        if node.op == "div":
            return Expr("ln", (self.of(part.args[0]),))
        return Expr("div", (ONE, self.of(part.args[1]))) if place else self.of(part)


class QuantityIndex:
    """Numbers the quantities. The variables come first, in the system's order, and the rest as they
    are met.
    """

    def __init__(self, system: System) -> None:
        self.changing = frozenset(name for jump in system.jumps for name, _ in jump.change)
        self.variables = {name: i for i, name in enumerate(system.variables)}
        self.sums: dict[int, _Sum] = {}
        self.constants: dict[int, Expr] = {}
        self.rate_laws: dict[int, RateLaw] = {}
        self.shapes: dict[RateLawShape, int] = {}
        self._numbers: dict[Hashable, int] = {}
        self._known_rate_laws: dict[tuple[Expr, bool], int] = {}
        self.one = self._constant(ONE)

    def __len__(self) -> int:
        return len(self.variables) + len(self._numbers)

    def factored(self, formula: Expr, most: int, may_bound: bool = False) -> Product:
        """The formula as a constant times at most `most` factors. `may_bound` says that no part of
        it can be negative.
        """
        constants, rest = [], []
        counts: list[tuple[Expr, Factor]] = []
        for part, divides in factors(formula):
            if self.changing.isdisjoint(part.symbols):
                constants.append((part, divides))
            elif not divides and (factor := self._counted(part, counts)):
                counts.append((part, factor))
            else:
                rest.append((part, divides))
        constant = constants[0][0] if len(constants) == 1 and not constants[0][1] else None
        if rest or len(counts) > most:
            # A rate law's bound is tighter if it includes the factors whose counts it reads.
            read = frozenset().union(*(part.symbols for part, _ in rest))
            outside = [pair for pair in counts if read.isdisjoint(pair[0].symbols)][: most - 1]
            inside = [(pair[0], False) for pair in counts if all(pair is not o for o in outside)]
            rate_law = product(inside + rest)
            counts = [(rate_law, Factor(self._rate_law(rate_law, may_bound))), *outside]
        return Product(constant or product(constants), tuple(factor for _, factor in counts))

    def _counted(self, part: Expr, before: list[tuple[Expr, Factor]]) -> Factor | None:
        """The factor for a count, a long sum of counts, or the A - n that follows A - (n - 1); else
        None.
        """
        if part.op == "sym":
            return Factor(self.variables[part.value])
        if part.op == "add" and [a.op for a in part.args] == ["sym", "num"]:
            quantity, offset = self.variables[part.args[0].value], -part.args[1].value
            follows = any(factor == (quantity, offset - 1) for _, factor in before)
            return Factor(quantity, int(offset)) if follows else None
        found = long_sum(part, self.changing)
        return Factor(self._sum(found.weights, False)) if found and not found.others else None

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self))

    def _constant(self, value: Expr) -> int:
        number = self._number(value)
        self.constants[number] = value
        return number

    def _sum(self, weights: Weights, is_exact: bool) -> int:
        if len(weights) == 1 and not is_exact:
            return self.variables[weights[0][0]]
        number = self._number(_Sum(weights, is_exact))
        self.sums[number] = _Sum(weights, is_exact)
        return number

    def _rate_law(self, formula: Expr, may_bound: bool) -> int:
        if (formula, may_bound) not in self._known_rate_laws:
            rate_law = self._new_rate_law(formula, may_bound)
            number = self._known_rate_laws[formula, may_bound] = self._number(rate_law)
            self.rate_laws[number] = rate_law
        return self._known_rate_laws[formula, may_bound]

    def _new_rate_law(self, formula: Expr, may_bound: bool) -> RateLaw:
        template = _Template(self.changing)
        shared = template.of(formula)
        intervals = {
            argument(place).value: Interval(argument(place, "low"), argument(place, "high"))
            for meaning, place in template.arguments.items()
            if not isinstance(meaning, Expr)
        }
        bound = upper_bound(shared, intervals) if may_bound else None
        shape = RateLawShape(shared, bound, len(template.arguments))
        arguments = tuple(
            self._constant(meaning) if isinstance(meaning, Expr) else self._sum(meaning, not bound)
            for meaning in template.arguments
        )
        return RateLaw(self.shapes.setdefault(shape, len(self.shapes)), arguments)
