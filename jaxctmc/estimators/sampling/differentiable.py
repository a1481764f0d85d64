"""A Monte Carlo mean as a JAX function, whose derivative is an estimate of its own.

The functions at the end let one piece of code run on NumPy's arrays on the host, and on JAX's under
a trace.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from jaxctmc.definition.model import Model, initial
from jaxctmc.errors import ModelError, warn
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.run.starts import FromDistribution, FromSample
from jaxctmc.ssa.population import Population, Setting, follow
from jaxctmc.ssa.process import Plan, Process
from jaxctmc.ssa.steppers import process_of
from jaxctmc.ssa.streams import path_key, uniform
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate, is_whole, tabulate
from jaxctmc.symbolic.expression import walk
from jaxctmc.tasks.problem import Problem

Point = tuple[jax.Array, ...]  # A value for each of the problem's `wrt`.


class Mean(NamedTuple):
    value: jax.Array  # (observable, time)
    gradient: jax.Array | None  # (observable, time, parameter)


TracedEstimator = Callable[[Point, jax.Array], Mean]  # Of a point and the data of a key.


def _traced_constants(model: Model, given: Values) -> tuple[dict[str, Numbers], jax.Array]:
    """As `Model.constants`, but it cannot raise, and tells whether the counts are valid."""
    constants, is_valid = dict(given), jnp.bool_(True)
    for species in model.start_order:
        name = initial(species)
        if name not in constants:
            (constants[name],) = evaluate([model.typical_counts[species]], constants, jnp)
        amount = jnp.asarray(constants[name], jnp.float64)
        is_valid &= (amount >= 0) & (model.round_amounts | is_whole(amount, jnp))
        constants[name] = jnp.floor(amount + 0.5)
    return constants, is_valid


def _taken_for_positive(process: Process, constants: Values) -> np.ndarray:
    """The coefficients whose sign, at the network's own values, let the kernel drop a check."""
    coefficients = process.symbols.coefficient
    unchecked = set(walk(jump.rate for jump in process.system.jumps if not jump.checked))
    is_relied_on = np.array([node in unchecked for node in coefficients], bool)
    return is_relied_on & (tabulate(coefficients, constants, ()) >= 0)


class TracedPaths:
    """The paths of a plan, at parameter values that are not known until the function runs."""

    def __init__(self, problem: Problem, plan: Plan, max_jumps: int) -> None:
        self._problem, self._max_jumps = problem, max_jumps
        self._process = process_of(plan, jax.default_backend())
        self._must_be_positive = _taken_for_positive(self._process, problem.constants)

    def constants(self, point: Point) -> tuple[dict[str, Numbers], jax.Array]:
        """The model's constants at a point, and whether they are valid."""
        problem = self._problem
        changed = {n: jnp.asarray(v, jnp.float64) for n, v in zip(problem.wrt, point, strict=True)}
        return _traced_constants(problem.model, {**problem.given, **changed})

    def rows(
        self, point: Point, key: jax.Array, grid: np.ndarray, paths: int, first: jax.Array | int = 0
    ) -> jax.Array:
        """NaN throughout if the values are not valid, or a path fails."""
        process = self._process
        constants, is_valid = self.constants(point)
        coefficients = tabulate(process.symbols.coefficient, constants, (), jnp)
        is_valid &= (~self._must_be_positive | (coefficients >= 0)).all()
        seed = key[0].astype(jnp.uint64) << np.uint64(32) | key[-1].astype(jnp.uint64)
        setting = Setting(seed, coefficients, self._max_jumps, is_valid)
        states = tabulate(process.system.starts, constants, (1,), jnp)
        if self._problem.starts:
            numbers = jnp.uint64(first) + jnp.arange(paths, dtype=jnp.uint64)
            states = self._drawn(states, uniform(path_key(jnp.full(paths, ~seed), numbers)))
        start = Population(states, first=first)
        followed = follow(process, setting, start, grid, copies=paths // len(states))
        return jnp.where(followed.failed, jnp.nan, followed.rows)

    def _drawn(self, own: jax.Array, uniforms: jax.Array) -> jax.Array:
        """Independent states (path, variable) from the problem's start, by inversion."""
        starts = cast(FromDistribution | FromSample, self._problem.starts[0])
        running = np.maximum(starts.probability, 0).cumsum()
        chosen = jnp.searchsorted(running / running[-1], uniforms, "right")
        columns = np.array([self._process.symbols.variable[name] for name in starts.variables])
        states = jnp.repeat(own, len(uniforms), 0)
        return states.at[:, columns].set(jnp.asarray(starts.states)[chosen])


def _transformable(estimator: TracedEstimator) -> TracedEstimator:
    """It works in double precision, and answers in that of the point."""

    def estimate(point: Point, key: jax.Array) -> Mean:
        dtype = jnp.result_type(float, *point)
        with jax.enable_x64(True):
            return jax.tree.map(lambda array: array.astype(dtype), estimator(point, key))

    return jax.jit(sequential_vmap(estimate))


def differentiable_mean(
    problem: Problem, estimator: Callable[[bool], TracedEstimator]
) -> Callable[[Point, jax.Array], jax.Array]:
    """The mean (observable, time). `estimator` is told whether the gradient is wanted too."""
    blocked = blocked_parameters(problem, problem.system())
    plain = _transformable(estimator(False))
    full = functools.cache(lambda: _transformable(estimator(True)))

    @jax.custom_jvp
    def mean(point: Point, key: jax.Array) -> jax.Array:
        return plain(point, key).value

    @jax.custom_jvp
    def mean_with_gradient(point: Point, key: jax.Array) -> Mean:
        return full()(point, key)

    @mean_with_gradient.defjvp
    def refuse(primals: tuple, tangents: tuple) -> NoReturn:
        raise ModelError(
            "A second derivative through jc.differentiable would be wrong. Use jc.hessian."
        )

    def push_forward(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        found = mean_with_gradient(*primals)
        assert found.gradient is not None
        of_point, _ = tangents
        change = jnp.zeros_like(found.value)
        for j, (key, tangent) in enumerate(zip(problem.wrt, of_point, strict=True)):
            if isinstance(tangent, SymbolicZero):
                continue
            derivative = found.gradient[..., j]
            if key in blocked:
                warn(f"The derivative by '{problem.name_of(key)}' is NaN: {blocked[key]}.")
                derivative = derivative * np.nan
            change = change + derivative * tangent
        return found.value, change

    mean.defjvp(push_forward, symbolic_zeros=True)
    return mean


def namespace(array: Any) -> ModuleType:
    return jnp if isinstance(array, jax.Array) else np


def assigned(array: Any, index: Any, values: Any) -> Any:
    """The array with `array[index] = values`. NumPy's is changed in place."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array[index] = values
    return array


def repeated(step: Callable[[Any], Any], array: Any, count: Any) -> Any:
    if isinstance(array, jax.Array):
        return jax.lax.fori_loop(0, count.astype(int), lambda _, so_far: step(so_far), array)
    for _ in range(int(count)):
        array = step(array)
    return array


def backwards(step: Callable[..., Any], last: Any, inputs: Sequence[Any]) -> Any:
    """All x[i] = step(x[i + 1], each input's entry i), up to the last, which is given."""
    if isinstance(last, jax.Array):
        _, earlier = jax.lax.scan(lambda x, own: (step(x, *own),) * 2, last, inputs, reverse=True)
        return jnp.concatenate([earlier, last[None]])
    found = [last]
    for own in zip(*(entries[::-1] for entries in inputs), strict=True):
        found.append(step(found[-1], *own))
    return np.stack(found[::-1])
