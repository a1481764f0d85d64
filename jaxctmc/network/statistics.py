"""Functions of several means, such as a Fano factor, with their derivatives.

Arrays are (..., quantity, entry). Values have one entry, or one for each entry of their slopes.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ONE, Expr, sym


def mean_of(observable: int) -> Expr:
    return sym(f"(mean {observable})")


def covariance_of(pair: int) -> Expr:
    return sym(f"(covariance {pair})")


class WithDerivatives(NamedTuple):
    value: np.ndarray
    derivatives: np.ndarray

    def of(self, quantity: int) -> WithDerivatives:
        return WithDerivatives(self.value[..., quantity, :], self.derivatives[..., quantity, :])


class Pair(NamedTuple):
    """Two observables, and their product, each by its place among the means.

    A product that is no function of one state has no observable. It comes after all of those.
    """

    first: int
    second: int
    product: int


class Statistic(NamedTuple):
    label: str
    formula: Expr  # In `mean_of` and `covariance_of`.
    reads: tuple[int, ...]  # The observables behind it.
    is_correlation: bool = False


@functools.lru_cache(maxsize=1024)
def _partials(formula: Expr) -> dict[str, Expr]:
    return {name: differentiate(formula, {name: ONE}) for name in sorted(formula.symbols)}


class Statistics(NamedTuple):
    items: tuple[Statistic, ...]
    pairs: tuple[Pair, ...]
    observables: int
    are_centred: bool = False  # Whether each product's place already holds the covariance.

    @property
    def path_pairs(self) -> list[Pair]:
        """Those that are multiplied path by path, in order."""
        return [pair for pair in self.pairs if pair.product >= self.observables]

    def by_covariances(self) -> Statistics:
        """For a method that finds the pairs' covariances itself, and puts them after the means.

        A mean of products, less the product of the means, loses digits where counts are large.
        """
        pairs = (pair._replace(product=i) for i, pair in enumerate(self.pairs, self.observables))
        return self._replace(pairs=tuple(pairs), are_centred=True)

    def _moments(self, means: WithDerivatives) -> dict[str, WithDerivatives]:
        moments = {mean_of(i).value: means.of(i) for i in range(self.observables)}
        for place, pair in enumerate(self.pairs):
            f, g, product = map(means.of, pair)
            of_means = f.derivatives * g.value + f.value * g.derivatives
            covariance = WithDerivatives(
                product.value - f.value * g.value, product.derivatives - of_means
            )
            moments[covariance_of(place).value] = product if self.are_centred else covariance
        return moments

    def of(self, means: WithDerivatives) -> WithDerivatives:
        moments = self._moments(means)
        at = {name: moment.value for name, moment in moments.items()}
        values, derivatives = [], []
        for statistic in self.items:
            partials = _partials(statistic.formula)
            value, *factors = evaluate([statistic.formula, *partials.values()], at)
            terms = (
                k * moments[name].derivatives for name, k in zip(partials, factors, strict=True)
            )
            values.append(value)
            derivatives.append(sum(terms))
        return WithDerivatives(np.stack(values, -2), np.stack(derivatives, -2))

    def of_entries(self, means: np.ndarray) -> np.ndarray:
        """The first entry is the value, and the others are its slopes."""
        return np.concatenate(self.of(WithDerivatives(means[..., :1], means[..., 1:])), -1)

    def moved_by(self, means: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """To first order, from means (quantity,) and some changes of them (quantity, change)."""
        return self.of(WithDerivatives(means[:, None], changes)).derivatives

    def bound(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """On the errors of `of_entries`, from bounds on those of the means."""
        centre = self.of_entries(means)
        total = np.zeros_like(centre)
        for quantity in range(means.shape[-2]):
            for entries in (slice(1), slice(1, None)):
                moved = means.copy()
                moved[..., quantity, entries] += np.nan_to_num(errors[..., quantity, entries])
                total += np.abs(self.of_entries(moved) - centre)
        return total
