"""From a failed lane to a message that names the cause and the way out."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..kernels import process as status
from ..kernels.events import MAX_CASCADE, MAX_WAITING
from ..kernels.system import System
from ..network.errors import SimulationError, shorten
from ..network.expression import sym


class Runaway(SimulationError):
    """A path made too many jumps, or made them too fast."""


def _plain(name: str) -> str:
    """Without the marks that copies and lowering add."""
    return re.sub(r"(#\d+)?(@\d+)?$", "", name)


def explain(
    system: System, code: float, t: float, state: Mapping[str, float], rates: Any, last: float, max_jumps: int
) -> SimulationError:
    shown = {name: value for name, value in state.items() if not name.startswith("(")}

    def at(names: Any) -> str:
        listed = ", ".join(f"{_plain(name)} = {shown[name]:.15g}" for name in shown if name in names)
        return f"at time {t:.6g}" + (f", in the state {shorten(listed, 200)}" if listed else "")

    busiest = system.jumps[int(np.argmax(np.nan_to_num(rates)))].name if system.jumps else ""
    if code == status.RUNAWAY:
        return Runaway(
            f"A path passed max_jumps = {max_jumps:,} {at(shown)}; its busiest reaction is '{busiest}'. If the model does "
            "not run away, raise max_jumps (--max-jumps), or average its fast reactions (jc.averaged, --fast)."
        )
    if code == status.STALLED:
        return Runaway(
            f"The clock has stalled {at(shown)}: reaction '{busiest}' fires at the rate {np.max(rates):.3g}, too fast for a "
            "float64 time to advance. The model explodes, which no max_jumps would outlast, or its time scales are too far apart."
        )
    if code == status.CASCADE:
        names = shorten(", ".join(dict.fromkeys(_plain(trigger.name) for trigger in system.triggers)))
        return SimulationError(
            f"Events set each other off more than {MAX_CASCADE} times at time {t:.6g}, or one was triggered more than "
            f"{MAX_WAITING} times before it could run. Check: {names}."
        )
    for name in (name for name in system.guarded if not state[name] >= 0):
        species = _plain(name)
        if last < 0:
            names = ", ".join(f"'{_plain(e.name)}'" for e in system.triggers if name in dict(e.assignments))
            value = "a number that is not whole" if np.isnan(state[name]) else f"the negative count {state[name]:g}"
            return SimulationError(
                f"The event {names} set '{species}' to {value} at time {t:.6g}. "
                "Use floor() or max() in the assignment, or load the model with round_amounts=True (--round-amounts)."
            )
        jump = system.jumps[int(last)]
        if dict(jump.change).get(name, 0) < -1 and sym(name).symbols <= jump.rate.symbols:
            advice = f"For a pair of molecules write {species} * ({species} - 1), not {species}^2."
        else:
            advice = f"Multiply it by {species}, or if that is a placeholder, load with constant=['{species}'] (--constant {species})."
        return SimulationError(
            f"Reaction '{jump.name}' made the count of '{species}' negative at time {t:.6g}. "
            f"Its propensity must be 0 when too few molecules are left. {advice}"
        )
    k = int(np.argmax(np.where(np.isfinite(rates) & (rates >= 0), rates / 1e300, np.inf)))
    jump = system.jumps[k]
    advice = (
        "If it is a net rate, write each direction as a reaction."
        if rates[k] < 0
        else "Look for a division by zero, or an overflow."
    )
    return SimulationError(
        f"The propensity of reaction '{jump.name}' is {rates[k]:g} {at(jump.rate.symbols)}. It must be finite and not negative. {advice}"
    )
