"""Two layouts of a path's state for the compiler, behind one `Layout` protocol.

`Unrolled` is for small networks. It has one vector for each variable, and code for each reaction.
That code sees one path and is mapped over lanes, and has no gather, scatter or matrix product.

`Tabled` is for large networks. The state is one array and reactions are rows of tables, so the
compiled code does not grow with the network. Lanes are the last axis throughout, written out by
hand, since `vmap` would move them to the front and turn each row into a gather.

`Tabled` evaluates many expressions at once as `Monomials`: each is a constant times two rows of one
table, which holds the state and, below it, every other factor. Factors of one shape, such as all
Hill terms, are computed together.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxctmc.ssa.scope import Scope, State, Symbols, once, total
from jaxctmc.symbolic.calculus import Monomial
from jaxctmc.symbolic.evaluate import inverts_a_power
from jaxctmc.symbolic.expression import ZERO, Expr, fold, sym
from jaxctmc.system import System

PyTree: TypeAlias = Any  # A nest of arrays, whose form only its owner knows.

MAX_SELECTS = 4  # For one variable. With more, looking the change up in a word is quicker.
WORD_BITS = 63  # Of a signed integer.

# A group holds the square root of the number of reactions, over this. A member is found by gathers,
# which cost more than the dense sums that find its group.
GATHER_PENALTY = 1.5


class ReactionChoice(NamedTuple):
    total_rate: jax.Array
    reaction: jax.Array


class Layout(Protocol):
    """Access to states and propensities. Steppers and recorders use this, and so serve networks of
    any size.

    An argument called `like` has the shape of one number in the lanes that the caller sees.
    """

    system: System
    symbols: Symbols

    def over_lanes(self, function: Callable, axes: PyTree) -> Callable:
        """Make a function of one path into one of all lanes, which are the last axis."""

    def pack(self, rows: jax.Array) -> State:
        """The state that an array with a row for each variable stands for."""

    def pack_coefficients(self, rows: jax.Array) -> State:
        """The coefficients in the layout's form, from an array with a row for each."""

    def replace(self, x: State, values: dict[int, jax.Array]) -> State:
        """The state with some variables, given by their index, set."""

    def fire(self, x: State, chosen: jax.Array) -> State:
        """The state after the changes of a jump; unchanged where `chosen` is negative."""

    def evaluate(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array:
        """An array with a row for each expression."""

    def all_hold(self, formulas: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array | bool:
        """Whether none of the expressions is negative or NaN."""

    def choose(
        self, scope: Scope, pick: jax.Array, out_of: jax.Array | None = None
    ) -> ReactionChoice:
        """The total propensity, and the first reaction whose cumulative propensity reaches `pick`
        times that total, or times `out_of` if it is given.
        """


class Unrolled:
    def __init__(self, system: System, symbols: Symbols) -> None:
        self.system = system
        self.symbols = symbols
        # For each variable, the change that each reaction makes to it.
        self.changes: list[dict[int, int]] = [{} for _ in system.variables]
        for k, jump in enumerate(system.jumps):
            for name, n in jump.change:
                self.changes[symbols.variable[name]][k] = n

    def over_lanes(self, function: Callable, axes: PyTree) -> Callable:
        return jax.vmap(function, in_axes=axes, out_axes=-1)

    def pack(self, rows: jax.Array) -> State:
        return tuple(rows)

    def pack_coefficients(self, rows: jax.Array) -> State:
        """On a CPU, one value for each scalar coefficient, and then the whole array if tables are
        read.
        """
        if self.symbols.platform != "cpu":
            return rows  # A launch takes under a hundred arrays.
        scalars = tuple(rows[: self.symbols.scalars])
        return (*scalars, rows) if self.symbols.has_entries else scalars

    def replace(self, x: State, values: dict[int, jax.Array]) -> State:
        return tuple(values.get(i, old) for i, old in enumerate(x))

    def evaluate(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array:
        rows = [jnp.broadcast_to(scope(e), like.shape) for e in expressions]
        return jnp.stack(rows) if rows else jnp.zeros((0, *like.shape))

    def fire(self, x: State, chosen: jax.Array) -> State:
        both = zip(x, self.changes, strict=True)
        return tuple(value + _change(own, chosen) if own else value for value, own in both)

    def all_hold(self, formulas: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array | bool:
        holds: jax.Array | bool = True
        for expression in formulas:
            holds = holds & (scope(expression) >= 0)
        return holds

    def choose(
        self, scope: Scope, pick: jax.Array, out_of: jax.Array | None = None
    ) -> ReactionChoice:
        rates = (scope(jump.rate) for jump in self.system.jumps)
        *partial_sums, total_rate = list(itertools.accumulate(rates)) or [0.0]
        target = pick * (total_rate if out_of is None else out_of)
        reaction = jnp.zeros_like(pick)
        for k, reached in enumerate(partial_sums):
            reaction = jnp.where(reached < target, k + 1.0, reaction)
        if not partial_sums:
            total_rate = total_rate + jnp.zeros_like(pick)
        return ReactionChoice(jnp.asarray(total_rate), reaction)


def _change(changes: dict[int, int], chosen: jax.Array) -> jax.Array:
    """The change that the chosen reaction makes to one variable."""
    lowest = min(0, *changes.values())
    highest = max(0, *changes.values())
    width = (highest - lowest).bit_length()
    if len(changes) > MAX_SELECTS and (max(changes) + 2) * width <= WORD_BITS:
        return _change_from_word(changes, chosen, lowest, width)
    step = jnp.zeros_like(chosen)
    for k, n in changes.items():
        step = jnp.where(chosen == k, float(n), step)
    return step


def _change_from_word(
    changes: dict[int, int], chosen: jax.Array, lowest: int, width: int
) -> jax.Array:
    """Pack all changes into one word, `width` bits each, so that a shift replaces many selects.

    Slot 0 holds no change, and slot k + 1 that of reaction k.
    """
    last = max(changes)
    word = sum(
        (changes.get(k, 0) - lowest) << (k + 1) * width
        for k in range(-1, last + 2)
        if (k + 2) * width <= WORD_BITS
    )
    reaction = jnp.clip(chosen, -1, last + 1)
    slot = jnp.where(reaction > last, 0, reaction + 1).astype(jnp.int64)
    field = (jnp.int64(word) >> slot * width) & (2**width - 1)
    return field.astype(jnp.float64) + lowest


def take(table: jax.Array, *index: ArrayLike | slice) -> jax.Array:
    """Index without a check of the bounds."""
    return table.at[index].get(mode="promise_in_bounds")


class Monomials(NamedTuple):
    """Expression i is `constants[i] * table[left[i]] * table[right[i]]`."""

    constants: jax.Array  # (expression, 1), or (expression, lane) where lanes have their own.
    table: jax.Array  # (row, lane)
    left: np.ndarray
    right: np.ndarray

    def values(self, which: slice = slice(None)) -> jax.Array:
        """The values (expression, lane) of a slice of the expressions."""
        with_left = self.constants[which] * take(self.table, self.left[which])
        return with_left * take(self.table, self.right[which])

    def values_by_lane(self, which: jax.Array) -> jax.Array:
        """Each lane's own choice of expressions, with `which` as (place, lane)."""
        lane = jnp.arange(which.shape[1], dtype=jnp.int32)
        values = take(self.constants, which, lane if self.constants.shape[1] > 1 else 0)
        for rows in (self.left, self.right):
            values = values * take(self.table, take(jnp.asarray(rows), which), lane)
        return values


def _by_shape(expressions: Sequence[Expr], symbols: Symbols) -> list[list[Expr]]:
    """Groups of expressions that differ only in their leaves."""

    def shape_of(node: Expr, arguments: list[Hashable]) -> Hashable:
        if symbols.is_constant(node):
            return "constant"
        if symbols.is_leaf(node):
            return "variable" if node.value in symbols.variable else node
        has_fixed_exponent = node.op == "pow" and node.args[1].op == "num"
        exponent = node.args[1] if has_fixed_exponent else None
        return node.op, node.value, exponent, inverts_a_power(node), *arguments

    groups: dict[Hashable, list[Expr]] = {}
    shapes = fold(expressions, shape_of, symbols.is_leaf)
    for expression, shape in zip(expressions, shapes, strict=True):
        groups.setdefault(shape, []).append(expression)
    return list(groups.values())


def _constants(nodes: Sequence[Expr], scope: Scope) -> jax.Array:
    numbers = np.array([[node.value if node.op == "num" else 0.0] for node in nodes])
    place = scope.symbols.coefficient
    slots = np.array([-1 if node.op == "num" else place[node] for node in nodes])
    if slots.max() < 0:
        return jnp.asarray(numbers)
    coefficients = scope.coefficients.reshape(len(scope.coefficients), -1)
    return jnp.where(slots[:, None] < 0, numbers, coefficients[np.maximum(slots, 0)])


def _together(nodes: Sequence[Expr], scope: Scope) -> jax.Array:
    """The values of expressions of one shape, by one operation for each node of that shape."""
    first = nodes[0]
    if all(node is first for node in nodes):
        return scope(first)
    if scope.symbols.is_constant(first):
        return _constants(nodes, scope)
    if first.op == "sym":
        return take(scope.x, np.array([scope.symbols.variable[node.value] for node in nodes]))
    by_argument = zip(*(node.args for node in nodes), strict=True)
    return scope.operate(first, [_together(arguments, scope) for arguments in by_argument])


def _stacked(blocks: Sequence[jax.Array], like: jax.Array) -> jax.Array:
    """Concatenate blocks of rows. XLA's own concatenation, once fused, would branch on each
    element.
    """
    table = jnp.zeros((sum(map(len, blocks)), *like.shape))
    at = 0
    for block in blocks:
        table = lax.dynamic_update_slice(table, block, (at, 0))
        at += len(block)
    return table


def monomials(expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> Monomials:
    symbols = scope.symbols
    factored = [Monomial.of(expression, symbols.is_constant) for expression in expressions]
    variables = dict.fromkeys(map(sym, symbols.variable))
    factors = dict.fromkeys(factor for f in factored for factor in (f.left, f.right))
    groups = _by_shape([factor for factor in factors if factor not in variables], symbols)
    blocks = [jnp.broadcast_to(_together(g, scope), (len(g), *like.shape)) for g in groups]
    table = _stacked([scope.x, *blocks], like)
    row_of = {factor: row for row, factor in enumerate(itertools.chain(variables, *groups))}
    return Monomials(
        constants=_constants([f.constant for f in factored], scope),
        table=table,
        left=np.array([row_of[f.left] for f in factored], np.int32),
        right=np.array([row_of[f.right] for f in factored], np.int32),
    )


class _ReactionGroup(NamedTuple):
    number: jax.Array
    rate_before: jax.Array  # The sum of the rates in all earlier groups.


class Tabled:
    def __init__(self, system: System, symbols: Symbols) -> None:
        self.system = system
        self.symbols = symbols
        self.no_reaction = len(system.jumps)  # A last column, for the lanes that do not fire.
        slots = max(1, *(len(jump.change) for jump in system.jumps))
        # (slot, reaction): the variables that each reaction changes, and by how much.
        self.targets = np.zeros((slots, self.no_reaction + 1), np.int32)
        self.steps = np.zeros(self.targets.shape)
        for k, jump in enumerate(system.jumps):
            for slot, (name, n) in enumerate(jump.change):
                self.targets[slot, k] = symbols.variable[name]
                self.steps[slot, k] = n

    def over_lanes(self, function: Callable, axes: PyTree) -> Callable:
        return function

    def pack(self, rows: jax.Array) -> State:
        return rows

    def pack_coefficients(self, rows: jax.Array) -> State:
        return rows

    def replace(self, x: State, values: dict[int, jax.Array]) -> State:
        for i, value in values.items():
            row = jnp.broadcast_to(value, x.shape[1:])
            x = lax.dynamic_update_slice(x, row[None], (i, 0))
        return x

    def fire(self, x: State, chosen: jax.Array) -> State:
        reaction = jnp.where(chosen >= 0, chosen, self.no_reaction).astype(jnp.int32)
        targets = take(jnp.asarray(self.targets), slice(None), reaction)
        steps = take(jnp.asarray(self.steps), slice(None), reaction)
        if self.symbols.platform != "cpu":
            lane = jnp.arange(len(reaction), dtype=jnp.int32)
            return x.at[targets, lane].add(steps, mode="promise_in_bounds")
        # Dense selects are vectorised, and JAX 0.10 aborts on a scatter in a native burst.
        variable = np.arange(len(x), dtype=float)[:, None]
        slots = zip(once(targets * 1.0), once(steps), strict=True)
        return x + total(jnp.where(variable == target, step, 0.0) for target, step in slots)

    def all_hold(self, formulas: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array | bool:
        return (self.evaluate(formulas, scope, like) >= 0).all(0) if formulas else True

    def evaluate(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array:
        if not expressions:
            return jnp.zeros((0, *like.shape))
        return monomials(expressions, scope, like).values()

    def choose(
        self, scope: Scope, pick: jax.Array, out_of: jax.Array | None = None
    ) -> ReactionChoice:
        """A two-level search: find the group of reactions by dense sums across lanes, then the
        member lane by lane.
        """
        formulas = [jump.rate for jump in self.system.jumps]
        size = math.ceil(math.sqrt(len(formulas)) / GATHER_PENALTY)
        groups = math.ceil(len(formulas) / size)
        padding = [ZERO] * (groups * size - len(formulas))
        rates = monomials(formulas + padding, scope, pick)

        of_groups = total(rates.values(slice(member, None, size)) for member in range(size))
        *partial_sums, total_rate = itertools.accumulate(of_groups[g] for g in range(groups))
        target = pick * (total_rate if out_of is None else out_of)
        group = _find_group(partial_sums, target)

        first = (group.number * size).astype(jnp.int32)
        members = first + jnp.arange(size, dtype=jnp.int32)[:, None]
        member = _find_member(once(rates.values_by_lane(members)), group.rate_before, target)
        return ReactionChoice(total_rate, group.number * size + member)


def _find_group(partial_sums: Sequence[jax.Array], target: jax.Array) -> _ReactionGroup:
    number = jnp.zeros_like(target)
    rate_before = jnp.zeros_like(target)
    for g, reached in enumerate(partial_sums):
        number = jnp.where(reached < target, g + 1.0, number)
        rate_before = jnp.where(reached < target, reached, rate_before)
    return _ReactionGroup(once(number), once(rate_before))


def _find_member(rates: jax.Array, rate_before: jax.Array, target: jax.Array) -> jax.Array:
    member = jnp.zeros_like(target)
    for place in range(len(rates)):
        # Asking for a positive rate keeps rounding from picking a reaction that cannot fire.
        member = jnp.where((rate_before < target) & (rates[place] > 0), float(place), member)
        rate_before = rate_before + rates[place]
    return member
