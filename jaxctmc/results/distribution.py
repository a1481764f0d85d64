"""The law of some species at one time, stored sparsely."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse, special

from jaxctmc.engine.system import TINY
from jaxctmc.errors import ModelError, unknown
from jaxctmc.execution.histogram import STATE, Histogram, Law, kept_trunks
from jaxctmc.execution.readings import Z95, widened
from jaxctmc.network.model import Model
from jaxctmc.results.base import Result
from jaxctmc.results.estimate import check_level
from jaxctmc.results.printing import PRINTED_ROWS
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import sym

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GRAM_TRUNKS = 1500  # A million pairs fix the trace of the squared covariance well enough.
DENSE_STATES = 4000  # Up to which their products are quicker in dense form.
MOST_FREEDOM = 1e12  # Beyond this, the quantile of chi-squared is its mean.
LIKELIEST = 20  # The states that are printed of a long list.


class Probability(NamedTuple):
    value: float
    stderr: float

    def __float__(self) -> float:
        return self.value


def _with_errors(law: Histogram | Law, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each state, and its error."""
    if isinstance(law, Law):
        return law.probability, np.full(len(law.states), law.lost)
    return law.probability(m), law.stderr(m)


def dataset(law: Histogram | Law, m: int, species: Sequence[str], time: float) -> xr.Dataset:
    order = np.lexsort(law.states.T[::-1])
    cells = np.zeros((0, 3), np.int32) if isinstance(law, Law) else law.cells.copy()
    cells[:, STATE] = np.argsort(order)[cells[:, STATE]]
    probability, stderr = _with_errors(law, m)
    arrays = {
        "states": (("state", "species"), law.states[order]),
        "probability": ("state", probability[order]),
        "stderr": ("state", stderr[order]),
        "cells": (("cell", "field"), cells),
    }
    return xr.Dataset(arrays, {"species": list(species), "time": time})


