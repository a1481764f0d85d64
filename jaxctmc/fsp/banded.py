"""Compiled products with a uniformised generator whose transitions are a few shifts of a lattice.

A product is then slices and multiplications, with no index to read. The shifts are data and the
length is rounded up, so a few kernels serve all models, and stay in the cache.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.series import BLOCK_PRODUCTS, GivesUp, PoissonWeights, Sums
from jaxctmc.run.compiling import on_host
from jaxctmc.run.devices import host_device
from jaxctmc.ssa.bursts import as_own_call
from jaxctmc.ssa.layouts import PyTree

MOST_BANDS = 24
# In one turn of a loop. Each has its own buffer, so none is copied, and sums are added to once.
TURN_PRODUCTS = 4
_ZERO = np.uint32(0)
LEAST_LENGTH, LENGTHS_AN_OCTAVE, MARGIN_SHARE = 128, 2, 8
FINE_LENGTH = 2**14  # Below it, only powers of two are compiled.


class Bands(NamedTuple):
    shifts: np.ndarray
    transitions: np.ndarray  # Those within the set,
    places: np.ndarray  # and where each stands in an array (band, source's place in the lattice).
    length: int  # Of the lattice, rounded up.
    margin: int  # Empty places before and after it, so that no shift leaves the array.


_bands: weakref.WeakKeyDictionary[Generator, Bands | None] = weakref.WeakKeyDictionary()


def bands_of(generator: Generator) -> Bands | None:
    """None if there is no lattice, or there are too many shifts."""
    if generator not in _bands:
        _bands[generator] = _new_bands(generator)
    return _bands[generator]


def _new_bands(generator: Generator) -> Bands | None:
    if (lattice := generator.cells.lattice) is None:
        return None
    inner = np.flatnonzero(generator.target >= 0)
    source = lattice.places[generator.source[inner]]
    if generator.outcomes is None:
        shifts, band = np.unique(generator.chain.changes @ lattice.strides, return_inverse=True)
        band = band[inner // len(generator)]
        shifts = np.where(np.bincount(band, minlength=len(shifts)) > 0, shifts, 0)
    else:
        shifts, band = np.unique(
            lattice.places[generator.target[inner]] - source, return_inverse=True
        )
    if not 0 < len(shifts) <= MOST_BANDS:
        return None
    steps = LENGTHS_AN_OCTAVE if lattice.size > FINE_LENGTH else 1
    length = 2 ** (math.ceil(steps * math.log2(lattice.size)) / steps)
    length = LEAST_LENGTH * math.ceil(length / LEAST_LENGTH)
    is_narrow = length > FINE_LENGTH and MARGIN_SHARE * np.abs(shifts).max() <= length
    margin = length // MARGIN_SHARE if is_narrow else length
    return Bands(shifts, inner, band * (length + 2 * margin) + margin + source, length, margin)


class _Matrix(NamedTuple):
    staying: jax.Array
    leaving: list[jax.Array]  # By band and source, with the margins.
    forwards: list[jax.Array]  # Where the slice of each band begins.
    backwards: list[jax.Array]

    @property
    def margin(self) -> int:
        return (len(self.leaving[0]) - len(self.staying)) // 2

    def inner(self, vector: jax.Array, first: jax.Array | np.uint32 | None = None) -> jax.Array:
        if first is None:
            return lax.slice(vector, (self.margin,), (self.margin + len(self.staying),))
        return lax.dynamic_slice(vector, (first,), self.staying.shape)

    def written(self, vector: jax.Array, inner: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice(vector, inner, (np.uint32(self.margin),))

    def times(self, vector: jax.Array, first: jax.Array | np.uint32 = _ZERO) -> jax.Array:
        """Of the vector, with its margins, that begins at `first` in a longer one."""
        pairs = zip(self.leaving, self.forwards, strict=True)
        arriving = (self.inner(w, at) * self.inner(vector, first + at) for w, at in pairs)
        return sum(arriving, self.staying * self.inner(vector, first + np.uint32(self.margin)))

    def transposed_times(self, vector: jax.Array) -> jax.Array:
        pairs = zip(self.leaving, self.backwards, strict=True)
        return sum(
            (self.inner(w) * self.inner(vector, at) for w, at in pairs),
            self.staying * self.inner(vector),
        )


def _zero_after(sums: list[jax.Array]) -> jax.Array:
    """XLA copies a buffer unless data flow orders all its reads before the write."""
    zeros = (0.0 * as_own_call(jax.jit(lambda total: total[0])(total)) for total in sums)
    return jnp.asarray(sum(zeros))


def _forwards(
    matrix: _Matrix, weights: jax.Array, turns: jax.Array, term: jax.Array, sums: list
) -> tuple:
    def turn(i: jax.Array, state: tuple) -> tuple:
        terms, sums = state
        for j in range(1, TURN_PRODUCTS):
            terms[j] = matrix.written(terms[j], matrix.times(terms[j - 1]))
        pairs = zip(sums, lax.dynamic_index_in_dim(weights, i, keepdims=False), strict=True)
        sums = [
            sum((w[j] * matrix.inner(t) for j, t in enumerate(terms)), total) for total, w in pairs
        ]
        return [
            matrix.written(terms[0], matrix.times(terms[-1]) + _zero_after(sums)),
            *terms[1:],
        ], sums

    first = [term, *[jnp.zeros_like(term)] * (TURN_PRODUCTS - 1)]
    terms, sums = lax.fori_loop(_ZERO, turns, turn, (first, sums))
    return terms[0], sums


def _backwards(
    matrix: _Matrix,
    weights: jax.Array,
    turns: jax.Array,
    term: jax.Array,
    outputs: list,
    changing: tuple[jax.Array, list, list],
) -> tuple[jax.Array, list, list]:
    """`changing` holds the adjoint, the gains by band, and room for the even and the odd terms."""
    adjoint, gains, (even, odd) = changing
    size, margin = np.uint32(len(term)), np.uint32(matrix.margin)

    def recompute(i: jax.Array, terms: tuple) -> tuple:
        even, odd = terms
        odd = lax.dynamic_update_slice(odd, matrix.times(even, i * size), (i * size + margin,))
        return lax.dynamic_update_slice(
            even, matrix.times(odd, i * size), ((i + 1) * size + margin,)
        ), odd

    even = lax.dynamic_update_slice(even, term, (_ZERO,))
    terms = lax.fori_loop(_ZERO, turns * (TURN_PRODUCTS // 2), recompute, (even, odd))

    def turn(done: jax.Array, state: tuple) -> tuple:
        (adjoints, gains), i = state, turns - 1 - done
        own, last = lax.dynamic_index_in_dim(weights, i, keepdims=False), TURN_PRODUCTS - 1

        def before(j: int) -> jax.Array:
            added = (w[last - j] * output for w, output in zip(own, outputs, strict=False))
            return sum(added, matrix.transposed_times(adjoints[j]))

        for j in range(last):
            adjoints[j + 1] = matrix.written(adjoints[j + 1], before(j))
        for j, later in enumerate(adjoints):
            row = i * (TURN_PRODUCTS // 2) + (last - j) // 2
            term = matrix.inner(terms[(last - j) % 2], row * size + margin)
            pairs = zip(gains, matrix.backwards, strict=True)
            gains = [g + term * (matrix.inner(later, at) - matrix.inner(later)) for g, at in pairs]
        return [
            matrix.written(adjoints[0], before(last) + _zero_after(gains)),
            *adjoints[1:],
        ], gains

    first = [adjoint, *[jnp.zeros_like(adjoint)] * (TURN_PRODUCTS - 1)]
    adjoints, gains = lax.fori_loop(_ZERO, turns, turn, (first, gains))
    return adjoints[0], gains, list(terms)


_room = threading.local()  # For an adjoint's terms: fresh memory is as slow to map as to fill.


class BandedProducts:
    """The same products as `SparseProducts`, for a measure without derivatives."""

    def __init__(self, generator: Generator, bands: Bands, shares: np.ndarray) -> None:
        self._generator, self._bands = generator, bands
        assert generator.cells.lattice
        self._places, (shifts, inner, places, length, margin) = (
            generator.cells.lattice.places,
            bands,
        )
        leaving = np.bincount(places, shares[inner], len(shifts) * (length + 2 * margin))
        matrix = _Matrix(
            staying=self._spread(np.maximum(1 - generator.totals(shares), 0)),
            leaving=list(leaving.reshape(len(shifts), -1)),
            forwards=list((margin - shifts).astype(np.uint32)),
            backwards=list((margin + shifts).astype(np.uint32)),
        )
        self._matrix = _on_device(matrix) if length > FINE_LENGTH else matrix

    def _spread(self, values: np.ndarray, margin: int = 0) -> jax.Array:
        spread = np.zeros(self._bands.length + 2 * margin)
        spread[margin + self._places] = values
        return spread  # type: ignore[return-value]

    def _calls(self, weights: PoissonWeights) -> list[tuple[np.ndarray, np.uint32]]:
        """For each: its weights (turn, at the end or over time, product), and its turns."""
        count, turns = (
            math.ceil(weights.products / BLOCK_PRODUCTS),
            math.ceil(weights.products / TURN_PRODUCTS),
        )
        table: np.ndarray = np.zeros((2, count * BLOCK_PRODUCTS))
        table[:, : weights.products] = weights[:2]
        table = table.reshape(2, count, -1, TURN_PRODUCTS).transpose(1, 2, 0, 3).copy()
        most = BLOCK_PRODUCTS // TURN_PRODUCTS
        return [(own, np.uint32(min(turns - i * most, most))) for i, own in enumerate(table)]

    def _called(
        self, function: Callable, *arguments: object, donate: tuple[int, ...] = ()
    ) -> tuple:
        return on_host(
            function, f"banded {function.__name__}", self._matrix, *arguments, donate=donate
        )

    def summed(
        self, start: np.ndarray, weights: PoissonWeights, gives_up: GivesUp, keeps: bool
    ) -> Sums:
        term, checkpoints = self._spread(start[0], self._bands.margin), []
        sums = list(np.zeros((2, self._bands.length)))
        for own, turns in self._calls(weights):
            checkpoints += [term] * keeps
            term, sums = self._called(_forwards, own, turns, term, sums)
            if gives_up and gives_up(np.asarray(sums[1])[self._places]):
                break
        end, integral = (np.asarray(total)[None, self._places] for total in sums)
        return Sums(end, integral, checkpoints)

    def adjoint(
        self,
        checkpoints: list,
        weights: PoissonWeights,
        at_end: np.ndarray,
        source: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        generator, (shifts, inner, places, length, margin) = self._generator, self._bands
        outputs = _on_device(
            [self._spread(output) for output in (at_end, source) if output is not None]
        )
        size = (BLOCK_PRODUCTS // 2 + 1) * (length + 2 * margin)
        with jax.enable_x64(True), jax.default_device(host_device()):
            terms = vars(_room).pop("terms", {}).get((length, margin))
            terms = terms or [jnp.zeros(size), jnp.zeros(size)]
            changing = jnp.zeros(length + 2 * margin), [jnp.zeros(length) for _ in shifts], terms
        for (own, turns), term in reversed(
            list(zip(self._calls(weights), checkpoints, strict=True))
        ):
            changing = self._called(_backwards, own, turns, term, outputs, changing, donate=(5,))
        adjoint, by_band, terms = changing
        _room.terms = {(length, margin): terms}
        # What the cut transitions would add is of the order of what is lost. An invalid one counts,
        # so that a derivative that opens it is NaN.
        gains = np.zeros(len(generator.source))
        gains[generator.invalid] = np.finfo(float).tiny ** 0.5
        gains[inner] = np.pad(by_band, [(0, 0), (margin, margin)]).ravel()[places]
        return np.asarray(adjoint)[margin + self._places], gains


def free_room() -> None:
    vars(_room).clear()


def _on_device(arrays: PyTree) -> PyTree:
    with jax.enable_x64(True):
        return jax.device_put(arrays, host_device())
