"""The recorder of pathwise derivatives of integrals, on the next reaction method (Wolf, 3.2.1)."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxctmc.engine.layouts import Layout
from jaxctmc.engine.scope import Scope
from jaxctmc.engine.steppers import Move
from jaxctmc.symbolic.expression import ZERO, Expr

Gradients = tuple[tuple[Expr, ...], ...]  # (parameter, expression)


class Derivatives(NamedTuple):
    """By one parameter."""

    time: jax.Array  # Of the last jump.
    clocks: tuple[jax.Array, ...]  # Each reaction's internal time.
    integrals: tuple[jax.Array, ...]


class Record(NamedTuple):
    by_parameter: tuple[Derivatives, ...]
    sums: tuple[jax.Array, ...]


@dataclasses.dataclass(frozen=True)
class PathDerivative:
    """A `Recorder` of the derivatives (parameter, integrand), flattened; then of plain integrals.

    Integrals run from 0. A window is the difference of two of them, which is exact for any window.
    """

    integrands: tuple[Expr, ...]
    integrand_slopes: Gradients
    rate_slopes: Gradients
    summed: tuple[Expr, ...] = ()

    @property
    def columns(self) -> int:
        return len(self.integrands) * len(self.rate_slopes) + len(self.summed)

    def expressions(self) -> Iterable[Expr]:
        yield from self.integrands + self.summed
        for slopes in self.integrand_slopes + self.rate_slopes:
            yield from slopes

    def cost(self, reactions: int) -> float:
        of_a_parameter = 1.5 + 0.6 * (reactions + len(self.integrands))  # A fit to timings.
        return len(self.rate_slopes) * of_a_parameter

    def init(self, layout: Layout, like: jax.Array) -> Record:
        zero = jnp.zeros_like(like)
        clocks, integrals = (zero,) * len(layout.system.jumps), (zero,) * len(self.integrands)
        by_parameter = (Derivatives(zero, clocks, integrals),) * len(self.rate_slopes)
        return Record(by_parameter, (zero,) * len(self.summed))

    def update(self, layout: Layout, state: Record, scope: Scope, move: Move) -> Record:
        rates = [scope(jump.rate) for jump in layout.system.jumps]
        values = [scope(integrand) for integrand in self.integrands]
        speed = _of_chosen(rates, move, otherwise=1.0)
        updated = []
        for parameter, before in enumerate(state.by_parameter):
            clocks = _held(before.clocks, self.rate_slopes[parameter], scope, move.dt)
            integrals = _held(before.integrals, self.integrand_slopes[parameter], scope, move.dt)
            # The wait changes so that the reaction that fires reaches the same internal time.
            delay = -_of_chosen(clocks, move, otherwise=0.0) / speed
            updated.append(
                Derivatives(
                    time=before.time + delay,
                    clocks=_delayed(clocks, rates, delay),
                    integrals=_delayed(integrals, values, delay),
                )
            )
        return Record(tuple(updated), tuple(_held(state.sums, self.summed, scope, move.dt)))

    def read(self, layout: Layout, state: Record, scope: Scope, dt: jax.Array) -> jax.Array:
        columns = []
        for derivatives, slopes in zip(state.by_parameter, self.integrand_slopes, strict=True):
            for i, integrand in enumerate(self.integrands):
                # The last stretch ends at a fixed time, so it loses what the last jump is delayed.
                last_delay = scope(integrand) * derivatives.time
                columns.append(derivatives.integrals[i] + scope(slopes[i]) * dt - last_delay)
        return jnp.stack(columns + _held(state.sums, self.summed, scope, dt))


def _of_chosen(options: Sequence[jax.Array], move: Move, otherwise: float) -> jax.Array:
    picked = jnp.full_like(move.dt, otherwise)
    for k, option in enumerate(options):
        picked = jnp.where(move.chosen == k, option, picked)
    return picked


def _held(
    sums: Sequence[jax.Array], slopes: Sequence[Expr], scope: Scope, dt: jax.Array
) -> list[jax.Array]:
    """Integrals, or their derivatives, after a wait of fixed length."""
    return [
        so_far if slope is ZERO else so_far + scope(slope) * dt
        for so_far, slope in zip(sums, slopes, strict=True)
    ]


def _delayed(
    sums: Sequence[jax.Array], flows: Sequence[jax.Array], delay: jax.Array
) -> tuple[jax.Array, ...]:
    """With what a longer wait adds to them."""
    return tuple(so_far + flow * delay for so_far, flow in zip(sums, flows, strict=True))
