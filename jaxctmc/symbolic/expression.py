"""Expression trees: the one form of every propensity, rule, trigger and observable.

Nodes are interned, so equal expressions are one object. That makes them cheap cache keys,
and lets every pass treat a shared subexpression once.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import Any

COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
# The comparison that holds with the two sides exchanged.
MIRRORED = {"lt": "gt", "leq": "geq", "gt": "lt", "geq": "leq", "eq": "eq", "neq": "neq"}
ORDERINGS = ("lt", "leq", "gt", "geq")
LOGIC = ("and", "or", "xor", "not")
ROUNDINGS = ("floor", "ceiling", "trunc", "round")
STEPS = (*COMPARISONS, *ROUNDINGS, "sign", "factorial")  # Jump as their arguments vary.
TIME_NAME = "(time)"

_interned: weakref.WeakValueDictionary[tuple, Expr] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Expr:
    """An operation on arguments. Truth values are the numbers 0 and 1."""

    __slots__ = ("__weakref__", "args", "depth", "digest", "op", "size", "symbols", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    symbols: frozenset[str]
    size: int
    depth: int
    digest: bytes  # Empty until `fingerprint` needs it.

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        key = (op, args, repr(value) if op == "num" else value)
        if (node := _interned.get(key)) is not None:
            return node
        node = super().__new__(cls)
        node.op, node.args, node.value = op, args, value
        node.symbols = frozenset([value]) if op == "sym" else symbols_of(args)
        node.size = 1 + sum([a.size for a in args])
        node.depth = 1 + max([a.depth for a in args], default=0)
        node.digest = b""
        with _lock:  # Another thread may have made it meanwhile.
            return _interned.setdefault(key, node)

    def __reduce__(self) -> tuple:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return fold([self], _text)[0][0]

    def __add__(self, other: Expr | float) -> Expr:
        return add(self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return add(self, mul(-1, other))

    def __neg__(self) -> Expr:
        return mul(-1, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return mul(self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)


def symbols_of(expressions: Iterable[Expr]) -> frozenset[str]:
    return frozenset().union(*[e.symbols for e in expressions])


def moving_symbols(variables: Iterable[str]) -> frozenset[str]:
    """All symbols that are not constants: the variables and time."""
    return frozenset(variables) | {TIME_NAME}


def free_of(names: Set[str]) -> Callable[[Expr], bool]:
    """The test that an expression reads none of the names, as a `leaf` for `walk` and `fold`."""
    return lambda node: names.isdisjoint(node.symbols)


def dependants(names: Iterable[str], formulas: Iterable[tuple[str, Expr]]) -> frozenset[str]:
    """The names, and all that are computed from them, directly or through others. A name may have
    several formulas.
    """
    found, formulas = frozenset(names), list(formulas)
    while new := {name for name, e in formulas if not found.isdisjoint(e.symbols)} - found:
        found |= new
    return found


def num(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else Expr("num", value=float(value) + 0.0)


def sym(name: str) -> Expr:
    return Expr("sym", value=name)


ZERO, ONE, TIME = num(0), num(1), sym(TIME_NAME)


def _flatten(op: str, operands: Iterable[Expr | float]) -> tuple[list[float], list[Expr]]:
    numbers, rest = [], []
    for operand in operands:
        if not isinstance(operand, Expr):
            numbers.append(float(operand) + 0.0)
            continue
        for part in operand.args if operand.op == op else (operand,):
            if part.op == "num":
                numbers.append(part.value)
            else:
                rest.append(part)
    return numbers, rest


def add(*terms: Expr | float) -> Expr:
    numbers, rest = _flatten("add", terms)
    if sum(numbers) != 0 or not rest:
        rest.append(num(sum(numbers)))
    return rest[0] if len(rest) == 1 else Expr("add", tuple(rest))


def mul(*factors: Expr | float) -> Expr:
    numbers, rest = _flatten("mul", factors)
    product = math.prod(numbers)
    if product == 0 or not rest:
        return num(product)
    if product != 1:
        rest.insert(0, num(product))
    return rest[0] if len(rest) == 1 else Expr("mul", tuple(rest))


def where(condition: Expr, then: Expr | float, otherwise: Expr | float) -> Expr:
    return apply("where", condition, then, otherwise)


def apply(op: str, *operands: Expr | float, value: Any = None) -> Expr:
    """Build a node, with trivial cases such as x / 1 and 0 / x simplified."""
    if op in ("add", "mul"):
        return add(*operands) if op == "add" else mul(*operands)
    args = tuple(map(num, operands))
    if op in ("div", "pow") and args[1] is ONE:
        return args[0]
    if op == "div" and args[0] is ZERO and args[1] is not ZERO:
        return ZERO
    if op == "pow" and args[1].op == "num" and args[0] is ZERO and args[1].value > 0:
        return ZERO
    if op == "where" and (args[0].op == "num" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    return Expr(op, args, value)


def walk(roots: Iterable[Expr], leaf: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Each node once, arguments first, without recursion. Nodes that are `leaf` are not entered."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            if not node.args or (leaf and leaf(node)):
                yield node
            else:
                stack.append((node, True))
                stack += [(a, False) for a in reversed(node.args)]


def fold(
    roots: Iterable[Expr],
    visit: Callable[[Expr, list], Any],
    leaf: Callable[[Expr], bool] | None = None,
) -> list:
    """Compute `visit(node, results of its arguments)` upwards; a `leaf` gets no results."""
    roots = list(roots)
    done: dict[Expr, Any] = {}
    for node in walk(roots, leaf):
        is_leaf = not node.args or (leaf and leaf(node))
        done[node] = visit(node, [] if is_leaf else [done[a] for a in node.args])
    return [done[root] for root in roots]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    """The same operation on new arguments. A node without arguments is returned as it is."""
    return apply(node.op, *args, value=node.value) if args else node


def substitute(expression: Expr, values: Mapping[str, Expr]) -> Expr:
    """Replace symbols, all at once."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return values.get(node.value, node) if node.op == "sym" else rebuild(node, args)

    names = values.keys()
    if names.isdisjoint(expression.symbols):
        return expression
    return fold([expression], visit, free_of(names))[0]


def _text(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """Infix text, and how tightly it binds."""

    def tight(least: int) -> list[str]:
        return [text if binding >= least else f"({text})" for text, binding in args]

    match node.op:
        case "num":
            return repr(node.value).removesuffix(".0"), 4 if node.value >= 0 else 2
        case "sym":
            return "time" if node is TIME else node.value, 4
        case "add":
            return " + ".join(tight(1)).replace("+ -", "- "), 1
        case "mul":
            text = " * ".join(tight(2))
            return "-" + text[5:] if text.startswith("-1 * ") else text, 2
        case "div":
            return f"{tight(2)[0]} / {tight(3)[1]}", 2
        case "pow":
            return "^".join(tight(4)), 3
        case "where":
            return f"piecewise({args[1][0]}, {args[0][0]}, {args[2][0]})", 4
        case op if op in COMPARISONS:
            return f" {COMPARISONS[op]} ".join(tight(1)), 0
        case op if op in ("and", "or"):
            return (" && " if op == "and" else " || ").join(tight(1)), 0
        case "draw":  # Its label and its first argument are the library's own.
            return f"{node.value.split()[0]}({', '.join(text for text, _ in args[1:])})", 4
    name = node.op if node.value is None else str(node.value)
    return f"{name}({', '.join(text for text, _ in args)})", 4
