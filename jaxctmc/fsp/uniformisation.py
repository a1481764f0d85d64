"""Move a measure under constant rates by uniformisation (Jensen, 1953).

With r at least every state's total rate, exp(tQ) is the mean of (I + Q/r)^N over a Poisson N of
mean rt. No term is negative, so tiny probabilities keep their digits, and the truncation error is
known. The products run in SciPy, or in the compiled kernels of `banded` where that pays.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from jaxctmc.fsp.banded import BandedProducts, bands_of
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.series import BLOCK_PRODUCTS, LEAST_MEAN, GivesUp, PoissonWeights, Sums

PRODUCTS_PER_CHECK = 16  # Between two calls of `gives_up`, each of which costs a pass.
BLAS_CHUNK = 10_000  # OpenBLAS gives longer vectors to threads, which costs more than it saves.
# Fits to timings, in about nanoseconds: of a product, and of each entry of its matrix.
PRODUCT_COST, ENTRY_COST = 1.0e4, 1.5
COMPILED_SHARE = 0.4  # Of that cost, in a compiled kernel.


def cost_of(products: float, entries: float) -> float:
    """The cost of some products with a matrix of so many entries, in about nanoseconds."""
    return products * (PRODUCT_COST + ENTRY_COST * entries)


def _add_multiple(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """`total += factor * vector`, in place and in one pass."""
    if len(total) <= BLAS_CHUNK:
        blas.daxpy(vector, total, a=factor)
        return
    for first in range(0, len(total), BLAS_CHUNK):
        part = slice(first, first + BLAS_CHUNK)
        blas.daxpy(vector[part], total[part], a=factor)


class SparseProducts:
    """Products by SciPy. A measure's jets stand in one vector."""

    def __init__(self, generator: Generator, jets: Jets, shares: np.ndarray) -> None:
        self._generator, size = generator, len(generator)
        own = np.arange(size, dtype=np.int32)
        blocks = []
        for entry, weights in enumerate(shares):
            used = np.flatnonzero((generator.target >= 0) & (weights != 0))
            staying = (entry == 0) - generator.totals(weights)
            staying = staying if entry else np.maximum(staying, 0)
            rows, columns = (
                np.append(generator.target[used], own),
                np.append(generator.source[used], own),
            )
            blocks.append(
                (np.append(weights[used], staying), rows, columns)
                if weights.any() or not entry
                else None
            )
        parts = [
            (block[0], block[1] + entry * size, block[2] + j * size)
            for entry, terms in enumerate(jets.terms)
            for i, j in terms
            if (block := blocks[i])
        ]
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        ends = rows.astype(np.int32), columns.astype(np.int32)
        self._matrix = sparse.csr_array((data, ends), (len(jets) * size,) * 2)

    def summed(
        self, start: np.ndarray, weights: PoissonWeights, gives_up: GivesUp, keeps: bool
    ) -> Sums:
        term = start.ravel()
        end, integral, checkpoints = np.zeros_like(term), np.zeros_like(term), []
        for n, (at_end, over_time) in enumerate(
            zip(*(w.tolist() for w in weights[:2]), strict=True)
        ):
            term = self._matrix @ term if n else term
            if keeps and n % BLOCK_PRODUCTS == 0:
                checkpoints.append(term)
            _add_multiple(end, at_end, term)
            _add_multiple(integral, over_time, term)
            if gives_up and (n + 1) % PRODUCTS_PER_CHECK == 0 and gives_up(integral):
                break
        return Sums(end.reshape(start.shape), integral.reshape(start.shape), checkpoints)

    def adjoint(
        self,
        checkpoints: list,
        weights: PoissonWeights,
        at_end: np.ndarray,
        source: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        generator, backwards = self._generator, self._matrix.T
        adjoint, gains = np.zeros(len(at_end)), np.zeros(len(generator.source))
        target = generator.target % (len(generator) + 1)
        for block, term in reversed(list(enumerate(checkpoints))):
            first = block * BLOCK_PRODUCTS
            count = min(BLOCK_PRODUCTS, weights.products - first)
            terms = list(
                itertools.accumulate(range(count - 1), lambda p, _: self._matrix @ p, initial=term)
            )
            for n in reversed(range(count)):
                change = np.append(adjoint, 0).take(target)
                if generator.outcomes is None:
                    gains += ((change.reshape(-1, len(adjoint)) - adjoint) * terms[n]).ravel()
                else:
                    gains += (change - adjoint[generator.source]) * terms[n][generator.source]
                adjoint = backwards @ adjoint
                _add_multiple(adjoint, weights.at_end[first + n], at_end)
                if source is not None:
                    _add_multiple(adjoint, weights.over_time[first + n], source)
        return adjoint, gains


class Uniformised:
    """A generator at some weights (entry, transition), as the matrix I + Q / `rate`.

    `rate` is at least `least_rate`, so that a derivative has products to act in.
    """

    def __init__(
        self,
        generator: Generator,
        weights: np.ndarray,
        least_rate: float,
        jets: Jets = VALUES,
        may_compile: bool = False,
    ) -> None:
        self._generator, self._jets = generator, jets
        self.rate = max(float(generator.totals(weights[0]).max(initial=0)), least_rate)
        self._shares = weights / self.rate
        self._bands = bands_of(generator) if may_compile and len(jets) == 1 else None

    @functools.cached_property
    def _products(self) -> SparseProducts | BandedProducts:
        if self._bands:
            return BandedProducts(self._generator, self._bands, self._shares[0])
        return SparseProducts(self._generator, self._jets, self._shares)

    def cost(self, products: float) -> float:
        entries = int(np.count_nonzero(self._shares)) + len(self._jets) * len(self._generator)
        return cost_of(products, entries) * (COMPILED_SHARE if self._bands else 1)

    def summed(
        self,
        start: np.ndarray,
        weights: PoissonWeights,
        gives_up: GivesUp = None,
        keeps: bool = False,
    ) -> Sums:
        """From a measure (entry, state). It stops early once `gives_up`."""
        return self._products.summed(start, weights, gives_up, keeps)

    def adjoint(
        self,
        checkpoints: list,
        weights: PoissonWeights,
        at_end: np.ndarray,
        source: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the output `at_end @ end + source @ integral`: its derivative by the measure at the
        start, and by the weight of each transition.
        """
        adjoint, gains = self._products.adjoint(checkpoints, weights, at_end, source)
        return adjoint, gains / self.rate

    def summed_in_logs(self, start: np.ndarray, length: float, products: int) -> Sums:
        """The same sums for the logarithm of a distribution, which cannot underflow."""
        generator, (shares,), own = self._generator, self._shares, np.arange(len(start))
        used = np.flatnonzero((generator.target >= 0) & (shares > 0))
        target = np.append(own, generator.target[used])
        order = np.argsort(target, kind="stable")
        staying = np.maximum(1 - generator.totals(shares), 0)
        logs = np.log(np.append(staying, shares[used]))[order]
        source: np.ndarray = np.append(own, generator.source[used])[order]
        firsts = np.searchsorted(target[order], own)
        mean = max(self.rate * length, LEAST_MEAN)
        masses = np.append(0, np.log(mean / np.arange(1, products + 1))).cumsum() - mean
        beyond = np.logaddexp.accumulate(masses[:0:-1])[::-1] - math.log(self.rate)
        term, (end, integral) = start, np.full((2, len(start)), -np.inf)
        for at_end, over_time in zip(masses, beyond, strict=False):
            end, integral = (
                np.logaddexp(end, term + at_end),
                np.logaddexp(integral, term + over_time),
            )
            term = np.logaddexp.reduceat(term[source] + logs, firsts)
        return Sums(end, integral, [])
