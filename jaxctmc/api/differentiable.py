"""A mean as a function that JAX can transform."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxctmc import limits
from jaxctmc.api.request import Request, Times
from jaxctmc.api.starts import STATIONARY, Start, check_unvaried
from jaxctmc.checks import one_of, whole
from jaxctmc.errors import ModelError, warn
from jaxctmc.estimators import likelihood_ratio as plain
from jaxctmc.estimators.control_variate import differentiable as guided
from jaxctmc.estimators.sampling.differentiable import differentiable_mean
from jaxctmc.network.network import Network, definition_of
from jaxctmc.network.observables import Of
from jaxctmc.tasks.problem import PASSAGES, PENDING_STARTS, SPREADS

MOST_PATHS = 2**30  # The kernel counts them in 32 bits.


def _start_from(request: Request, start: Start) -> None:
    refusal = "jc.differentiable does not apply to {}. Use jc.sensitivity."
    if isinstance(start, str) and start == STATIONARY:
        raise ModelError(refusal.format("a steady start, which moves with the parameters"))
    request.start_from(start)
    if request.problem.starts_under_way:
        raise ModelError(refusal.format(PENDING_STARTS))
    for note in request.notes:
        warn(note)


def differentiable(
    net: Network,
    of: Of,
    time: Times,
    *,
    paths: int = 4096,
    start: Start = None,
    max_jumps: float = 1e8,
    method: str = "auto",
) -> Callable[[Mapping[str, ArrayLike], jax.Array], jax.Array]:
    """The mean of observables as a function for `jax.jit`, `jax.grad` and `jax.vmap`.

    The mean and its derivative are unbiased.

    Args:
        net: A network.
        of: A species, a formula, a function `(x, p)`, an `Integral` or a `TimeAverage`; or a list
            of these, or a dict of them by label.
        time: A time, or a sorted list of times.
        paths: How many each evaluation runs.
        start: Where paths are at time 0: a `Distribution`, the last states of `Trajectories`, or a
            `StartAt`. It stays the same at all values of the parameters.
        max_jumps: A path that makes more has failed, which makes the value and the gradient NaN.
        method: `auto` fits a guide to a pilot in each evaluation, if the network is small. `clr` is
            the plain mean with the centred likelihood ratio, which compiles sooner.

    Returns:
        `f(parameters, key)`, for a dict of the values to change and a `jax.random.key`. It gives
        an array by observable and time, less what was given as a single item.

    Example:
        >>> import jax, jaxctmc as jc
        >>> f = jc.differentiable(jc.models.birth_death(), "X", 50, paths=20_000)
        >>> round(float(jax.grad(f)({"birth": 2.0}, jax.random.key(0))["birth"]))
        10
    """
    request = Request(net, of, time)
    request.refuse_reduction("differentiable", instead="sensitivity")
    if request.problem.statistics or request.problem.has_passages:
        what = SPREADS if request.problem.statistics else PASSAGES
        raise ModelError(f"jc.differentiable does not apply to {what}. Use jc.sensitivity.")
    _start_from(request, start)
    count = whole(paths, "paths", 2, MOST_PATHS)
    limit = whole(max_jumps, "max_jumps", most=limits.MAX_JUMPS)
    may_guide = one_of(method, "method", ("auto", "clr")) == "auto"
    shown = tuple(0 if request.is_single[dim] else slice(None) for dim in ("observable", "time"))

    @functools.cache
    def mean_by(names: tuple[str, ...]) -> Callable:
        keys = tuple(map(definition_of(net).key_of, names))
        problem = dataclasses.replace(request.problem, wrt=keys)
        for starts in problem.starts:
            check_unvaried(starts.variables, keys)
        module = guided if may_guide and guided.pays(problem, count) else plain
        estimator = functools.partial(module.differentiable_estimator, problem, count, limit)
        return differentiable_mean(problem, estimator)

    def f(parameters: Mapping[str, ArrayLike], key: jax.Array) -> jax.Array:
        if not isinstance(parameters, Mapping) or any(map(jnp.ndim, parameters.values())):
            raise ModelError(
                "The first argument maps parameter names to single numbers. Use jax.vmap for many."
            )
        names = tuple(sorted(parameters))
        point = [jnp.asarray(parameters[n], jnp.result_type(float, parameters[n])) for n in names]
        return mean_by(names)(tuple(point), jax.random.key_data(key))[shown]

    return f
