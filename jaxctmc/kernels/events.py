"""What happens to a path at one instant: a piece of time ends, and events fire in cascade."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..network.expression import sym
from .scope import Scope
from .streams import U64, threefry, uniform
from .system import CLOCK, INSTANT, TINY, UNTIL, System, armed

MAX_CASCADE = 1000  # Events at one instant.
Values = dict[str, jax.Array]


def assigned_variables(system: System) -> list[str]:
    names = [name for t in system.triggers for name in (armed(t), *(target for target, _ in t.assignments))]
    return list(dict.fromkeys(names + [name for name in (CLOCK, UNTIL, INSTANT) if name in system.variables]))


def _next_piece(system: System, values: Values, scope_of: Callable[[Values], Scope], t: jax.Array) -> Values:
    """Find where the piece of time that starts at t ends, and put the clock inside it.

    Each crossing is computed from a formula's coefficients and not from t, so it is the same
    float every time, and "later than t" is an exact test.
    """
    until = jnp.full_like(t, jnp.inf)

    def inside() -> jax.Array:
        return t + jnp.minimum(until - t, 1 + t) / 2

    for switch in system.switches:
        scope = scope_of(values | {CLOCK: inside()})
        slope, intercept = scope(switch.slope) + 0.0 * t, scope(switch.intercept)
        levels = [jnp.floor(slope * t + intercept) + i for i in (-1, 0, 1, 2)] if switch.periodic else [0.0]
        for level in levels:
            crossing = (level - intercept) / slope
            until = jnp.where((crossing > t) & (crossing < until), crossing, until)
    return values | {CLOCK: inside(), UNTIL: until}


def settle(
    system: System, values: Values, scope_of: Callable[[Values], Scope], t: jax.Array, key: jax.Array, due: jax.Array
) -> tuple[Values, jax.Array]:
    """Bring the lanes that are `due` to rest at time t. Also tell where the cascade did not end.

    Time alternates between open pieces and the instants that part them. So `time >= 5` fires
    before an output at 5, `time > 5` just after it, and `time == 5` is not missed.
    """

    def merge(mask: jax.Array, new: Values, old: Values) -> Values:
        return {name: jnp.where(mask, new[name], old[name]) for name in old}

    def retime(values: Values, mask: jax.Array) -> Values:
        if UNTIL not in values:
            return values
        return merge(mask & (values[INSTANT] == 0), _next_piece(system, values, scope_of, t), values)

    if UNTIL in values:
        turned = {CLOCK: t, UNTIL: t * (1 + 2.0**-52) + TINY, INSTANT: 1 - values[INSTANT]}
        values = retime(merge(due & (t >= values[UNTIL]), values | turned, values), due)
    if not system.triggers:
        return values, jnp.zeros_like(due)

    def fire_one(carry: Any) -> Any:
        values, was_pending, was_saved, _, count = carry
        scope, values = scope_of(values), dict(values)
        pending, saved = [], []
        best, first = jnp.full_like(t, -jnp.inf), jnp.full_like(t, -1)
        best_lot = jnp.zeros_like(t)
        for i, trigger in enumerate(system.triggers):
            holds = scope(trigger.condition) != 0
            rises = due & holds & (scope(sym(armed(trigger))) == 0)
            values[armed(trigger)] = jnp.where(due, jnp.where(holds, 1.0, 0.0), values[armed(trigger)])
            pending.append(rises | (was_pending[i] & (holds | trigger.persistent)))
            renew = rises | (not trigger.values_from_trigger_time)
            saved.append(
                [jnp.where(renew, scope(e), old) for (_, e), old in zip(trigger.assignments, was_saved[i], strict=True)]
            )
            priority, lot = -jnp.inf, jnp.zeros_like(t)
            if trigger.priority is not None:  # SBML breaks ties between priorities at random.
                counter = lax.bitcast_convert_type(t, U64) ^ (count.astype(U64) << U64(20) | U64(i))
                priority, lot = scope(trigger.priority), uniform(threefry(~key, counter))
            wins = pending[i] & ((first < 0) | (priority > best) | ((priority == best) & (lot > best_lot)))
            best, best_lot, first = (
                jnp.where(wins, priority, best),
                jnp.where(wins, lot, best_lot),
                jnp.where(wins, i, first),
            )
        for i, trigger in enumerate(system.triggers):
            pending[i] &= first != i
            for (target, _), value in zip(trigger.assignments, saved[i], strict=True):
                values[target] = jnp.where(first == i, value, values[target])
        return retime(values, first >= 0), pending, saved, first >= 0, count + 1

    nothing = [jnp.zeros_like(due) for _ in system.triggers]
    unsaved = [[jnp.zeros_like(t) for _ in trigger.assignments] for trigger in system.triggers]
    limit = MAX_CASCADE + len(system.triggers)
    done = lax.while_loop(
        lambda c: c[3].any() & (c[4] < limit), fire_one, (values, nothing, unsaved, due, jnp.int32(0))
    )
    return done[0], done[3]
