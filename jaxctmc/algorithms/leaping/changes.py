"""Apply a leap's firings to the counts, which never fall below 0. Arrays are (row, lane)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.algorithms.leaping.groups import Groups
from jaxctmc.engine.layouts.monomials import take
from jaxctmc.engine.system import System

ROUNDING_MARGIN = 1 + 1e-15  # So that a rounded quotient never lets one firing too many through.


class Changes:
    def __init__(self, system: System, platform: str) -> None:
        self._platform = platform
        place = {name: i for i, name in enumerate(system.variables)}
        entries = [
            (place[name], k, step)
            for k, jump in enumerate(system.jumps)
            for name, step in jump.change
        ]
        self._variables, self._reactions, steps = np.array(entries, np.int32).reshape(-1, 3).T
        self._steps = steps.astype(float)[:, None]
        self._by_variable = Groups(self._variables.tolist(), len(place))
        self._by_reaction = Groups(self._reactions.tolist(), len(system.jumps))
        self.is_changed = np.isin(np.arange(len(place)), self._variables)[:, None]

    def moved(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        return x + self._by_variable.sums(self._steps * take(firings, self._reactions))

    def _rationed(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        """Reactions share a count that is too small for them all, in proportion."""
        losses = np.maximum(-self._steps, 0)
        wanted = self._by_variable.sums(losses * take(firings, self._reactions))
        excess = jnp.where(wanted > x, wanted / x * ROUNDING_MARGIN, 0.0)
        worst = self._by_reaction.maxima(jnp.where(losses > 0, take(excess, self._variables), 0.0))
        return jnp.floor(firings / jnp.maximum(worst, 1))

    def applied(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        """A leap that overdraws a count is cut down.

        To draw it again, as is usual, would give a path another law when it is one of a pair.
        """
        moved = self.moved(x, firings)
        is_overdrawn = ((moved < 0) & (x >= 0) & self.is_changed).any(0)

        def mended() -> jax.Array:
            return jnp.where(is_overdrawn, self.moved(x, self._rationed(x, firings)), moved)

        if self._platform != "cpu":  # A branch would make the host wait.
            return mended()
        return lax.cond(is_overdrawn.any(), mended, lambda: moved)
