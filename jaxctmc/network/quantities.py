"""Reduce a request's observables to means, which methods estimate, and to functions of those."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import positive, real
from jaxctmc.definition.model import Model
from jaxctmc.definition.reaction import Formula
from jaxctmc.errors import ModelError, shorten
from jaxctmc.network.observables import (
    CV,
    Autocorrelation,
    Correlation,
    Covariance,
    Fano,
    Firings,
    FirstPassage,
    Integral,
    Item,
    Observable,
    Of,
    Quantity,
    Reached,
    TimeAverage,
    Variance,
)
from jaxctmc.network.passages import watching
from jaxctmc.network.statistics import Pair, Statistic, Statistics, covariance_of, mean_of
from jaxctmc.symbolic.draws import refuse_draws
from jaxctmc.symbolic.expression import ZERO, Expr, apply

QUOTED_CHARACTERS = 60  # Of a label in a message.
ByLag = tuple[list[str], float | list[float]]
_UNARY_STATISTICS, _BINARY_STATISTICS = (Variance, Fano, CV), (Covariance, Correlation)
_SPREADS = (*_UNARY_STATISTICS, *_BINARY_STATISTICS)
_PATH_FUNCTIONALS = (Integral, TimeAverage, Reached, FirstPassage, Firings)


class Quantities(NamedTuple):
    """The parsed observables of a request. Without `statistics`, their means are themselves the
    answer.
    """

    model: Model  # With the marks or the absorption that first passages need.
    observables: tuple[Observable, ...]
    statistics: Statistics | None
    is_single: bool  # Whether one item was given, and no list.
    has_passages: bool = False
    # The conditions whose passage times are requested. Each adds a last output, the probability
    # that it has been met, which only tells whether paths were cut short.
    timed_conditions: tuple[str, ...] = ()
    # If all are autocorrelations at the same lags, the labels without the lags; and the lags.
    by_lag: ByLag | None = None
    items: tuple[tuple[Item, range], ...] = ()  # Each with the indices of its outputs.


def quantities_in(item: Item) -> list[Quantity]:
    if isinstance(item, _BINARY_STATISTICS):
        return [item.f, item.g]
    return [item.f] if isinstance(item, (*_UNARY_STATISTICS, Autocorrelation)) else [item]


def cap_of(passage: FirstPassage) -> float:
    is_endless = passage.cap is None or passage.cap == math.inf
    return math.inf if is_endless else positive(passage.cap, "cap")


def _label(formula: Formula) -> str:
    if callable(formula):
        return getattr(formula, "__name__", "function").strip("<>")
    return str(formula)


def _lags(item: Autocorrelation) -> list[float]:
    given = item.lags if np.iterable(item.lags) else [item.lags]
    lags = [real(lag, "A lag") for lag in cast(Sequence[float], given)]
    if not 0 < len(lags) <= limits.LAGS or min(lags) < 0:
        raise ModelError(f"Give from 1 to {limits.LAGS:,} lags, none of them negative.")
    return lags


class _ObservableParser:
    def __init__(self, model: Model, items: Sequence[Item], is_steady: bool) -> None:
        self._model, self._is_steady = model, is_steady
        self._places: dict[Observable, int] = {}  # The index of each, keyed without its label.
        self.observables: list[Observable] = []
        self._pairs: dict[tuple[int, int], int | None] = {}  # The index of each pair's product.
        self._parsed: dict[int, Expr] = {}  # By the identity of each formula.

        quantities = [quantity for item in items for quantity in quantities_in(item)]
        self.passages = [q for q in quantities if isinstance(q, (Reached, FirstPassage))]
        conditions = list(dict.fromkeys(self._formula(p.condition) for p in self.passages))
        self.model, self._has_held = model, {}
        if conditions and not is_steady:
            self.model, marks = watching(model, conditions, len(self.passages) == len(quantities))
            self._has_held = dict(zip(conditions, marks, strict=True))

    def _formula(self, formula: Formula) -> Expr:
        if isinstance(formula, (*_PATH_FUNCTIONALS, *_SPREADS, Autocorrelation)):
            raise ModelError(
                f"Give a species, a formula or a function (x, p) in place of {shorten(formula)}."
            )
        if id(formula) not in self._parsed:
            place = f"the observable '{_label(formula)[:QUOTED_CHARACTERS]}'"
            self._parsed[id(formula)] = self._model.expression(formula, place)
            refuse_draws(self._parsed[id(formula)], place)
        return self._parsed[id(formula)]

    def timed_conditions(self) -> list[Formula]:
        """The conditions whose passage time is requested, each once."""
        timed = (p.condition for p in self.passages if isinstance(p, FirstPassage))
        return list({self._formula(condition): condition for condition in timed}.values())

    def _integral(self, item: Integral | TimeAverage) -> Observable:
        expression, start = self._formula(item.f), real(item.start, "The start of an integral")
        if self._is_steady:
            raise ModelError(
                "A steady state is already an average over time: give the observable itself, "
                "without Integral or TimeAverage."
            )
        if start < 0:
            raise ModelError(f"The start of an integral must not be negative, but is {start:g}.")
        arguments = f"{_label(item.f)}, start={start:g}" if start else _label(item.f)
        label = f"{type(item).__name__}({arguments})"
        return Observable(label, expression, start, per_time=isinstance(item, TimeAverage))

    def _passage(self, item: Reached | FirstPassage) -> Observable:
        kind = type(item).__name__
        if self._is_steady:
            raise ModelError(
                f"{kind} needs a start and a time. For a passage from the steady state, use "
                "jc.expectation with start='stationary' (--start stationary)."
            )
        cap = cap_of(item) if isinstance(item, FirstPassage) else math.inf
        label = f"{kind}({_label(item.condition)}{f', cap={cap:g}' * math.isfinite(cap)})"
        has_held = self._has_held[self._formula(item.condition)]
        if isinstance(item, Reached):
            return Observable(label, has_held)
        return Observable(label, apply("not", has_held), start=0.0)

    def _firings(self, item: Firings, for_its_mean: bool) -> Observable:
        """For a mean, the integral of the propensity stands in for the count of firings. It has the
        same mean, and every method supports it.
        """
        (k,) = self._model.reaction_indices([item.reaction])
        label = f"Firings({self._model.channels[k].name})"
        if for_its_mean:
            return Observable(label, self._model.rate(k), None if self._is_steady else 0.0)
        if self._is_steady:
            raise ModelError(
                f"The spread of {shorten(label)} needs a span of time. Use jc.expectation with "
                "start='stationary' (--start stationary)."
            )
        return Observable(label, ZERO, start=0.0, reaction=k)

    def _observable(self, item: Quantity, for_its_mean: bool = False) -> Observable:
        if isinstance(item, (Integral, TimeAverage)):
            return self._integral(item)
        if isinstance(item, (Reached, FirstPassage)):
            return self._passage(item)
        if isinstance(item, Firings):
            return self._firings(item, for_its_mean)
        return Observable(_label(item), self._formula(item))

    def _place(self, observable: Observable) -> int:
        place = self._places.setdefault(observable._replace(label=""), len(self._places))
        if place == len(self.observables):
            self.observables.append(observable)
        return place

    def _covariance(self, f: Observable, g: Observable, reads: list[int]) -> Expr:
        """The symbol for Cov(f, g). The indices of the observables that it needs are appended to
        `reads`.
        """
        first, second = sorted(map(self._place, (f, g)))
        reads += [first, second]
        product = None
        if f.start is None and g.start is None and f.lag == g.lag:
            factors = self.observables[first], self.observables[second]
            expression = factors[0].expression * factors[1].expression
            product = self._place(Observable(f"{f.label} * {g.label}", expression, lag=f.lag))
            reads.append(product)
        self._pairs[first, second] = product
        return covariance_of(list(self._pairs).index((first, second)))

    def _correlation(self, label: str, f: Observable, g: Observable) -> Statistic:
        reads: list[int] = []
        variances = self._covariance(f, f, reads) * self._covariance(g, g, reads)
        formula = self._covariance(f, g, reads) / apply("sqrt", variances)
        return Statistic(label, formula, tuple(reads), is_correlation=True)

    def _spread(self, item: Variance | Fano | CV | Covariance | Correlation) -> Statistic:
        parts = [self._observable(quantity) for quantity in quantities_in(item)]
        label = f"{type(item).__name__}({', '.join(part.label for part in parts)})"
        if isinstance(item, Correlation):
            return self._correlation(label, *parts)
        reads: list[int] = []
        formula = self._covariance(parts[0], parts[-1], reads)
        if isinstance(item, CV):
            formula = apply("sqrt", apply("max", formula, 0))  # Rounding may take it below 0.
        if isinstance(item, (Fano, CV)):
            formula = formula / mean_of(self._place(parts[0]))
        return Statistic(label, formula, tuple(reads))

    def statistics_of(self, item: Item, name: str | None = None) -> Iterator[Statistic]:
        """The statistics that one item stands for. `name` is the user's label for it."""
        if isinstance(item, Autocorrelation):
            now = Observable(_label(item.f), self._formula(item.f))
            for lag in _lags(item):
                label = f"Autocorrelation({now.label}, lag={lag:g})"
                label = label if name is None else f"{name}, lag={lag:g}"
                yield self._correlation(label, now, now._replace(lag=lag))
            return
        if isinstance(item, _SPREADS):
            statistic = self._spread(item)
        else:
            observable = self._observable(item, for_its_mean=True)
            place = self._place(observable)
            statistic = Statistic(observable.label, mean_of(place), (place,))
        yield statistic if name is None else statistic._replace(label=name)

    def pairs(self) -> tuple[Pair, ...]:
        later = iter(range(len(self.observables), len(self.observables) + len(self._pairs)))
        return tuple(
            Pair(*factors, next(later) if product is None else product)
            for factors, product in self._pairs.items()
        )


