"""The recorder of pathwise derivatives of integrals, for the next reaction method (Wolf, 2014, 3.2.1)."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from ..network.expression import ZERO, Expr
from .scope import Scope

Gradients = tuple[tuple[Expr, ...], ...]  # (parameter, expression)


@dataclasses.dataclass(frozen=True)
class PathDerivative:
    """For each parameter, the derivatives of the last jump's time, of each internal time, and of each integral.

    Integrals run from 0. A window is the difference of two of them, which is exact for any window.
    Columns are (parameter, integrand), flattened.
    """

    integrands: tuple[Expr, ...]
    integrand_slopes: Gradients
    rate_slopes: Gradients

    @property
    def columns(self) -> int:
        return len(self.integrands) * len(self.rate_slopes)

    def expressions(self) -> Iterable[Expr]:
        return (*self.integrands, *(e for row in self.integrand_slopes + self.rate_slopes for e in row))

    def init(self, layout: Any, like: jax.Array) -> Any:
        zero = jnp.zeros_like(like)
        return tuple(
            (zero, (zero,) * len(layout.system.jumps), (zero,) * len(self.integrands)) for _ in self.rate_slopes
        )

    def update(self, layout: Any, state: Any, scope: Scope, chosen: jax.Array, dt: jax.Array) -> Any:
        rates, values = [scope(jump.rate) for jump in layout.system.jumps], [scope(f) for f in self.integrands]

        def of_chosen(options: list, otherwise: float) -> jax.Array:
            picked = jnp.full_like(dt, otherwise)
            for k, option in enumerate(options):
                picked = jnp.where(chosen == k, option, picked)
            return picked

        def held(sums: tuple, slopes: tuple[Expr, ...]) -> list:
            return [s if slope is ZERO else s + scope(slope) * dt for s, slope in zip(sums, slopes, strict=True)]

        speed, updated = of_chosen(rates, 1.0), []
        for (time, clocks, integrals), rate_slopes, slopes in zip(
            state, self.rate_slopes, self.integrand_slopes, strict=True
        ):
            clocks = held(clocks, rate_slopes)
            shift = -of_chosen(clocks, 0.0) / speed  # The reaction that fires must reach the same internal time.
            clocks = tuple(clock + rate * shift for clock, rate in zip(clocks, rates, strict=True))
            updated.append(
                (
                    time + shift,
                    clocks,
                    tuple(s + f * shift for s, f in zip(held(integrals, slopes), values, strict=True)),
                )
            )
        return tuple(updated)

    def read(self, layout: Any, state: Any, scope: Scope, dt: jax.Array) -> jax.Array:
        return jnp.stack([
            integral + scope(slope) * dt - scope(f) * time
            for (time, _, integrals), slopes in zip(state, self.integrand_slopes, strict=True)
            for integral, slope, f in zip(integrals, slopes, self.integrands, strict=True)
        ])  # fmt: skip
