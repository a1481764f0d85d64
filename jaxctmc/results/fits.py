"""A fit for each group of rows."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.files import PathLike
from jaxctmc.results.base import PRINTED_ROWS, Block, Names
from jaxctmc.results.fit import PRINTED_LEVEL, Fit, model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The names of its own arrays and columns.
RESERVED = {"parameter", "parameter2", "side", "formula", "value", "stderr", "covariance", "unit"}
RESERVED |= {"loglikelihood", "fault", "rows", "checksum", "low", "high", "open", "ends", "is_open"}
RESERVED |= {"burst"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits(Fit):
    """What `fit` returns under `by=`: a `Fit` whose arrays begin with the dimensions of the groups.

    Its intervals are all profile intervals, and are found when they are first asked for.

    Attributes:
        faults: By group, why it has no fit or no sound one; else empty.

    Example:
        >>> import numpy as np, pandas as pd, jaxctmc as jc
        >>> drawn = np.random.default_rng(1).poisson([10, 40], (500, 2))
        >>> counts = pd.DataFrame(drawn, columns=["a", "b"])
        >>> fits = jc.fit(jc.models.birth_death(), counts, "birth", time="stationary", by="gene")
        >>> fits["birth"].values.round()
        array([1., 4.])
    """

    @property
    def _by(self) -> list[str]:
        return self.details["by"]

    @property
    def _groups(self) -> np.ndarray:
        """On the grid of labels, the number of each group; -1 where there is none."""
        return self.data["(group)"].values - 1

    @property
    def loglikelihood(self) -> xr.DataArray:
        return self.data["loglikelihood"]

    @property
    def faults(self) -> xr.DataArray:
        return self.data["fault"]

    @property
    def _rows(self) -> xr.DataArray:
        return self.data["rows"].where(self.data["rows"] > 0)

    @property
    def network(self) -> Any:
        raise ModelError(
            "Each group has its own network. Pick one, as in fits.sel(gene='A').network."
        )

    @property
    def maxima(self) -> pd.DataFrame:
        raise ModelError(
            "Each group has its own maxima. Pick one, as in fits.sel(gene='A').maxima."
        )

    def sel(self, **labels: object) -> Fit:
        """One group as a `Fit` of its own, with its plots, profiles and warnings.

        Args:
            labels: Its label under each name in `by`, as in `gene="DUSP1"`.

        Returns:
            The group, fitted again from its estimate.
        """
        if set(labels) != set(self._by):
            raise ModelError(f"Give a label for each of: {', '.join(self._by)}.")
        for name, label in labels.items():
            if label not in self.data.indexes[name]:
                raise unknown(name, label, map(str, self.data.indexes[name]))
        if (group := int(self.data["(group)"].sel(labels)) - 1) < 0:
            raise ModelError("The table has no rows with these labels.")
        return model_of(self, "A group's own fit").selected(group)

    def profile(self, of: str) -> Any:
        """Refused, since each group has its own: use `sel` first.

        Args:
            of: A parameter or a formula.
        """
        raise ModelError(
            f"Each group has its own. Pick one, as in fits.sel(gene='A').profile({of!r})."
        )

    def _draws(self, paths: int) -> np.ndarray:
        raise ModelError(
            "Each group has its own paths. Pick one, as in fits.sel(gene='A').states()."
        )

    def _profiled(
        self, of: Sequence[str], level: float, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(side, *groups' shape, quantity)"""
        ends, is_open = (
            np.full((2, *groups.shape, len(of)), np.nan),
            np.zeros((2, *groups.shape, len(of)), bool),
        )
        model = model_of(self, "A profile interval")
        ends[:, groups >= 0], is_open[:, groups >= 0] = model.intervals(
            of, level, groups[groups >= 0]
        )
        return ends, is_open

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        if level == PRINTED_LEVEL and "ends" in self.data:
            return self.data["ends"].values, self.data["is_open"].values > 0
        ends, is_open = self._profiled(self.data["parameter"].values.tolist(), level, self._groups)
        if level == PRINTED_LEVEL:
            dims = "side", *self.value.dims
            self.data.update({"ends": (dims, ends), "is_open": (dims, is_open.astype(np.int8))})
        return ends, is_open

    def _ends_of(self, of: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        ends, is_open = self._profiled([of], level, self._groups)
        return ends[..., 0], is_open[..., 0]

    def _frame(self, places: np.ndarray, ends: np.ndarray, is_open: np.ndarray) -> pd.DataFrame:
        """Of some places on the flattened grid, with their intervals (side, place, parameter)."""
        own = self._columns(at := np.unravel_index(places, self._groups.shape), ends, is_open)
        size, pairs = len(own["value"]) // len(places), zip(self._by, at, strict=True)
        labels = {name: self.data[name].values[i].repeat(size) for name, i in pairs}
        more = {
            name: self.data[name].values[at].repeat(size) for name in ("loglikelihood", "fault")
        }
        return pd.DataFrame(labels | own | more)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each group and parameter."""
        is_group, (ends, is_open) = self._groups >= 0, self._ends(PRINTED_LEVEL)
        return self._frame(np.flatnonzero(is_group), ends[:, is_group], is_open[:, is_group])

    @functools.cached_property
    def _first_groups(self) -> pd.DataFrame:
        """As many as are printed. They alone are profiled for that."""
        names = self.data["parameter"].values.tolist()
        places = np.flatnonzero(self._groups >= 0)[: max(PRINTED_ROWS // len(names), 1)]
        if "ends" in self.data:
            flat = (own.reshape(2, -1, len(names)) for own in self._ends(PRINTED_LEVEL))
            return self._frame(places, *(own[:, places] for own in flat))
        return self._frame(
            places, *self._profiled(names, PRINTED_LEVEL, self._groups.ravel()[places])
        )

    def _blocks(self) -> list[Block]:
        table, count = self._first_groups, int((self._groups >= 0).sum())
        shown = len(table) // table["parameter"].nunique()
        table = table.drop(
            columns=["loglikelihood", *(c for c in ("open", "fault") if (table[c] == "").all())]
        )
        first = [f"The first {shown} of {count:,} groups:"] * (shown < count)
        return [super(Fit, self)._heading(), *first, table]

    def save(self, path: PathLike) -> None:
        """Write the result, with the intervals of its parameters.

        Args:
            path: A `.nc` file, which `jc.load_result` reads back, or a `.csv` file.
        """
        self._ends(PRINTED_LEVEL)
        super().save(path)

    def __getstate__(self) -> dict[str, Any]:
        self._ends(PRINTED_LEVEL)
        return super().__getstate__()

    def plot(  # type: ignore[override]
        self,
        path: PathLike | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        species: Names = None,
        ax: Any = None,
        log: bool | str = False,
    ) -> Figure:
        """Draw a point for each group: for a gene of two states, burst size against frequency.

        Args:
            path: A file to write it to, such as `.png`, `.svg` or `.pdf`.
            x: A parameter or a formula. For other models it is by default the first parameter.
            y: Likewise; by default the last.
            species: It has no effect here.
            ax: Matplotlib axes to draw in.
            log: True to insist on logarithmic axes.

        Returns:
            The Matplotlib figure.
        """
        from jaxctmc.results.plots import canvas, fits

        names = self.data["parameter"].values.tolist()
        bursts = self.details.get("bursts") if "burst" in self.data else None
        usual = bursts or (names[0], names[-1] if len(names) > 1 else "loglikelihood")
        axes = [
            self._quantity(given or own, bursts) for given, own in zip((x, y), usual, strict=True)
        ]
        return canvas.draw(
            functools.partial(fits.groups, x=axes[0], y=axes[1]), path, species, ax, log
        )

    def _quantity(self, of: str, bursts: Sequence[str] | None) -> xr.DataArray:
        if bursts and of in bursts:
            title = ("burst frequency", "burst size")[bursts.index(of)]
            return self.data["burst"][..., bursts.index(of)].rename(f"{title}, {of}")
        if of == "loglikelihood" or of in self.data["parameter"]:
            return (self.loglikelihood if of == "loglikelihood" else self[of]).rename(of)
        flat = self.value.values.reshape(-1, self.data.sizes["parameter"])
        values = model_of(self, "A formula").with_gradient(of, flat)[0]
        return self.loglikelihood.copy(data=values.reshape(self._groups.shape)).rename(of)
