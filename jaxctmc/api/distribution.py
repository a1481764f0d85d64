"""The distribution of some species, at given times or at the steady state."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxctmc.api.answering import Running, answered_by_point
from jaxctmc.api.request import WHOLE_STATE, Choice, Names, Request, Sweep, Times, listed
from jaxctmc.api.starts import STATIONARY, Start, marks, time_of
from jaxctmc.api.stationary import ANY_TIME, check_steady
from jaxctmc.checks import one_of
from jaxctmc.errors import ModelError
from jaxctmc.network.network import Network
from jaxctmc.network.observables import Observable
from jaxctmc.results.distribution import OWN_NAMES, Distribution, dataset
from jaxctmc.results.probabilities import ProbabilityTable
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks.method import Answer


def _species(request: Request, species: Names) -> list[str]:
    model = request.problem.model
    plain = map(model.plain_name, listed(species, default=model.species) or [""])
    return list(dict.fromkeys(one_of(name, "species", model.species) for name in plain))


def _tables(answer: Answer, times: int) -> Iterator[ProbabilityTable]:
    table = ProbabilityTable.of(answer.content, answer.details["m"])
    return iter([table]) if times == 1 else map(table.at_first_column, range(times))


def distribution(
    net: Network,
    time: Times | str,
    species: Names = None,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    start: Start = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Distribution:
    """The joint distribution of some species, P(X(t) = x).

    Args:
        net: A network.
        time: A time, a sorted list of times, or `"stationary"` for the steady state.
        species: Their names; by default all.
        method: A name, or settings from `jc.methods`. `auto` is `conditional`, which branches each
            path near its end (Anderson and Ehlert), or `classical` where that does not pay. Under
            a tolerance it is `exact` where that is sooner. A steady state is solved for
            where that is cheap, and is otherwise sampled by `batch-means`.
        allow_bias: Whether `auto` may also take `tau-leap`, where counts are large.
        paths: How many to run; 10,000 if no effort is given. Work ends at the first limit met.
        rtol: The half-width of every state's 95% interval, relative to the largest probability.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        start: Where paths are at time 0: `"stationary"`, a `Distribution`, or the last states of
            `Trajectories`. By default, at the model's initial counts.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        A `Distribution` of the states that were seen.

    Example:
        >>> import jaxctmc as jc
        >>> law = jc.distribution(jc.models.birth_death(), 10, paths=2000, seed=1)
        >>> round(law.probability_of("X > 12").value, 1)
        0.5
    """
    is_steady = isinstance(time, str) and time == STATIONARY
    request = Request(net, WHOLE_STATE, ANY_TIME if is_steady else cast(Times, time), over)
    request.refuse_reduction("distribution", instead="simulate")
    request.reserve(*OWN_NAMES)
    names, times = _species(request, species), len(request.problem.times)
    if is_steady or start is not None:  # Only then do the species decide which others matter.
        counts = tuple(Observable(name, sym(name)) for name in names)
        request.problem = dataclasses.replace(request.problem, observables=counts)
    if is_steady and start is not None:
        raise ModelError("A steady state has forgotten its start, so leave out start=.")
    if is_steady:
        check_steady(request.problem)
        request.labels["time"] = [np.inf]
    request.start_from(start)
    question = "stationary_law" if is_steady else "distribution"
    effort = Effort(paths, rtol, atol, seconds)
    task = request.task(question, method, effort, species=names, allow_bias=allow_bias)
    answers, record = answered_by_point(task, Running(execution, seed, max_jumps), request.points)
    tables = [table for answer in answers for table in _tables(answer, times)]
    places = request.labelled(np.arange(len(tables)).reshape(-1, times), "time")
    if not is_steady:
        record["details"] |= marks(request.problem.model, time_of(start))
    return Distribution(dataset(tables, places, names), **record)
