"""The network that users build, load and pass to every entry point."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from . import limits
from .errors import ModelError, shorten, unknown
from .expression import Expr, apply, mul, sym
from .model import Model, initial, real, varying
from .reaction import Channel, Event, Reaction, Trigger, parse_equation


class Network:
    """Species with initial counts, parameters with values, reactions and events.

    >>> import jaxctmc as jc
    >>> net = jc.Network({"X": 10}, {"k": 0.5}, [jc.Reaction("X -> 0", rate="k")])
    >>> dict(net.with_values({"k": 2}).parameters)
    {'k': 2.0}
    """

    def __init__(
        self,
        species: Mapping[str, float],
        parameters: Mapping[str, float] | None = None,
        reactions: Iterable[Reaction] = (),
        events: Iterable[Event] = (),
        name: str = "network",
    ) -> None:
        parameters = {} if parameters is None else parameters
        reactions, events = _listed(reactions, Reaction), _listed(events, Event)
        for kind, table in (("species", species), ("parameters", parameters)):
            if not isinstance(table, Mapping):
                raise ModelError(f"{kind}= maps names to values, like {{'A': 10}}.")
            for key in table:
                # A parameter that was local to a reaction goes by 'reaction.name'.
                if not isinstance(key, str) or not all(map(str.isidentifier, key.split(".", kind == "parameters"))):
                    raise ModelError(
                        f"The name {shorten(repr(key))} must be letters, digits and '_', and start with no digit."
                    )
        if both := [key for key in species if key in parameters]:
            raise ModelError(f"'{both[0]}' is both a species and a parameter.")
        if len(reactions) > limits.REACTIONS:
            raise ModelError(f"The model has {len(reactions):,} reactions; the limit is {limits.REACTIONS:,}.")
        dynamic = [key for key in parameters if any(key in event.assignments for event in events)]
        meanings = {key: sym(varying(key) if key in dynamic else key) for key in (*species, *parameters)}
        model = Model(name, tuple(species), meanings, dynamic={varying(key): sym(key) for key in dynamic})
        names = [reaction.name for reaction in reactions if reaction.name is not None]
        if len(set(names)) < len(names):
            raise ModelError(f"Two reactions are named '{next(n for n in names if names.count(n) > 1)}'.")
        model = dataclasses.replace(
            model,
            channels=tuple(_channel(model, reaction) for reaction in reactions),
            triggers=tuple(_trigger(model, event, index) for index, event in enumerate(events)),
        )
        model.check()
        given = {key: real(value, f"The parameter '{key}'") for key, value in parameters.items()}
        counts = {initial(key): real(value, f"The initial count of '{key}'") for key, value in species.items()}
        self._hold(model, tuple(parameters), given | counts)

    def _hold(self, model: Model, parameters: tuple[str, ...], given: dict[str, float]) -> Network:
        self._model, self._parameters, self._given = model, parameters, given
        self._constants = {name: float(value) for name, value in model.constants(given).items()}
        return self

    @staticmethod
    def _of(model: Model, parameters: tuple[str, ...], given: dict[str, float]) -> Network:
        return object.__new__(Network)._hold(model, parameters, given)

    @property
    def name(self) -> str:
        return self._model.name

    @property
    def species(self) -> Mapping[str, int]:
        """The initial count of each species, in the order declared."""
        return MappingProxyType({name: int(self._constants[initial(name)]) for name in self._model.species})

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter that can be set, in the order declared."""
        return MappingProxyType({name: self._given[name] for name in self._parameters})

    @property
    def reactions(self) -> tuple[Reaction, ...]:
        """The reactions as understood. A species that they leave unchanged stands on both sides."""
        channels = (channel.holding(self._model.constant) for channel in self._model.channels)
        return tuple(Reaction(c.equation, propensity=repr(c.propensity), name=c.name) for c in channels)

    def with_values(self, values: Mapping[str, float]) -> Network:
        """A network with other parameter values or initial counts. Nothing recompiles."""
        changed = {self._key(name): real(value, f"The value of '{name}'") for name, value in values.items()}
        return Network._of(self._model, self._parameters, self._given | changed)

    def _key(self, name: str) -> str:
        """The constant behind a name that a user may set."""
        model = self._model
        if name in model.species:
            return initial(name)
        key = model.aliases.get(name, name) if isinstance(name, str) else name
        if key in self._parameters:
            return key
        if shared := [p for p in self._parameters if p.endswith(f".{name}")]:
            raise ModelError(f"'{name}' is local to several reactions. Choose from: {shorten(', '.join(shared), 200)}")
        if isinstance(name, str) and name in model.meanings:
            sources = ", ".join(sorted(model.meanings[name].symbols & set(self._parameters)))
            hint = f" It follows from: {shorten(sources, 200)}." if sources else ""
            raise ModelError(f"'{name}' is fixed by the model's rules or sizes, so it cannot be set or varied.{hint}")
        raise unknown("parameter or species", name, (*self._parameters, *model.species))

    def _reaction_index(self, reaction: str | int) -> int:
        names = [channel.name for channel in self._model.channels]
        if isinstance(reaction, str):
            if names.count(reaction) > 1:
                raise ModelError(f"Several reactions are '{reaction}'. Give them names, or pick one by its index.")
            if reaction not in names:
                raise unknown("reaction", reaction, names)
            return names.index(reaction)
        if not hasattr(reaction, "__index__") or not 0 <= operator.index(reaction) < len(names):
            raise ModelError(f"There is no reaction {reaction!r}: indices run from 0 to {len(names) - 1}.")
        return operator.index(reaction)

    def __repr__(self) -> str:
        model = self._model
        sizes = f"{len(model.species)} species, {len(self._parameters)} parameters, {len(model.channels)} reactions"
        return f"<Network {model.name!r}: {sizes}{f', {len(model.triggers)} events' if model.triggers else ''}>"


