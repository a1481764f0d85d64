"""From a failed lane to a message that names the cause and the way out."""

import re
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from jaxctmc.engine.events import MAX_CASCADE, MAX_WAITING
from jaxctmc.engine.process import CASCADE, RUNAWAY, STALLED
from jaxctmc.engine.system import System
from jaxctmc.errors import FOR_FAST_REACTIONS, SimulationError, shorten

STATE_CHARACTERS = 200


class Runaway(SimulationError):
    """A path made too many jumps, or made them too fast."""


class Failure(NamedTuple):
    reason: float  # The path's `chosen`.
    time: float
    state: Mapping[str, float]
    rates: np.ndarray
    last: int  # The reaction that fired last; negative if it was an event.

    def place(self, names: Container[str] | None = None) -> str:
        """The time, and the counts of some species or of all."""
        listed = ", ".join(
            f"{_plain(name)} = {value:.15g}"
            for name, value in self.state.items()
            if not name.startswith("(") and (names is None or name in names)
        )
        state = f", in the state {shorten(listed, STATE_CHARACTERS)}" if listed else ""
        return f"at time {self.time:.6g}{state}"


def explain(system: System, failure: Failure, max_jumps: int) -> SimulationError:
    if failure.reason in (RUNAWAY, STALLED):
        return Runaway(_too_many_jumps(system, failure, max_jumps))
    if failure.reason == CASCADE:
        return SimulationError(_endless_events(system, failure))
    for name in system.guarded:
        if not failure.state[name] >= 0:
            describe = _bad_assignment if failure.last < 0 else _negative_count
            return SimulationError(describe(system, failure, name))
    return SimulationError(_bad_rate(system, failure))


def _plain(name: str) -> str:
    """Without the marks that copies and lowering add."""
    return re.sub(r"(#\d+)?(@\d+)?$", "", name)


def _too_many_jumps(system: System, failure: Failure, max_jumps: int) -> str:
    rates = np.nan_to_num(failure.rates)
    busiest = system.jumps[int(np.argmax(rates))].name if system.jumps else ""
    if failure.reason == RUNAWAY:
        return (
            f"A path passed max_jumps = {max_jumps:,} {failure.place()}; its busiest reaction is "
            f"'{busiest}'. If the model does not run away, raise max_jumps (--max-jumps). "
            + FOR_FAST_REACTIONS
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


def _bad_assignment(system: System, failure: Failure, name: str) -> str:
    events = [trigger.name for trigger in system.triggers if name in dict(trigger.assignments)]
    listed = ", ".join(f"'{_plain(event)}'" for event in events)
    count = failure.state[name]
    value = "a number that is not whole" if np.isnan(count) else f"the negative count {count:g}"
    return (
        f"The event {listed} set '{_plain(name)}' to {value} at time {failure.time:.6g}. "
        "Use floor() or max() in the assignment, or load the model with round_amounts=True "
        "(--round-amounts)."
    )


def _negative_count(system: System, failure: Failure, name: str) -> str:
    jump, species = system.jumps[failure.last], _plain(name)
    if dict(jump.change).get(name, 0) < -1 and name in jump.rate.symbols:
        advice = f"For a pair of molecules write {species} * ({species} - 1), not {species}^2."
    else:
        advice = (
            f"Multiply it by {species}, or if that is a placeholder, "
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
    if rates[k] < 0:
        advice = "If it is a net rate, write each direction as a reaction."
    else:
        advice = "Look for a division by zero, or an overflow."
    return (
        f"The propensity of reaction '{jump.name}' is {rates[k]:g} "
        f"{failure.place(jump.rate.symbols)}. It must be finite and not negative. {advice}"
    )
