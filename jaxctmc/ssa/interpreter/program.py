"""A plan as tables of instructions on numbered registers.

The registers hold the variables, then the constants, then what the instructions compute.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.process import Plan
from jaxctmc.symbolic.calculus import Monomial
from jaxctmc.symbolic.evaluate import inverts_a_power, is_small_power
from jaxctmc.symbolic.expression import (
    MIRRORED,
    ONE,
    ZERO,
    Expr,
    fold,
    free_of,
    sym,
    symbols_of,
    walk,
)
from jaxctmc.system import System

# Only the rows in use cost time, so one size serves all networks.
MAX_VARIABLES, REGISTERS, CHUNKS, MAX_CHANGES = 256, 1024, 256, 2048
RATES_PER_CHUNK = 4  # One loop over the lanes adds these up. With fewer, its overhead shows.
STEP_BITS = 4  # One word then holds the changes that 16 reactions make to a variable.
STEPS_PER_WORD = 64 // STEP_BITS
LARGEST_STEP = 2 ** (STEP_BITS - 1) - 1

GUARD = "guard"  # 0 if its argument is at least 0, and otherwise NaN.
VARIADIC_OPS = ("add", "mul", "min", "max")  # These take any number of arguments, two at a time.
ARITIES = {
    **dict.fromkeys((*VARIADIC_OPS, "div", "pow", "fast_pow", "lt", "leq", "eq", "neq"), 2),
    **dict.fromkeys((GUARD, "exp", "ln", "sqrt", "abs", "floor"), 1),
    "where": 3,
}
OPCODES = {op: code for code, op in enumerate(ARITIES)}


class TableSizes(NamedTuple):
    """How much of each table is in use."""

    variables: Array
    inputs: Array  # The variables and the constants.
    instructions: Array
    chunks: Array
    changes: Array
    columns: Array


class ProgramTables(NamedTuple):
    sizes: TableSizes
    instructions: Array  # (instruction, its code and the registers of its arguments)
    factors: Array  # (chunk, rate, 2): a rate is its coefficient times these two registers.
    changes: Array  # (change, field of `PackedChange`)
    columns: Array  # The variables that are written out.


class PackedChange(NamedTuple):
    """The changes that consecutive reactions make to one variable, packed into a word."""

    variable: Array
    first: Array  # The reaction whose step is in the lowest bits.
    steps: Array  # Signed, `STEP_BITS` each.
    unit: Array  # What the steps are multiples of, as the bits of a float.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    tables: ProgramTables
    inputs: tuple[Expr, ...]  # What the first registers start with.
    coefficients: tuple[Expr, ...]  # Of the rates.
    written: tuple[str, ...]  # The variables of the columns.

    @functools.cached_property
    def jump_cost(self) -> float:
        """The cost of a jump with all lanes busy, in about nanoseconds. It is a fit to timings."""
        sizes = self.tables.sizes
        return float(7 + 1.2 * sizes.chunks + 0.5 * sizes.changes + sizes.instructions)


class _NotInterpretable(Exception):
    """The interpreter lacks an operation, or its tables are too small."""


def _two_at_a_time(op: str, args: Sequence[Expr]) -> Expr:
    return functools.reduce(lambda a, b: Expr(op, (a, b)), args)


def _integer_power(base: Expr, exponent: int) -> Expr:
    """A power by repeated squaring, multiplied in the same order as by JAX."""
    factors = []
    for bit in range(exponent.bit_length()):
        if exponent >> bit & 1:
            factors.append(base)
        base = Expr("mul", (base, base))
    return _two_at_a_time("mul", factors or [ONE])


def _in_instructions(node: Expr, args: list[Expr]) -> Expr:
    """The same value, by operations that the interpreter has."""
    if not args:
        return node
    if inverts_a_power(node):
        raise _NotInterpretable
    if node.op in VARIADIC_OPS:
        return _two_at_a_time(node.op, args)
    if node.op in MIRRORED and node.op not in ARITIES:
        return Expr(MIRRORED[node.op], tuple(reversed(args)))
    if node.op in ("and", "or"):
        truths = [Expr("neq", (arg, ZERO)) for arg in args]
        return _two_at_a_time("min" if node.op == "and" else "max", truths)
    if node.op == "not":
        return Expr("eq", (args[0], ZERO))
    if node.op == "pow" and is_small_power(args[1]):
        return _integer_power(args[0], int(args[1].value))
    if node.op not in ARITIES:
        raise _NotInterpretable
    return Expr(node.op, tuple(args))


def _guards(system: System) -> list[Monomial]:
    """Extra propensities that are 0 while the checked counts and rates are valid, and otherwise
    make the total NaN.
    """
    checked = [*map(sym, system.guarded), *(jump.rate for jump in system.jumps if jump.checked)]
    return [Monomial(ONE, Expr(GUARD, (formula,)), ONE) for formula in checked]


def _changes(system: System) -> Iterator[PackedChange]:
    words: dict[tuple[int, int, int], int] = collections.defaultdict(int)
    index = {name: i for i, name in enumerate(system.variables)}
    firsts: dict[str, int] = {}
    for k, jump in enumerate(system.jumps):
        for name, step in jump.change:
            if k - firsts.setdefault(name, k) >= STEPS_PER_WORD:
                firsts[name] = k
            unit = 1 if abs(step) <= LARGEST_STEP else step
            field = step // unit % 2**STEP_BITS
            words[index[name], firsts[name], unit] |= field << STEP_BITS * (k - firsts[name])
    for (variable, first, unit), steps in words.items():
        yield PackedChange(variable, first, steps, int(np.float64(unit).view(np.uint64)))


def _table(rows: Sequence, shape: tuple[int, ...], dtype: type = np.uint32) -> np.ndarray:
    table: np.ndarray = np.zeros(shape, dtype)
    if len(rows) > len(table):
        raise _NotInterpretable
    if rows:
        table[: len(rows)] = np.array(rows, dtype)
    return table


def _translated(plan: Plan) -> Program:
    system = plan.system
    variables = frozenset(system.variables)

    def is_leaf(node: Expr) -> bool:
        return node.op == "sym" or (variables.isdisjoint(node.symbols) and node.op != GUARD)

    rates = [Monomial.of(jump.rate, free_of(variables)) for jump in system.jumps] + _guards(system)
    chunks = max(1, math.ceil(len(rates) / RATES_PER_CHUNK))
    rates += [Monomial(ZERO, ONE, ONE)] * (chunks * RATES_PER_CHUNK - len(rates))
    pairs = itertools.chain.from_iterable((rate.left, rate.right) for rate in rates)
    factors = fold(pairs, _in_instructions, is_leaf)

    nodes = list(walk(factors, is_leaf))
    constants = [node for node in nodes if is_leaf(node) and variables.isdisjoint(node.symbols)]
    computed = [node for node in nodes if not is_leaf(node)]
    register = {n: i for i, n in enumerate([*map(sym, system.variables), *constants, *computed])}
    if len(register) > REGISTERS or len(variables) > MAX_VARIABLES:
        raise _NotInterpretable

    def instruction(node: Expr) -> list[int]:
        unused = [0] * (max(ARITIES.values()) - len(node.args))
        return [OPCODES[node.op], *(register[arg] for arg in node.args), *unused]

    read = symbols_of(plan.outputs)
    written = tuple(name for name in system.variables if name in read)
    changes = list(_changes(system))
    inputs = (*system.starts, *constants)
    sizes = TableSizes(
        len(variables), len(inputs), len(computed), chunks, len(changes), len(written)
    )
    tables = ProgramTables(
        sizes=TableSizes(*map(np.uint32, sizes)),
        instructions=_table([*map(instruction, computed)], (REGISTERS, 1 + max(ARITIES.values()))),
        factors=_table([register[f] for f in factors], (CHUNKS * RATES_PER_CHUNK * 2,)).reshape(
            -1, RATES_PER_CHUNK, 2
        ),
        changes=_table(changes, (MAX_CHANGES, len(PackedChange._fields)), np.uint64),
        columns=_table([register[sym(name)] for name in written], (MAX_VARIABLES,)),
    )
    return Program(tables, inputs, tuple(rate.constant for rate in rates), written)


def _is_plain(plan: Plan) -> bool:
    """True if the plan uses the direct method, records no sums, and has no events, draws, delays or
    time dependence.
    """
    system = plan.system
    needs_jax = any(node.op in ("lookup", "call") for node in walk(plan.outputs))
    is_timed = system.has_events or plan.flows
    is_special = is_timed or needs_jax or not system.only_steps
    return plan.stepper == DIRECT and not plan.recorder.columns and not is_special


@functools.lru_cache(maxsize=256)
def program_of(plan: Plan) -> Program | None:
    """The plan as an interpreter program, or None if it needs a kernel of its own."""
    try:
        return _translated(plan) if _is_plain(plan) else None
    except _NotInterpretable:
        return None
