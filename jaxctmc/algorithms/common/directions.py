"""The direction in which each parameter moves a system, through its events and flows."""

import dataclasses
from collections.abc import Collection

from jaxctmc.algorithms.common.smoothness import influence
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.couplings import original_name
from jaxctmc.engine.system import System
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.draws import score_of
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym

Tangents = dict[str, Expr]  # A direction: the derivative of each symbol that moves.
EVENT_DRAWS = "(log-likelihood of the events' draws)"  # It may stand among those symbols.


def start_score(*keys: str) -> str:
    """The variable in which a start brings a derivative of its own log-probability."""
    return f"(score of the start by {' and '.join(keys)})"


def _slope_variable(variable: str, key: str) -> str:
    return f"(d {variable}/{key})"


def is_slope_variable(name: str) -> bool:
    """Whether it carries the derivative of another variable by a parameter."""
    return name.startswith("(d ")


def _with_tangents(system: System, key: str, counts: frozenset[str]) -> tuple[System, Tangents]:
    """Carry along the derivative of each parameter that changes, as one more variable."""
    if not system.triggers and not system.flows:
        return system, {key: ONE}
    influenced = influence(system, key, counts)
    carried = {name: _slope_variable(name, key) for name in system.variables if name in influenced}
    tangents = {key: ONE} | {name: sym(slope) for name, slope in carried.items()}
    triggers = []
    for trigger in system.triggers:
        assignments = dict(trigger.assignments)
        for name, value in trigger.assignments:
            if name in carried:
                assignments[carried[name]] = differentiate(value, tangents)
        if (score := score_of(dict(trigger.assignments).values(), tangents)) is not ZERO:
            so_far = tangents[EVENT_DRAWS] = sym(f"(score of draws by {key})")
            assignments[so_far.value] = apply("at_execution", so_far) + score
        triggers.append(trigger._replace(assignments=tuple(assignments.items())))
    starts = dict(zip(system.variables, system.starts, strict=True))
    slopes = {slope: differentiate(starts[name], tangents) for name, slope in carried.items()}
    if EVENT_DRAWS in tangents:
        slopes[tangents[EVENT_DRAWS].value] = ZERO
    flows = dict(system.flows)
    for name, flow in system.flows:
        if name in carried:
            flows[carried[name]] = differentiate(flow, tangents)
    carrying = system.with_variables(slopes)
    changed = dataclasses.replace(carrying, triggers=tuple(triggers), flows=tuple(flows.items()))
    return changed, tangents


def directions(
    problem: Problem, system: System, blocked: Collection[str], order: int = 1
) -> tuple[System, list[Tangents]]:
    """The direction of each parameter, and the system that carries what they need."""
    counts = frozenset(name for name in system.variables if original_name(name) in problem.counts)
    found: dict[str, Tangents] = {key: {} for key in problem.wrt}
    for _ in range(order):  # The second round carries the derivatives of the first's.
        for key in problem.wrt:
            if key not in blocked:
                system, found[key] = _with_tangents(system, key, counts)
    return system, list(found.values())
