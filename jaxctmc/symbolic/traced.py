"""A user's Python function as it was when the network was built, with copies of its constants."""

import contextlib
import enum
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxctmc.errors import ModelError
from jaxctmc.symbolic.fingerprint import fingerprint

# Settings of a nested `jax.jit` and the like, which have no bearing on its value.
_COSMETIC = ("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "compiler_options_kvs")
_PLACEMENT = ("sharding", "shardings", "layouts")


def trace(function: Callable, arguments: int) -> core.ClosedJaxpr:
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*np.ones(arguments))


def _with_constants(item: Any, replace: Callable[[Any], Any]) -> Any:
    """A copy of a trace in which every constant array, at any depth, has gone through `replace`."""
    if isinstance(item, core.ClosedJaxpr) and item.consts:
        return core.ClosedJaxpr(
            _with_inner_constants(item.jaxpr, replace), list(map(replace, item.consts))
        )
    if isinstance(item, core.ClosedJaxpr) and item.jaxpr is not item:
        return core.ClosedJaxpr(_with_inner_constants(item.jaxpr, replace), [])
    if isinstance(item, core.Jaxpr):
        return _with_inner_constants(item, replace)
    if isinstance(item, core.Literal) and isinstance(item.val, np.ndarray):
        return core.Literal(replace(item.val), item.aval)
    if type(item) is tuple:
        return tuple(_with_constants(part, replace) for part in item)
    return item


def _with_inner_constants(jaxpr: core.Jaxpr, replace: Callable[[Any], Any]) -> core.Jaxpr:
    equations = [
        equation.replace(
            invars=[_with_constants(operand, replace) for operand in equation.invars],
            params={key: _with_constants(value, replace) for key, value in equation.params.items()},
        )
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations)


def _operations(jaxpr: core.Jaxpr) -> Iterator[object]:
    """Each operation with its settings and operands. Variables go by their order of appearance."""
    number = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: list) -> list[object]:
        return [
            (np.asarray(atom.val),) if isinstance(atom, core.Literal) else number[atom]
            for atom in atoms
        ]

    for equation in jaxpr.eqns:
        settings = {
            key: _described(value)
            for key, value in equation.params.items()
            if key not in _COSMETIC and not key.endswith(_PLACEMENT)
        }
        yield equation.primitive.name, settings, operands(equation.invars)
        for variable in equation.outvars:
            number[variable] = len(number)
    yield operands(jaxpr.outvars)


def _described(setting: Any) -> object:
    if isinstance(setting, core.ClosedJaxpr):
        return list(_operations(setting.jaxpr)), list(map(np.asarray, setting.consts))
    if isinstance(setting, core.Jaxpr):
        return list(_operations(setting))
    if isinstance(setting, (tuple, list)):
        return [_described(part) for part in setting]
    if isinstance(setting, (enum.Enum, np.dtype)):
        return setting.name
    if setting is None or isinstance(setting, (numbers.Real, str, np.ndarray)):
        return setting
    # Python that runs on the host has no trace to tell it by.
    if hasattr(setting, "callback_func"):
        return cloudpickle.dumps(setting.callback_func)
    return None  # A custom rule of differentiation shows in the trace of the gradient.


class Traced:
    """A function of scalars that no later change to what it closes over can alter.

    `digest` covers its operations and all its constants, and those of its gradient.
    """

    def __init__(
        self, function: Callable, arguments: int, constants: list[np.ndarray] | None = None
    ) -> None:
        supplied = iter(constants or ())
        self._arguments = arguments
        self._constants: list[np.ndarray] = []

        def keep(constant: Any) -> np.ndarray:
            self._constants.append(np.array(next(supplied, constant)))
            return self._constants[-1]

        self._trace = _with_constants(trace(function, arguments), keep)
        self.digest = fingerprint(_described(self._trace), _described(self._gradient()))
        self._source: bytes | None = None
        with contextlib.suppress(Exception):  # It matters only if the function is sent to a worker.
            self._source = cloudpickle.dumps(function)

    def __call__(self, *args: Any) -> jax.Array:
        (value,) = core.jaxpr_as_fun(self._trace)(*(jnp.asarray(a, np.float64) for a in args))
        return value

    def _gradient(self) -> core.ClosedJaxpr | None:
        try:
            return trace(jax.jacfwd(self.__call__, tuple(range(self._arguments))), self._arguments)
        except Exception:  # It has none, which only a request for one need mention.
            return None

    def __reduce__(self) -> tuple:
        """A trace cannot be pickled, so the function travels, and is traced again."""
        if self._source is None:
            raise ModelError(
                "A Python function of the model cannot be pickled, so it cannot be sent to workers."
            )
        return _received, (self._source, self._arguments, self._constants, self.digest)


_arrived: dict[str, Traced] = {}  # By digest, so that a worker traces a function only once.
_MOST_ARRIVED = 256


def _received(source: bytes, arguments: int, constants: list[np.ndarray], digest: str) -> Traced:
    if (traced := _arrived.get(digest)) is None:
        traced = Traced(cloudpickle.loads(source), arguments, constants)
        if traced.digest != digest:
            raise ModelError(
                "A Python function of the model computes something else on this worker. It reads "
                "a global that differs there, or the versions of JAX differ. Make that value a "
                "parameter."
            )
        if len(_arrived) >= _MOST_ARRIVED:
            _arrived.clear()
        _arrived[digest] = traced
    return traced
