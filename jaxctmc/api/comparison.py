"""Several fits or posteriors of the same data, side by side."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxctmc.api import bootstrap
from jaxctmc.api.cross_validation import by_leave_one_out
from jaxctmc.api.fitted_model import DataCall
from jaxctmc.checks import whole
from jaxctmc.errors import ModelError, warn
from jaxctmc.io.tables import Table
from jaxctmc.network import storage
from jaxctmc.network.network import Network
from jaxctmc.results.fit import Fit, model_of
from jaxctmc.results.fits import Fits
from jaxctmc.results.posterior import Posterior

USUAL_REPLICATES, LEAST_REPLICATES = 199, 19
BOOTSTRAP_JUMPS = 2e11  # For one test, unless its replicates are given.
LOWER_BY = 0.05  # A larger model that ends so far below one within it has missed its maximum.


def _by(fit: Fit) -> list[str]:
    return fit.details.get("by", [])


def _totals(fit: Fit, dims: list[str]) -> xr.Dataset:
    """Its sums over the groups that share labels in some dimensions."""
    size = fit.data.sizes["parameter"]
    if not isinstance(fit, Fits):
        known = {
            name: fit.details.get(name, np.nan) for name in ("rows", "checksum", "loglikelihood")
        }
        return xr.Dataset(known | {"parameters": size})
    own = fit.data[["rows", "checksum", "loglikelihood"]].assign(
        parameters=size * (fit.data["rows"] > 0)
    )
    own["loglikelihood"] = own["loglikelihood"].where(fit.faults == "")
    return (
        own.where(own["rows"] > 0, 0)
        .sum([d for d in _by(fit) if d not in dims], skipna=False)
        .transpose(*dims)
    )


def _aligned(totals: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """In the order of the first's groups. They must be of the same data."""
    (first, one), *others = totals.items()
    for name, other in others:
        if are_alike := all({*one.indexes[dim]} == {*other.indexes[dim]} for dim in one.dims):
            totals[name] = other = other.reindex_like(one)
        for key in ("rows", "checksum") if are_alike else ():
            are_alike &= bool(
                (np.isclose(one[key], other[key], 1e-9) | np.isnan(one[key] + other[key])).all()
            )
        if not are_alike:
            raise ModelError(
                f"'{first}' and '{name}' are not of the same data, so they cannot be compared."
            )
    return totals


def _values(fit: Fit) -> Mapping[str, float]:
    net = fit.fitted if isinstance(fit.fitted, Network | None) else storage.restore(fit.fitted)
    return {**net.parameters, **net.species} if net else {}


def _is_regular(small: Fit, large: Fit) -> bool:
    """Whether the smaller is the larger with some parameters tied, or fixed within their bounds."""
    own, more = (set(fit.data["parameter"].values) for fit in (small, large))
    structure, values, others = small.details.get("structure"), _values(small), _values(large)
    if not (structure and values and structure == large.details.get("structure")):
        return False
    if not (own <= more and {*_by(small)} <= {*_by(large)}) or any(
        values[n] != others.get(n) for n in values.keys() - more
    ):
        return False
    bounds = {name: large.details["bounds"].get(name, (0, np.inf)) for name in more - own}
    # A parameter of 0 may leave another without any effect (Davies, 1977).
    return all(
        low < values[n] < high and (values[n] or len(bounds) == 1)
        for n, (low, high) in bounds.items()
    )


def _call_of(fit: Fit) -> DataCall:
    model = model_of(fit, "A bootstrap")
    if isinstance(fit, Fits):
        return model.call_of(model.sound[0])
    return dataclasses.replace(model.call, net=model.read.network_at(fit.value.values))


def _comparison(small: Fit, large: Fit, labels: dict, statistic: float) -> bootstrap.Comparison:
    values = small.value.sel(labels).values
    if not isinstance(large, Fits):
        table = _call_of(large).table
        return bootstrap.Comparison(table, np.zeros(len(table.times), int), values, statistic)
    own, model = large.data.sel(labels), model_of(large, "A bootstrap")
    tables = [
        model.call_of(group - 1).table for group in own["(group)"].values[own["rows"].values > 0]
    ]
    parts = np.repeat(np.arange(len(tables)), [len(table.times) for table in tables])
    return bootstrap.Comparison(Table.joined(tables), parts, values, statistic)


def _replicates(small: Fit, large: Fit, given: int | None) -> int:
    if given is not None:
        return given
    each = sum(fit.jumps / max(np.size(fit.loglikelihood), 1) for fit in (small, large))
    count = min(USUAL_REPLICATES, int(BOOTSTRAP_JUMPS / max(each, 1)))
    if count < LEAST_REPLICATES:
        warn(
            "These fits take too long for a bootstrap by default. Ask for one with replicates=199."
        )
    return count * (count >= LEAST_REPLICATES)


