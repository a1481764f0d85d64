"""Turn a user's Python function `(x, p)` into an expression.

The function is traced once by JAX. Scalar arithmetic becomes an ordinary expression, which gets
every symbolic analysis and travels to workers as data. Anything else stays a `call` node that JAX
differentiates. That node holds a `Traced` copy of the function and its constants, as they were when
the network was built.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.symbolic.evaluate import ELEMENTARY
from jaxctmc.symbolic.expression import LOGIC, Expr, add, apply, num, where
from jaxctmc.symbolic.fingerprint import NOT_IDENTIFYING, fingerprint

_OP_OF_PRIMITIVE = {
    name: name
    for name in (*ELEMENTARY, "add", "mul", "div", "pow", "min", "max", "lt", "gt", "eq")
    if name != "round"
}
_OP_OF_PRIMITIVE |= {"log": "ln", "ceil": "ceiling", "le": "leq", "ge": "geq", "ne": "neq"}
_DISCONTINUOUS_PRIMITIVES = {"lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"}
_DISCONTINUOUS_PRIMITIVES |= {"floor", "ceil", "round", "sign", "rem"}
# A function is continuous if, this far from a threshold, it differs by less than the tolerance.
_THRESHOLD_OFFSET, _CONTINUITY_TOLERANCE = 1e-15, 1e-13

# Settings of a nested `jax.jit` and the like, which have no bearing on its value.
_COSMETIC = ("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "compiler_options_kvs")
_PLACEMENT = ("sharding", "shardings", "layouts")


@dataclasses.dataclass(frozen=True)
class Call:
    """The value of a `call` node: a user's function, differentiated in turn by each argument in
    `path`.
    """

    function: Callable = dataclasses.field(compare=False, metadata=NOT_IDENTIFYING)  # As traced.
    digest: str  # Of its code and constants.
    label: str = dataclasses.field(metadata=NOT_IDENTIFYING)
    stepped: tuple[int, ...] = ()  # The arguments that reach a comparison or a rounding.
    path: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.label + "'" * len(self.path)

    def partial(self, argument: int) -> "Call":
        return dataclasses.replace(self, path=(*self.path, argument))

    def evaluate(self, args: list, xp: ModuleType) -> Any:
        function = self.function.__call__  # type: ignore[operator]
        for argument in self.path:
            function = jax.jacfwd(function, argument)
        with jax.enable_x64(True):
            return xp.asarray(jnp.vectorize(function)(*args) if args else function())


class _ReadTracker(Mapping[str, Any]):
    """Hands out a stand-in for each name, and notes which are read."""

    def __init__(self, names: Mapping[str, Expr], kind: str, place: str, value: Any) -> None:
        self.names, self.kind, self.place, self.value = names, kind, place, value
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise unknown(self.kind, name, self.names, self.place)
        self.read[name] = None
        return self.value

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def _of_scalars(
    function: Callable, species: tuple[str, ...], parameters: tuple[str, ...], *args: Any
) -> Any:

    x = dict(zip(species, args, strict=False))
    p = dict(zip(parameters, args[len(x) :], strict=True))
    return jnp.asarray(function(x, p), np.float64).reshape(())


def _label(function: Callable, traced: Any) -> str:
    """How a call is printed. Checkpoints of format 1 hashed this text."""
    code = re.sub(r"0x[0-9a-f]+", "", f"{traced}{[np.asarray(c).tolist() for c in traced.consts]}")
    digest = hashlib.sha256(code.encode()).hexdigest()
    return f"{getattr(function, '__name__', 'function')}_{digest[:16]}"


def from_function(
    function: Callable, species: Mapping[str, Expr], parameters: Mapping[str, Expr], place: str
) -> Expr:

    watched: list[_ReadTracker] = []

    def probe(value: Any) -> Any:
        watched.append(_ReadTracker(species, "species", place, value))
        watched.append(_ReadTracker(parameters, "parameter", place, value))
        return function(*watched)

    try:
        with jax.enable_x64(True):
            jax.eval_shape(probe, np.float64(1))
        read_species, read_parameters = (tuple(table.read) for table in watched)
        args = tuple(species[name] for name in read_species)
        args += tuple(parameters[name] for name in read_parameters)
        scalar = functools.partial(_of_scalars, function, read_species, read_parameters)
        traced = trace(scalar, len(args))
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"The function of {place} must take (x, p) and return one number, using jax.numpy "
            f"(jnp.where in place of 'if'). It raised {type(error).__name__}: {shorten(error, 160)}"
        ) from error
    try:
        return _inline(traced, list(args))[0]
    except NotImplementedError:
        inputs = traced.jaxpr.invars
        stepped = tuple(i for i in range(len(args)) if _reaches_step(traced.jaxpr, {inputs[i]}))
        frozen = Traced(scalar, len(args))
        return Expr("call", args, Call(frozen, frozen.digest, _label(function, traced), stepped))


def _inline(traced: Any, args: list[Expr]) -> list[Expr]:
    def constant(value: Any) -> Expr:
        if np.ndim(value):
            raise NotImplementedError
        return num(float(value))

    def read(variable: Any) -> Expr:
        return constant(variable.val) if hasattr(variable, "val") else known[variable]

    jaxpr = traced.jaxpr
    given = [*args, *map(constant, traced.consts)]
    known = dict(zip([*jaxpr.invars, *jaxpr.constvars], given, strict=True))
    for equation in jaxpr.eqns:
        name, a = equation.primitive.name, [read(v) for v in equation.invars]
        result = equation.outvars[0].aval
        if name in ("jit", "pjit"):
            known.update(zip(equation.outvars, _inline(equation.params["jaxpr"], a), strict=True))
            continue
        if result.shape or result.dtype not in (np.float64, np.bool_):
            raise NotImplementedError
        if name in _OP_OF_PRIMITIVE or name in LOGIC:
            value = apply(_OP_OF_PRIMITIVE.get(name, name), *a)
        elif name in ("convert_element_type", "reshape", "copy"):
            value = apply("neq", a[0], 0) if result.dtype == np.bool_ else a[0]
        elif name in ("sub", "neg"):
            value = add(*a[:-1], -a[-1])
        elif name in ("integer_pow", "square"):
            value = apply("pow", a[0], equation.params.get("y", 2))
        elif name == "select_n" and len(a) == 3:
            value = where(a[0], a[2], a[1])
        else:
            raise NotImplementedError
        known[equation.outvars[0]] = value
    return [read(v) for v in jaxpr.outvars]


def _is_continuous(call: Any) -> bool:
    """True if a jitted call is a continuous function of one variable, like `jax.nn.elu`.

    It may compare that variable with numbers, and is tested on both sides of each.
    """
    from jax.extend import core

    inner = call.params["jaxpr"]
    places = [i for i, v in enumerate(call.invars) if not hasattr(v, "val")]
    if len(places) != 1 or len(call.outvars) != 1:
        return False
    x = inner.jaxpr.invars[places[0]]
    if x.aval.dtype != np.float64 or x.aval.shape != call.outvars[0].aval.shape:
        return False
    tests = [
        e
        for e in inner.jaxpr.eqns
        if e.primitive.name in _DISCONTINUOUS_PRIMITIVES
        and e.invars[0] is x
        and hasattr(e.invars[-1], "val")
    ]
    others = inner.jaxpr.replace(eqns=[e for e in inner.jaxpr.eqns if e not in tests])
    if not tests or _reaches_step(others, {x}):
        return False

    def at(value: float) -> np.ndarray:
        args = [v.val if hasattr(v, "val") else np.full(x.aval.shape, value) for v in call.invars]
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return np.asarray(core.jaxpr_as_fun(inner)(*args)[0], float)

    levels = (float(test.invars[-1].val) for test in tests)
    offsets = -_THRESHOLD_OFFSET, _THRESHOLD_OFFSET
    sides = ((at(c), at(c + side * (1 + abs(c)))) for c in levels for side in offsets)
    return all(np.allclose(*pair, _CONTINUITY_TOLERANCE, _CONTINUITY_TOLERANCE) for pair in sides)


def _reaches_step(jaxpr: Any, tainted: set) -> bool:
    """Whether a tainted variable may reach a comparison or a rounding. It errs towards yes."""
    for equation in jaxpr.eqns:
        hit = [not hasattr(v, "val") and v in tainted for v in equation.invars]
        if not any(hit):
            continue
        name = equation.primitive.name
        if name in ("eq", "ne") and equation.invars[0] is equation.invars[1]:
            continue  # Comparing a value with itself only tests for NaN.
        if name in ("jit", "pjit") and _is_continuous(equation):
            tainted.update(equation.outvars)
            continue
        is_cast = name == "convert_element_type" and equation.outvars[0].aval.dtype.kind != "f"
        if name in _DISCONTINUOUS_PRIMITIVES or is_cast:
            return True
        settings = (v if isinstance(v, tuple) else [v] for v in equation.params.values())
        nested: Iterable[Any] = (
            getattr(part, "jaxpr", part) for setting in settings for part in setting
        )
        for inner in (part for part in nested if hasattr(part, "eqns")):
            direct = name in ("jit", "pjit", "custom_jvp_call") and len(inner.invars) == len(hit)
            moved = {v for i, v in enumerate(inner.invars) if not direct or hit[i]}
            if _reaches_step(inner, moved):
                return True
        tainted.update(equation.outvars)
    return False


def trace(function: Callable, arguments: int) -> core.ClosedJaxpr:
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*np.ones(arguments))


def _with_constants(item: Any, replace: Callable[[Any], Any]) -> Any:
    """A copy of a trace in which every constant array, at any depth, has gone through `replace`."""
    if isinstance(item, core.ClosedJaxpr) and item.consts:
        jaxpr = _with_inner_constants(item.jaxpr, replace)
        return core.ClosedJaxpr(jaxpr, list(map(replace, item.consts)))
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
        return [(np.asarray(a.val),) if isinstance(a, core.Literal) else number[a] for a in atoms]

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
    # A host callback has no trace, so its pickle identifies it.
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
        except Exception:  # There is no gradient, which matters only if one is requested.
            return None

    def __reduce__(self) -> tuple:
        """A trace cannot be pickled, so the function travels, and is traced again."""
        if self._source is None:
            raise ModelError(
                "A Python function of the model cannot be pickled, so it cannot be sent to workers."
            )
        return _received, (self._source, self._arguments, self._constants, self.digest)


# By digest, so that a worker traces a function only once.
_received_functions: dict[str, Traced] = {}
_MAX_RECEIVED_FUNCTIONS = 256


def _received(source: bytes, arguments: int, constants: list[np.ndarray], digest: str) -> Traced:
    if (traced := _received_functions.get(digest)) is None:
        traced = Traced(cloudpickle.loads(source), arguments, constants)
        if traced.digest != digest:
            raise ModelError(
                "A Python function of the model computes something else on this worker. It reads "
                "a global that differs there, or the versions of JAX differ. Make that value a "
                "parameter."
            )
        if len(_received_functions) >= _MAX_RECEIVED_FUNCTIONS:
            _received_functions.clear()
        _received_functions[digest] = traced
    return traced
