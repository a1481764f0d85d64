"""The profile likelihood of one quantity."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from jaxctmc.results.base import Result

if TYPE_CHECKING:
    from jaxctmc.results.plots.canvas import Canvas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """What `Fit.profile` returns.

    Attributes:
        drop: By `value` of the quantity: how far the greatest log-likelihood there lies below the
            maximum. A 95% interval ends where it reaches 1.92.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> fit = jc.fit(jc.models.birth_death(), course, ["birth"], seed=1)
        >>> float(fit.profile("birth").drop.min())
        0.0
    """

    @property
    def drop(self) -> xr.DataArray:
        return self.data["drop"]

    def to_dataframe(self) -> pd.DataFrame:
        return self.drop.to_dataframe().reset_index()

    def _heading(self) -> str:
        return f"Profile of {self.details['of']}, by {self.method}"

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots import fits

        fits.profile(canvas, self.drop, self.details["of"])
