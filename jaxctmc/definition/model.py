"""The internal form of a network, which the Python interface and the file readers produce.

A `Model` is the structure without the values. A `Definition` adds the values of parameters and
initial counts, and is all that a `Network` holds.
"""

from __future__ import annotations

import dataclasses
import functools
import graphlib
import operator
import re
from collections.abc import Container, Iterable, Mapping

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import real
from jaxctmc.definition.reaction import Channel, Formula, Side, Trigger, consumed_and_made
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.symbolic.draws import check_arguments, is_random, typical_count
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate, is_whole
from jaxctmc.symbolic.expression import TIME_NAME, Expr, apply, num, substitute, sym
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.symbolic.formula import parse
from jaxctmc.symbolic.functions import from_function
from jaxctmc.symbolic.signs import without_zero_over_zero
from jaxctmc.symbolic.timing import varies_smoothly

KEPT_MODELS = 32  # Models per cache of derived data. Deriving it takes longer than a small job.
_VARYING = "(t)"
# What may be a species' pattern in a formula, such as A(b!1).B(a!1) or @cell::A().
_PATTERN = re.compile(r"(?<![\w.])(?:@\w+::?)?\$?(?:\.?\w+\([^()]*\)(?:@\w+)?)+")

LIST_CHARACTERS = 200


def check_reaction_count(count: int) -> None:
    if count > limits.REACTIONS:
        raise ModelError(f"The model has {count:,} reactions; the limit is {limits.REACTIONS:,}.")


def initial(species: str) -> str:
    """The constant that holds a species' initial count."""
    return f"{species}(0)"


def varying(parameter: str) -> str:
    """The name of the variable that holds a parameter which events or a rate rule change."""
    return parameter + _VARYING


