"""The master equation on a fixed set of states, as pure functions that JAX can transform.

`Generator.weights` and `Outcomes.probabilities` are such functions already, given `TRACED`.
They all need float64.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.fsp.banded import bands_of
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.series import LEAST_MEAN

TRACED = Jets(xp=jnp)  # JAX takes the derivatives itself.


def uniformised(
    generator: Generator, weights: jax.Array, start: jax.Array, products: int
) -> jax.Array:
    """A measure after a unit of time, by so many terms of the Poisson series.

    What leaves the set is lost, and so is what larger weights would need more terms for.
    """
    size, bands = len(generator), bands_of(generator)
    if generator.outcomes is None:
        totals = weights.reshape(-1, size).sum(0)
    else:
        totals = jnp.zeros(size).at[generator.source].add(weights)
    rate = lax.stop_gradient(jnp.maximum(totals.max(), LEAST_MEAN**0.1))
    staying, shares, counts = 1 - totals / rate, weights / rate, np.arange(products + 0.0)
    masses = jnp.exp(counts * jnp.log(rate) - rate - lax.lgamma(counts + 1))
    if bands is None:
        inner = np.flatnonzero(generator.target >= 0)
        source, target, shares = generator.source[inner], generator.target[inner], shares[inner]

        def times(vector: jax.Array) -> jax.Array:
            return (staying * vector).at[target].add(shares * vector[source])

    else:
        assert generator.cells.lattice
        *_, places, size = generator.cells.lattice
        band, place = np.divmod(bands.places, bands.length + 2 * bands.margin)
        arrival = place - bands.margin + bands.shifts[band]
        arriving = (
            jnp.zeros((len(bands.shifts), size)).at[band, arrival].add(shares[bands.transitions])
        )
        staying, start = (jnp.zeros(size).at[places].set(own) for own in (staying, start))
        reach, by_band = int(np.abs(bands.shifts).max()), list(arriving)

        def times(vector: jax.Array) -> jax.Array:
            padded = jnp.pad(vector, reach)
            shifted = (padded[reach - n : reach - n + size] for n in bands.shifts.tolist())
            return sum((w * v for w, v in zip(by_band, shifted, strict=True)), staying * vector)

    def horner(total: jax.Array, mass: jax.Array) -> tuple[jax.Array, None]:
        return times(total) + mass * start, None

    end, _ = lax.scan(horner, jnp.zeros_like(start), masses, reverse=True)
    return end if bands is None else end[places]


def stationary(generator: Generator, weights: jax.Array) -> jax.Array:
    """The stationary distribution, without the transitions that leave the set.

    It is the elimination of Grassmann, Taksar and Heyman along a band, as one scan: the fronts of
    `elimination` would take seconds to compile. No state may be 1e300 times the first.
    """
    size, states = len(generator), generator.states
    order = np.lexsort(states.T[np.argsort(np.ptp(states, 0), kind="stable")])
    rank, inner = (
        np.argsort(order),
        np.flatnonzero((generator.target >= 0) & (generator.target != generator.source)),
    )
    source, target = rank[generator.source[inner]], rank[generator.target[inner]]
    band = int(np.abs(source - target).max(initial=1))
    # As a state enters the window, last: its rates to those in it, and theirs to it.
    place = np.minimum(source, target) + band, 1 * (source > target), band - np.abs(source - target)
    entering = jnp.zeros((size + band, 2, band + 1)).at[place].add(weights[inner])

    def remove(window: jax.Array, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        window = jnp.pad(window, [(0, 1), (0, 1)]).at[-1].set(rates[0]).at[:, -1].set(rates[1])
        leaving = window[0, 1:].sum()
        visits = window[1:, 0] / jnp.where(leaving > 0, leaving, 1)
        return window[1:, 1:] + visits[:, None] * window[0, 1:], visits

    def restore(last: jax.Array, visits: jax.Array) -> tuple[jax.Array, jax.Array]:
        weight = (last * visits).sum()
        return jnp.append(weight, last[:-1]), weight

    _, visits = lax.scan(remove, jnp.zeros((band, band)), entering, reverse=True)
    _, measure = lax.scan(restore, jnp.eye(band)[0], visits[1:size])
    measure = jnp.append(1.0, measure)
    return measure[rank] / measure.sum()
