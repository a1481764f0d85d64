"""Which parameters act smoothly along a path, so that a derivative can be taken within it."""

from collections.abc import Iterable

from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.chance import OPENING
from jaxctmc.engine.system import System
from jaxctmc.errors import ModelError
from jaxctmc.network.model import initial
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.continuity import jump_symbols
from jaxctmc.symbolic.draws import Draw, draws_in, without_draws
from jaxctmc.symbolic.expression import ZERO, Expr, symbols_of

ZERO_RATE = (
    "a rate that it moves is 0, or has no derivative, in a state that was reached, "
    "and a reaction that never fires cannot be seen"
)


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

    What it does through the law of a draw is left to the draw's score.
    """
    drawn = {name for t in system.triggers if t.name == OPENING for name, _ in t.assignments}
    starts = zip(system.variables, system.starts, strict=True)
    causes = [(name, start) for name, start in starts if name not in drawn]
    causes += [
        *(pair for trigger in system.triggers for pair in trigger.assignments),
        *system.flows,
    ]
    causes = [(name, formula) for name, formula in causes if name not in counts]
    formulas = without_draws(formula for _, formula in causes)
    sources = [(name, e.symbols) for (name, _), e in zip(causes, formulas, strict=True)]
    reached = {key}
    while new := {name for name, read in sources if not reached.isdisjoint(read)} - reached:
        reached |= new
    return reached


def _outright(formulas: Iterable[Expr]) -> frozenset[str]:
    """The symbols that act on them other than through the law of a draw."""
    return symbols_of(without_draws(formulas))


def _causes_in_draws_and_delays(system: System, order: int) -> dict[str, frozenset[str]]:
    draws = list(map(Draw.of, draws_in(system.expressions())))
    arguments = [
        pair for d in draws for pair in zip((*d.arguments, *d.bounds), d.scores, strict=True)
    ]
    of_laws = without_draws(argument for argument, _ in arguments)
    of_reactions = (delay for jump in system.jumps for _, delay in jump.sends)
    of_events = (trigger.delay for trigger in system.triggers if trigger.delay)
    return {
        "it sets the length of a delay": _outright(of_reactions) | symbols_of(of_events),
        "it sets the range of a draw": _outright(e for e, score in arguments if score is None),
        "it stands in a comparison or a rounding in a draw": step_symbols(of_laws),
        "it sets the law of a draw": symbols_of(of_laws if order > 1 else ()),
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
    causes["it stands in a comparison or a rounding"] = jump_symbols(
        formulas, problem.constants, problem.wrt
    )
    blocked: dict[str, str] = {}
    for key in problem.wrt:
        reached = influence(system, key, counts)
        if reasons := [why for why, symbols in causes.items() if not reached.isdisjoint(symbols)]:
            blocked[key] = reasons[0]
    return blocked
