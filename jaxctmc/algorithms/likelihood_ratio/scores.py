"""The derivatives of a path's log-likelihood, as sums to record."""

import dataclasses
import math
from collections.abc import Collection, Sequence

from jaxctmc.algorithms.common.smoothness import influence
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.system import System
from jaxctmc.engine.tallies import Term
from jaxctmc.symbolic.calculus import differentiate, split_constant
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym, where

Tangents = dict[str, Expr]  # A direction: the derivative of each symbol that moves.


def _with_tangents(system: System, key: str, counts: frozenset[str]) -> tuple[System, Tangents]:
    """Carry along the derivative of each parameter that events assign, as one more variable."""
    influenced = influence(system, key, counts) if system.triggers else set()
    carried = {name: f"(d {name}/{key})" for name in system.variables if name in influenced}
    tangents = {key: ONE} | {name: sym(slope) for name, slope in carried.items()}
    triggers = []
    for trigger in system.triggers:
        assignments = dict(trigger.assignments)
        for name, value in trigger.assignments:
            if name in carried:
                assignments[carried[name]] = differentiate(value, tangents)
        triggers.append(trigger._replace(assignments=tuple(assignments.items())))
    starts = dict(zip(system.variables, system.starts, strict=True))
    slopes = {slope: differentiate(starts[name], tangents) for name, slope in carried.items()}
    return dataclasses.replace(system.with_variables(slopes), triggers=tuple(triggers)), tangents


def directions(
    problem: Problem, system: System, blocked: Collection[str], order: int = 1
) -> tuple[System, list[Tangents]]:
    """The direction of each parameter, and the system that carries what they need."""
    counts = frozenset(
        name for name in system.variables if name.partition("@")[0] in problem.counts
    )
    found: dict[str, Tangents] = {key: {} for key in problem.wrt}
    for _ in range(order):  # The second round carries the derivatives of the first's.
        for key in problem.wrt:
            if key not in blocked:
                system, found[key] = _with_tangents(system, key, counts)
    return system, list(found.values())


def unseen(rate: Expr, slope: Expr) -> Expr:
    """NaN where a rate of 0 has a slope: no path shows what that reaction would do."""
    if slope is ZERO:
        return ZERO
    return where(apply("and", apply("eq", rate, 0), apply("neq", slope, 0)), math.nan, 0)


def score_terms(system: System, along: Sequence[Tangents]) -> list[list[Term]]:
    """For each direction, the sum of d ln rate over the firings, less the integral of d rate."""
    variables = frozenset(system.variables)
    scores: list[list[Term]] = [[] for _ in along]
    movers: dict[str, list[int]] = {}  # The directions in which each symbol moves.
    for j, tangents in enumerate(along):
        for name in tangents:
            movers.setdefault(name, []).append(j)
    for k, jump in enumerate(system.jumps):
        constant, law = split_constant(jump.rate, variables)
        for j in sorted({j for name in jump.rate.symbols for j in movers.get(name, ())}):
            # Through the rate constant, the score is a multiple of firings less integrated rate.
            if (slope := differentiate(constant, along[j])) is not ZERO:
                weight = where(apply("eq", slope, 0), 0, slope / constant)
                scores[j].append(Term(flow=-jump.rate, reaction=k, jump=ONE, weight=weight))
            if (slope := differentiate(law, along[j])) is not ZERO:
                flow = unseen(law, slope) - constant * slope
                scores[j].append(Term(flow=flow, reaction=k, jump=slope / law))
    return scores


def second_score_terms(system: System, first: Tangents, second: Tangents) -> list[Term]:
    """The second derivative of the log-likelihood."""
    terms = []
    for k, jump in enumerate(system.jumps):
        rate = jump.rate
        by_first, by_second = differentiate(rate, first), differentiate(rate, second)
        by_both = differentiate(by_first, second)
        if by_both is not ZERO or (by_first is not ZERO and by_second is not ZERO):
            of_logarithm = (by_both - by_first * by_second / rate) / rate
            terms.append(Term(flow=unseen(rate, by_both) - by_both, reaction=k, jump=of_logarithm))
    return terms
