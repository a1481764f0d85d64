"""A network as JSON data, for results that hold one. It is part of the result format."""

from typing import Any

from .expression import Expr, walk
from .model import Model
from .network import Network
from .reaction import Channel, Trigger


def store(network: Network) -> dict[str, Any] | None:
    """None if a Python function in it could not be turned into a formula."""
    model = network._model
    roots = [
        *model.meanings.values(),
        *model.assigned.values(),
        *model.dynamic.values(),
        *(c.propensity for c in model.channels),
    ]
    roots += [
        e for t in model.triggers for e in (t.condition, t.priority, *dict(t.assignments).values()) if e is not None
    ]
    index = {node: i for i, node in enumerate(walk(roots))}
    if any(node.op == "call" for node in index):
        return None
    return {
        "nodes": [[node.op, [index[a] for a in node.args], node.value] for node in index],
        "formulas": {
            name: {key: index[e] for key, e in getattr(model, name).items()}
            for name in ("meanings", "assigned", "dynamic")
        },
        "channels": [[*c[:3], index[c.propensity]] for c in model.channels],
        "triggers": [
            [
                t.name,
                index[t.condition],
                [[key, index[e]] for key, e in t.assignments],
                t.priority and index[t.priority],
                *t[4:],
            ]
            for t in model.triggers
        ],
        "plain": {
            name: getattr(model, name) for name in ("name", "species", "derived", "aliases", "round_amounts", "notes")
        },
        "constant": sorted(model.constant),
        "parameters": network._parameters,
        "given": network._given,
    }


def restore(stored: dict[str, Any]) -> Network:
    nodes: list[Expr] = []
    for op, args, value in stored["nodes"]:
        nodes.append(Expr(op, tuple(nodes[i] for i in args), value))
    fields: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in stored["plain"].items()
    }
    fields |= {name: {key: nodes[i] for key, i in table.items()} for name, table in stored["formulas"].items()}
    channels = tuple(
        Channel(name, tuple(map(tuple, left)), tuple(map(tuple, right)), nodes[i])
        for name, left, right, i in stored["channels"]
    )
    triggers = tuple(
        Trigger(
            name,
            nodes[condition],
            tuple((key, nodes[i]) for key, i in assignments),
            None if priority is None else nodes[priority],
            *flags,
        )
        for name, condition, assignments, priority, *flags in stored["triggers"]
    )
    model = Model(**fields, channels=channels, triggers=triggers, constant=frozenset(stored["constant"]))
    return Network._of(model, tuple(stored["parameters"]), stored["given"])
