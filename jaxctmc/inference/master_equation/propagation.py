"""Uniformisation of the CME, in probabilities or in their logarithms.

p(t) is the sum over n of Poisson(n; q t) P^n p(0), where P = I + Q / q and q is the largest total
propensity.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.inference.populations import on_host

LEAST_LENGTH = 64  # Of the vector, which is padded to a power of two, or one and a half of one.
LOG_COST = 12  # Of an entry in logarithms, in plain ones.
UNDERFLOW = -680.0  # The log probability that underflow can lose in plain numbers.


class _PartialSum(NamedTuple):
    term: jax.Array  # The distribution after so many steps.
    total: jax.Array


def _log_sum(terms: list[jax.Array]) -> jax.Array:
    """Term by term, which XLA fuses into one pass."""
    largest = jnp.maximum(functools.reduce(jnp.maximum, terms), np.finfo(float).min)
    return largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))


def _sum(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, terms)


def _propagated(
    in_logs: bool,
    distribution: jax.Array,
    staying: jax.Array,
    flows: jax.Array,
    sources: jax.Array,
    mean: jax.Array,
    steps: jax.Array,
    integrates: jax.Array,
) -> jax.Array:
    """Sum the series. `flows` (reaction, state) are step probabilities from the states `sources`.

    With `integrates`, the result bounds the expected number of steps that leave each state.
    """
    plus, times = (_log_sum, jnp.add) if in_logs else (_sum, jnp.multiply)

    def one_step(step: jax.Array, series: _PartialSum) -> _PartialSum:
        weight = step * jnp.log(mean) - mean - lax.lgamma(step + 1.0)
        # The chance of a further step is under a geometric series.
        further = weight + jnp.log(mean / (step + 1)) - jnp.log1p(-mean / (step + 2))
        further = jnp.where(step + 1 > mean, jnp.minimum(further, 0), 0)
        weight = jnp.where(integrates, further, weight)
        arriving = (
            times(f, series.term.at[s].get(mode="promise_in_bounds"))
            for f, s in zip(flows, sources, strict=True)
        )
        return _PartialSum(
            plus([times(staying, series.term), *arriving]),
            plus([series.total, times(weight if in_logs else jnp.exp(weight), series.term)]),
        )

    nothing = jnp.full_like(distribution, -jnp.inf if in_logs else 0)
    return lax.fori_loop(0, steps, one_step, _PartialSum(distribution, nothing)).total


def _padded_length(length: int) -> int:
    power = max(2 ** math.ceil(math.log2(length)), LEAST_LENGTH)
    return power * 3 // 4 if LEAST_LENGTH < length <= power * 3 // 4 else power


class PoissonSeries(NamedTuple):
    """Where to truncate the Poisson series, and whether to sum it in logarithms."""

    tail: float  # What is cut off has a probability under exp(-tail).
    spare_steps: int  # Data far from the model need more jumps than its rates make likely.
    in_logs: bool


class Uniformised:
    """The propagator over one time step.

    `jumps` (reaction, state) are the propensities times the step's length. A source of -1 lies
    outside the projection.
    """

    def __init__(self, jumps: np.ndarray, sources: np.ndarray, series: PoissonSeries) -> None:
        self._jumps, self._sources, self._in_logs = jumps, sources, series.in_logs
        self._mean = mean = float(jumps.sum(0).max())
        # By Bernstein's inequality.
        beyond = series.tail / 3 + math.sqrt(series.tail**2 / 9 + 2 * series.tail * mean)
        self._steps = mean + beyond + series.spare_steps + 1 if mean else 0.0
        self.entries = self._steps * (jumps.size + jumps.shape[1]) * LOG_COST**series.in_logs

    def _summed(self, logs: np.ndarray, integrates: bool) -> np.ndarray:
        shares, sources = self._jumps / self._mean, np.maximum(self._sources, 0)
        staying = np.maximum(1 - shares.sum(0), 0)
        flows = np.where(self._sources < 0, 0, np.take_along_axis(shares, sources, 1))
        if self._in_logs:
            arrays = logs, np.log(staying), np.log(flows), sources
        else:
            arrays = np.exp(logs), staying, flows, sources
        padding = _padded_length(len(logs)) - len(logs)
        wide = [
            np.concatenate([a, np.zeros((*a.shape[:-1], padding), a.dtype)], -1) for a in arrays
        ]
        kernel = functools.partial(_propagated, self._in_logs)
        more = self._mean, np.int64(self._steps), np.bool_(integrates)
        total = on_host(kernel, f"uniformisation {self._in_logs}", *wide, *more)[: len(logs)]
        return total if self._in_logs else np.log(total)

    def moved(self, logs: np.ndarray) -> np.ndarray:
        """The log probabilities at the end of the time step, from those at its start."""
        return self._summed(logs, integrates=False) if self._mean else logs

    def log_firings(self, logs: np.ndarray) -> np.ndarray:
        """The logarithm of a bound on the expected firings in the step, as (reaction, state)."""
        if not self._mean:
            return np.log(self._jumps)
        return self._summed(logs, integrates=True) + np.log(self._jumps / self._mean)

    @property
    def log_remainder(self) -> float:
        """The log probability that truncating the series, or underflow, can lose."""
        mean, steps = self._mean, int(self._steps)
        if not mean:
            return -math.inf
        by_chernoff = steps - mean - steps * math.log(steps / mean)
        return by_chernoff if self._in_logs else max(by_chernoff, UNDERFLOW)
