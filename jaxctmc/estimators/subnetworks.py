"""Split the fast reactions into independent subnetworks, and write the slow process over their averages."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.system import Jump, System
from ..network.calculus import factors, product
from ..network.errors import ModelError
from ..network.expression import ONE, Expr, add, mul, sym, symbols_of
from ..network.model import Model, initial
from ..network.signs import vanishes_below
from ..network.structure import change_matrix, echelon
from .state_space import Chain


@dataclasses.dataclass(frozen=True)
class Column:
    """A quantity tabulated for each class of one subnetwork.

    `mean` is the average of `expression`. With a `reaction`, only over the states from which that
    reaction leads to its `exit`-th destination, and `next` is that destination. `ready` marks
    the classes that are solved, and `relaxation` is their slowest rate. `memory` is the integral
    of the autocovariance of `expression`, over its squared mean.
    """

    part: int
    kind: str
    expression: Expr = ONE
    reaction: int | None = None
    exit: int = 0
    parameters: tuple[str, ...] = ()
    by: str | None = None  # The parameter by which it is differentiated.

    def partial(self, argument: int) -> "Column":
        return dataclasses.replace(self, by=self.parameters[argument - 1])


class Part(NamedTuple):
    """A fast subnetwork. Its species are its `own`, then the slow ones on which its averages depend."""

    species: tuple[str, ...]
    own: int
    reactions: tuple[int, ...]
    changes: np.ndarray  # Of every reaction of the model, on these species.
    lattice: np.ndarray  # An echelon basis of its own reactions' changes.

    def coset(self, state: np.ndarray) -> tuple[int, ...]:
        """The same for all states that whole numbers of its reactions connect."""
        for row in self.lattice:
            pivot = np.flatnonzero(row)[0]
            state = state - state[pivot] // row[pivot] * row
        return tuple(state.tolist())


def class_variable(part: int) -> str:
    return f"(class {part})"


def _terms(expression: Expr) -> list[Expr]:
    """A sum's terms, with a factor in common multiplied in."""
    found = factors(expression)
    sums = [i for i, (f, divides) in enumerate(found) if f.op == "add" and not divides]
    if len(sums) != 1 or any(f.op != "num" for i, (f, _) in enumerate(found) if i != sums[0]):
        return [expression]
    common = product(found[: sums[0]] + found[sums[0] + 1 :])
    return [term for a in found[sums[0]][0].args for term in _terms(common * a)]


class Split:
    def __init__(self, model: Model, fast: Sequence[int], observables: Iterable[Expr]) -> None:
        self.model, self.fast = model, tuple(fast)
        self.slow = [k for k in range(len(model.channels)) if k not in self.fast]
        quick = frozenset(s for k in fast for s, _ in model.changes[k])
        if not quick or not self.slow:
            lack = (
                "no slow reaction is left, so nothing remains to simulate; use jc.stationary"
                if quick
                else "no fast reaction changes a count"
            )
            raise ModelError(f"The split cannot work: {lack}.")
        counts = frozenset(model.species)
        # Species that share a fast reaction, or one factor of a formula, must be averaged together.
        ties = [
            (model.channels[k].propensity.symbols & counts) | {s for s, _ in model.changes[k]}
            for k in fast
            if model.changes[k]
        ]
        formulas = [model.channels[k].propensity for k in self.slow] + [term for f in observables for term in _terms(f)]
        ties += [f.symbols & counts for e in formulas for f, _ in factors(e) if f.symbols & quick]
        groups: list[frozenset[str]] = []
        for tie in ties:
            joined = [group for group in groups if group & tie & quick]
            groups = [group for group in groups if group not in joined] + [frozenset(tie).union(*joined)]
        matrix, self.parts = change_matrix(model), []
        for group in sorted(groups, key=lambda g: min(model.species.index(s) for s in g & quick)):
            species = sorted(group, key=lambda s: (s not in quick, model.species.index(s)))
            changes = matrix[:, [model.species.index(s) for s in species]]
            reactions = tuple(k for k in fast if changes[k].any())
            rows, rank = echelon(changes[list(reactions)], len(species))
            self.parts.append(
                Part(tuple(species), len(group & quick), reactions, changes, rows[:rank].astype(np.int64))
            )
        self.part_of = {s: p for p, part in enumerate(self.parts) for s in part.species[: part.own]}
        self.constants = [
            sorted(symbols_of(model.channels[k].propensity for k in part.reactions) - counts) for part in self.parts
        ]

    def chain(self, part: Part, constants: Mapping[str, float]) -> Chain:
        return Chain.of(self.model, part.species, part.reactions, constants)

    def lookup(self, column: Column) -> Expr:
        varies = (
            {*self.constants[column.part], *column.expression.symbols} - set(self.model.species)
            if column.kind == "mean"
            else ()
        )
        column = dataclasses.replace(column, parameters=tuple(sorted(varies)))
        return Expr("lookup", (sym(class_variable(column.part)), *map(sym, column.parameters)), column)

    def separate(self, expression: Expr) -> tuple[Expr, dict[int, Expr]]:
        """A product's slow factor, and its factor in each subnetwork."""
        shares: dict[int | None, list] = {None: []}
        for factor in factors(expression):
            read = factor[0].symbols.intersection(self.model.species)
            owner = next((p for p, part in enumerate(self.parts) if read and read.issubset(part.species)), None)
            shares.setdefault(owner, []).append(factor)
        return product(shares.pop(None)), {p: product(found) for p, found in shares.items() if p is not None}

    def average(self, expression: Expr) -> Expr:
        separated = map(self.separate, _terms(expression))
        return add(
            *(mul(slow, *(self.lookup(Column(p, "mean", f)) for p, f in fast.items())) for slow, fast in separated)
        )

    @functools.cached_property
    def weights(self) -> list[dict[int, Expr]]:
        """For each subnetwork, the slow reactions that change its class, with their factors in it."""
        fast = {k: self.separate(self.model.channels[k].propensity)[1] for k in self.slow}
        return [
            {k: fast[k].get(p, ONE) for k in self.slow if part.changes[k].any()} for p, part in enumerate(self.parts)
        ]

    def system(self, exits: dict[tuple[int, int], int]) -> System:
        """The averaged process (4) to (7). A slow reaction has one jump for each class that it can lead to."""
        model, jumps = self.model, []
        guarded: dict[str, None] = {}
        for k in self.slow:
            slow, fast = self.separate(model.channels[k].propensity)
            moved = [p for p in range(len(self.parts)) if k in self.weights[p]]
            change = tuple((s, n) for s, n in model.changes[k] if s not in self.part_of)
            guarded |= {s: None for s, n in change if n < 0 and not vanishes_below(slow, s, -n)}
            for route in itertools.product(*(range(exits.get((p, k), 1)) for p in moved)):
                columns = [Column(p, "mean", self.weights[p][k], k, way) for p, way in zip(moved, route, strict=True)]
                means = [*columns, *(Column(p, "mean", f) for p, f in fast.items() if p not in moved)]
                moves = tuple(
                    (class_variable(c.part), self.lookup(dataclasses.replace(c, kind="next"))) for c in columns
                )
                jumps.append(Jump(model.channels[k].name, mul(slow, *map(self.lookup, means)), change, True, moves))
        variables = (*(s for s in model.species if s not in self.part_of), *map(class_variable, range(len(self.parts))))
        ready = mul(*(self.lookup(Column(p, "ready")) for p in range(len(self.parts))))
        return System(
            variables, tuple(sym(initial(name)) for name in variables), tuple(jumps), tuple(guarded), ready=ready
        )