def _listed(items: Any, kind: type) -> list:
    listed = [items] if isinstance(items, (kind, str)) else list(items)
    for item in listed:
        if not isinstance(item, kind):
            raise ModelError(f"Expected a jc.{kind.__name__}, not {shorten(repr(item))}.")
    return listed


def _channel(model: Model, reaction: Reaction) -> Channel:
    reactants, products = parse_equation(reaction.equation)
    name = " ".join(reaction.equation.split()) if reaction.name is None else reaction.name
    place = f"reaction '{name}'"
    for species, _ in reactants + products:
        if species not in model.species:
            raise unknown("species", species, model.species, place)
    if reaction.rate is None:
        return Channel(name, reactants, products, model.expression(reaction.propensity, place))
    rate = model.expression(reaction.rate, place)
    if read := [s for s in rate.symbols if s in model.species]:
        raise ModelError(f"The rate of {place} reads the species '{min(read)}'. Give the whole law as propensity=.")
    if sum(n for _, n in reactants) > limits.MASS_ACTION_ORDER:
        raise ModelError(f"The order of {place} is past the limit of {limits.MASS_ACTION_ORDER} for mass action.")
    return Channel(name, reactants, products, mul(rate, *(sym(s) - i for s, n in reactants for i in range(n))))


def _trigger(model: Model, event: Event, index: int) -> Trigger:
    name = event.name or f"event {index}"
    place = f"event '{name}'"
    assignments: list[tuple[str, Expr]] = []
    for target, formula in event.assignments.items():
        if target not in model.meanings:
            raise unknown("parameter or species", target, model.meanings, place)
        value = model.expression(formula, place)
        assignments.append((model.meanings[target].value, apply("whole", value) if target in model.species else value))
    priority = None if event.priority is None else model.expression(event.priority, place)
    condition = model.expression(event.trigger, place)
    return Trigger(
        name,
        condition,
        tuple(assignments),
        priority,
        event.initial_value,
        event.persistent,
        event.values_from_trigger_time,
    )
