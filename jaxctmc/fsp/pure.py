"""The master equation on a fixed set of states, as pure functions that JAX can transform.

`Generator.weights` and `Outcomes.probabilities` are such functions already, given `TRACED`.
They all need float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.fsp.banded import bands_of
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.series import LEAST_MEAN
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate

TRACED = Jets(xp=jnp)  # JAX takes the derivatives itself.
MOST_SQUARED, SCALED_MEAN, SCALED_TERMS = 200, 0.25, 12
# The matrix products of a squaring, and what each multiplication costs against a sparse entry.
USUAL_SQUARINGS, DENSE_SHARE = 25, 0.1
PRODUCT_OVERHEAD = 1000  # In entries.
LARGEST_WEIGHT = 1e100  # Beyond it, a measure is scaled down.


def uniformised(
    generator: Generator,
    weights: jax.Array,
    start: jax.Array,
    terms: Callable[[jax.Array], Numbers],
) -> tuple[jax.Array, Numbers]:
    """A measure after a unit of time, by `terms(largest rate)` terms of the Poisson series; and
    their number. If that is traced, JAX can differentiate only forwards.

    What leaves the set is lost, and so is what would need more terms.
    """
    size, bands = len(generator), bands_of(generator)
    if generator.outcomes is None:
        totals = weights.reshape(-1, size).sum(0)
    else:
        totals = jnp.zeros(size).at[generator.source].add(weights)
    rate = lax.stop_gradient(jnp.maximum(totals.max(), LEAST_MEAN**0.1))
    staying, shares, products = 1 - totals / rate, weights / rate, terms(rate)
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

    def horner(i: jax.Array, state: tuple) -> tuple:
        total, log_mass = state
        return times(total) + jnp.exp(log_mass) * start, log_mass + jnp.log((last - i) / rate)

    last = products - 1.0
    first = jnp.zeros_like(start), last * jnp.log(rate) - rate - lax.lgamma(last + 1)
    end, _ = lax.fori_loop(0, products, horner, first)
    return end if bands is None else end[places], products


def product_entries(generator: Generator) -> int:
    """What one product of `uniformised` costs."""
    return len(generator) + len(generator.source) + PRODUCT_OVERHEAD


def squaring_products(generator: Generator) -> float:
    """What `squared` costs, in products of `uniformised`; infinite if the set is too large."""
    size, product = len(generator), product_entries(generator)
    return USUAL_SQUARINGS * size**3 * DENSE_SHARE / product if size <= MOST_SQUARED else np.inf


def squared(generator: Generator, weights: jax.Array, start: jax.Array) -> jax.Array:
    """The same measure by scaling and squaring, for a small set with fast rates. It subtracts
    nothing either. JAX can differentiate it only forwards.
    """
    size, inner = len(generator), np.flatnonzero(generator.target >= 0)
    totals = jnp.zeros(size).at[generator.source].add(weights)
    rate = lax.stop_gradient(jnp.maximum(totals.max(), 1))
    squarings = jnp.ceil(jnp.log2(rate / SCALED_MEAN))
    matrix = (
        jnp.diag(rate - totals)
        .at[generator.source[inner], generator.target[inner]]
        .add(weights[inner])
    )
    matrix, identity = matrix / 2**squarings, jnp.eye(size)
    series = lax.fori_loop(
        0, SCALED_TERMS, lambda i, m: identity + matrix @ m / (SCALED_TERMS - i), identity
    )
    step = series * jnp.exp(-rate / 2**squarings)
    return start @ lax.fori_loop(0, squarings.astype(int), lambda _, m: m @ m, step)


def lanes_of_weights(generator: Generator, constants: Values) -> jax.Array:
    """(transition, lane), for constants that are arrays over lanes."""
    return jax.vmap(lambda own: generator.weights(TRACED, own)[0], out_axes=1)(constants)


class _Band(NamedTuple):
    """The states in an order in which no transition goes far. A transition belongs to the later of
    its two states, and has a slot there: first those into it by distance, and then those out of it.
    """

    rank: np.ndarray  # By state.
    inner: np.ndarray  # The transitions within the set,
    owners: np.ndarray  # the rank that each belongs to,
    slots: np.ndarray  # and its slot.
    up: int
    down: int

    @staticmethod
    def of(generator: Generator) -> "_Band":
        states = generator.states
        rank = np.argsort(np.lexsort(states.T[np.argsort(np.ptp(states, 0), kind="stable")]))
        inner = np.flatnonzero((generator.target >= 0) & (generator.target != generator.source))
        source, target = rank[generator.source[inner]], rank[generator.target[inner]]
        up, down = (int(way.max(initial=1)) for way in (target - source, source - target))
        slots = np.where(target > source, target - source, up + source - target) - 1
        return _Band(rank, inner, np.maximum(source, target), slots, up, down)


def elimination_size(generator: Generator) -> tuple[int, int]:
    """For one lane of `stationary`: the numbers that it holds, and its multiplications."""
    band = _Band.of(generator)
    held = len(generator) * (band.up + 2) + (generator.outcomes is not None) * len(generator.source)
    return held, held + len(generator) * band.up * band.down


def _rates_by_slot(generator: Generator, band: _Band, constants: Values) -> tuple[Callable, PyTree]:
    """Tables by rank, and the function that gives the rates (slot, lane) from one of their rows.

    Plain rates are computed in the loop: to read them from memory takes twice as long.
    """
    size, width, chain = len(generator), band.up + band.down, generator.chain
    if generator.outcomes is not None:
        weights = lanes_of_weights(generator, constants)[band.inner]
        table = jnp.zeros((size, width, weights.shape[1])).at[band.owners, band.slots].add(weights)
        return lambda rates: rates, table
    at = band.owners, band.inner // size
    sources, slots = np.zeros((size, len(chain.rates)), int), np.full((size, len(chain.rates)), -1)
    sources[at], slots[at] = generator.source[band.inner], band.slots
    lanes = len(next(iter(constants.values())))

    def rates(row: tuple) -> jax.Array:
        found = jnp.zeros((width, lanes))
        for k, rate in enumerate(chain.rates):
            values = {name: column[k] for name, column in row[0].items()}
            (own,) = evaluate([rate], {**chain.constants, **constants, **values}, jnp)
            found += jnp.where(np.arange(width)[:, None] == row[1][k], own, 0.0)
        return found

    variables = chain.variables(generator.states[sources])
    return rates, ({name: column.astype(float) for name, column in variables.items()}, slots)


def stationary(generator: Generator, constants: Values) -> jax.Array:
    """The stationary distributions (state, lane), for constants that are arrays over lanes. The
    transitions that leave the set are left out.

    It is the elimination of Grassmann, Taksar and Heyman (1985) along a band, as one scan: the
    fronts of `elimination` would take seconds to compile.
    """
    band, lanes = _Band.of(generator), len(next(iter(constants.values())))
    rates_in, tables = _rates_by_slot(generator, band, constants)

    def remove(fill: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
        """`fill[a, b]` is the rate from a states before this one to b before it, by later ones."""
        rates, fill = rates_in(row), jnp.pad(fill, [(0, 1), (0, 1), (0, 0)])
        into, out = rates[: band.up] + fill[1:, 0], rates[band.up :] + fill[0, 1:]
        leaving = out.sum(0)
        visits = into * (1 / jnp.where(leaving > 0, leaving, 1))
        return fill[1:, 1:] + visits[:, None] * out, visits

    def restore(state: tuple, visits: jax.Array) -> tuple:
        last, scalings = state
        weight = (last * visits).sum(0)
        is_large = weight > LARGEST_WEIGHT
        last = jnp.concatenate([weight[None], last[:-1]]) * jnp.where(
            is_large, 1 / LARGEST_WEIGHT, 1
        )
        return (last, scalings + is_large), (weight, scalings)

    later = jax.tree.map(lambda table: table[1:], tables)
    _, visits = lax.scan(remove, jnp.zeros((band.up, band.down, lanes)), later, reverse=True)
    first = jnp.zeros((band.up, lanes)).at[0].set(1), jnp.zeros(lanes, jnp.int32)
    restored: PyTree = lax.scan(restore, first, visits)
    (_, most), (measure, scalings) = restored
    behind = most - jnp.pad(scalings, [(1, 0), (0, 0)])
    factors = jnp.select([behind == n for n in range(4)], [LARGEST_WEIGHT**-n for n in range(4)])
    measure = jnp.pad(measure, [(1, 0), (0, 0)], constant_values=1) * factors
    return measure[band.rank] / measure.sum(0)
