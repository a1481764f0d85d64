"""Indexing and loops for code inside one native call, which can hold no gather or scatter.

Indices are unsigned, so that JAX adds no test for a negative one.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.streams import U32

State = TypeVar("State")


def _corner(index: tuple[Array, ...], rank: int) -> list[Array]:
    given = [U32(i) if isinstance(i, int) else lax.convert_element_type(i, U32) for i in index]
    return given + [U32(0)] * (rank - len(index))


def get(array: Array, *index: Array) -> jax.Array:
    """`array[index]`"""
    rest = array.shape[len(index) :]
    part = lax.dynamic_slice(array, _corner(index, array.ndim), (1,) * len(index) + rest)
    return lax.reshape(part, rest)


def span(array: jax.Array, start: Array, length: int) -> jax.Array:
    """`array[start : start + length]`"""
    return lax.dynamic_slice(array, _corner((start,), 1), (length,))


def put(array: jax.Array, value: Array, *index: Array) -> jax.Array:
    """`array.at[index].set(value)`"""
    shape = (1,) * len(index) + array.shape[len(index) :]
    update = jnp.broadcast_to(jnp.asarray(value, array.dtype), shape)
    return lax.dynamic_update_slice(array, update, _corner(index, array.ndim))


def put_span(array: jax.Array, values: jax.Array, start: Array) -> jax.Array:
    """`array.at[start : start + len(values)].set(values)`"""
    return lax.dynamic_update_slice(array, values, _corner((start,), 1))


def add(table: jax.Array, values: jax.Array, row: Array) -> jax.Array:
    """`table.at[row].add(values)`. Only with one corner for both slices is it done in one pass."""
    corner = _corner((row,), table.ndim)
    old = lax.dynamic_slice(table, corner, (1, *values.shape))
    return lax.dynamic_update_slice(table, old + values[None], corner)


def count(start: Array, end: Array, step: Callable[[Array, State], State], state: State) -> State:
    """`for i in range(start, end): state = step(i, state)`"""
    return lax.fori_loop(jnp.asarray(start, U32), jnp.asarray(end, U32), step, state)
