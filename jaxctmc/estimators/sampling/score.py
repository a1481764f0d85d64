"""The score of a path, which is the derivative of its log-likelihood, as sums to record.

A parameter moves a system in a *direction*, through its starts, events and flows. One that does
not act smoothly along a path is *blocked*: no derivative by it can be taken within a path.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence

from jaxctmc.definition.model import initial
from jaxctmc.errors import ModelError
from jaxctmc.ssa.recorders import Term
from jaxctmc.symbolic.calculus import differentiate, jump_symbols, split_constant, step_symbols
from jaxctmc.symbolic.draws import Draw, draws_in, score_of, without_draws
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    dependants,
    sym,
    symbols_of,
    where,
)
from jaxctmc.system import FIRINGS, System
from jaxctmc.system.couplings import original_name
from jaxctmc.system.draws import START_EVENT
from jaxctmc.tasks.problem import Problem

ZERO_RATE = (
    "a rate that it moves is 0, or has no derivative, in a state that was reached, "
    "and a reaction that never fires cannot be seen"
)

# Coupled copies would each need a steady state of their own.
BY_TWO_VALUES = "Take the difference of the means at two nearby values, from two calls or over=."


def require_parameters(problem: Problem) -> None:
    if not problem.wrt:
        raise ModelError(
            "There is no parameter to differentiate by. "
            "Give rates as named parameters, not as plain numbers."
        )


def has_score_for_all(problem: Problem) -> bool:
    """Whether a likelihood ratio can serve every parameter."""
    has_zero = (problem.wrt_values == 0).any()
    return not has_zero and not blocked_parameters(problem, problem.system())


def influence(system: System, key: str, counts: frozenset[str]) -> set[str]:
    """A constant, and the variables other than counts to which starts, events and flows pass it.

    What it does through the distribution of a draw is left to the draw's score.
    """
    drawn = {name for t in system.triggers if t.name == START_EVENT for name, _ in t.assignments}
    starts = zip(system.variables, system.starts, strict=True)
    causes = [(name, start) for name, start in starts if name not in drawn]
    causes += [pair for trigger in system.triggers for pair in trigger.assignments]
    causes += system.flows
    causes = [(name, formula) for name, formula in causes if name not in counts]
    formulas = without_draws(formula for _, formula in causes)
    return set(dependants([key], zip((name for name, _ in causes), formulas, strict=True)))


def _outright(formulas: Iterable[Expr]) -> frozenset[str]:
    """The symbols that act on them other than through the distribution of a draw."""
    return symbols_of(without_draws(formulas))


def _causes_in_draws_and_delays(system: System, order: int) -> dict[str, frozenset[str]]:
    draws = list(map(Draw.of, draws_in(system.expressions())))
    arguments = [p for d in draws for p in zip((*d.arguments, *d.bounds), d.scores, strict=True)]
    of_arguments = without_draws(argument for argument, _ in arguments)
    of_reactions = (delay for jump in system.jumps for _, delay in jump.sends)
    of_events = (trigger.delay for trigger in system.triggers if trigger.delay)
    return {
        "it sets the length of a delay": _outright(of_reactions) | symbols_of(of_events),
        "it sets the range of a draw": _outright(e for e, score in arguments if score is None),
        "it stands in a comparison or a rounding in a draw": step_symbols(of_arguments),
        "it sets the law of a draw": symbols_of(of_arguments if order > 1 else ()),
    }


def blocked_parameters(problem: Problem, system: System, order: int = 1) -> dict[str, str]:
    """The constants whose effect is not smooth along a path, each with the reason."""
    if not problem.wrt:
        return {}
    model, counts, triggers = problem.model, problem.counts, system.triggers
    starts = [e for s, e in model.assigned.items() if initial(s) not in problem.given]
    assigned = (e for t in triggers for name, e in t.assignments if name in counts)
    timing = symbols_of(e for t in triggers for e in (t.condition, t.priority or ZERO))
    formulas = [
        *(system.expressions() if problem.tables is None else ()),
        *system.starts,
        *(channel.propensity for channel in model.channels),
        *(observable.expression for observable in problem.observables),
    ]
    causes = {
        "it sets an initial amount": _outright(starts) | set(map(initial, counts)),
        "it sets a count that an event assigns": _outright(assigned),
        "it stands in an event's trigger": timing,
    }
    if model.has_draws or model.has_delays:
        moves = (e for jump in system.jumps for name, e in jump.moves if name in counts)
        causes["it sets the size of a burst"] = _outright(moves)
        causes |= _causes_in_draws_and_delays(system, order)
        formulas = without_draws(formulas)
    stepped = jump_symbols(formulas, problem.constants, problem.wrt)
    causes["it stands in a comparison or a rounding"] = stepped
    blocked: dict[str, str] = {}
    for key in problem.wrt:
        reached = influence(system, key, counts)
        if reasons := [why for why, symbols in causes.items() if not reached.isdisjoint(symbols)]:
            blocked[key] = reasons[0]
    return blocked


Tangents = dict[str, Expr]  # A direction: the derivative of each symbol that moves.
EVENT_DRAWS = "(log-likelihood of the events' draws)"  # It may stand among those symbols.


def start_score(*keys: str) -> str:
    """The variable in which a start brings a derivative of its own log-probability."""
    return f"(score of the start by {' and '.join(keys)})"


def derivative_variable(variable: str, key: str) -> str:
    return f"(d {variable}/{key})"


def is_derivative_variable(name: str) -> bool:
    """Whether it carries the derivative of another variable by a parameter."""
    return name.startswith("(d ")


def _with_tangents(system: System, key: str, counts: frozenset[str]) -> tuple[System, Tangents]:
    """Carry along the derivative of each parameter that changes, as one more variable."""
    if not system.triggers and not system.flows:
        return system, {key: ONE}
    influenced = influence(system, key, counts)
    carried = {v: derivative_variable(v, key) for v in system.variables if v in influenced}
    tangents = {key: ONE} | {name: sym(derivative) for name, derivative in carried.items()}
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
    derivatives = {own: differentiate(starts[name], tangents) for name, own in carried.items()}
    if EVENT_DRAWS in tangents:
        derivatives[tangents[EVENT_DRAWS].value] = ZERO
    flows = dict(system.flows)
    for name, flow in system.flows:
        if name in carried:
            flows[carried[name]] = differentiate(flow, tangents)
    carrying = system.with_variables(derivatives)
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


UNDERFLOWING = 1e-234  # Added to this, the derivative of a rate that decays to 0 is rounded away.


def unseen(rate: Expr, derivative: Expr, flows: Iterable[tuple[str, Expr]] = ()) -> Expr:
    """NaN where a rate of 0 has a derivative: no path shows what that reaction would do.

    A rate that only touches 0, as 1 + cos(time) does, is there for no time and hides nothing.
    """
    if derivative is ZERO:
        return ZERO
    in_time = {TIME_NAME: ONE, **dict(flows)}
    speed = differentiate(rate, in_time)
    changes = (change for change in (speed, differentiate(speed, in_time)) if change is not ZERO)
    # With `<`, the steps of a flow would seek each time at which the derivative passes 0.
    has_derivative = apply("neq", derivative + UNDERFLOWING, UNDERFLOWING)
    stays = (apply("eq", change, 0) for change in changes)
    return where(apply("and", apply("eq", rate, 0), has_derivative, *stays), math.nan, 0)


def draw_score_terms(system: System, tangents: Tangents) -> Iterator[Term]:
    """The part of the score that comes from bursts, random starts and the draws of events."""
    if EVENT_DRAWS in tangents:
        yield Term(flow=ZERO, level=tangents[EVENT_DRAWS])
    for k, jump in enumerate(system.jumps if FIRINGS in system.variables else ()):
        if (score := score_of(jump.when_fired(), tangents)) is not ZERO:
            yield Term(flow=ZERO, reaction=k, jump=score)


def score_terms(system: System, along: Sequence[Tangents]) -> list[list[Term]]:
    """For each direction, the sum of d ln rate over the firings, less the integral of d rate."""
    variables = system.moving
    scores: list[list[Term]] = [[] for _ in along]
    movers: dict[str, list[int]] = {}  # The directions in which each symbol moves.
    for j, tangents in enumerate(along):
        for name in tangents:
            movers.setdefault(name, []).append(j)

    @functools.cache  # Thousands of reactions may share one rate constant.
    def weight_of(constant: Expr, j: int) -> Expr | None:
        if (derivative := differentiate(constant, along[j])) is ZERO:
            return None
        return where(apply("eq", derivative, 0), 0, derivative / constant)

    for k, jump in enumerate(system.jumps):
        constant, rate_law = split_constant(jump.rate, variables)
        for j in sorted({j for name in jump.rate.symbols for j in movers.get(name, ())}):
            # Through the rate constant, the score is a multiple of firings less integrated rate.
            if weight := weight_of(constant, j):
                scores[j].append(Term(flow=-jump.rate, reaction=k, jump=ONE, weight=weight))
            if (derivative := differentiate(rate_law, along[j])) is not ZERO:
                flow = unseen(rate_law, derivative, system.flows) - constant * derivative
                scores[j].append(Term(flow=flow, reaction=k, jump=derivative / rate_law))
    for terms, tangents in zip(scores, along, strict=True):
        terms += draw_score_terms(system, tangents)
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
            flow = unseen(rate, by_both, system.flows) - by_both
            terms.append(Term(flow=flow, reaction=k, jump=of_logarithm))
    return terms
