"""What an experiment could tell of the parameters."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxctmc.api.answering import Running, opened
from jaxctmc.api.data import Data, HowToRead, checked_network
from jaxctmc.api.observed import Observed, with_parameters
from jaxctmc.api.request import Names, Sweep, Times, checked_sweep, checked_times, listed
from jaxctmc.api.starts import Start
from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.information import fisher_information
from jaxctmc.inference.likelihood_methods import NAMED_ENTRIES, first_boxes
from jaxctmc.inference.master_equation.boxes import FSPLimits
from jaxctmc.io.tables import Table
from jaxctmc.network.network import Network, definition_of
from jaxctmc.results.information import Information
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import CELLS, Sought

MOST_SNAPSHOTS = 10_000


def _check_regular(task: Task) -> None:
    assert task.observations is not None
    problem = task.problem
    if obstacle := dispatch.obstacle_to(task):
        raise ModelError(
            f"The information needs the master equation, which does not serve {obstacle.what}."
        )
    for name, (offset, scale, draw) in zip(
        task.observations.table.names, task.observations.measurements, strict=True
    ):
        if not draw or draw.distribution in DISCRETE_DISTRIBUTIONS:
            for key in symbols_of([offset, scale]).intersection(problem.wrt):
                raise ModelError(
                    f"One cell gives '{key}' exactly, since it scales '{name}'. "
                    "Leave it out, or add noise."
                )
    for key in (key for key in problem.wrt if not problem.constants[key]):
        raise ModelError(f"'{key}' is 0, so it has no logarithm. Leave it out of parameters=.")


def information(
    net: Network,
    times: Times | str,
    parameters: Names | Mapping[str, float] = None,
    *,
    observed: Observed = None,
    over: Sweep = None,
    start: Start = None,
) -> Information:
    """The Fisher information that one cell gives, at each time at which it could be measured.

    Args:
        net: A network, at the values that are thought to hold.
        times: A time, a sorted list of times, or `"stationary"`.
        parameters: The names of those to be estimated; by default all. A mapping also gives their
            values, and may add a level of noise.
        observed: What is seen, and through which noise, like `{"spots": "binomial(M, 0.6)"}`. By
            default, all species are seen exactly.
        over: Conditions, by the name of a parameter or species. Each adds a dimension.
        start: Where cells begin, as for `fit`.

    Returns:
        `Information`, by the logarithms of the parameters.

    Example:
        >>> import jaxctmc as jc
        >>> info = jc.information(jc.models.birth_death(), [5, 50], ["birth"])
        >>> info.matrix.values.ravel().round(1)
        array([ 7.9, 19.9])
    """
    net = checked_network(net, "information")
    if isinstance(parameters, Mapping):
        net = with_parameters(net, parameters, observed).with_values(parameters)
    definition, is_steady = definition_of(net), isinstance(times, str)
    labels = checked_sweep(definition, over)
    labels["time"] = np.zeros(1) if isinstance(times, str) else np.unique(checked_times(times))
    if (size := math.prod(map(len, labels.values()))) > MOST_SNAPSHOTS:
        raise ModelError(f"{size:,} times and conditions are past the limit of {MOST_SNAPSHOTS:,}.")
    *conditions, moments = (own.ravel() for own in np.meshgrid(*labels.values(), indexing="ij"))
    columns = list(map(str, observed or sorted(definition.model.changing)))
    empty, by_key = (
        np.full((size, len(columns)), np.nan),
        zip(map(definition.key_of, over or ()), conditions, strict=True),
    )
    table = Table(
        moments,
        columns,
        empty,
        np.zeros(empty.shape, int),
        "the design",
        dict(by_key),
        np.arange(size),
    )
    how = HowToRead(CELLS, observed, None, 0.0, True, time=times if is_steady else None)  # type: ignore[arg-type]
    read = Data(net, table, None if parameters is None else listed(parameters, ()), how, start)  # type: ignore[arg-type]
    require_parameters(read.problem)
    _check_regular(task := read.task("loglikelihood", "exact", Effort(), Sought()))
    with opened(task, Running(None, 0)) as run:
        boxes = first_boxes(task, FSPLimits(task.settings.max_states, NAMED_ENTRIES))
        units = np.where(boxes.values > 0, 0, -boxes.values)
        try:
            found = fisher_information(boxes, space := ParameterSpace.within(units))
        except TooManyStates as error:
            raise TooManyStates(
                f"The information needs {error} here. Observe fewer columns."
            ) from None
        scales = boxes.values / space.derivatives(space.points(boxes.values))
        matrix = (found * np.outer(scales, scales)).reshape(
            *map(len, labels.values()), *found.shape[1:]
        )
    labels["time"] = labels["time"] + (np.inf if is_steady else 0)
    arrays = {
        "matrix": ((*labels, "parameter", "parameter2"), matrix),
        "value": ("parameter", boxes.values),
    }
    data = xr.Dataset(arrays, {**labels, "parameter": read.names, "parameter2": read.names})
    details = {"deterministic": True, "states": len(boxes.projection.states)}
    return Information(data, "exact", 0, 0, 0, run.seconds, details, tuple(run.notes))
