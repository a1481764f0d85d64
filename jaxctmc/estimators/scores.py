"""The derivative of a path's log-likelihood, as sums to record, and when it does not tell the whole story."""

import dataclasses
import math
from collections.abc import Sequence

from ..kernels.system import System
from ..kernels.tallies import Term
from ..network.calculus import differentiate, split_constant, step_symbols
from ..network.expression import ONE, ZERO, Expr, apply, sym, symbols_of, where
from ..network.model import initial
from .problem import Problem

Tangents = dict[str, Expr]
ZERO_RATE = "a rate that it moves is 0, or has no derivative, in a state that was reached, and a reaction that never fires cannot be seen"


def influence(system: System, key: str, counts: frozenset[str]) -> set[str]:
    """A constant, and the variables other than counts to which starts and events pass it on."""
    sources = [*zip(system.variables, system.starts, strict=True), *(a for t in system.triggers for a in t.assignments)]
    sources = [(name, e) for name, e in sources if name not in counts]
    reached = {key}
    while new := {name for name, e in sources if name not in reached and not reached.isdisjoint(e.symbols)}:
        reached |= new
    return reached


def blocked_parameters(problem: Problem, system: System) -> dict[str, str]:
    """The constants whose effect is not smooth along a path, each with the reason."""
    model = problem.model
    counts = frozenset(model.species)
    starting = symbols_of(e for s, e in model.assigned.items() if initial(s) not in problem.given)
    assigning = symbols_of(e for t in system.triggers for name, e in t.assignments if name in counts)
    timing = symbols_of(e for t in system.triggers for e in (t.condition, t.priority or ZERO))
    formulas = [
        *(system.expressions() if problem.classes is None else ()),
        *system.starts,
        *(c.propensity for c in model.channels),
    ]
    stepping = step_symbols([*formulas, *(o.expression for o in problem.observables)])
    causes = (
        (starting | {initial(s) for s in counts}, "it sets an initial amount"),
        (assigning, "it sets a count that an event assigns"),
        (timing, "it stands in an event's trigger"),
        (stepping, "it stands in a comparison or a rounding"),
    )
    blocked: dict[str, str] = {}
    for key in problem.wrt:
        reached = influence(system, key, counts)
        if reasons := [why for symbols, why in causes if not reached.isdisjoint(symbols)]:
            blocked[key] = reasons[0]
    return blocked


def with_tangents(system: System, key: str, counts: frozenset[str]) -> tuple[System, Tangents]:
    """Carry along the derivative of each parameter that events assign, as one more variable."""
    carried = [name for name in system.variables if name in influence(system, key, counts)] if system.triggers else []
    tangents = {key: ONE} | {name: sym(f"(d {name}/{key})") for name in carried}
    starts = dict(zip(system.variables, system.starts, strict=True))
    triggers = []
    for trigger in system.triggers:
        more = {tangents[name].value: differentiate(e, tangents) for name, e in trigger.assignments if name in carried}
        triggers.append(trigger._replace(assignments=tuple((dict(trigger.assignments) | more).items())))
    system = system.with_variables({tangents[name].value: differentiate(starts[name], tangents) for name in carried})
    return dataclasses.replace(system, triggers=tuple(triggers)), tangents


def unseen(rate: Expr, slope: Expr) -> Expr:
    """NaN where a rate of 0 has a slope: no path shows what that reaction would do."""
    return ZERO if slope is ZERO else where(apply("and", apply("eq", rate, 0), apply("neq", slope, 0)), math.nan, 0)


def score_terms(system: System, directions: Sequence[Tangents]) -> list[list[Term]]:
    """For each direction, the sum over reactions of d log a at each firing, less the integral of d a."""
    variables = frozenset(system.variables)
    scores: list[list[Term]] = [[] for _ in directions]
    readers: dict[str, list[int]] = {}
    for j, tangents in enumerate(directions):
        for name in tangents:
            readers.setdefault(name, []).append(j)
    for k, jump in enumerate(system.jumps):
        constant, rest = split_constant(jump.rate, variables)
        for j in sorted({j for name in jump.rate.symbols for j in readers.get(name, ())}):
            # Through the rate constant, the score is a multiple of firings less integrated rate.
            if (slope := differentiate(constant, directions[j])) is not ZERO:
                weight = where(apply("eq", slope, 0), 0, slope / constant)
                scores[j].append(Term(0, -jump.rate, k, ONE, weight))
            if (slope := differentiate(rest, directions[j])) is not ZERO:
                scores[j].append(Term(0, unseen(rest, slope) - constant * slope, k, slope / rest))
    return scores


def second_score_terms(system: System, first: Tangents, second: Tangents) -> list[Term]:
    """The second derivative of the log-likelihood."""
    terms = []
    for k, jump in enumerate(system.jumps):
        a, b = differentiate(jump.rate, first), differentiate(jump.rate, second)
        both = differentiate(a, second)
        if both is not ZERO or (a is not ZERO and b is not ZERO):
            terms.append(Term(0, unseen(jump.rate, both) - both, k, (both - a * b / jump.rate) / jump.rate))
    return terms
