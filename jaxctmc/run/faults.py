"""From a failed lane to a message that names the cause and the way out."""

import re
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.definition.reaction import CONSTRAINT, violation
from jaxctmc.errors import FOR_FAST_REACTIONS, FOR_LARGE_COUNTS, SimulationError, shorten
from jaxctmc.ssa.base import BROKEN_BOUND, CASCADE, FULL, RUNAWAY, STALLED, TOO_MANY
from jaxctmc.ssa.events import MAX_CASCADE, MAX_WAITING
from jaxctmc.ssa.loop import STALL_RESOLUTION
from jaxctmc.symbolic.draws import draws_in
from jaxctmc.system import System, is_model_variable
from jaxctmc.system.draws import START_EVENT

STATE_CHARACTERS = 200
# Private attributes of an error: its `Failure`, which is later replaced by a `paths.Replay`.
FAILURE, REPLAY = "_failure", "_replay"
# If firings are a smaller fraction of a path's steps, they did not make it long.
MIN_FIRING_FRACTION = 0.01


class Runaway(SimulationError):
    """A path made too many jumps, or made them too fast."""


class QueueFull(SimulationError):
    """A path has more delayed items pending than its queues can hold."""


class Failure(NamedTuple):
    reason: float  # The path's `chosen`.
    time: float
    state: Mapping[str, float]
    rates: np.ndarray
    last: int  # The reaction that fired last; negative if it was an event.
    derivatives: Sequence[float] = ()  # Of the flows.
    queues: Sequence[bool] = ()  # Whether each of the system's `delayed` is at fault.
    task: int = 0  # Of its block.
    jumps: float = 0

    def place(self, names: Container[str] | None = None) -> str:
        """The time, and the counts of some species or of all."""
        listed = ", ".join(
            f"{_plain(name)} = {value:.15g}"
            for name, value in self.state.items()
            if is_model_variable(name) and (names is None or name in names)
        )
        state = f", in the state {shorten(listed, STATE_CHARACTERS)}" if listed else ""
        return f"at time {self.time:.6g}{state}"


def explain(system: System, failure: Failure, max_jumps: int) -> SimulationError:
    error = _explained(system, failure, max_jumps)
    vars(error)[FAILURE] = failure
    return error


def _explained(system: System, failure: Failure, max_jumps: int) -> SimulationError:
    if failure.reason in (RUNAWAY, STALLED):
        return Runaway(_too_many_jumps(system, failure, max_jumps))
    if failure.reason == CASCADE:
        return SimulationError(_endless_events(system, failure))
    if any(failure.queues):
        return _bad_queue(system, failure)
    if failure.reason == TOO_MANY:
        return Runaway(
            f"A count has passed {2 * limits.COUNT:.0e}, the limit, {failure.place()}. The model "
            "grows without bound: ask for an earlier time."
        )
    if failure.reason == BROKEN_BOUND:
        return SimulationError(
            f"The rates passed the bound that their formulas imply, after {failure.place()}. "
            "Look for a difference of nearly equal terms in a rate that reads time."
        )
    for name in system.guarded:
        if not failure.state[name] >= 0:
            describe = _bad_assignment if failure.last < 0 else _negative_count
            return SimulationError(describe(system, failure, name))
    for (name, flow), derivative in zip(system.flows, failure.derivatives, strict=False):
        if not np.isfinite(derivative):
            return SimulationError(
                f"The rate of change of '{_plain(name)}' is {derivative:g} "
                f"{failure.place(flow.symbols)}. Look for a division by zero, or an overflow."
            )
    return SimulationError(_bad_rate(system, failure))


def _plain(name: str) -> str:
    """A name without the suffixes that lowering and couplings add."""
    return re.sub(r"(\(t\))?(#\d+)?(@\d+)?$", "", name)


def _too_many_jumps(system: System, failure: Failure, max_jumps: int) -> str:
    rates = np.nan_to_num(failure.rates)
    steps = max_jumps if failure.reason == RUNAWAY else 1 / STALL_RESOLUTION
    if system.flows and rates.sum() * failure.time < MIN_FIRING_FRACTION * steps:
        return (
            f"The rate rules need too many steps {failure.place()}. They blow up, are very stiff, "
            "or keep switching at a threshold. Each step counts towards max_jumps = "
            f"{max_jumps:,} (--max-jumps)."
        )
    busiest = system.jumps[int(np.argmax(rates))].name if system.jumps else ""
    if failure.reason == RUNAWAY:
        return (
            f"A path passed max_jumps = {max_jumps:,} {failure.place()}; its busiest reaction is "
            f"'{busiest}'. If the model does not run away, raise max_jumps (--max-jumps). "
            f"{FOR_FAST_REACTIONS} {FOR_LARGE_COUNTS}"
        )
    return (
        f"The clock has stalled {failure.place()}: reaction '{busiest}' fires at the rate "
        f"{np.max(failure.rates):.3g}, too fast for a float64 time to advance. The model explodes, "
        "which no max_jumps would outlast, or its time scales are too far apart."
    )


