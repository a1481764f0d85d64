"""A network as JSON data, for results that hold one. It is part of the result format."""

from typing import Any, TypeAlias

from jaxctmc.definition.model import Definition, Model
from jaxctmc.definition.reaction import Channel, Trigger
from jaxctmc.network.network import Network, definition_of, network_of
from jaxctmc.symbolic.expression import Expr, walk

Stored: TypeAlias = dict[str, Any]
_FORMULA_TABLES = ("meanings", "assigned", "dynamic", "flows")
_PLAIN_FIELDS = ["name", "species", "derived", "aliases", "round_amounts", "notes", "patterns"]
_PLAIN_FIELDS += ["groups", "time_unit", "fast"]


def _formulas(model: Model) -> list[Expr]:
    found = [formula for table in _FORMULA_TABLES for formula in getattr(model, table).values()]
    found += [formula for channel in model.channels for formula in channel.formulas()]
    return found + [formula for trigger in model.triggers for formula in trigger.formulas()]


def _stored_channel(channel: Channel, index: dict[Expr, int]) -> list:
    formulas = (e and index[e] for e in (channel.propensity, channel.delay, channel.burst))
    return [channel.name, channel.reactants, channel.products, *formulas]


def _restored_channel(stored: list, nodes: list[Expr]) -> Channel:
    """One from before delays and bursts ends with its rate."""
    name, reactants, products, rate, *others = stored
    sides = tuple(map(tuple, reactants)), tuple(map(tuple, products))
    return Channel(name, *sides, nodes[rate], *(None if i is None else nodes[i] for i in others))


def _stored_trigger(trigger: Trigger, index: dict[Expr, int]) -> list:
    assignments = [[key, index[value]] for key, value in trigger.assignments]
    priority = trigger.priority and index[trigger.priority]
    delay = [index[trigger.delay]] if trigger.delay else []
    return [trigger.name, index[trigger.condition], assignments, priority, *trigger.flags, *delay]


def _restored_trigger(stored: list, nodes: list[Expr]) -> Trigger:
    name, condition, stored_assignments, priority, *rest = stored
    assignments = tuple((key, nodes[i]) for key, i in stored_assignments)
    flags, delay = rest[:3], [nodes[i] for i in rest[3:]]
    priority = None if priority is None else nodes[priority]
    return Trigger(name, nodes[condition], assignments, priority, *flags, *delay)


def store(network: Network) -> Stored | None:
    """None if a Python function in it could not be turned into a formula."""
    definition = definition_of(network)
    model = definition.model
    index = {node: i for i, node in enumerate(walk(_formulas(model)))}
    if any(node.op == "call" for node in index):
        return None
    return {
        "nodes": [[node.op, [index[a] for a in node.args], node.value] for node in index],
        "formulas": {
            table: {key: index[formula] for key, formula in getattr(model, table).items()}
            for table in _FORMULA_TABLES
        },
        "channels": [_stored_channel(channel, index) for channel in model.channels],
        "triggers": [_stored_trigger(trigger, index) for trigger in model.triggers],
        "plain": {field: getattr(model, field) for field in _PLAIN_FIELDS},
        "constant": sorted(model.constant),
        "parameters": definition.parameters,
        "given": definition.given,
    }


def restore(stored: Stored) -> Network:
    nodes: list[Expr] = []
    for op, args, value in stored["nodes"]:
        nodes.append(Expr(op, tuple(nodes[i] for i in args), value))
    fields: Stored = {
        field: tuple(value) if isinstance(value, list) else value
        for field, value in stored["plain"].items()
    }
    for table, indices in stored["formulas"].items():
        fields[table] = {key: nodes[i] for key, i in indices.items()}
    channels = tuple(_restored_channel(channel, nodes) for channel in stored["channels"])
    triggers = tuple(_restored_trigger(trigger, nodes) for trigger in stored["triggers"])
    constant = frozenset(stored["constant"])
    model = Model(**fields, channels=channels, triggers=triggers, constant=constant)
    return network_of(Definition(model, tuple(stored["parameters"]), stored["given"]))
