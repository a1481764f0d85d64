"""A model as it was understood, for `jaxctmc show`."""

import json
from collections.abc import Iterable
from typing import Any

from jaxctmc.definition.model import Definition
from jaxctmc.network.formatting import Formatted
from jaxctmc.network.network import Network, definition_of
from jaxctmc.network.stoichiometry import conservation_laws, weighted_sum
from jaxctmc.symbolic.expression import sym

MOST_SPECIES = 400  # For conservation laws, whose search grows as the cube.
WIDEST_COLUMN = 40
Section = dict[str, object] | list


def _conserved(definition: Definition) -> dict[str, object]:
    """The sums that neither reactions nor events change, with their values."""
    model, counts = definition.model, definition.initial_counts
    if len(model.species) > MOST_SPECIES:
        return {}
    assigned = {name for trigger in model.triggers for name, _ in trigger.assignments}
    return {
        repr(weighted_sum(law)): sum(n * counts[species] for species, n in law.items())
        for law in conservation_laws(model)
        if assigned.isdisjoint(law) and model.random_starts.keys().isdisjoint(law)
    }


def _if_given(**entries: Any) -> dict[str, Any]:
    return {key.replace("_", " "): value for key, value in entries.items() if value}


def _sections(net: Network) -> dict[str, Section]:
    definition = definition_of(net)
    model = definition.model
    shown, inputs = Formatted(model), model.inputs
    reactions = [
        {"name": channel.name, "equation": channel.equation, "propensity": reaction.propensity}
        | _if_given(delay=reaction.delay, burst=reaction.burst)
        for channel, reaction in zip(model.reactions, shown.reactions(), strict=True)
    ]
    events = [
        {
            "name": event.name,
            "trigger": event.trigger,
            "sets": ", ".join(f"{name} = {value}" for name, value in event.assignments.items()),
        }
        | _if_given(delay=event.delay)
        for event in shown.events()
    ]
    warnings = list(model.notes)
    if len(model.species) > MOST_SPECIES:
        warnings.append(f"Conservation laws are not listed above {MOST_SPECIES} species.")
    starts = {shown.text(sym(name)): shown.start(name) for name in model.random_starts}
    return {
        "species": dict(net.species),
        **({"patterns": dict(model.patterns)} if model.patterns else {}),
        "parameters": dict(net.parameters),
        "reactions": reactions,
        "rules": {name: shown.text(e) for name, e in model.rules.items() if name not in inputs},
        **_if_given(
            inputs=list(inputs),
            constraints=[shown.text(condition) for condition in model.constraints.values()],
            rate_rules={shown.text(sym(name)): shown.text(e) for name, e in model.flows.items()},
            random_starts=starts,
        ),
        "events": events,
        "conservation laws": _conserved(definition),
        "held constant": sorted(model.constant),
        "warnings": warnings,
    }


def _cells(section: Section) -> list[list[str]]:
    if isinstance(section, dict):
        return [[name, f"= {value}"] for name, value in section.items()]
    rows = enumerate(section)
    return [[item] if isinstance(item, str) else [str(i), *_fields(item)] for i, item in rows]


def _fields(item: dict[str, str]) -> Iterable[str]:
    """A reaction that is named by its equation shows it once."""
    texts = (f"{key} {text}" if key in ("delay", "burst") else text for key, text in item.items())
    return dict.fromkeys(texts)


def _aligned(rows: list[list[str]]) -> list[str]:
    columns = range(max(map(len, rows)))
    widths = [min(max(len(row[j]) for row in rows if j < len(row)), WIDEST_COLUMN) for j in columns]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def describe(net: Network, as_json: bool) -> str:
    sections = _sections(net)
    if as_json:
        return json.dumps({key.replace(" ", "_"): item for key, item in sections.items()}, indent=1)
    lines = [repr(net)[1:-1]]
    for title, section in sections.items():
        if section:
            lines += ["", title.capitalize(), *_aligned(_cells(section))]
    return "\n".join(lines)
