"""Build or edit a `Definition` from a user's species, parameters, reactions and events."""

import collections
import dataclasses
from collections.abc import Container, Iterable, Mapping
from typing import TypeVar

from jaxctmc import limits
from jaxctmc.checks import real
from jaxctmc.definition.model import Definition, Model, check_reaction_count, initial, varying
from jaxctmc.definition.reaction import (
    Channel,
    Event,
    Formula,
    Reaction,
    Trigger,
    as_delay,
    directions,
    parse_equation,
)
from jaxctmc.definition.validity import check_model
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.network.inputs import Input, with_inputs
from jaxctmc.symbolic.draws import DRAW_STREAM
from jaxctmc.symbolic.expression import (
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    mul,
    substitute,
    sym,
    symbols_of,
)
from jaxctmc.symbolic.formula import written_out

Item = TypeVar("Item", Reaction, Event)
Table = Mapping[str, float | str]  # Numbers, or formulas for starts.


def _listed(items: Iterable[Item], kind: type[Item]) -> list[Item]:
    listed: list = [items] if isinstance(items, (kind, str)) else list(items)
    for item in listed:
        if not isinstance(item, kind):
            raise ModelError(f"Expected a jc.{kind.__name__}, not {shorten(repr(item))}.")
    return listed


def _check_names(species: Table, parameters: Table) -> None:
    for kind, table in (("species", species), ("parameters", parameters)):
        if not isinstance(table, Mapping):
            raise ModelError(f"{kind}= maps names to values, like {{'A': 10}}.")
        dots = 1 if kind == "parameters" else 0  # A local parameter is named 'reaction.name'.
        for key in table:
            if not isinstance(key, str) or not all(map(str.isidentifier, key.split(".", dots))):
                raise ModelError(
                    f"The name {shorten(repr(key))} must be letters, digits and '_', "
                    "and start with no digit."
                )
    if both := [key for key in species if key in parameters]:
        raise ModelError(f"'{both[0]}' is both a species and a parameter.")


def _check_tables(species: Table, parameters: Table, rate_rules: Mapping, inputs: Mapping) -> None:
    if not isinstance(rate_rules, Mapping) or not isinstance(inputs, Mapping):
        raise ModelError("rate_rules= and inputs= map names to formulas and to jc.Input tables.")
    _check_names(dict.fromkeys(inputs, 0), {})
    known = [*parameters, *species]
    for key in rate_rules.keys() - known:
        raise unknown("parameter or species", key, known, "rate_rules=")
    for key in inputs.keys() & known:
        raise ModelError(f"'{key}' is an input, so it cannot be a species or a parameter too.")


def _numbers(table: Table) -> dict[str, float]:
    return {key: value for key, value in table.items() if not isinstance(value, str)}


def _given(species: Table, parameters: Table) -> dict[str, float]:
    given = {key: real(v, f"The parameter '{key}'") for key, v in _numbers(parameters).items()}
    for key, count in _numbers(species).items():
        given[initial(key)] = real(count, f"The initial count of '{key}'")
    return given


def _with_quantities(
    model: Model, species: Table, parameters: Table, changing: Container[str] = ()
) -> Model:
    """The model with new species and parameters. Events or rate rules will set those that are
    `changing`.
    """
    plain = {key: sym(key) for key in (*species, *parameters)}
    listed = tuple(dict.fromkeys([*model.species, *species]))
    named = dataclasses.replace(model, species=listed, meanings={**model.meanings, **plain})
    texts = {key: text for key, text in {**species, **parameters}.items() if isinstance(text, str)}
    formulas = {key: named.expression(text, f"the start of '{key}'") for key, text in texts.items()}
    at_start = {key: sym(initial(key)) for key in named.species} | {TIME_NAME: ZERO}
    of_parameters = {key: formula for key, formula in formulas.items() if key in parameters}
    starts = written_out(of_parameters, at_start | dict(model.dynamic))
    counts = {key: substitute(e, starts) for key, e in formulas.items() if key in species}
    written_out({initial(key): start for key, start in counts.items()}, {})  # Refuses a cycle.

    named = dataclasses.replace(named, assigned={**model.assigned, **counts})
    random = {DRAW_STREAM, *map(initial, named.random_starts)}
    meanings, dynamic, derived = dict(named.meanings), dict(model.dynamic), list(model.derived)
    for key in parameters:
        start = meanings[key] = starts.get(key, sym(key))
        is_drawn = not random.isdisjoint(start.symbols)
        if is_drawn or key in changing:
            meanings[key], dynamic[varying(key)] = sym(varying(key)), start
        derived += [key] * is_drawn
    return dataclasses.replace(named, meanings=meanings, dynamic=dynamic, derived=tuple(derived))


def built(
    name: str,
    species: Table,
    parameters: Table,
    reactions: Iterable[Reaction],
    events: Iterable[Event],
    rate_rules: Mapping[str, Formula],
    inputs: Mapping[str, Input],
) -> Definition:
    reactions, events = _listed(reactions, Reaction), _listed(events, Event)
    _check_names(species, parameters)
    _check_tables(species, parameters, rate_rules, inputs)
    # A species with a rate rule is continuous, so it is treated as a parameter.
    flowing = {key: amount for key, amount in species.items() if key in rate_rules}
    species = {key: count for key, count in species.items() if key not in flowing}
    parameters = {**parameters, **flowing, **dict.fromkeys(inputs, 0.0)}

    targets = {target for event in events for target in event.assignments}.union(rate_rules)
    bare = _with_quantities(Model(name, (), {}), species, parameters, changing=targets)
    bare = dataclasses.replace(bare, derived=tuple(dict.fromkeys([*rate_rules, *bare.derived])))
    channels = _with_channels(bare, reactions)
    triggers = tuple(_trigger(bare, event, index) for index, event in enumerate(events))
    flows = {
        varying(key): bare.expression(rule, f"the rate rule for '{key}'")
        for key, rule in rate_rules.items()
    }
    model = dataclasses.replace(bare, channels=channels, triggers=triggers, flows=flows)
    definition = Definition(model, tuple(_numbers(parameters)), _given(species, parameters))
    return with_inputs(definition, inputs)


