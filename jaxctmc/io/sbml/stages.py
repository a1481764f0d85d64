"""Bursts and delayed reactions, for which SBML has no words, as events; and back.

The reaction makes tokens in place of its products. Two events wait for them: one takes them away
at once, and the other adds the products, after the delay if there is one.
"""

import dataclasses

from jaxctmc.definition.model import Definition, Model, initial
from jaxctmc.definition.reaction import Channel, Side, Trigger, consumed_and_made
from jaxctmc.io.sbml.names import MARK
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, add, apply, substitute, sym, symbols_of


def _token(reaction: int, species: str = "") -> str:
    return f"{MARK}made_{reaction}_{species}"


def _arrival_name(reaction: int) -> str:
    return f"{_token(reaction)}arrival"


def _shifted(formula: Expr | None, consumed: Side, sign: int) -> Expr | None:
    """An event sees the counts after the reaction, whose own formulas read those before it."""
    return formula and substitute(formula, {s: sym(s) - sign * n for s, n in consumed})


def _merged(*sides: Side) -> Side:
    counts: dict[str, int] = {}
    for species, n in (pair for side in sides for pair in side):
        counts[species] = counts.get(species, 0) + n
    return tuple((species, n) for species, n in counts.items() if n)


def _as_events(channel: Channel, k: int, held: frozenset[str]) -> tuple[Channel, list[Trigger]]:
    consumed, made = consumed_and_made(channel.change(held))
    tokens = tuple((_token(k, species), n) for species, n in made)
    burst = channel.burst if channel.delay else _shifted(channel.burst, consumed, 1)
    clearing = tuple((token, apply("whole", ZERO)) for token, _ in tokens)
    taking = Trigger(f"{_token(k)}taking", apply("gt", sym(tokens[0][0]), 0), clearing)
    arrival = taking._replace(
        name=_arrival_name(k),
        assignments=tuple((s, apply("whole", sym(s) + (burst or ONE) * n)) for s, n in made),
        delay=_shifted(channel.delay, consumed, 1),
    )
    products = _merged(channel.products, tuple((species, -n) for species, n in made), tokens)
    return channel._replace(products=products, delay=None, burst=None), [taking, arrival]


def unfolded(definition: Definition) -> Definition:
    """The same process, without bursts or delayed reactions."""
    model = definition.model
    channels, triggers = list(model.channels), list(model.triggers)
    tokens: list[str] = []
    for k, channel in enumerate(model.channels):
        if channel.delay or channel.burst:
            channels[k], events = _as_events(channel, k, model.constant)
            triggers += events
            tokens += dict(events[0].assignments)
    plain = dataclasses.replace(
        model,
        species=(*model.species, *tokens),
        meanings={**model.meanings, **{token: sym(token) for token in tokens}},
        channels=tuple(channels),
        triggers=tuple(triggers),
    )
    given = definition.given | {initial(token): 0.0 for token in tokens}
    return Definition(plain, definition.parameters, given) if tokens else definition


def _from_events(channel: Channel, k: int, arrival: Trigger) -> Channel | None:
    """What the channel most likely was."""
    prefix = _token(k)
    made = {s.removeprefix(prefix): n for s, n in channel.products if s.startswith(prefix)}
    if not made or made.keys() != dict(arrival.assignments).keys():
        return None
    species, value = arrival.assignments[0]
    terms = list(value.args[0].args)
    if sym(species) not in terms:
        return None
    terms.remove(sym(species))
    size = add(*terms) * (1 / made[species])
    burst = None if size is ONE else size
    consumed, _ = consumed_and_made(channel.change())
    return channel._replace(
        products=_merged(tuple((s.removeprefix(prefix), n) for s, n in channel.products)),
        delay=_shifted(arrival.delay, consumed, -1),
        burst=burst if arrival.delay else _shifted(burst, consumed, -1),
    )


def _without(model: Model, tokens: set[str]) -> Model:
    return dataclasses.replace(
        model,
        species=tuple(name for name in model.species if name not in tokens),
        meanings={name: e for name, e in model.meanings.items() if name not in tokens},
        assigned={name: e for name, e in model.assigned.items() if name not in tokens},
    )


def folded(definition: Definition) -> Definition:
    """The inverse of `unfolded`. Events that have been edited since stay events."""
    model = definition.model
    by_name = {trigger.name: trigger for trigger in model.triggers}
    channels, triggers = list(model.channels), list(model.triggers)
    tokens: set[str] = set()
    for k, channel in enumerate(model.channels if by_name else ()):
        arrival = by_name.get(_arrival_name(k))
        if arrival and (guess := _from_events(channel, k, arrival)):
            _, events = _as_events(guess, k, model.constant)
            if all(event in triggers for event in events):
                channels[k] = guess
                triggers = [trigger for trigger in triggers if trigger not in events]
                tokens.update(dict(events[0].assignments))
    if not tokens:
        return definition
    staged = dataclasses.replace(model, channels=tuple(channels), triggers=tuple(triggers))
    formulas = [c.formulas() for c in channels] + [t.formulas() for t in triggers]
    read = map(symbols_of, formulas)
    if not all(map(tokens.isdisjoint, read)):
        return definition
    return Definition(_without(staged, tokens), definition.parameters, definition.given)
