"""Split the fast reactions into independent subnetworks, and write the slow process over them."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxctmc.definition.model import Model, initial
from jaxctmc.errors import ModelError
from jaxctmc.fsp.chain import Chain
from jaxctmc.network.stoichiometry import change_matrix, echelon
from jaxctmc.symbolic.calculus import factors, product, split_constant
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import ONE, Expr, add, mul, sym, symbols_of
from jaxctmc.symbolic.signs import vanishes_below
from jaxctmc.system import Jump, System


@dataclasses.dataclass(frozen=True)
class Column:
    """A quantity tabulated for each class of one subnetwork. By its `kind`:

    mean: the average of `expression`. With a `reaction`, it counts only the states from which that
        reaction takes its `exit`.
    next: the class to which that exit leads.
    ready: 1 for the classes whose exits are known.
    relaxation: the class's slowest rate.
    memory: the integral of the autocovariance of `expression`, over its squared mean.
    """

    part: int
    kind: Literal["mean", "next", "ready", "relaxation", "memory"]
    expression: Expr = ONE
    reaction: int | None = None
    exit: int = 0
    parameters: tuple[str, ...] = ()  # Those on which it depends.
    by: str | None = None  # The parameter by which it is differentiated.

    def partial(self, argument: int) -> "Column":
        """The derivative by an argument of its `lookup` node, of which the first is the class."""
        return dataclasses.replace(self, by=self.parameters[argument - 1])


class FastSubnetwork(NamedTuple):
    """A fast subnetwork."""

    species: tuple[str, ...]  # Its own, then the slow ones on which its averages depend.
    own: int
    reactions: tuple[int, ...]
    changes: np.ndarray  # Of every reaction of the model, on these species.
    lattice: np.ndarray  # An echelon basis of its own reactions' changes.

    def start(self, constants: Values) -> np.ndarray:
        return np.array([constants[initial(name)] for name in self.species], np.int64)

    def coset(self, state: np.ndarray) -> tuple[int, ...]:
        """The same for all states that whole numbers of its reactions connect."""
        for row in self.lattice:
            pivot = np.flatnonzero(row)[0]
            state = state - state[pivot] // row[pivot] * row
        return tuple(state.tolist())


class Separated(NamedTuple):
    """A product, by where its factors belong."""

    slow: Expr
    fast: dict[int, Expr]  # By subnetwork.


def class_variable(part: int) -> str:
    return f"(class {part})"


def is_class_variable(name: str) -> bool:
    """Also of a copy in a coupling."""
    return name.startswith("(class ")


def _terms(expression: Expr) -> list[Expr]:
    """A sum's terms, with a number that multiplies it multiplied in."""
    found = factors(expression)
    sums = [i for i, (factor, divides) in enumerate(found) if factor.op == "add" and not divides]
    if len(sums) != 1:
        return [expression]
    summed, _ = found.pop(sums[0])
    if any(factor.op != "num" for factor, _ in found):
        return [expression]
    return [term for addend in summed.args for term in _terms(product(found) * addend)]


def _joined(ties: Iterable[frozenset[str]], quick: frozenset[str]) -> list[frozenset[str]]:
    """The unions of the sets that share a fast species."""
    groups: list[frozenset[str]] = []
    for tie in ties:
        touching = [group for group in groups if group & tie & quick]
        groups = [group for group in groups if group not in touching] + [tie.union(*touching)]
    return groups


def _part(
    model: Model, fast: Sequence[int], group: frozenset[str], quick: frozenset[str]
) -> FastSubnetwork:
    species = sorted(group, key=lambda name: (name not in quick, model.species.index(name)))
    changes = change_matrix(model)[:, [model.species.index(name) for name in species]]
    reactions = tuple(k for k in fast if changes[k].any())
    rows, rank = echelon(changes[list(reactions)], len(species))
    return FastSubnetwork(
        tuple(species), len(group & quick), reactions, changes, rows[:rank].astype(np.int64)
    )


