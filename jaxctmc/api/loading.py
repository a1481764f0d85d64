"""Read the files that results save."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import xarray as xr

from jaxctmc.api.migrations import upgraded_result
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.files import PathLike
from jaxctmc.results import (  # noqa: F401 (Result.kinds)
    distribution,
    estimate,
    fit,
    fits,
    information,
    posterior,
    profile,
)
from jaxctmc.results.base import FORMAT, Result
from jaxctmc.results.trajectories import PATTERN


def _beyond_this_version(version: int, kind: str, record: dict[str, Any]) -> str | None:
    if version > FORMAT:
        return f"is in result format {version}, and this one reads up to {FORMAT}"
    if kind not in Result.kinds:
        return f"holds a result of the kind '{shorten(kind)}'"
    strange = record.keys() - {field.name for field in dataclasses.fields(Result.kinds[kind])}
    return f"has the field '{shorten(min(strange))}'" if strange else None


def load_result(path: PathLike) -> Any:
    """Read a result that `.save` wrote, in this release or an earlier one.

    Args:
        path: The `.nc` file.

    Returns:
        The result, of the kind that was saved.

    Example:
        >>> import tempfile, jaxctmc as jc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.expectation(jc.models.birth_death(), "X", 5, seed=1).save(f"{folder}/mean.nc")
        ...     jc.load_result(f"{folder}/mean.nc").seed
        1
    """
    if not Path(path).expanduser().is_file():
        raise ModelError(f"The file '{path}' does not exist.")
    try:
        data = xr.load_dataset(Path(path).expanduser(), engine="h5netcdf", decode_cf=False)
        version = int(data.attrs.pop("jaxctmc_format"))
        record = json.loads(data.attrs.pop("jaxctmc"))
    except (OSError, ValueError, KeyError) as error:
        raise ModelError(
            f"'{path}' is not a result that jaxctmc saved as .nc, or is damaged ({shorten(error)})."
        ) from None
    kind = record.pop("kind", None)
    if unknown := _beyond_this_version(version, kind, record):
        raise ModelError(
            f"'{path}' was made by a newer version of jaxctmc: it {unknown}. Upgrade jaxctmc."
        )
    for variable in data.variables.values():
        variable.attrs.pop("_FillValue", None)
    data = xr.decode_cf(data, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    if PATTERN in data.coords:
        data = data.set_xindex(PATTERN)
    result = Result.kinds[kind](data, **record | {"notes": tuple(record["notes"])})
    if isinstance(result, fit.FromData):
        from jaxctmc.api.fitted_model import with_model  # It imports the solvers.

        return with_model(upgraded_result(result))
    return upgraded_result(result)
