"""The distributions of some species: at one time, or by swept value and time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.definition.model import Model
from jaxctmc.errors import ModelError, unknown
from jaxctmc.results.base import PRINTED_ROWS, Result
from jaxctmc.results.estimate import check_level
from jaxctmc.results.probabilities import ProbabilityTable
from jaxctmc.run.estimates import widened
from jaxctmc.run.histogram import STATE_COLUMN, keys_of
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import sym

if TYPE_CHECKING:
    from jaxctmc.results.plots.canvas import Canvas

LIKELIEST = 20  # The states that are printed of a long list.
# In its data, so that no swept parameter may have one of these names.
OWN_NAMES = ("state", "states", "probability", "cell", "cells", "cell_law", "field")
OWN_NAMES_OF_DISTRIBUTIONS = ("law_trunks", "law_branches", "law_lost")
Event = str | Mapping[str, int] | Sequence[int] | int | Callable[[dict], ArrayLike]


class Probability(NamedTuple):
    """A probability and its error: numbers, or labelled arrays for several distributions."""

    value: Any
    stderr: Any

    def __float__(self) -> float:
        return float(self.value)


def dataset(
    tables: Sequence[ProbabilityTable], places: xr.DataArray, species: Sequence[str]
) -> xr.Dataset:
    """`places` labels the tables, by the place of each. Several share the union of their states."""
    tables = [tables[place] for place in places.values.ravel()]
    states, index = tables[0].states, np.arange(len(tables[0].states))
    if len(tables) > 1:
        every = np.concatenate([table.states for table in tables])
        _, examples, index = np.unique(keys_of(every), return_index=True, return_inverse=True)
        order = np.lexsort(every[examples].T[::-1])
        states, index = every[examples[order]], np.argsort(order)[index]
    size = limits.NUMBER_BYTES * 2 * len(tables) * len(states)
    check_size(size, "The distributions", "Name fewer species, times or points.")
    probability, stderr = np.zeros((2, len(tables), len(states)))
    ends = np.cumsum([len(table.states) for table in tables])
    cells = [table.cells.copy() for table in tables]
    for i, (table, own) in enumerate(zip(tables, np.split(index.ravel(), ends), strict=False)):
        stderr[i] = table.lost or 0.0
        probability[i, own], stderr[i, own] = table.probability, table.stderr
        cells[i][:, STATE_COLUMN] = own[table.cells[:, STATE_COLUMN]]

    by_state = (*places.dims, "state")
    arrays: dict[str, tuple] = {
        "states": (("state", "species"), states),
        "probability": (by_state, probability.reshape(*places.shape, -1)),
        "stderr": (by_state, stderr.reshape(*places.shape, -1)),
        "cells": (("cell", "field"), np.concatenate(cells)),
    }
    if places.ndim:
        of_cells = np.repeat(np.arange(len(tables), dtype=np.int32), list(map(len, cells)))
        arrays["cell_law"] = "cell", of_cells
    numbers = [(t.trunks, t.m, np.nan if t.lost is None else t.lost) for t in tables]
    for name, values in zip(OWN_NAMES_OF_DISTRIBUTIONS, zip(*numbers, strict=True), strict=True):
        arrays[name] = places.dims, np.reshape(values, places.shape)
    return xr.Dataset(arrays, {**places.coords, "species": list(species)})


def places_of(distribution: Distribution) -> xr.DataArray:
    """The place of each of its tables, by the labels that tell them apart."""
    like = distribution.probability.isel(state=0)
    return like.copy(data=np.arange(like.size).reshape(like.shape)).rename(None)


def tables_of(distribution: Distribution) -> list[ProbabilityTable]:
    data = distribution.data
    cells, states = data["cells"].values, data["states"].values
    columns = (data[name].values.ravel().tolist() for name in OWN_NAMES_OF_DISTRIBUTIONS)
    probability = data["probability"].values.reshape(-1, len(states))
    stderr = data["stderr"].values.reshape(-1, len(states))
    tables = []
    for i, (trunks, m, lost) in enumerate(zip(*columns, strict=True)):
        own = cells[data["cell_law"].values == i] if "cell_law" in data else cells
        bound = None if np.isnan(lost) else lost
        table = ProbabilityTable(states, probability[i], stderr[i], own, trunks, m, bound)
        tables.append(table.restricted(probability[i] > 0))
    return tables


def only_table(distribution: Distribution, use: str) -> ProbabilityTable:
    if (places := places_of(distribution)).size > 1:
        dims = ", ".join(f"{dim}=..." for dim in places.dims)
        raise ModelError(
            f"{use} takes one distribution, and this holds {places.size}. Pick by .sel({dims})."
        )
    return tables_of(distribution)[0]


class Distribution(Result):
    """What `distribution` returns. `paths` counts trunks.

    Attributes:
        states: Those that were seen, by state and species.
        probability: By swept value, time and state, less what was a single item.
        stderr: Its standard error or, from `exact`, a bound on its error.
        species: Their names.

    Example:
        >>> import jaxctmc as jc
        >>> found = jc.distribution(jc.models.birth_death(), 10, paths=2000, seed=1)
        >>> round(float(found.probability.sum()), 9), found.error_bound() < 1e-3
        (1.0, True)
    """

    @property
    def states(self) -> xr.DataArray:
        return self.data["states"]

    @property
    def probability(self) -> xr.DataArray:
        return self.data["probability"]

    @property
    def stderr(self) -> xr.DataArray:
        return self.data["stderr"]

    @property
    def species(self) -> list[str]:
        return [str(name) for name in self.data["species"].values]

    def _detail(self, name: str) -> Any:
        return self.details[name] if name in self.details else self.details["points"][0][name]

    @property
    def m(self) -> int:
        """The branches of each trunk; of a sweep, at its first point."""
        return self._detail("m")

    @property
    def h(self) -> float:
        """The length of the last stretch, which is branched."""
        return self._detail("h")

    @property
    def gain(self) -> float:
        """The classical integrated squared error over this one's, as predicted for equal work."""
        return self._detail("gain")

    def _columns(self, species: str | Sequence[str]) -> list[int]:
        names = [species] if isinstance(species, str) else list(species)
        for name in names:
            if name not in self.species:
                raise unknown("species", name, self.species, "this distribution")
        return [self.species.index(name) for name in names]

    def _of_each(self, numbers: Sequence[float]) -> Any:
        places = places_of(self)
        return places.copy(data=np.reshape(numbers, places.shape)) if places.ndim else numbers[0]

    def sel(self, **labels: float | Sequence[float]) -> Distribution:
        """The distributions at some of its times or swept values.

        Args:
            labels: A value or a list of values, by `time` or by the name of what was swept.

        Returns:
            Another `Distribution`.

        Example:
            >>> import jaxctmc as jc
            >>> both = jc.distribution(jc.models.birth_death(), [0, 10], paths=100, seed=1)
            >>> both.sel(time=0).probability.values.tolist()
            [1.0]
        """
        places = places_of(self)
        for dim, wanted in labels.items():
            if dim not in places.dims:
                raise unknown("dimension", dim, map(str, places.dims))
            for value in np.setdiff1d(wanted, places[dim]):
                raise unknown(f"value of {dim}", value, map(str, places[dim].values))
        data = dataset(tables_of(self), places.sel(labels), self.species)
        return dataclasses.replace(self, data=data)

    def marginal(self, species: str | Sequence[str]) -> Distribution:
        """The distribution of some of the species.

        Args:
            species: A name, or a list of names.

        Returns:
            Another `Distribution`.
        """
        columns = self._columns(species)
        tables = [table.marginal(columns) for table in tables_of(self)]
        data = dataset(tables, places_of(self), [self.species[i] for i in columns])
        return dataclasses.replace(self, data=data)

    def __getitem__(self, name: str) -> Distribution:
        """The distribution of one species."""
        return self.marginal(name)

    def _inside(self, event: Event, states: np.ndarray) -> np.ndarray:
        counts = dict(zip(self.species, states.T, strict=True))
        if isinstance(event, str):
            model = Model("", tuple(counts), {name: sym(name) for name in counts})
            return evaluate([model.expression(event, "the event")], counts)[0] != 0
        if callable(event):
            return np.asarray(event(counts), bool)
        values = list(event.values()) if isinstance(event, Mapping) else np.ravel(event)
        columns = self._columns(list(event) if isinstance(event, Mapping) else self.species)
        if len(values) != len(columns):
            raise ModelError(f"A state has one count for each of {', '.join(self.species)}.")
        return (states[:, columns] == values).all(1)

    def probability_of(self, event: Event) -> Probability:
        """The probability of a state or an event.

        Args:
            event: A state, like `{"A": 3}` or `(3, 0)`; a formula, like `"A > 2 * B"`; or a
                function of a dict of counts.

        Returns:
            Its `value` and `stderr`, by swept value and time if there are several. For an event
            that was seen rarely or never, the error allows for what the paths could have missed.
        """
        places = places_of(self)
        times = places["time"].broadcast_like(places).values.ravel()
        values, errors = [], []
        for table, time in zip(tables_of(self), times, strict=True):
            is_inside = np.broadcast_to(self._inside(event, table.states), len(table.states))
            value, error = table.probability_of(is_inside)
            is_given = (time == 0 and len(table.states) == 1) or table.lost is not None
            values.append(float(value))
            errors.append(float(error if is_given else widened(value, error, table.trunks)))
        return Probability(self._of_each(values), self._of_each(errors))

    def error_bound(self, level: float = 0.95) -> Any:
        """A bound on the sum over states of the squared error (Anderson and Ehlert, Corollary 5.3).

        Args:
            level: The chance that the error is below it.

        Returns:
            The bound: a number, or one by swept value and time if there are several.
        """
        return self._of_each([table.error_bound(check_level(level)) for table in tables_of(self)])

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each state of each distribution."""
        places = places_of(self)
        *at, state = np.nonzero(self.probability.values > 0)
        columns = {dim: places[dim].values[own] for dim, own in zip(places.dims, at, strict=True)}
        for name, counts in zip(self.species, self.states.values[state].T, strict=True):
            is_taken = name in (*places.dims, "probability", "stderr")
            columns[f"{name} (species)" if is_taken else name] = counts
        columns["probability"] = self.probability.values[*at, state]
        columns["stderr"] = self.stderr.values[*at, state]
        return pd.DataFrame(columns)

    def _table(self) -> pd.DataFrame:
        table, dims = self.to_dataframe(), list(places_of(self).dims)
        if len(table) <= PRINTED_ROWS:
            return table
        ranked = table.sort_values("probability", ascending=False, kind="stable")
        if not dims:
            return ranked.head(LIKELIEST)
        each = max(LIKELIEST // places_of(self).size, 1)
        return ranked.groupby(dims).head(each).sort_values(dims, kind="stable")

    def _heading(self) -> str:
        times = self.data["time"]
        when = f"at {times.size} times" if times.size > 1 else f"at time {times.item():g}"
        when = "at the steady state" if np.isinf(times).all() else when
        line = f"{self.states.shape[0]:,} states {when}"
        if self.details.get("h"):
            line = f"m = {self.m}, h = {self.h:.3g}, predicted gain {self.gain:.3g}; {line}"
        if (self.probability > 0).sum() > PRINTED_ROWS:
            line += ", the likeliest first"
        return f"{super()._heading()}\n{line}"

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots.distributions import draw_distributions

        shown = self if canvas.species is None else self.marginal(canvas.species)
        draw_distributions(canvas, tables_of(shown), places_of(shown), shown.species)
