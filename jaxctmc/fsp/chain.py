"""A Markov chain whose states are rows of whole numbers, and what its jumps and events lead to."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Model
from jaxctmc.fsp.draws import BLOCK, LEAST_SEARCH_PROBABILITY, Choices, Resolution
from jaxctmc.fsp.events import FAILED, IN_TAIL, Events, Rows
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.states import BEYOND, INVALID, UNBOUNDED
from jaxctmc.symbolic.draws import typical
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, tabulate
from jaxctmc.symbolic.expression import Expr, fold, rebuild
from jaxctmc.system import is_model_variable

SAME_VALUE_BITS = 46  # Values of a variable that agree to so many are one: k * 1.1 / 1.1 is k.


class Levels:
    """The values that a variable other than a count has taken. A state holds the index of one."""

    def __init__(self) -> None:
        self.values = np.zeros(0)
        self._indices: dict[bytes, int] = {}

    def indices(self, values: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(values, return_inverse=True)
        fractions, exponents = np.frexp(distinct)
        keys = np.ldexp(np.round(fractions * 2**SAME_VALUE_BITS), exponents - SAME_VALUE_BITS) + 0.0
        found = np.array(
            [self._indices.setdefault(k.tobytes(), len(self._indices)) for k in keys], int
        )
        new, examples = np.unique(found, return_index=True)
        self.values = np.append(self.values, distinct[examples[new >= len(self.values)]])
        return found[inverse]


class Outcomes(NamedTuple):
    """What some states turn into, at once. One origin may have many outcomes."""

    origins: np.ndarray
    states: np.ndarray  # Some may be `INVALID`, or `BEYOND`.
    shares: Numbers = 1.0  # With the probabilities of the choices that are drawn, it gives its own.
    drawn: Sequence[tuple[Choices, np.ndarray]] = ()  # Each with the choice of each outcome, or -1.

    @staticmethod
    def joined(parts: Sequence[Outcomes]) -> Outcomes:
        sizes = [len(part.origins) for part in parts]
        ends = np.cumsum(sizes)
        drawn: dict[Choices, np.ndarray] = {}
        for part, end, size in zip(parts, ends, sizes, strict=True):
            for draw, choice in part.drawn:
                drawn.setdefault(draw, np.full(ends[-1], -1))[end - size : end] = choice
        shares = [np.broadcast_to(part.shares, len(part.origins)) for part in parts]
        origins, states = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        return Outcomes(origins, states, np.concatenate(shares), list(drawn.items()))

    def taken(self, index: np.ndarray) -> Outcomes:
        shares = self.shares[index] if np.ndim(self.shares) else self.shares
        drawn = [(draw, choice[index]) for draw, choice in self.drawn]
        return Outcomes(self.origins[index], self.states[index], shares, drawn)

    @property
    def has_quadrature(self) -> bool:
        return any(draw.is_even is not None for draw, _ in self.drawn)

    def probabilities(self, jets: Jets, constants: Values, is_coarse: bool = False) -> Numbers:
        """(entry, outcome)"""
        found, one = (
            jets.constant(np.ones(len(self.origins)) * self.shares),
            jets.constant(np.ones(1)),
        )
        for draw, choice in self.drawn:
            listed = jets.xp.concatenate([draw.probabilities(jets, constants, is_coarse), one], 1)
            found = jets.product(found, listed[:, choice])
        return found

    def log_probabilities(self, constants: Values) -> np.ndarray:
        logs = (
            np.append(draw.log_probabilities(constants), 0)[choice] for draw, choice in self.drawn
        )
        return sum(logs, np.log(np.ones(len(self.origins)) * self.shares))

    def search_probabilities(self, constants: Values) -> np.ndarray:
        """With the values near the mean of each draw made common, however rare they are."""
        found = np.ones(len(self.origins)) * self.shares
        for draw, choice in self.drawn:
            listed = draw.probabilities(VALUES, constants)[0]
            listed[: len(draw.case)] += (
                LEAST_SEARCH_PROBABILITY
                * draw.is_near_mean
                * (listed[: len(draw.case)] < LEAST_SEARCH_PROBABILITY**2)
            )
            found *= np.append(listed, 1)[choice]
        return found / np.bincount(self.origins, found)[self.origins]


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """Reactions and events on some variables, at given values of all other symbols.

    The columns of a state are the `species`: counts, then variables that have `levels`, and last
    perhaps `BLOCK`. That makes one chain of several, whose constants may be arrays by block.
    """

    species: tuple[str, ...]
    names: tuple[str, ...]
    changes: np.ndarray  # (reaction, column)
    rates: tuple[Expr, ...]
    constants: Values
    moves: Sequence[tuple[tuple[str, Expr], ...]] = ()  # If any is a burst, as in `Jump.moves`.
    events: Events | None = None  # If any reads what a jump changes.
    levels: Mapping[str, Levels] = dataclasses.field(default_factory=dict)
    resolution: Resolution = dataclasses.field(default_factory=Resolution)

    @staticmethod
    def of(
        model: Model, species: Sequence[str], reactions: Sequence[int], constants: Values
    ) -> Chain:
        """Of some reactions alone, on some species."""
        names = tuple(model.channels[k].name for k in reactions)
        changes = changes_of([model.changes[k] for k in reactions], species)
        return Chain(tuple(species), names, changes, tuple(map(model.rate, reactions)), constants)

    @staticmethod
    def on(model: Model, species: Sequence[str], constants: Values) -> Chain:
        """The chain of all the reactions that change these species."""
        changing = [k for k, change in enumerate(model.changes) if dict(change).keys() & species]
        return Chain.of(model, species, changing, constants)

    @property
    def is_plain(self) -> bool:
        """True if each reaction only adds its change."""
        return not self.moves and self.events is None

    def with_constants(self, values: Values) -> Chain:
        return dataclasses.replace(self, constants={**self.constants, **values})

    def describe(self, state: np.ndarray) -> str:
        shown = (item for item in self.variables(state).items() if is_model_variable(item[0]))
        return ", ".join(f"{name.removesuffix('(t)')} = {value:.15g}" for name, value in shown)

    def variables(self, states: np.ndarray) -> dict[str, np.ndarray]:
        columns = {name: states[..., i] for i, name in enumerate(self.species)}
        return columns | {name: own.values[columns[name]] for name, own in self.levels.items()}

    def values(self, states: np.ndarray, constants: Values | None = None) -> Values:
        """Of all symbols, in some states (..., column). `constants` replace its own."""
        own = {**self.constants, **(constants or {})}
        own = at_points(own, states[..., -1]) if self.species[-1] == BLOCK else own
        return own | self.variables(states)

    def at(self, expressions: Sequence[Expr], states: np.ndarray) -> np.ndarray:
        """Evaluate expressions at states (..., column), as (..., expression)."""
        return tabulate(expressions, self.values(states), states.shape[:-1])

    def derivatives(self, expressions: Sequence[Expr], key: str, states: np.ndarray) -> np.ndarray:
        return self.at([Jets.by(key).derivative(e, (0,)) for e in expressions], states)

    def overdraws(self, states: np.ndarray) -> np.ndarray:
        """(reaction, state): whether a firing would make a count negative."""
        found = np.zeros((len(self.changes), len(states)), bool)
        for k, column in np.argwhere(self.changes < 0):
            found[k] |= states[:, column] < -self.changes[k, column]
        return found

    def states_of(self, values: Values, count: int) -> np.ndarray:
        """The rows that stand for so many values of its variables."""
        columns = np.column_stack([np.broadcast_to(values[name], count) for name in self.species])
        columns, is_valid = (
            columns.astype(float),
            np.broadcast_to(values.get(FAILED, 0), count) == 0,
        )
        for i, name in enumerate(self.species):
            if name in self.levels:
                columns[:, i] = self.levels[name].indices(columns[:, i])
        is_valid = is_valid & ((columns >= 0) & (columns < UNBOUNDED)).all(1)
        states = np.where(is_valid[:, None], columns, INVALID).astype(np.int64)
        states[np.broadcast_to(values.get(IN_TAIL, 0), count) > 0] = BEYOND
        return states

    def rows(self, origins: np.ndarray, states: np.ndarray) -> Rows:
        return Rows(origins, self.variables(states), self.constants, self.resolution)

    def outcomes(self, ended: Iterable[Rows]) -> Outcomes:
        parts = [
            Outcomes(
                r.origins, self.states_of(r.variables, len(r)), r.shares, list(r.drawn.items())
            )
            for r in ended
        ]
        return Outcomes.joined(parts)

    def fired(self, states: np.ndarray) -> Outcomes:
        """The outcomes of each reaction in each state. An origin is reaction * states + state."""
        parts = [Outcomes(np.zeros(0, int), states[:0])]
        for k, overdraws in enumerate(self.overdraws(states)):
            origins, after = k * len(states) + np.arange(len(states)), states + self.changes[k]
            parts.append(Outcomes(origins[overdraws], np.full_like(after[overdraws], INVALID)))
            if overdraws.all():
                continue
            rows = self.rows(origins[~overdraws], after[~overdraws])
            if self.moves and self.moves[k]:
                # A burst's size reads the state before the jump.
                before = self.rows(rows.origins, states[~overdraws])
                names, formulas = zip(*self.moves[k], strict=True)
                rows = before.assigned(names, formulas)
                steps = zip(self.species, self.changes[k], strict=True)
                rows = rows.with_values({name: rows.variables[name] + n for name, n in steps if n})
            parts.append(self.outcomes(self.events.settled(rows) if self.events else [rows]))
        return Outcomes.joined(parts)

    def drift(self, state: np.ndarray) -> Chain:
        """Its reactions with bursts of the mean size, and with all but the counts as in one state.

        That is for the rate equations, whose counts are not whole.
        """
        changes = self.changes.astype(float)
        for k, moves in enumerate(self.moves):
            for name, formula in moves:
                (mean,) = fold([typical(formula)], _unrounded)
                size = self.at([mean], state)[0] - state[self.species.index(name)]
                changes[k, self.species.index(name)] += np.nan_to_num(size, posinf=0)
        held = {*self.levels, BLOCK}
        species = tuple(f"{name} (held)" if name in held else name for name in self.species)
        return Chain(species, self.names, changes, self.rates, self.values(state))


def _unrounded(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op == "whole" else rebuild(node, args)


def changes_of(changes: Sequence[Iterable[tuple[str, int]]], species: Sequence[str]) -> np.ndarray:
    steps = [[dict(change).get(name, 0) for name in species] for change in changes]
    return np.array(steps, np.int64).reshape(len(steps), len(species))
