"""`fit` with `by=`: from a grouped table to the labelled fits of its groups."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.api.answering import Running, opened
from jaxctmc.api.data import reading_options, start_of
from jaxctmc.api.fitted_model import DataCall, nesting_details
from jaxctmc.api.grouped import GroupedModel
from jaxctmc.api.observed import ObservedModel
from jaxctmc.api.request import Names, listed
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError, shorten
from jaxctmc.inference.fitted import space_of
from jaxctmc.io.tables.groups import GroupedTable, read_groups
from jaxctmc.limits import NUMBER_BYTES
from jaxctmc.network.network import definition_of
from jaxctmc.results.fit import MODEL
from jaxctmc.results.fits import RESERVED, Fits
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.fingerprint import fingerprint


def _laid_out(
    labels: pd.DataFrame, arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]
) -> xr.Dataset:
    """Arrays by group, on the grid of all labels. Where no group is, they are NaN or empty."""
    codes, levels = zip(
        *(pd.factorize(labels[n], sort=labels[n].dtype.kind in "iuf") for n in labels), strict=True
    )
    shape, variables = tuple(map(len, levels)), {}
    for name, (dims, values) in arrays.items():
        check_size(
            NUMBER_BYTES * np.prod(shape, dtype=float) * values[:1].size,
            "The fits",
            "Give fewer names in by=.",
        )
        whole = np.full(
            (*shape, *values.shape[1:]),
            {"f": np.nan, "i": 0}.get(values.dtype.kind, ""),
            values.dtype,
        )
        whole[codes] = values
        variables[name] = (*labels, *dims), whole
    coordinates = {name: np.array(own.tolist()) for name, own in zip(labels, levels, strict=True)}
    return xr.Dataset(variables, coordinates)


def grouped_table(call: DataCall, by: Names) -> GroupedTable:
    names = list(map(str, listed(by, ())))
    if not names or len(set(names)) < len(names):
        raise ModelError("by= takes the names of one or more columns, each once.")
    for name in RESERVED.intersection(names):
        raise ModelError(f"by= cannot take '{name}', which the result needs. Rename that column.")
    start_of(call.net, call.how, call.start)
    observed = ObservedModel.of(definition_of(call.net), call.how.observed)
    return read_groups(
        call.table, observed.vocabulary, names, **reading_options(observed, call.how)
    )


def _arrays(model: GroupedModel) -> xr.Dataset:
    found, names, table = model.found, model.read.names, model.table
    arrays = {
        "value": (("parameter",), found.value),
        "stderr": (("parameter",), found.stderr),
        "covariance": (("parameter", "parameter2"), found.covariance),
        "loglikelihood": ((), found.loglikelihood),
        "fault": ((), found.faults),
        "rows": ((), model.checked.rows),
        "checksum": ((), model.checked.sums),
        "(group)": ((), np.arange(len(table.sizes)) + 1),
    }
    if bursts := model.bursts():
        arrays["burst"] = (
            ("side",),
            np.transpose([model.with_gradient(f, found.value)[0] for f in bursts]),
        )
    data = _laid_out(table.labels, arrays).assign_coords(parameter=names, parameter2=names)
    return data.assign(unit=("parameter", space_of(model.task).units))


def _marked(model: GroupedModel) -> Iterator[str]:
    faults = model.found.faults
    for first in (marked := np.flatnonzero(faults != ""))[:1]:
        place = shorten(", ".join(map(str, model.table.labels.iloc[first])))
        yield (
            f"{len(marked):,} of {len(faults):,} groups are marked in .faults. The first is "
            f"{place}: {faults[first]}"
        )


def fit_by(call: DataCall, by: Names, effort: Effort, starts: int | None, seed: int | None) -> Fits:
    model = GroupedModel(call, table := grouped_table(call, by))
    numbers = table.rows.times, *table.rows.conditions.values(), model.checked.sums, table.sizes
    digest = fingerprint(*numbers, table.labels.astype(str).to_numpy().tolist(), starts)
    task = dataclasses.replace(model.task, digest_of_groups=digest)
    with opened(task, Running(call.execution, seed, call.max_jumps)) as run:
        method, evaluations = model.fit(run, effort, starts)
        for note in _marked(model):
            run.note(note)
    what = f"{model.checked.rows.sum():,} rows in {len(table.sizes):,} groups"
    what += f" by {' and '.join(table.labels)}"
    details = {
        "data": f"Read {what}. Of the largest: {model.read.understood}",
        "unit": "evaluations",
        "by": list(table.labels),
        "bursts": model.bursts(),
        **nesting_details(model.task, model.read.names),
    }
    work, notes = (evaluations, run.jumps, run.seconds), (*model.read.notes, *run.notes)
    result = Fits(_arrays(model), method, run.seed, *work, details, notes, call.net)
    vars(result)[MODEL] = model
    return result
