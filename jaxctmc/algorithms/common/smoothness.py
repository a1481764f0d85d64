"""Which parameters act smoothly along a path, so that a derivative can be taken within it."""

from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.system import System
from jaxctmc.errors import ModelError
from jaxctmc.network.model import initial
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.expression import ZERO, symbols_of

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


def influence(system: System, key: str, counts: frozenset[str]) -> set[str]:
    """A constant, and the variables other than counts to which starts and events pass it on."""
    starts = zip(system.variables, system.starts, strict=True)
    assignments = (pair for trigger in system.triggers for pair in trigger.assignments)
    sources = [(name, e.symbols) for name, e in (*starts, *assignments) if name not in counts]
    reached = {key}
    while new := {name for name, read in sources if not reached.isdisjoint(read)} - reached:
        reached |= new
    return reached


def blocked_parameters(problem: Problem, system: System) -> dict[str, str]:
    """The constants whose effect is not smooth along a path, each with the reason."""
    if not problem.wrt:
        return {}
    model, counts, triggers = problem.model, problem.counts, system.triggers
    starting = symbols_of(e for s, e in model.assigned.items() if initial(s) not in problem.given)
    assigning = symbols_of(e for t in triggers for name, e in t.assignments if name in counts)
    timing = symbols_of(e for t in triggers for e in (t.condition, t.priority or ZERO))
    formulas = [
        *(system.expressions() if problem.tables is None else ()),
        *system.starts,
        *(channel.propensity for channel in model.channels),
        *(observable.expression for observable in problem.observables),
    ]
    causes = {
        "it sets an initial amount": starting | set(map(initial, counts)),
        "it sets a count that an event assigns": assigning,
        "it stands in an event's trigger": timing,
        "it stands in a comparison or a rounding": step_symbols(formulas),
    }
    blocked: dict[str, str] = {}
    for key in problem.wrt:
        reached = influence(system, key, counts)
        if reasons := [why for why, symbols in causes.items() if not reached.isdisjoint(symbols)]:
            blocked[key] = reasons[0]
    return blocked
