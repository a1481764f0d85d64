"""Functions of several means, such as a Fano factor, with their derivatives by the chain rule.

Arrays are (..., quantity, entry). A value has one entry, or as many as its derivatives have.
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
    """The indices, among the means, of two observables and of their product.

    A product that is not a function of one state has no observable, and is indexed after all the
    observables.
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
    """The statistics of a request, as functions of means. `observables` is the number of
    observables.
    """

    items: tuple[Statistic, ...]
    pairs: tuple[Pair, ...]
    observables: int
    are_centred: bool = False  # Whether each product's entry already holds the covariance.

    @property
    def path_pairs(self) -> list[Pair]:
        """The pairs whose product has no observable, and so is formed path by path, in order."""
        return [pair for pair in self.pairs if pair.product >= self.observables]

    def by_covariances(self) -> Statistics:
        """The same statistics, for a method that computes the pairs' covariances itself and puts
        them after the means.

        This avoids E[fg] - E[f] E[g], which loses digits where counts are large.
        """
        pairs = (pair._replace(product=i) for i, pair in enumerate(self.pairs, self.observables))
        return self._replace(pairs=tuple(pairs), are_centred=True)

    def _moments(self, means: WithDerivatives) -> dict[str, WithDerivatives]:
        moments = {mean_of(i).value: means.of(i) for i in range(self.observables)}
        for place, pair in enumerate(self.pairs):
            f, g, product = map(means.of, pair)
            of_means = f.derivatives * g.value + f.value * g.derivatives
            value = product.value - f.value * g.value
            covariance = WithDerivatives(value, product.derivatives - of_means)
            moments[covariance_of(place).value] = product if self.are_centred else covariance
        return moments

    def of(self, means: WithDerivatives) -> WithDerivatives:
        """The statistics and their derivatives, from the means and theirs."""
        moments = self._moments(means)
        at = {name: moment.value for name, moment in moments.items()}
        values, derivatives = [], []
        for statistic in self.items:
            partials = _partials(statistic.formula)
            value, *factors = evaluate([statistic.formula, *partials.values()], at)
            terms = zip(partials, factors, strict=True)
            values.append(value)
            derivatives.append(sum(factor * moments[name].derivatives for name, factor in terms))
        return WithDerivatives(np.stack(values, -2), np.stack(derivatives, -2))

    def of_entries(self, means: np.ndarray) -> np.ndarray:
        """As `of`, for arrays whose first entry is the value and the rest its derivatives."""
        return np.concatenate(self.of(WithDerivatives(means[..., :1], means[..., 1:])), -1)

    def moved_by(self, means: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The first-order change of the statistics, from means (quantity,) and some changes of them
        (quantity, change).
        """
        return self.of(WithDerivatives(means[:, None], changes)).derivatives

    def bound(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """A bound on the errors of `of_entries`, from bounds on the errors of the means."""
        centre = self.of_entries(means)
        total = np.zeros_like(centre)
        for quantity in range(means.shape[-2]):
            for entries in (slice(1), slice(1, None)):
                moved = means.copy()
                moved[..., quantity, entries] += np.nan_to_num(errors[..., quantity, entries])
                total += np.abs(self.of_entries(moved) - centre)
        return total