def _tested(
    small: Fit,
    large: Fit,
    below: pd.DataFrame,
    above: pd.DataFrame,
    replicates: int | None,
    seed: int | None,
) -> pd.DataFrame:
    gain, freedom = (
        above["loglikelihood"] - below["loglikelihood"],
        above["parameters"] - below["parameters"],
    )
    table = pd.DataFrame({"statistic": 2 * gain.clip(0), "p_value": np.nan, "test": ""})
    if _is_regular(small, large) and not replicates:
        noise = (
            sum(fit.details.get("loglikelihood_stderr", 0) ** 2 for fit in (small, large)) ** 0.5
        )
        if missed := int((gain < -LOWER_BY - 4 * noise).sum()):
            warn(
                f"The larger model ends below the smaller in {missed:,} tests. "
                "Fit it with more starts=."
            )
        chances = special.chdtrc(freedom.where(freedom > 0), 2 * (gain - noise).clip(0))
        table = table.assign(p_value=chances, test="chi-squared")
    elif {*_by(small)} == {*below.index.names} - {None} and (
        count := _replicates(small, large, replicates)
    ):
        own, names = np.flatnonzero(gain.notna() & (freedom > 0)), _by(small)
        labels = [
            dict(zip(names, np.atleast_1d(np.array(at, object)), strict=False))
            for at in below.index[own]
        ]
        tests = [
            _comparison(small, large, *both)
            for both in zip(labels, 2 * gain.iloc[own], strict=True)
        ]
        chances, counts = bootstrap.p_values(_call_of(small), _call_of(large), tests, count, seed)
        table.iloc[own, 1], table.iloc[own, 2] = chances, [f"bootstrap of {n}" for n in counts]
    if table.index.names != [None]:
        from scipy import stats  # It is slow to import.

        has_one = table["p_value"].notna()
        table.loc[has_one, "p_adjusted"] = stats.false_discovery_control(table["p_value"][has_one])
    return table


def _of_fits(fits: Mapping[str, Fit], replicates: int | None, seed: int | None) -> pd.DataFrame:
    for name in (name for name, fit in fits.items() if fit.loglikelihood is None):
        raise ModelError(
            f"'{name}' matched moments, so it has no likelihood. Fit it by 'exact' or 'particle'."
        )
    dims = [
        dim
        for dim in _by(next(iter(fits.values())))
        if all(dim in _by(fit) for fit in fits.values())
    ]
    totals = _aligned({name: _totals(fit, dims) for name, fit in fits.items()})
    tables = {}
    for name, own in totals.items():
        table = (
            own.to_dataframe(dims)
            if dims
            else own.expand_dims("one").to_dataframe().rename_axis(None)
        )
        table = table[table["rows"] != 0]
        deviance, size = -2 * table["loglikelihood"], table["parameters"].astype(int)
        criteria = {"aic": deviance + 2 * size, "bic": deviance + np.log(table["rows"]) * size}
        tables[name] = table[["loglikelihood"]].assign(parameters=size, **criteria)
    least = pd.concat([table["aic"] for table in tables.values()], axis=1).min(axis=1)
    sizes = {name: table["parameters"].sum() for name, table in tables.items()}
    found = {name: table.assign(delta_aic=table["aic"] - least) for name, table in tables.items()}
    for small, large in itertools.pairwise(sorted(fits, key=sizes.__getitem__)):
        if sizes[small] < sizes[large]:
            own_seed = fits[small].seed if seed is None else seed
            tests = _tested(
                fits[small], fits[large], tables[small], tables[large], replicates, own_seed
            )
            found[large] = found[large].assign(against=small).join(tests)
    whole_table = pd.concat(found, names=["model"])
    whole_table = whole_table.fillna(
        {text: "" for text in ("against", "test") if text in whole_table}
    )
    return whole_table if dims else whole_table.droplevel(-1)


def compare(
    results: Mapping[str, Fit] | Mapping[str, Posterior],
    *,
    replicates: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Compare models that were fitted to the same data.

    Fits get their information criteria, and each is tested against the next smaller one by its
    likelihood ratio. Posteriors get their leave-one-out predictive density, from ArviZ.

    Args:
        results: Fits, or else posteriors, by a name for each model.
        replicates: The most data sets of a parametric bootstrap, which then replaces chi-squared.
            By default, up to 199 are drawn where chi-squared does not hold. With 0, none are.
        seed: It fixes the bootstrap. By default, it is that of the smaller fit.

    Returns:
        A data frame with a row for each model, and for each group that all were fitted by.

    Example:
        >>> import numpy as np, pandas as pd, jaxctmc as jc
        >>> counts = np.random.default_rng(1).poisson(np.repeat([20, 22], 200))
        >>> cells = pd.DataFrame({"X": counts, "drug": np.repeat(["no", "yes"], 200)})
        >>> net = jc.models.birth_death()
        >>> how = {"parameters": "birth", "time": "stationary", "seed": 1}
        >>> same, apart = jc.fit(net, cells[["X"]], **how), jc.fit(net, cells, by="drug", **how)
        >>> bool(jc.compare({"same": same, "apart": apart}).loc["apart", "p_value"] < 0.01)
        True
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ModelError(
            "compare takes two or more results by name, like {'two states': a, 'three states': b}."
        )
    if all(isinstance(result, Fit) for result in results.values()):
        return _of_fits(results, replicates and whole(replicates, "replicates", most=10**6), seed)  # type: ignore[arg-type]
    if not all(isinstance(result, Posterior) for result in results.values()):
        raise ModelError("compare takes fits alone, or posteriors alone.")
    known = {
        name: {key: own.details.get(key, np.nan) for key in ("rows", "checksum")}
        for name, own in results.items()
    }
    _aligned({name: xr.Dataset(own) for name, own in known.items()})
    return by_leave_one_out(results)  # type: ignore[arg-type]
