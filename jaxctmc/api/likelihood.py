"""The likelihood of data, and the posterior of parameters."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxctmc.api.answering import Running, answered
from jaxctmc.api.data import (
    Data,
    HowToRead,
    by_the_tables_clock,
    checked_network,
    predicted,
)
from jaxctmc.api.fitted_model import DataCall, with_model
from jaxctmc.api.observed import Observed, with_parameters
from jaxctmc.api.request import Choice, Names
from jaxctmc.api.starts import Start
from jaxctmc.checks import whole
from jaxctmc.errors import ModelError
from jaxctmc.inference.priors import Prior
from jaxctmc.io.tables import Source
from jaxctmc.network.network import Network, definition_of
from jaxctmc.results.base import made_from
from jaxctmc.results.estimate import Estimate
from jaxctmc.results.posterior import Posterior
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.tasks.observations import Sought

MOST_DRAWS, MOST_CHAINS = 10**7, 1024
LEAST_CHAIN_DRAWS = 8  # For the diagnostics, which split each chain.


def loglikelihood(
    net: Network,
    data: Source,
    *,
    rows: str = "auto",
    observed: Observed = None,
    method: Choice = "auto",
    start: Start = None,
    time: float | str | None = None,
    t0: float | None = None,
    pool: Names = None,
    sheet: str | int | None = None,
    missing: Names = None,
    decimal: str | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e6,
    execution: Execution | None = None,
) -> Estimate:
    """The logarithm of the probability, or the density, of data under a network.

    Args:
        net: A network.
        data: A CSV, TSV or xlsx file, or a DataFrame, as for `fit`.
        rows: A `path` through time, or several that a column tells apart; or independent `cells`.
            `auto` takes replicates for cells, unless their labels link them through time.
        observed: The distribution of some columns given the state, like
            `{"prey": "normal(A, sigma)"}`. Any other column is a species or a rule, seen exactly.
        method: A name, or settings from `jc.methods`. `auto` is `exact` where that is affordable,
            and otherwise `particle`.
        start: Where cells begin, if not as the model says: `"stationary"`, for the steady state of
            the model as it stands at time 0; or a distribution that was solved for.
        time: For a table without times: `"stationary"`, or the time of all rows.
        t0: The time of the table at which the model starts. By default it is 0, unless the first
            row comes later than the rows span: then it must be given.
        pool: Columns that may be ignored, though they group the rows or resemble a model's name.
        sheet: That of a workbook, by its name or by its place from 0.
        missing: Further marks of a missing value, such as `ND`.
        decimal: The decimal mark, where the table leaves it open.
        atol: The half-width of the 95% interval that particle filters are to reach; by default
            0.2, or that of one filter if its particles are given.
        seconds: The time to spend, compilation excluded.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A particle that makes more between two observations is dropped.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        An `Estimate` of one number.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> round(float(jc.loglikelihood(jc.models.birth_death(), course).value), 2)
        -5.7
    """
    net = checked_network(net, "loglikelihood")
    how = HowToRead(rows, observed, decimal, t0, True, pool, sheet, missing, time)
    read = Data(net, data, (), how, start)
    task = read.task("loglikelihood", method, Effort(atol=atol, seconds=seconds), Sought())
    answer, record = answered(task, Running(execution, seed, max_jumps))
    value, variance, _ = answer.content
    arrays = {"value": float(value), "stderr": float(np.sqrt(variance))}
    result = Estimate(xr.Dataset(arrays, {"observable": "loglikelihood"}), **read.completed(record))
    return made_from(result, data)


def posterior(
    net: Network,
    data: Source,
    priors: Mapping[str, str],
    *,
    rows: str = "auto",
    observed: Observed = None,
    method: Choice = "auto",
    draws: int = 4000,
    chains: int = 4,
    start: Start = None,
    time: float | str | None = None,
    t0: float | None = None,
    pool: Names = None,
    sheet: str | int | None = None,
    missing: Names = None,
    decimal: str | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e6,
    execution: Execution | None = None,
) -> Posterior:
    """The distribution of some parameters given data, by Markov chains. It needs the extra [bayes].

    Args:
        net: A network, whose values are the starting point.
        data: A CSV, TSV or xlsx file, or a DataFrame, as for `fit`.
        priors: A continuous distribution for each parameter to estimate, like
            `{"k": "loguniform(0.1, 9)"}`. It may also name a species for its start, or a level of
            noise.
        rows: A `path` through time, or several that a column tells apart; or independent `cells`.
            `auto` takes replicates for cells, unless their labels link them through time.
        observed: The distribution of some columns given the state, like
            `{"prey": "normal(A, sigma)"}`. Any other column is a species or a rule, seen exactly.
        method: That of the likelihood. `auto` is `exact` where that is affordable, and otherwise
            `particle`, for particle marginal Metropolis-Hastings (Andrieu et al., 2010).
        draws: How many to keep, in all chains together. Chains that mix slowly run longer.
        chains: How many to run.
        start: Where cells begin, if not as the model says: `"stationary"`, for the steady state of
            the model as it stands at time 0; or a distribution that was solved for.
        time: For a table without times: `"stationary"`, or the time of all rows.
        t0: The time of the table at which the model starts. By default it is 0, unless the first
            row comes later than the rows span: then it must be given.
        pool: Columns that may be ignored, though they group the rows or resemble a model's name.
        sheet: That of a workbook, by its name or by its place from 0.
        missing: Further marks of a missing value, such as `ND`.
        decimal: The decimal mark, where the table leaves it open.
        seconds: The most time to spend, compilation excluded.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A particle that makes more between two observations is dropped.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        A `Posterior` by parameter.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> priors = {"birth": "loguniform(0.1, 100)"}
        >>> found = jc.posterior(jc.models.birth_death(), course, priors, draws=1000, seed=1)
        >>> round(float(found.value[0]))
        2
    """
    net = checked_network(net, "posterior")
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError("priors maps parameters to laws, like {'k': 'loguniform(0.1, 10)'}.")
    model = definition_of(net).model
    distributions = {
        name: Prior.of(model, name, distribution) for name, distribution in priors.items()
    }
    net = with_parameters(
        net, {name: distribution.median for name, distribution in distributions.items()}, observed
    )
    how = HowToRead(rows, observed, decimal, t0, True, pool, sheet, missing, time)
    read = Data(net, data, list(distributions), how, start)
    chains = whole(chains, "chains", most=MOST_CHAINS)
    sought = Sought(
        priors=dict(
            zip(
                read.problem.wrt,
                (distribution.draw for distribution in distributions.values()),
                strict=True,
            )
        ),
        draws=whole(draws, "draws", LEAST_CHAIN_DRAWS * chains, MOST_DRAWS),
        chains=chains,
    )
    task = read.task("posterior", method, Effort(seconds=seconds), sought)
    answer, record = answered(task, Running(execution, seed, max_jumps))

    drawn = answer.content
    arrays = {
        "draws": (("chain", "draw", "parameter"), drawn.values),
        "ess": ("parameter", drawn.ess),
        "rhat": ("parameter", drawn.rhat),
    }
    signed = {name: (-np.inf, None) for name, prior in distributions.items() if prior.low < 0}
    call = DataCall(net, read.as_read, read.names, how, start, method, signed, max_jumps, execution)
    call = call.as_answered(read, answer.method)
    parts = (
        xr.Dataset(arrays, {"parameter": read.names}),
        predicted(read, drawn.bands),
        call.stored(),
    )
    network = read.network_at(drawn.values.mean((0, 1)))
    result = Posterior(by_the_tables_clock(read, parts), **read.completed(record), fitted=network)
    return made_from(with_model(result, call), data)
