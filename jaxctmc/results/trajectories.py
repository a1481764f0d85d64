"""Whole paths on a grid, or their means and standard deviations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.files import PathLike
from jaxctmc.results.base import Block, Errors, Names, Result
from jaxctmc.results.jump_tables import has_jumps, jump_table
from jaxctmc.results.selection import largest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from jaxctmc.results.plots.canvas import Canvas

PATTERN = "pattern"  # A second label of the species, if the network is from BioNetGen.
PART_NUMBERS = 2**20
SOLVE = "_solve_rate_equations"
MOST_PRINTED, LARGEST_PRINTED = 20, 10  # With over 20 quantities, the 10 largest are printed.


class Trajectories(Result):
    """What `simulate` returns. The dimensions of a sweep come first.

    Attributes:
        counts: By path, time and species, unless only moments were kept.
        derived: The same for the model's rules or groups, by path, time and quantity.
        mean: Over the paths, by time and species; `derived_mean` is that of the rules.
        std: The standard deviation of one path, likewise. The rate equations have none.
        covariance: Of the linear noise approximation, by time and two species.

    Example:
        >>> import jaxctmc as jc
        >>> paths = jc.simulate(jc.models.birth_death(), [0, 50], seed=1)
        >>> paths.counts.dims, round(float(paths.mean.sel(species="X", time=50)), -1)
        (('path', 'time', 'species'), 20.0)
    """

    def _paths(self, name: str) -> xr.DataArray:
        if "counts" not in self.data:
            cause = "With keep='moments'" if self._is_sampled else f"From '{self.method}'"
            raise AttributeError(
                f"{cause} there is no .{name}: use .mean and .std, or .derived_mean and "
                ".derived_std."
            )
        return self.data[name]

    def _moment(self, name: str, kind: str, stored: str) -> xr.DataArray:
        if stored in self.data:
            return self.data[stored]
        values = self.data[name]
        mean = values.mean("path", skipna=False)
        if kind == "mean":
            return mean.rename(stored)
        squares = 0 * mean
        for part in in_parts(values.transpose("path", ...).values):
            squares += ((values.isel(path=part) - mean) ** 2).sum("path", skipna=False)
        return ((squares / max(self.paths - 1, 1)) ** 0.5).rename(stored)

    @property
    def counts(self) -> xr.DataArray:
        return self._paths("counts")

    @property
    def derived(self) -> xr.DataArray:
        """What the model's rules define."""
        return self._paths("derived")

    @property
    def mean(self) -> xr.DataArray:
        return self._moment("counts", "mean", "mean")

    @property
    def std(self) -> xr.DataArray:
        """That of one path. Over the root of `paths`, it is the error of the mean."""
        return self._moment("counts", "std", "std")

    @property
    def derived_mean(self) -> xr.DataArray:
        return self._moment("derived", "mean", "derived_mean")

    @property
    def derived_std(self) -> xr.DataArray:
        return self._moment("derived", "std", "derived_std")

    @property
    def covariance(self) -> xr.DataArray | None:
        return self.data.get("covariance")

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each path and time; for each jump, if kept; or, for moments, for each time and
        species.
        """
        import pandas as pd

        if has_jumps(self.data):
            return jump_table(self.data)
        if "counts" not in self.data:
            return _long_table(moments_of(self))
        dims = self.counts.dims[:-1]
        index = pd.MultiIndex.from_product([self.counts[d].values for d in dims], names=dims)
        frames = [
            pd.DataFrame(a.values.reshape(len(index), -1), index, a[a.dims[-1]].values)
            for a in (self.counts, self.derived)
        ]
        table = pd.concat(frames, axis=1)
        renamed = {name: f"{name} (species)" for name in index.names}
        return table.rename(columns=renamed).reset_index()

    @property
    def _shows_groups(self) -> bool:
        return PATTERN in self.data.coords and self.data.sizes["quantity"] > 0

    def _shown(self) -> xr.Dataset:
        """The moments of the groups, if there are any, and otherwise of everything."""
        moments = moments_of(self)
        if self._shows_groups:
            return moments.isel(species=slice(self.data.sizes["species"], None))
        return moments

    def _blocks(self) -> list[Block]:
        if has_jumps(self.data):
            return super()._blocks()
        shown, kind = self._shown(), "groups" if self._shows_groups else "species"
        lines = [self._heading()]
        if (count := shown.sizes["species"]) > MOST_PRINTED:
            means = shown["mean"].transpose("species", ...).values
            shown = shown.isel(species=largest(means, LARGEST_PRINTED))
            lines.append(f"The {LARGEST_PRINTED} largest of {count:,} {kind}:")
        table = _long_table(shown)
        if not self._is_sampled and self.covariance is None:
            table = table.drop(columns="std")
        if self._shows_groups:
            table = table.rename(columns={"species": "group"})
        return [*lines, table]

    def _errors_of(self, table: pd.DataFrame) -> Errors:
        if not self._is_sampled or has_jumps(self.data):
            return {}
        return dict.fromkeys(("mean", "std"), table["std"] / self.paths**0.5)

    def __getitem__(self, name: str) -> xr.DataArray:
        """The paths of a species or a rule; or its mean, if no paths were kept."""
        has_paths = "counts" in self.data
        of_species = self.counts if has_paths else self.mean
        of_rules = self.derived if has_paths else self.derived_mean
        known: list[str] = []
        places = (of_species, "species"), (of_rules, "quantity"), (of_species, PATTERN)
        for values, label in places:
            names = values[label].values.tolist() if label in values.coords else []
            if name in names:
                return values.isel({values[label].dims[0]: names.index(name)})
            known += names
        raise unknown("species or rule", name, known)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        species: Names = None,
        ax: Any = None,
        log: bool | str = False,
        ode: bool | Trajectories = False,
    ) -> Figure:
        """Draw a few paths as steps and, if there are many, their median and quantile bands.

        Args:
            path: A file to write it to, such as `.png`, `.svg` or `.pdf`.
            species: The species or rules to show. By default it is all that change, or the largest.
            ax: Matplotlib axes to draw in, or a list with one for each species.
            log: True for a logarithmic axis of counts; or `"x"`, `"y"` or `"xy"`.
            ode: Whether to lay the rate equations over them, or a solution of those.

        Returns:
            The Matplotlib figure.

        Example:
            >>> import jaxctmc as jc
            >>> figure = jc.simulate(jc.models.toggle(), range(10), paths=5, seed=1).plot(ode=True)
            >>> [len(axes.lines) for axes in figure.axes]
            [6, 6]
        """
        from jaxctmc.results.plots.canvas import draw

        if ode is True and SOLVE not in vars(self):
            raise ModelError(
                "This result was stored, or has a start of its own. Give the solution itself: "
                "plot(ode=jc.simulate(net, times, method='ode'))."
            )
        solution = vars(self)[SOLVE]() if ode is True else ode
        dashed = moments_of(solution)["mean"] if solution else None
        return draw(functools.partial(self._draw, dashed=dashed), path, species, ax, log)

    def _moving(self) -> xr.Dataset:
        """The moments of what changes, if anything does."""
        moments = self._shown()
        mean, std = moments["mean"], moments["std"]
        others = [d for d in mean.dims if d != "species"]
        moves = ((mean.max(others) > mean.min(others)) | (std.max(others) > 0)).values
        return moments.isel(species=moves) if moves.any() and not has_jumps(self.data) else moments

    def _draw(self, canvas: Canvas, dashed: xr.DataArray | None = None) -> None:
        from jaxctmc.results.plots import paths

        moments = self._moving()
        if canvas.species is not None:
            has_paths = "counts" in self.data
            names = [_own_name(self[name]) if has_paths else name for name in canvas.species]
            moments = canvas.chosen(moments_of(self), "species", names)
        if self._is_sampled and "counts" in self.data:
            return paths.draw_paths(canvas, self, moments, dashed)
        return paths.draw_moments(canvas, moments, dashed)


def in_parts(paths: np.ndarray) -> list[slice]:
    """Of the first axis, each so small that a copy of it takes little memory."""
    step = max(PART_NUMBERS // max(paths[:1].size, 1), 1)
    return [slice(first, first + step) for first in range(0, len(paths), step)]


def _own_name(values: xr.DataArray) -> str:
    """Of a species that may have been picked by its pattern."""
    return str(values["species" if "species" in values.coords else "quantity"].item())


def with_rate_equations(paths: Trajectories, solve: Callable[[], Trajectories]) -> Trajectories:
    """For `plot(ode=True)`. No file or pickle keeps it."""
    vars(paths)[SOLVE] = solve
    return paths


def with_patterns(data: xr.Dataset, patterns: Mapping[str, str]) -> xr.Dataset:
    """So that `.sel(pattern=...)` picks a species."""
    if not patterns:
        return data
    return data.assign_coords({PATTERN: ("species", list(patterns.values()))}).set_xindex(PATTERN)


def _long_table(moments: xr.Dataset) -> pd.DataFrame:
    return moments.to_dataframe(dim_order=moments["mean"].dims).reset_index()


def moments_of(paths: Trajectories) -> xr.Dataset:
    """The means and standard deviations, with the rules among the species."""
    import xarray as xr

    def together(counts: xr.DataArray, derived: xr.DataArray) -> xr.DataArray:
        counts = counts.drop_vars(PATTERN, errors="ignore")
        if not derived.size:
            return counts
        return xr.concat([counts, derived.rename(quantity="species")], "species")

    mean, std = together(paths.mean, paths.derived_mean), together(paths.std, paths.derived_std)
    return xr.Dataset({"mean": mean, "std": std})