def unvaried(variable: str) -> str:
    """What the user calls a variable: the inverse of `varying`. A species keeps its name."""
    return variable.removesuffix(_VARYING)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A network's structure. Rules are expanded, so expressions read only variables, constants and
    time.
    """

    name: str
    species: tuple[str, ...]
    meanings: Mapping[str, Expr]  # The expression for each name that a formula may use.
    channels: tuple[Channel, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    constant: frozenset[str] = frozenset()  # Species that reactions leave alone.
    # The initial counts that formulas give. These and the starts below may hold draws.
    assigned: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    # The variables besides species, with their initial values.
    dynamic: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    derived: tuple[str, ...] = ()  # The names that rules define.
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    round_amounts: bool = False
    notes: tuple[str, ...] = ()
    # For a rule-based model: each species' pattern, and the names in `derived` that results report.
    patterns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    groups: tuple[str, ...] = ()
    # Rate rules: the rate of change of some of `dynamic`.
    flows: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    time_unit: float | None = None  # In seconds, if its file declares one.
    fast: tuple[str, ...] = ()  # The reactions that its file wants held at equilibrium.

    @functools.cached_property
    def counts(self) -> frozenset[str]:
        """The species, as a set."""
        return frozenset(self.species)

    @functools.cached_property
    def reactions(self) -> tuple[Channel, ...]:
        """The channels without the checks of constraints, which come last."""
        return tuple(channel for channel in self.channels if channel.constraint is None)

    @functools.cached_property
    def constraints(self) -> dict[str, Expr]:
        """What must hold all along a path, by the name of its channel."""
        return {c.name: c.constraint for c in self.channels if c.constraint is not None}

    @functools.cached_property
    def quantities(self) -> tuple[str, ...]:
        """The names that paths report besides counts: `derived`, and the parameters that events
        set.
        """
        named = (name for name in map(unvaried, self.dynamic) if name in self.meanings)
        assigned = (name for name in named if name.rpartition(".")[0] not in self.inputs)
        return tuple(dict.fromkeys([*self.derived, *assigned]))

    @functools.cached_property
    def _by_pattern(self) -> dict[str, str]:
        return {pattern: species for species, pattern in self.patterns.items()}

    def plain_name(self, name: str) -> str:
        """The name of the species with this BioNetGen pattern. Any other name stays as it is."""
        if not self.patterns or not isinstance(name, str) or name in self.meanings:
            return name
        return self._by_pattern.get(name.replace("$", "").replace(" ", ""), name)

    @functools.cached_property
    def changes(self) -> tuple[tuple[tuple[str, int], ...], ...]:
        """The state-change vector of each channel, as pairs of a species and its net change."""
        return tuple(channel.change(self.constant) for channel in self.channels)

    def rate(self, reaction: int) -> Expr:
        """A reaction's propensity, or 0 where the rate law would be 0 / 0 for want of reactants."""

        def may_vanish(divisor: Expr) -> bool:
            return not self.counts.isdisjoint(divisor.symbols)

        channel = self.channels[reaction]
        return without_zero_over_zero(channel.propensity, dict(channel.reactants), may_vanish)

    def steps(self, reaction: int) -> list[Side]:
        """A reaction's state change, split into what it consumes and what it makes if it has a
        delay or a burst.
        """
        channel, change = self.channels[reaction], self.changes[reaction]
        if channel.delay is None and channel.burst is None:
            return [change]
        return list(consumed_and_made(change))

    @functools.cached_property
    def changing(self) -> frozenset[str]:
        """The species that some reaction changes."""
        return frozenset(species for change in self.changes for species, _ in change)

    @functools.cached_property
    def unsteady(self) -> frozenset[str]:
        """The variables that reactions or rate rules change, and so can change without an event."""
        return self.changing.union(self.flows)

    @functools.cached_property
    def moved_otherwise(self) -> frozenset[str]:
        """The variables that rate rules or events change."""
        assigned = (name for trigger in self.triggers for name, _ in trigger.assignments)
        return frozenset([*self.flows, *assigned])

    @functools.cached_property
    def is_flowing(self) -> bool:
        """True if any variable, propensity or trigger changes continuously between jumps and
        events.
        """
        formulas = [c.propensity for c in self.channels] + [t.condition for t in self.triggers]
        return bool(self.flows) or any(varies_smoothly(e, self.unsteady) for e in formulas)

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names in `derived` that `Input` tables give."""
        return tuple(name for name in self.derived if varying(f"{name}.level") in self.dynamic)

    @functools.cached_property
    def rules(self) -> dict[str, Expr]:
        """The assignment rules: the names in `derived` that are formulas, and not variables of
        their own.
        """
        meanings = ((name, self.meanings[name]) for name in self.derived)
        return {name: e for name, e in meanings if e is not sym(varying(name))}

    def serves_input(self, trigger: Trigger) -> bool:
        """True if the event only moves an input on to the next row of its table."""
        targets = dict(trigger.assignments)
        return any(varying(f"{name}.level") in targets for name in self.inputs)

    @property
    def delays(self) -> list[Expr | None]:
        """The delay, or None, of each reaction and then of each event."""
        return [c.delay for c in self.channels] + [t.delay for t in self.triggers]

    @functools.cached_property
    def has_delays(self) -> bool:
        return any(self.delays)

    @functools.cached_property
    def random_formulas(self) -> list[Expr]:
        formulas = [*self.assigned.values(), *self.dynamic.values()]
        formulas += [e for channel in self.channels for e in (channel.delay, channel.burst) if e]
        formulas += [e for trigger in self.triggers for e in trigger.formulas()]
        return list(filter(is_random, formulas))

    @functools.cached_property
    def has_draws(self) -> bool:
        """True if any formula holds a draw, or any reaction has a burst, even of a fixed size."""
        return bool(self.random_formulas) or any(c.burst is not None for c in self.channels)

    @functools.cached_property
    def random_starts(self) -> dict[str, Expr]:
        """The random initial values by variable, as formulas in constants and draws. Some are
        random only because they read another.
        """
        found: dict[str, Expr] = {}
        if not self.random_formulas:
            return found
        for species in filter(self.assigned.__contains__, self.start_order):
            start = substitute(self.assigned[species], {initial(s): e for s, e in found.items()})
            if is_random(start):
                rounded = apply("floor", start + 0.5)
                found[species] = rounded if self.round_amounts else apply("whole", start)
        counts = {initial(species): start for species, start in found.items()}
        starts = {name: substitute(start, counts) for name, start in self.dynamic.items()}
        return found | {name: start for name, start in starts.items() if is_random(start)}

    @functools.cached_property
    def typical_counts(self) -> dict[str, Expr]:
        """`assigned`, with each random initial count replaced by about its mean."""
        return {
            species: typical_count(start) if species in self.random_starts else start
            for species, start in self.assigned.items()
        }

    def with_counts_given(self, given: Container[str]) -> Model:
        """The model without the random initial counts that the constants in `given` replace."""
        fixed = [species for species in self.random_starts if initial(species) in given]
        if not fixed:
            return self
        assigned = {s: start for s, start in self.assigned.items() if s not in fixed}
        return dataclasses.replace(self, assigned=assigned)

    @functools.cached_property
    def start_order(self) -> tuple[str, ...]:
        """The species, each after those that its initial assignment reads."""
        species = {initial(s): s for s in self.species}
        needs = {
            name: self.assigned[s].symbols if s in self.assigned else ()
            for name, s in species.items()
        }
        order = graphlib.TopologicalSorter(needs).static_order()
        return tuple(species[name] for name in order if name in species)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of all that affects the numbers, except the values of parameters and initial
        counts.
        """
        rates = [channel.propensity for channel in self.channels]
        events = [(t.condition, t.assignments, t.priority, *t.flags) for t in self.triggers]
        rules = [(name, self.meanings[name]) for name in self.derived]
        starts = self.assigned, list(self.dynamic.items()), self.round_amounts
        parts = [self.species, rates, self.changes, events, rules, starts]
        if self.flows or self.has_delays or self.has_draws:  # Other models keep their digests.
            parts.append((self.flows, self.delays, [channel.burst for channel in self.channels]))
        return fingerprint(*parts)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.species, *self.dynamic)

    @property
    def timed(self) -> bool:
        formulas = [e for channel in self.channels for e in channel.formulas()]
        formulas += [*(trigger.condition for trigger in self.triggers), *self.flows.values()]
        return any(TIME_NAME in formula.symbols for formula in formulas)

    def with_symbols(self, now: Mapping[str, Expr], at_start: Mapping[str, Expr]) -> Model:
        """Replace symbols: by `at_start` in initial values, and by `now` elsewhere."""

        def table(formulas: Mapping[str, Expr], values: Mapping[str, Expr]) -> dict[str, Expr]:
            return {name: substitute(formula, values) for name, formula in formulas.items()}

        replaced = functools.partial(substitute, values=now)
        return dataclasses.replace(
            self,
            meanings=table(self.meanings, now),
            channels=tuple(channel.mapped(replaced) for channel in self.channels),
            triggers=tuple(trigger.mapped(replaced) for trigger in self.triggers),
            assigned=table(self.assigned, at_start),
            dynamic=table(self.dynamic, at_start),
            flows=table(self.flows, now),
        )

    def reaction_indices(self, reactions: Iterable[str | int] | str | int) -> list[int]:
        """The indices of reactions that a user gives by name or by index."""
        listed = [reactions] if isinstance(reactions, (str, int)) else reactions
        return [self._reaction_index(reaction) for reaction in listed]

    def _reaction_index(self, reaction: str | int) -> int:
        names = [channel.name for channel in self.reactions]
        if isinstance(reaction, str):
            if names.count(reaction) > 1:
                raise ModelError(
                    f"Several reactions are '{reaction}'. Give them names, or pick one by its "
                    "index."
                )
            if reaction not in names:
                raise unknown("reaction", reaction, names)
            return names.index(reaction)
        if not hasattr(reaction, "__index__") or not 0 <= operator.index(reaction) < len(names):
            raise ModelError(
                f"There is no reaction {reaction!r}: indices run from 0 to {len(names) - 1}."
            )
        return operator.index(reaction)

    def expression(self, formula: Formula, place: str) -> Expr:
        """A user's formula, number or function, in which species are counts."""

        def resolve(name: str) -> Expr:
            if name not in self.meanings:
                raise unknown("name", name, self.meanings, place)
            return self.meanings[name]

        if isinstance(formula, str):
            text = self.plain_name(formula)
            if self.patterns and len(text) <= limits.FORMULA_CHARACTERS:
                text = _PATTERN.sub(lambda found: self.plain_name(found[0]), text)
            return self.meanings.get(text) or parse(text, self.meanings, resolve, place)
        if callable(formula):
            x = {name: self.meanings[name] for name in (*self.species, *self.derived)}
            x = {pattern: x[name] for name, pattern in self.patterns.items()} | x
            p = {key: e for key, e in self.meanings.items() if e is not sym(key) or key not in x}
            return from_function(formula, x, p, place)
        return num(real(formula, f"The formula of {place}, if not text or a function,"))

    def constants(self, given: Values) -> dict[str, Numbers]:
        """Complete the parameters and initial counts by the initial assignments."""
        values = dict(given)
        check_arguments(self.random_formulas, values)
        for species in self.start_order:
            name = initial(species)
            if name not in values:
                (values[name],) = evaluate([self.typical_counts[species]], values)
            amount = values[name]
            is_plain = isinstance(amount, float) and amount.is_integer()
            if is_plain and 0 <= amount <= limits.COUNT:  # NumPy's checks would slow a small job.
                values[name] = np.float64(abs(amount))
            else:
                values[name] = self._count(species, np.asarray(amount, float))
        return values

    def _count(self, species: str, amount: np.ndarray) -> np.ndarray:
        if not np.all((amount >= 0) & (amount <= limits.COUNT)):
            furthest_out = amount.flat[np.argmax(np.abs(amount - limits.COUNT / 2))]
            raise ModelError(
                f"The initial count of '{species}' is {furthest_out:g}; "
                f"it must be from 0 to {limits.COUNT:.1e}."
            )
        if not self.round_amounts and not np.all(is_whole(amount)):
            raise ModelError(
                f"The initial amount of '{species}' is {amount[~is_whole(amount)].flat[0]:.16g}, "
                "not a whole number of molecules. When loading, give molecules_per_unit= "
                "(--molecules-per-unit) a number or 'declared' to convert amounts, or "
                "round_amounts=True (--round-amounts) to round them."
            )
        return np.floor(amount + 0.5)