def _endless_events(system: System, failure: Failure) -> str:
    names = ", ".join(dict.fromkeys(_plain(trigger.name) for trigger in system.triggers))
    return (
        f"Events set each other off more than {MAX_CASCADE} times at time {failure.time:.6g}, or "
        f"one was triggered more than {MAX_WAITING} times before it could run. "
        f"Check: {shorten(names)}."
    )


def _bad_queue(system: System, failure: Failure) -> SimulationError:
    delayed = system.delayed[list(failure.queues).index(True)]
    name = f"{'event' if delayed.arrival is None else 'reaction'} '{_plain(delayed.name)}'"
    if failure.reason == FULL:
        return QueueFull(
            f"On one path, the delayed {name} has more than {limits.UNDER_WAY - 1:,} firings "
            "under way at once, the limit. Shorten the delay, or count in larger units."
        )
    return SimulationError(
        f"The delay of {name} came out negative or not a number. Bound it with max(0, ...), or "
        "draw it from gamma() or lognormal()."
    )


def _bad_assignment(system: System, failure: Failure, name: str) -> str:
    setting = [trigger for trigger in system.triggers if name in dict(trigger.assignments)]
    events = [trigger.name for trigger in setting if _plain(trigger.name) != START_EVENT]
    listed = ", ".join(f"'{_plain(event)}'" for event in events)
    count = failure.state[name]
    value = "a number that is not whole" if np.isnan(count) else f"the negative count {count:g}"
    if len(events) < len(setting) and not failure.time:
        return (
            f"The start of '{_plain(name)}' was drawn as {value}. Draw it from a distribution of "
            "counts, such as poisson(), or use floor() and max()."
        )
    if np.isnan(count) and draws_in(dict(trigger.assignments)[name] for trigger in setting):
        value += ", or drew it from a distribution whose arguments were not valid,"
    return (
        f"The event {listed} set '{_plain(name)}' to {value} at time {failure.time:.6g}. "
        "Use floor() or max() in the assignment, or load the model with round_amounts=True "
        "(--round-amounts)."
    )


def _negative_count(system: System, failure: Failure, name: str) -> str:
    jump, species = system.jumps[failure.last], _plain(name)
    if name in dict(jump.moves):
        return (
            f"The burst of reaction '{jump.name}' was not a count {failure.place(())}. Draw it "
            "from a distribution of counts with valid arguments, such as geometric(), or "
            "use floor()."
        )
    taken = max(-dict(jump.change).get(name, 0), 1)
    if taken > 1 and name in jump.rate.symbols:
        advice = f"For a pair of molecules write {species} * ({species} - 1), not {species}^2."
    else:
        advice = (
            f"To keep its kinetics, guard its rate law: piecewise(law, {species} >= {taken}, 0). "
            f"Multiplying it by {species} would change them. If {species} is a placeholder, "
            f"load with constant=['{species}'] (--constant {species})."
        )
    return (
        f"Reaction '{jump.name}' made the count of '{species}' negative at time "
        f"{failure.time:.6g}. Its propensity must be 0 when too few molecules are left. {advice}"
    )


def _bad_rate(system: System, failure: Failure) -> str:
    rates = failure.rates
    is_valid = np.isfinite(rates) & (rates >= 0)
    k = int(np.argmax(np.where(is_valid, rates, np.inf)))  # If all are, their sum overflowed.
    jump = system.jumps[k]
    if jump.name.startswith(CONSTRAINT):
        return str(violation(jump.name, failure.place(jump.rate.symbols)))
    if rates[k] < 0:
        advice = "If it is a net rate, write each direction as a reaction."
    else:
        advice = "Look for a division by zero, or an overflow."
    return (
        f"The propensity of reaction '{jump.name}' is {rates[k]:g} "
        f"{failure.place(jump.rate.symbols)}. It must be finite and not negative. {advice}"
    )