class Distribution(Result):
    """What `distribution` returns. `paths` counts trunks.

    Attributes:
        states: Those that were seen, by state and species.
        probability: Of each state.
        stderr: Its standard error or, from `exact`, a bound on its error.
        species: Their names.

    Example:
        >>> import jaxctmc as jc
        >>> law = jc.distribution(jc.models.birth_death(), 10, paths=2000, seed=1)
        >>> round(float(law.probability.sum()), 9), law.error_bound() < 1e-3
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

    @property
    def m(self) -> int:
        """The branches of each trunk."""
        return self.details["m"]

    @property
    def h(self) -> float:
        """The length of the last stretch, which is branched."""
        return self.details["h"]

    @property
    def gain(self) -> float:
        """The classical integrated squared error over this one's, as predicted for equal work."""
        return self.details["gain"]

    @property
    def _lost(self) -> float | None:
        """If the law was solved for, the most by which its probabilities fall short together."""
        return self.details.get("boundary_mass")

    def _trunks(self) -> sparse.csr_array:
        """The branches of each of the first trunks that end in each state."""
        trunk, state, count = self.data["cells"].values.T
        return sparse.csr_array(
            (count.astype(float), (trunk, state)),
            (min(self.paths, kept_trunks(self.m)), self.states.shape[0]),
        )

    def _grouped(self, group: np.ndarray, states: np.ndarray) -> Histogram | Law:
        """Add up states. The trunks that are kept tell how much the branches of one cluster."""
        if self._lost is not None:
            return Law(states, np.bincount(group, self.probability.values, len(states)), self._lost)
        total = np.bincount(group, self.probability.values * self.paths * self.m, len(states))
        trunks = self._trunks()
        entries = np.ones(len(group)), (np.arange(len(group)), group)
        membership = sparse.csr_array(entries, (len(group), len(states)))
        sums = sparse.coo_array(trunks @ membership)
        seen, squares = (np.bincount(sums.col, sums.data**power, len(states)) for power in (1, 2))
        kept = trunks.shape[0]
        clustering = np.divide(
            squares - seen**2 / kept, seen, out=np.full(len(states), float(self.m)), where=seen > 0
        )
        cells = np.stack([sums.row, sums.col, sums.data], 1).astype(np.int32)
        return Histogram(
            self.paths, states, total, total * clustering + total**2 / self.paths, cells
        )

    def _columns(self, species: str | Sequence[str]) -> list[int]:
        names = [species] if isinstance(species, str) else list(species)
        for name in names:
            if name not in self.species:
                raise unknown("species", name, self.species, "this distribution")
        return [self.species.index(name) for name in names]

    def marginal(self, species: str | Sequence[str]) -> Distribution:
        """The law of some of the species.

        Args:
            species: A name, or a list of names.

        Returns:
            Another `Distribution`.
        """
        columns = self._columns(species)
        states, group = np.unique(self.states.values[:, columns], axis=0, return_inverse=True)
        data = dataset(
            self._grouped(group.ravel(), states),
            self.m,
            [self.species[i] for i in columns],
            self.data["time"].item(),
        )
        return dataclasses.replace(self, data=data)

    def __getitem__(self, name: str) -> Distribution:
        """The law of one species."""
        return self.marginal(name)

    def probability_of(
        self, event: str | Mapping[str, int] | Sequence[int] | int | Callable[[dict], ArrayLike]
    ) -> Probability:
        """The probability of a state or an event.

        Args:
            event: A state, like `{"A": 3}` or `(3, 0)`; a formula, like `"A > 2 * B"`; or a
                function of a dict of counts.

        Returns:
            Its `value` and `stderr`. For an event that was seen rarely or never, the error allows
            for what the paths could have missed.
        """
        counts = dict(zip(self.species, self.states.values.T, strict=True))
        if isinstance(event, str):
            condition = Model("", tuple(counts), {name: sym(name) for name in counts}).expression(
                event, "the event"
            )
            inside = evaluate([condition], counts)[0] != 0
        elif callable(event):
            inside = np.asarray(event(counts), bool)
        else:
            values = list(event.values()) if isinstance(event, Mapping) else np.ravel(event)
            columns = self._columns(list(event) if isinstance(event, Mapping) else self.species)
            if len(values) != len(columns):
                raise ModelError(f"A state has one count for each of {', '.join(self.species)}.")
            inside = (self.states.values[:, columns] == values).all(1)
        inside = np.broadcast_to(inside, self.probability.shape)
        if inside.sum() == 1:
            value, error = self.probability.values[inside].item(), self.stderr.values[inside].item()
        else:
            both = self._grouped(inside.astype(int), np.zeros((2, 1)))
            value, error = (part[1] for part in _with_errors(both, self.m))
        is_given = self.data["time"].item() == 0 or self._lost is not None
        return Probability(
            float(value), float(error if is_given else widened(value, error, self.paths))
        )

    def error_bound(self, level: float = 0.95) -> float:
        """A bound on the sum over states of the squared error (Anderson and Ehlert, Corollary 5.3).

        The trace of the squared covariance comes from distinct pairs of trunks, which is unbiased.

        Args:
            level: The chance that the error is below it.

        Returns:
            The bound.
        """
        check_level(level)
        if self._lost is not None:
            return self._lost**2
        expected = float((self.stderr.values**2).sum())
        trunks, mean = self._trunks()[:GRAM_TRUNKS] / self.m, self.probability.values
        if not expected > 0:
            return expected
        used = np.unique(trunks.indices)
        if len(used) < DENSE_STATES:
            dense = trunks[:, used].toarray()
            gram = dense @ dense.T
        else:
            gram = (trunks @ trunks.T).toarray()
        along = trunks @ mean
        gram += mean @ mean - along - along[:, None]
        np.fill_diagonal(gram, 0)
        trace_of_square = (gram**2).sum() / (len(gram) * (len(gram) - 1))
        freedom = (expected * self.paths) ** 2 / max(trace_of_square, TINY)
        freedom = min(max(freedom, 1), MOST_FREEDOM)
        return float(expected * special.chdtri(freedom, 1 - level) / freedom)

    def to_dataframe(self) -> pd.DataFrame:
        table = pd.DataFrame(
            self.states.values,
            columns=[
                f"{s} (species)" if s in ("probability", "stderr") else s for s in self.species
            ],
        )
        return table.assign(probability=self.probability.values, stderr=self.stderr.values)

    def _table(self) -> pd.DataFrame:
        table = self.to_dataframe()
        if len(table) <= PRINTED_ROWS:
            return table
        return table.loc[table["probability"].nlargest(LIKELIEST).index]

    def _heading(self) -> str:
        count = self.states.shape[0]
        line = f"{count:,} states at time {self.data['time'].item():g}"
        if self.m > 1:
            line = f"m = {self.m}, h = {self.h:.3g}, predicted gain {self.gain:.3g}; {line}"
        if count > PRINTED_ROWS:
            line += ", the likeliest first"
        return f"{super()._heading()}\n{line}"

    def _draw(self, figure: Figure) -> None:
        from jaxctmc.results import plots

        states, title = self.states.values, f"time = {self.data['time'].item():g}"
        if len(self.species) == 2:
            across, up = map(_edges, states.T)
            mass = np.histogramdd(states, (across, up), weights=self.probability.values)[0]
            density = np.where(mass > 0, mass, np.nan) / np.outer(np.diff(across), np.diff(up))
            (axes,) = plots.grid_of_axes(figure, 1, 5.6)
            x, y = (across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2
            plots.heat_map(axes, x, y, density, self.species, "probability of a state")
            axes.set_title(title)
            return
        names = self.species[: plots.MOST_PANELS]
        for axes, name in zip(plots.grid_of_axes(figure, len(names)), names, strict=True):
            column = states[:, self.species.index(name)]
            edges = _edges(column)
            width, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
            bins = self._grouped(np.digitize(column, edges) - 1, centres)
            probability, stderr = _with_errors(bins, self.m)
            axes.bar(
                centres,
                probability / width,
                width,
                yerr=Z95 * np.nan_to_num(stderr) / width,
                color=plots.LOWERS,
                error_kw={"lw": 0.6},
            )
            axes.set(xlabel=name, ylabel="probability, with its 95% interval", title=title)


def _edges(counts: np.ndarray, most: int = 200) -> np.ndarray:
    """Bins of a whole number of counts each."""
    width = np.ptp(counts) // most + 1
    return counts.min() - 0.5 + width * np.arange(np.ptp(counts) // width + 2)