def edited(
    definition: Definition,
    add: Iterable[Reaction],
    remove: Iterable[str | int] | str | int,
    species: Table,
    parameters: Table,
) -> Definition:
    model = definition.model
    _check_names(species, parameters)
    mistaken = [key for key in species if key in model.meanings and key not in model.counts]
    mistaken += [key for key in parameters if key in model.counts]
    if mistaken:
        raise ModelError(f"'{mistaken[0]}' already names something of another kind.")
    values = _numbers(species) | {**parameters}
    known = {key: value for key, value in values.items() if key in model.meanings}
    restarted = [key for key in species if key in model.counts and key not in known]
    for key in (k for k in restarted if initial(k) in symbols_of(model.meanings.values())):
        raise ModelError(f"A parameter reads the start of '{key}', so that must stay a number.")
    new_species = {key: count for key, count in species.items() if key not in known}
    new_parameters = {key: value for key, value in parameters.items() if key not in known}

    definition = definition.with_values(known)
    model = definition.model
    removed = set(model.reaction_indices(remove))
    removed_names = {model.channels[k].name for k in removed}
    bare = dataclasses.replace(
        _with_quantities(model, new_species, new_parameters),
        channels=tuple(channel for k, channel in enumerate(model.channels) if k not in removed),
        fast=tuple(name for name in model.fast if name not in removed_names),
        patterns=model.patterns
        and {**model.patterns, **{key: key for key in new_species if key not in restarted}},
    )
    changed = dataclasses.replace(bare, channels=_with_channels(bare, _listed(add, Reaction)))
    check_model(changed)
    kept = {key: v for key, v in definition.given.items() if key not in map(initial, restarted)}
    given = kept | _given(new_species, new_parameters)
    return Definition(changed, (*definition.parameters, *_numbers(new_parameters)), given)


def _with_channels(model: Model, reactions: list[Reaction]) -> tuple[Channel, ...]:
    """The model's channels, and those of some new reactions. Checks of constraints stay last."""
    check_reaction_count(len(model.channels) + len(reactions))
    named = [way.name for r in reactions if r.name is not None for way in directions(r)]
    uses = collections.Counter([*{channel.name for channel in model.channels}, *named])
    if twice := [name for name in named if uses[name] > 1]:
        raise ModelError(f"Two reactions are named '{twice[0]}'.")
    ways = (way for reaction in reactions for way in directions(reaction))
    checks = model.channels[len(model.reactions) :]
    return (*model.reactions, *(_channel(model, way) for way in ways), *checks)


def _optional(model: Model, formula: Formula | None, place: str) -> Expr | None:
    return None if formula is None else model.expression(formula, place)


def _channel(model: Model, reaction: Reaction) -> Channel:
    channel, place = _instant_channel(model, reaction), f"reaction '{reaction.name}'"
    delay = as_delay(_optional(model, reaction.delay, f"the delay of {place}"))
    burst = _optional(model, reaction.burst, f"the burst of {place}")
    if (delay or burst) and not any(n > 0 for _, n in channel.change(model.constant)):
        raise ModelError(
            f"A {'delay' if delay else 'burst'} acts on what a reaction makes, but {place} makes "
            "nothing. What it consumes leaves at once."
        )
    return channel._replace(delay=delay, burst=burst)


def _instant_channel(model: Model, reaction: Reaction) -> Channel:
    reactants, products = parse_equation(reaction.equation)
    name, propensity, constant = reaction.name, reaction.propensity, reaction.rate
    assert name is not None
    assert not isinstance(propensity, tuple) and not isinstance(constant, tuple)
    place = f"reaction '{name}'"
    for species, _ in reactants + products:
        if species in model.derived:
            raise ModelError(f"A rule sets '{species}', so {place} cannot. Read it in the rate.")
        if species not in model.counts:
            raise unknown("species", species, model.species, place)
    if constant is None:
        assert propensity is not None
        return Channel(name, reactants, products, model.expression(propensity, place))
    rate = model.expression(constant, place)
    if read := [s for s in rate.symbols if s in model.counts]:
        raise ModelError(
            f"The rate of {place} reads the species '{min(read)}'. Give the whole law as "
            "propensity=."
        )
    if sum(n for _, n in reactants) > limits.MASS_ACTION_ORDER:
        raise ModelError(
            f"The order of {place} is past the limit of {limits.MASS_ACTION_ORDER} for mass action."
        )
    falling_factors = (sym(species) - i for species, n in reactants for i in range(n))
    return Channel(name, reactants, products, mul(rate, *falling_factors))


def _trigger(model: Model, event: Event, index: int) -> Trigger:
    name = event.name or f"event {index}"
    place = f"event '{name}'"
    assignments: list[tuple[str, Expr]] = []
    for target, formula in event.assignments.items():
        if target not in model.meanings:
            raise unknown("parameter or species", target, model.meanings, place)
        value = model.expression(formula, f"{place}, for '{target}'")
        if target in model.counts:
            value = apply("whole", value)
        assignments.append((model.meanings[target].value, value))
    priority = _optional(model, event.priority, place)
    condition = model.expression(event.trigger, place)
    delay = as_delay(_optional(model, event.delay, f"the delay of {place}"))
    flags = event.initial_value, event.persistent, event.values_from_trigger_time
    return Trigger(name, condition, tuple(assignments), priority, *flags, delay)