class Definition:
    """A model with its values. `given` holds the parameters, and the initial counts that no formula
    sets.
    """

    def __init__(self, model: Model, parameters: tuple[str, ...], given: dict[str, float]) -> None:
        self.model = model
        self.parameters = parameters
        self._settable = frozenset(parameters)
        self.given = given
        self.constants = {key: float(value) for key, value in model.constants(given).items()}

    @property
    def initial_counts(self) -> dict[str, int]:
        return {name: int(self.constants[initial(name)]) for name in self.model.species}

    def with_values(self, values: Mapping[str, float | str]) -> Definition:
        changed = {self.key_of(k): real(v, f"The value of '{k}'") for k, v in values.items()}
        model = self.model.with_counts_given(changed)
        return Definition(model, self.parameters, self.given | changed)

    def key_of(self, name: str) -> str:
        """The constant behind a name that a user may set."""
        model = self.model
        if isinstance(name, str):
            if (species := model.plain_name(name)) in model.counts:
                return initial(species)
            if (key := model.aliases.get(name, name)) in self._settable:
                return key
        if local := [parameter for parameter in self.parameters if parameter.endswith(f".{name}")]:
            choices = shorten(", ".join(local), LIST_CHARACTERS)
            raise ModelError(f"'{name}' is local to several reactions. Choose from: {choices}")
        if isinstance(name, str) and name in model.meanings:
            sources = ", ".join(sorted(model.meanings[name].symbols & self._settable))
            hint = f" It follows from: {shorten(sources, LIST_CHARACTERS)}." if sources else ""
            raise ModelError(
                f"'{name}' is fixed by the model's rules or sizes, so it cannot be set or varied."
                + hint
            )
        known = (*self.parameters, *model.species, *model.patterns.values())
        raise unknown("parameter or species", name, known)
