"""The two exact ways to find a path's next jump. Each is a small state, `init`, `propose` and `advance`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .scope import Scope, total
from .streams import U64, log, threefry, uniform
from .system import TINY


class Proposal(NamedTuple):
    wait: jax.Array
    reaction: jax.Array
    total: jax.Array  # Of all rates.


class Direct:
    """Gillespie's direct method. Jump n of a path uses the words 2n and 2n + 1 of its stream.

    The state is those two words. Carrying them from the step before makes XLA compute them once.
    """

    def __init__(self, layout: Any) -> None:
        self.layout = layout

    def init(self, key: jax.Array) -> tuple:
        return self.renew((), key, jnp.zeros_like(key))

    def renew(self, state: tuple, key: jax.Array, n: jax.Array) -> tuple:
        return threefry(key, n + n), threefry(key, n + n + U64(1))

    def propose(self, state: tuple, scope: Scope) -> Proposal:
        rate, reaction = self.layout.choose(scope, uniform(state[1]))
        # abs() keeps a total of -0.0 from sending the path back in time.
        return Proposal(-log(uniform(state[0]), scope.symbols.platform) / jnp.abs(rate), reaction, rate)

    def advance(
        self, state: tuple, scope: Scope, key: jax.Array, n: jax.Array, chosen: jax.Array, dt: jax.Array
    ) -> tuple:
        return self.renew(state, key, n)


class NextReaction:
    """The modified next reaction method: each reaction has its own stream, keyed by its firings.

    The state is each reaction's internal time left and its firings, and the exponential that
    the last to fire is owed, which is paid at the next step so that XLA computes it once.
    """

    def __init__(self, layout: Any) -> None:
        self.rates = [jump.rate for jump in layout.system.jumps]
        self.platform = layout.symbols.platform

    def _exponential(self, key: jax.Array, counter: Any) -> jax.Array:
        return -log(uniform(threefry(key, counter)), self.platform)

    def init(self, key: jax.Array) -> tuple:
        counters = np.arange(len(self.rates), dtype=U64) << U64(44)
        left = self._exponential(key, jnp.asarray(counters).reshape(-1, *[1] * key.ndim))
        return tuple(left), tuple(jnp.full_like(key, c) for c in counters), jnp.zeros_like(key)

    def renew(self, state: tuple, key: jax.Array, n: jax.Array) -> tuple:
        return state

    def _left(self, state: tuple) -> list[jax.Array]:
        owed = -log(uniform(state[2]), self.platform)
        return [jnp.where(left < 0, owed, left) for left in state[0]]

    def propose(self, state: tuple, scope: Scope) -> Proposal:
        wait, reaction = jnp.full(state[2].shape, jnp.inf), jnp.zeros(state[2].shape)
        for k, (rate, left) in enumerate(zip(self.rates, self._left(state), strict=True)):
            own = left / jnp.abs(scope(rate) + 0.0 * left)
            wait, reaction = jnp.where(own < wait, own, wait), jnp.where(own < wait, float(k), reaction)
        return Proposal(wait, reaction, total(map(scope, self.rates)))

    def advance(
        self, state: tuple, scope: Scope, key: jax.Array, n: jax.Array, chosen: jax.Array, dt: jax.Array
    ) -> tuple:
        lefts, counters, drawn = [], [], jnp.zeros_like(key)
        for k, (rate, left, counter) in enumerate(zip(self.rates, self._left(state), state[1], strict=True)):
            rest = left - scope(rate) * dt
            lefts.append(jnp.where(chosen == k, -1.0, jnp.where(rest > TINY, rest, TINY)))
            counters.append(counter + (chosen == k).astype(U64))
            drawn = jnp.where(chosen == k, counters[-1], drawn)
        return tuple(lefts), tuple(counters), threefry(key, drawn)


SAMPLERS: dict[str, Any] = {"direct": Direct, "next-reaction": NextReaction}