def _distinct(labels: Sequence[str]) -> list[str]:
    found: dict[str, None] = {}
    for i, label in enumerate(labels):
        while label in found:
            label = f"{label} [{i}]"
        found[label] = None
    return list(found)


def _by_lag(items: Sequence[Item], names: Sequence[str | None]) -> ByLag | None:
    own = [item for item in items if isinstance(item, Autocorrelation)]
    if len(own) < len(items) or any(_lags(item) != _lags(own[0]) for item in own):
        return None
    labels = [
        f"Autocorrelation({_label(item.f)})" if name is None else name
        for item, name in zip(own, names, strict=True)
    ]
    lags = _lags(own[0])
    return _distinct(labels), lags if np.iterable(own[0].lags) else lags[0]


def whole_state(model: Model) -> Quantities:
    """A placeholder for requests about the state itself, such as paths and distributions, since a
    problem must have an observable.
    """
    return Quantities(model, (Observable("0", ZERO),), statistics=None, is_single=True)


def parse_observables(model: Model, of: Of, is_steady: bool = False) -> Quantities:
    """Parse the argument `of` of a request. `is_steady` says that the request is about a steady
    state.
    """
    of = model.groups if of is None else of
    is_single = isinstance(of, str) or not hasattr(of, "__iter__")
    items = list(cast(Sequence[Item], [of] if is_single else of))
    names: Sequence[str | None] = [None] * len(items)
    if isinstance(of, Mapping):
        items, names = list(of.values()), list(map(str, of))
    if not items:
        raise ModelError(
            "Give at least one observable (--of): a species, a formula or a function (x, p)."
        )
    parser = _ObservableParser(model, items, is_steady)
    found: list[Statistic] = []
    places = []
    for item, name in zip(items, names, strict=True):
        first = len(found)
        found += parser.statistics_of(item, name)
        places.append(range(first, len(found)))
    conditions = parser.timed_conditions()
    found += [s for c in conditions for s in parser.statistics_of(Reached(c))]
    labels = _distinct([statistic.label for statistic in found])
    found = [s._replace(label=label) for s, label in zip(found, labels, strict=True)]

    observables, statistics = tuple(parser.observables), None
    if pairs := parser.pairs():
        statistics = Statistics(tuple(found), pairs, len(observables))
    else:
        observables = tuple(observables[s.reads[0]]._replace(label=s.label) for s in found)
    return Quantities(
        parser.model,
        observables,
        statistics,
        is_single,
        has_passages=bool(parser.passages),
        timed_conditions=tuple(map(_label, conditions)),
        by_lag=_by_lag(items, names),
        items=tuple(zip(items, places, strict=True)),
    )
