"""Parameters from a table of data."""

from collections.abc import Mapping

from jaxctmc.api.answering import Running
from jaxctmc.api.data import (
    Bounds,
    Data,
    HowToRead,
    checked_network,
)
from jaxctmc.api.fitted_model import DataCall
from jaxctmc.api.observed import Observed, with_parameters
from jaxctmc.api.request import Choice, Names, listed
from jaxctmc.api.single_fit import single_fit
from jaxctmc.api.starts import Start
from jaxctmc.checks import whole
from jaxctmc.io.tables import Source
from jaxctmc.network.network import Network
from jaxctmc.results.base import made_from
from jaxctmc.results.fit import Fit
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.tasks import dispatch

MOST_STARTS = 1000


def fit(
    net: Network,
    data: Source,
    parameters: Names | Mapping[str, float] = None,
    *,
    by: Names = None,
    rows: str = "auto",
    observed: Observed = None,
    method: Choice = "auto",
    bounds: Bounds = None,
    starts: int | None = None,
    start: Start = None,
    time: float | str | None = None,
    t0: float | None = None,
    pool: Names = None,
    sheet: str | int | None = None,
    missing: Names = None,
    decimal: str | None = None,
    paths: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Fit:
    """Estimate parameters, by maximum likelihood or by matching means and variances.

    Args:
        net: A network, whose values are the starting point.
        data: A CSV, TSV or xlsx file, a DataFrame or an `AnnData`, with times and measurements. A
            column named after a parameter, or like `A(0)`, gives each row's condition.
        parameters: The names of those to fit, or of species for their starts; by default all
            parameters. A mapping also gives starting values, and may add a level of noise.
        by: Columns whose values each get a fit of their own, like `["gene", "condition"]`. For a
            table of cells by genes, or an `AnnData`, one name stands for the genes.
        rows: Independent `cells`; a `path` through time, or several that a column tells apart; or
            `averages`. `auto` takes whole numbers for a path, or if many are replicated for cells.
        observed: The distribution of some columns given the state, like
            `{"prey": "normal(A, sigma)"}`. Any other column is a species or a rule, seen exactly.
        method: `moments`, or a likelihood: `exact` or `particle`. `auto` takes `exact` for all but
            averages, where it is affordable and `paths` is not given.
        bounds: The least and the largest value of some parameters, like `{"k": (0.1, None)}`. A
            parameter is positive unless its least value is negative.
        starts: The least number of searches; 1 allows no more. By default, it chooses.
        start: Where cells begin, if not as the model says: `"stationary"`, for the steady state of
            the model as it stands at time 0; or a distribution that was solved for.
        time: For a table without times: `"stationary"`, or the time of all rows.
        t0: The time of the table at which the model starts. By default it is 0, unless the first
            row comes later than the rows span: then it must be given.
        pool: Columns that may be ignored, though they group the rows or resemble a model's name.
        sheet: That of a workbook, by its name or by its place from 0.
        missing: Further marks of a missing value, such as `ND`.
        decimal: The decimal mark, where the table leaves it open.
        paths: The most in one batch of `moments`. The fit stops by itself.
        seconds: The most time to spend, compilation excluded.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        A `Fit` by parameter, with the fitted network as `.network`. With `by`, its arrays
        begin with those dimensions.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> means = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [5.4, 11.8, 19.0, 25.9, 29.5]})
        >>> round(float(jc.fit(jc.models.birth_death(), means, ["birth"], seed=1).value[0]), 1)
        3.0
    """
    net = checked_network(net, "fit")
    if isinstance(parameters, Mapping):
        net = with_parameters(net, parameters, observed).with_values(parameters)
    by_likelihood = dispatch.name_of("fit", method) not in ("auto", "moments")
    names = None if parameters is None else listed(parameters, ())  # type: ignore[arg-type]
    how = HowToRead(rows, observed, decimal, t0, by_likelihood, pool, sheet, missing, time)
    count = None if starts is None else whole(starts, "starts", most=MOST_STARTS)
    effort = Effort(paths, seconds=seconds)
    if by is not None:
        from jaxctmc.api.fit_by import fit_by

        call = DataCall(net, data, names, how, start, method, bounds, max_jumps, execution)
        return made_from(fit_by(call, by, effort, count, seed), data)
    read = Data(net, data, names, how, start)
    call = DataCall(net, read.as_read, read.names, how, start, method, bounds, max_jumps, execution)
    return made_from(
        single_fit(call, read, effort, count, Running(execution, seed, max_jumps)), data
    )
