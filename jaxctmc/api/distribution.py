"""The law of the state at one time."""

from jaxctmc.api.request import Choice, Names, Request, Running, answered, listed
from jaxctmc.checks import one_of
from jaxctmc.errors import ModelError
from jaxctmc.execution.settings import Effort, Execution
from jaxctmc.network.network import Network
from jaxctmc.results.distribution import Distribution, dataset


def distribution(
    net: Network,
    time: float,
    species: Names = None,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Distribution:
    """The joint law of some species at one time, P(X(t) = x).

    Args:
        net: A network.
        time: One time.
        species: Their names; by default all.
        method: A name, or settings from `jc.methods`. `auto` is `conditional`, which branches each
            path near its end (Anderson and Ehlert), or `classical` where that does not pay. Under
            a tolerance it is `exact` where that is sooner.
        allow_bias: Whether `auto` may also take `tau-leap`, where counts are large.
        paths: How many to run; 10,000 if no effort is given. Work ends at the first limit met.
        rtol: The half-width of every state's 95% interval, relative to the largest probability.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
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
    request = Request(net, 0, time)
    request.refuse_reduction("distribution", instead="simulate")
    problem = request.problem
    if len(problem.times) > 1:
        raise ModelError("A distribution is at one time.")
    given = listed(species, default=problem.model.species) or [""]
    plain = map(problem.model.plain_name, given)
    names = list(dict.fromkeys(one_of(name, "species", problem.model.species) for name in plain))
    effort = Effort(paths, rtol, atol, seconds)
    task = request.task("distribution", method, effort, species=names, allow_bias=allow_bias)
    answer, record = answered(task, Running(execution, seed, max_jumps))
    data = dataset(answer.content, answer.details["m"], names, float(problem.times[0]))
    return Distribution(data, **record)
