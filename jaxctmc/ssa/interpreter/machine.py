"""Run a program's tables on registers, which are (register, lane).

Every loop here runs over the rows of a table, and its body over all lanes as vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import streams
from jaxctmc.ssa.interpreter.program import (
    ARITIES,
    GUARD,
    RATES_PER_CHUNK,
    STEP_BITS,
    PackedChange,
    ProgramTables,
)
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.native import add, count, get, put
from jaxctmc.ssa.streams import U64
from jaxctmc.symbolic.evaluate import operate
from jaxctmc.symbolic.expression import Expr, sym

_SIGN = 2 ** (STEP_BITS - 1)
_WHOLE_FLOATS = 2.0**52  # From here, a float's lowest bits count in ones.


def _operation(op: str) -> Callable:
    def apply(registers: jax.Array, instructions: jax.Array, i: jax.Array) -> jax.Array:
        args = [get(registers, get(instructions, i, 1 + place)) for place in range(ARITIES[op])]
        if op == GUARD:
            return jnp.where(args[0] >= 0, 0.0, jnp.nan).astype(jnp.float64)
        if op == "fast_pow":
            return streams.power(args[0], args[1], "cpu")
        return operate(Expr(op, (sym(""),) * len(args)), args, jnp).astype(jnp.float64)

    return apply


def _signed(field: jax.Array) -> jax.Array:
    """A packed state change as a float. AVX2 has no instruction that converts 64-bit integers."""
    shifted = field ^ (np.float64(_WHOLE_FLOATS).view(U64) | U64(_SIGN))
    return lax.bitcast_convert_type(shifted, jnp.float64) - (_WHOLE_FLOATS + _SIGN)


class CumulativeRates(NamedTuple):
    before: jax.Array  # (chunk, lane): the sum of the propensities in all earlier chunks.
    total: jax.Array


class Machine(NamedTuple):
    tables: ProgramTables
    coefficients: jax.Array  # (chunk, rate)

    def fired(self, registers: jax.Array, chosen: jax.Array) -> jax.Array:
        """The registers after each lane's reaction, with all that is computed from them."""
        tables = self.tables
        operations = list(map(_operation, ARITIES))

        def change_one(i: jax.Array, registers: jax.Array) -> jax.Array:
            fields = range(len(PackedChange._fields))
            change = PackedChange(*(get(tables.changes, i, field) for field in fields))
            # A shift past either end of the word gives 0.
            field = change.steps >> (chosen - change.first) * U64(STEP_BITS)
            unit = lax.bitcast_convert_type(change.unit, jnp.float64)
            step = unit * _signed(field & U64(2**STEP_BITS - 1))
            return add(registers, step, change.variable)

        def execute(i: jax.Array, registers: jax.Array) -> jax.Array:
            code = get(tables.instructions, i, 0)
            value = lax.switch(code, operations, registers, tables.instructions, i)
            return put(registers, value, tables.sizes.inputs + i)

        registers = count(0, tables.sizes.changes, change_one, registers)
        return count(0, tables.sizes.instructions, execute, registers)

    def _partial_sums(self, registers: jax.Array, chunk: Array, so_far: Array) -> list[jax.Array]:
        sums = []
        for k in range(RATES_PER_CHUNK):
            left, right = (get(registers, get(self.tables.factors, chunk, k, i)) for i in range(2))
            so_far = so_far + get(self.coefficients, chunk, k) * left * right
            sums.append(so_far)
        return sums

    def summed(self, registers: jax.Array, scratch: jax.Array) -> CumulativeRates:
        def add_chunk(chunk: jax.Array, sums: CumulativeRates) -> CumulativeRates:
            before = put(sums.before, sums.total, chunk)
            partial_sums = self._partial_sums(registers, chunk, get(before, chunk))
            return CumulativeRates(before, partial_sums[-1])

        first = CumulativeRates(scratch, self._partial_sums(registers, 0, 0.0)[-1])
        return count(1, self.tables.sizes.chunks, add_chunk, first)

    def chosen(self, registers: jax.Array, sums: CumulativeRates, pick: jax.Array) -> jax.Array:
        """The reaction on which the uniform number `pick` falls.

        A loop has one output, so it is quicker to compute the rates again than to keep them.
        """
        target = pick * sums.total

        def passed(chunk: Array, before: Array) -> jax.Array:
            reached = self._partial_sums(registers, chunk, before)
            is_passed = ((partial < target).astype(U64) for partial in reached)
            return sum(is_passed)  # type: ignore[return-value]

        def pass_chunk(chunk: jax.Array, so_far: jax.Array) -> jax.Array:
            return so_far + passed(chunk, get(sums.before, chunk))

        return count(1, self.tables.sizes.chunks, pass_chunk, passed(0, 0.0))