class Split:
    def __init__(self, model: Model, fast: Sequence[int], observables: Iterable[Expr]) -> None:
        self.model = model
        self.fast = tuple(fast)
        self.slow = [k for k in range(len(model.channels)) if k not in self.fast]
        self._counts = frozenset(model.species)
        quick = frozenset(species for k in fast for species, _ in model.changes[k])
        if not quick:
            raise ModelError("The split cannot work: no fast reaction changes a count.")
        if not self.slow:
            raise ModelError(
                "The split cannot work: no slow reaction is left, so nothing remains to simulate; "
                "use jc.stationary."
            )
        groups = _joined(self._ties(observables, quick), quick)
        groups.sort(key=lambda group: min(map(model.species.index, group & quick)))
        self.parts = [_part(model, fast, group, quick) for group in groups]
        self.rate_symbols = symbols_of(channel.propensity for channel in model.channels)
        self.slow_symbols = symbols_of(model.channels[k].propensity for k in self.slow)
        # For each subnetwork, the constants that its rates read.
        self.constants = [
            sorted(symbols_of(model.channels[k].propensity for k in part.reactions) - self._counts)
            for part in self.parts
        ]
        self._quick = quick

    def _ties(self, observables: Iterable[Expr], quick: frozenset[str]) -> Iterator[frozenset[str]]:
        """Species that share a fast reaction, or a formula's factor, must be averaged together."""
        model = self.model
        for k in self.fast:
            if changed := {species for species, _ in model.changes[k]}:
                yield (model.channels[k].propensity.symbols & self._counts) | changed
        products = [model.channels[k].propensity for k in self.slow]
        products += [term for f in observables for term in _terms(f)]
        for factor, _ in itertools.chain.from_iterable(map(factors, products)):
            if factor.symbols & quick:
                yield factor.symbols & self._counts

    def chain(self, part: FastSubnetwork, constants: Values) -> Chain:
        return Chain.of(self.model, part.species, part.reactions, constants)

    def lookup(self, column: Column) -> Expr:
        """The column's entry for the current class, as a node that can be differentiated."""
        if column.kind == "mean":
            read = {*self.constants[column.part], *column.expression.symbols} - self._counts
            column = dataclasses.replace(column, parameters=tuple(sorted(read)))
        arguments = sym(class_variable(column.part)), *map(sym, column.parameters)
        return Expr("lookup", arguments, column)

    def separate(self, expression: Expr) -> Separated:
        slow: list[tuple[Expr, bool]] = []
        fast: dict[int, list[tuple[Expr, bool]]] = collections.defaultdict(list)
        for factor, divides in factors(expression):
            read = factor.symbols & self._counts
            owners = [p for p, part in enumerate(self.parts) if read and read <= set(part.species)]
            (fast[owners[0]] if owners else slow).append((factor, divides))
        return Separated(product(slow), {p: product(found) for p, found in fast.items()})

    def average(self, expression: Expr) -> Expr:
        terms = []
        for term in map(self.separate, _terms(expression)):
            means = (self.lookup(Column(p, "mean", factor)) for p, factor in term.fast.items())
            terms.append(mul(term.slow, *means))
        return add(*terms)

    def is_off(self, k: int, constants: Values) -> bool:
        """Whether a reaction's rate constant is 0."""
        constant, _ = split_constant(self.model.channels[k].propensity, self._counts)
        return bool(evaluate([constant], constants)[0] == 0)

    def slow_rate(self, k: int) -> Expr:
        return self.average(self.model.channels[k].propensity)

    @functools.cached_property
    def weights(self) -> list[dict[int, Expr]]:
        """By subnetwork, the slow reactions that change its class, with their factors in it."""
        fast = {k: self.separate(self.model.channels[k].propensity).fast for k in self.slow}
        return [
            {k: fast[k].get(p, ONE) for k in self.slow if part.changes[k].any()}
            for p, part in enumerate(self.parts)
        ]

    def _jumps(self, k: int, exits: Mapping[tuple[int, int], int]) -> Iterator[Jump]:
        """A slow reaction has a jump for each combination of the classes that it can lead to."""
        channel = self.model.channels[k]
        rate = self.separate(channel.propensity)
        moved = [p for p in range(len(self.parts)) if k in self.weights[p]]
        unmoved = [Column(p, "mean", factor) for p, factor in rate.fast.items() if p not in moved]
        change = tuple((name, n) for name, n in self.model.changes[k] if name not in self._quick)
        for route in itertools.product(*(range(exits.get((p, k), 1)) for p in moved)):
            taken = [
                Column(p, "mean", self.weights[p][k], reaction=k, exit=way)
                for p, way in zip(moved, route, strict=True)
            ]
            moves = tuple(
                (class_variable(column.part), self.lookup(dataclasses.replace(column, kind="next")))
                for column in taken
            )
            averaged = mul(rate.slow, *map(self.lookup, taken + unmoved))
            yield Jump(channel.name, averaged, change, checked=True, moves=moves)

    def _guarded(self) -> tuple[str, ...]:
        """The slow counts that could go negative."""
        found = []
        for k in self.slow:
            factor = self.separate(self.model.channels[k].propensity).slow
            found += [
                name
                for name, n in self.model.changes[k]
                if n < 0 and name not in self._quick and not vanishes_below(factor, name, -n)
            ]
        return tuple(dict.fromkeys(found))

    def system(self, exits: Mapping[tuple[int, int], int]) -> System:
        """The averaged process (4) to (7), given the most exits by subnetwork and reaction."""
        parts = range(len(self.parts))
        slow_species = [name for name in self.model.species if name not in self._quick]
        variables = (*slow_species, *map(class_variable, parts))
        return System(
            variables=variables,
            starts=tuple(sym(initial(name)) for name in variables),
            jumps=tuple(jump for k in self.slow for jump in self._jumps(k, exits)),
            guarded=self._guarded(),
            ready=mul(*(self.lookup(Column(p, "ready")) for p in parts)),
        )
