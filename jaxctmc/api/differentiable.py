"""A Monte Carlo mean as a JAX function with an unbiased derivative."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from ..estimators.likelihood_ratio import directions
from ..estimators.problem import Problem
from ..estimators.recording import Columns, Recording
from ..estimators.scores import blocked_parameters, score_terms
from ..execution.kernel import lanes_for
from ..execution.settings import whole
from ..kernels import loop
from ..kernels.process import process_of
from ..network import limits
from ..network.errors import ModelError, warn
from ..network.evaluate import evaluate, is_whole, tabulate
from ..network.expression import walk
from ..network.model import initial
from ..network.network import Network
from ..network.observables import Of
from .request import Request, Times, check_size


def _take(columns: Columns, rows: jax.Array) -> jax.Array:
    values = rows[:, columns.ends][..., columns.columns]
    return (
        values - jnp.where(columns.starts >= 0, rows[:, columns.starts, columns.columns], 0)[:, None]
    ) * columns.scales


def _constants(problem: Problem, given: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """As `Model.constants`, under tracing: it tells whether the counts are valid, and cannot raise."""
    model, valid = problem.model, True
    for species in model.start_order:
        name = initial(species)
        amount = jnp.asarray(
            given[name] if name in given else evaluate([model.assigned[species]], given, jnp)[0], jnp.float64
        )
        valid &= (amount >= 0) & (model.round_amounts | is_whole(amount, jnp))
        given[name] = jnp.floor(amount + 0.5)
    return given, valid


def _estimator(problem: Problem, paths: int, max_jumps: int, gradient: bool) -> Callable:
    """(values, key data) to the mean (observable, time) and, if asked, its gradient by `clr`."""
    system, recording, fs = problem.system(), Recording(problem), problem.expressions
    values = recording.observe(fs)
    if gradient:
        system, along = directions(problem, system, blocked_parameters(problem, system))
        slopes = recording.slopes(along)
        scores = recording.tally(score_terms(system, along))
    process, grid = process_of(recording.plan(system), jax.default_backend()), problem.grid
    check_size(8.0 * paths * len(grid) * process.plan.columns, "The paths", "Ask for fewer paths or times.")
    # The kernel leaves out the checks that the signs of the network's own values make needless.
    positive = tabulate(process.symbols.coefficient, problem.constants, ()) >= 0
    unchecked = set(walk(jump.rate for jump in system.jumps if not jump.checked))
    assumed = positive & np.array([e in unchecked for e in process.symbols.coefficient], bool)

    def estimate(numbers: tuple, key: jax.Array) -> Any:
        dtype = jnp.result_type(float, *numbers)
        with jax.enable_x64(True):
            given = dict(problem.given) | {
                name: jnp.asarray(n).astype(jnp.float64) for name, n in zip(problem.wrt, numbers, strict=True)
            }
            constants, valid = _constants(problem, given)
            coefficients = tabulate(process.symbols.coefficient, constants, (), jnp)
            valid &= ~(assumed & ~(coefficients >= 0)).any()
            seed = key[0].astype(jnp.uint64) << np.uint64(32) | key[-1].astype(jnp.uint64)
            one, starts = np.int32(1), tabulate(system.starts, constants, (), jnp)
            block = loop.Block(
                seed, np.uint64(0), jnp.where(valid, np.int32(paths), np.int32(0)), one, one, one, starts[:, None], coefficients[:, None],
                (), np.float64(0), jnp.asarray(grid), np.int32(len(grid)), np.uint64(max_jumps),
            )  # fmt: skip
            carry = loop.begin(
                process, block, lanes_for(process, paths), jnp.zeros((paths * len(grid), process.plan.columns))
            )
            carry = loop.resume(process, carry, block, np.int64(2**62))
            rows = jnp.where(valid & ~loop.failed(carry).any(), carry.rows, jnp.nan).reshape(paths, len(grid), -1)
            f = _take(values, rows)
            results = [f.mean(0).T]
            if gradient:
                direct = _take(slopes, rows).mean(0).reshape(len(problem.times), len(fs), -1).swapaxes(0, 1)
                results.append(direct + jnp.einsum("nto,ntp->otp", f - f.mean(0), _take(scores, rows)) / (paths - 1))
            return tuple(result.astype(dtype) for result in results)

    return jax.jit(sequential_vmap(estimate))


def differentiable(net: Network, of: Of, time: Times, *, paths: int = 4096, max_jumps: float = 1e8) -> Callable:
    """`f(parameters, key)`: the mean of observables over `paths`, for `jax.jit`, `jax.grad` and `jax.vmap`.

    `parameters` is a dict of the values to change. The derivative is the centred likelihood
    ratio, which is unbiased. A failed path makes the value and the gradient NaN.

    >>> import jax, jaxctmc as jc
    >>> f = jc.differentiable(jc.models.birth_death(), "X", 50, paths=20_000)
    >>> round(float(jax.grad(f)({"birth": 2.0}, jax.random.key(0))["birth"]))
    10
    """
    request = Request(net, of, time)
    if request.averaged:
        raise ModelError("jc.differentiable does not apply to an averaged process. Use jc.sensitivity.")
    count, limit = whole(paths, "paths", 2, 2**30), whole(max_jumps, "max_jumps", most=limits.MAX_JUMPS)
    pick = tuple(0 if request.single[d] else slice(None) for d in ("observable", "time"))

    @functools.cache
    def build(keys: tuple[str, ...]) -> Callable:
        problem = dataclasses.replace(request.problem, wrt=keys)
        blocked = blocked_parameters(problem, problem.system())
        plain, full = (
            _estimator(problem, count, limit, False),
            functools.cache(lambda: _estimator(problem, count, limit, True)),
        )
        mean = jax.custom_jvp(lambda numbers, key: plain(numbers, key)[0])
        with_gradient = jax.custom_jvp(lambda numbers, key: full()(numbers, key))

        @with_gradient.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise ModelError("A second derivative through jc.differentiable would be wrong. Use jc.hessian.")

        def push(primals: Any, tangents: Any) -> Any:
            value, slopes = with_gradient(*primals)
            moving = [(j, t) for j, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
            for key in (keys[j] for j, _ in moving if keys[j] in blocked):
                warn(f"The derivative by '{request.name_of(key)}' is NaN: {blocked[key]}.")
            return value, sum(
                (slopes[..., j] * (np.nan if keys[j] in blocked else 1) * t for j, t in moving), jnp.zeros_like(value)
            )

        mean.defjvp(push, symbolic_zeros=True)
        return mean

    def f(parameters: Mapping[str, Any], key: jax.Array) -> jax.Array:
        if not isinstance(parameters, Mapping) or any(jnp.ndim(value) for value in parameters.values()):
            raise ModelError("The first argument maps parameter names to single numbers. Use jax.vmap for many.")
        names = sorted(parameters)
        numbers = tuple(jnp.asarray(parameters[name], jnp.result_type(float, parameters[name])) for name in names)
        return build(tuple(map(request.network._key, names)))(numbers, jax.random.key_data(key))[pick]

    return f
