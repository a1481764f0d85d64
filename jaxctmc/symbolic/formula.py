"""Parse formula text and MathML into expressions, by way of libSBML's syntax trees.

Text is first rewritten to work round the quirks of libSBML's parser. `written_out` expands
definitions that refer to each other.
"""

import functools
import graphlib
import itertools
import math
import re
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import draw
from jaxctmc.symbolic.evaluate import ELEMENTARY
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    LOGIC,
    ONE,
    TIME,
    ZERO,
    Expr,
    add,
    apply,
    mul,
    num,
    substitute,
    where,
)

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.[^\W\d]\w*)*")
_COMPARES = re.compile(r"[<>]|[=!]=|\b(?:lt|gt|leq|geq|eq|neq)\s*\(", re.IGNORECASE)
_WORDS_BEFORE_A_FORMULA = ("at", "after", "constraint")  # In Antimony.
_RESERVED_WORDS = ("time", "pi", "exponentiale", "avogadro", "true", "false")
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1.0, "FALSE": 0.0}
_DISTRIB = "DISTRIB_FUNCTION_"
_AVOGADRO = 6.02214179e23  # The value that SBML Level 3 fixes.
RATE_OF = "(rateOf)"  # The key under which a reader may supply SBML's rateOf, in `Functions`.
_parser_lock = threading.Lock()  # libSBML's parser is one global object.

Sbml: TypeAlias = Any  # An object of libSBML, which has no type annotations.
Resolver = Callable[[str], Expr]
Functions = Mapping[str, Callable[[list[Expr]], Expr]]

CYCLE_NAMES_LISTED = 8


def _check_nesting(depth: int, place: str) -> None:
    if depth > limits.FORMULA_NESTING:
        raise ModelError(
            f"The formula of {place} is nested more than {limits.FORMULA_NESTING} levels deep."
        )


def within_limits(expression: Expr, place: str) -> Expr:
    _check_nesting(expression.depth, place)
    if expression.size > limits.FORMULA_TERMS:
        raise ModelError(
            f"The formula of {place} expands to more than {limits.FORMULA_TERMS:,} terms, the "
            "limit, with its rules and function definitions written out."
        )
    return expression


def unchained(text: str) -> str:
    """Wrap each comparison that is itself compared in `plus`, a sum of one term.

    libSBML's parser reads both `(a < b) < c` and `lt(a, b) < c` as the chain `a < b && b < c`.
    """
    opened: list[re.Match[str]] = []
    insertions = []
    for bracket in re.finditer(r"(?:\b(\w+)\s*)?(\()|\)(?=(\s*(?:[<>]|[=!]=))?)", text):
        if bracket[2]:
            opened.append(bracket)
        elif opened and (start := opened.pop()) and bracket[3]:
            is_call = start[1] is not None and start[1] not in _WORDS_BEFORE_A_FORMULA
            at = start.start() if is_call else start.start(2)
            if _COMPARES.search(text, at, bracket.end()):
                insertions += [(at, " plus("), (bracket.end(), ")")]
    return _inserted(text, insertions)


def without_rationals(text: str) -> str:
    """Rewrite `exp(1/2)` and the like, in which libSBML takes `(1/2)` for one number, brackets and
    all.
    """
    return re.sub(r"(\w[ \t]*+\([-+ \t]*+)([0-9]++)(?=[ \t]*/[-+ \t0-9]++\))", r"\1plus(\2)", text)


def _runs_of_and(text: str) -> Iterator[tuple[int, int]]:
    """The start and the end of each `b && c` that follows a `||` within the same brackets."""
    levels: list[tuple[int | None, bool]] = [(None, False)]  # The last ||, and any && since.
    for token in re.finditer(r"\|\||&&|[(),;:\n]|\Z", text):
        start, has_and = levels[-1]
        if token[0] == "(":
            levels.append((None, False))
        elif token[0] == "&&":
            levels[-1] = start, True
        else:
            if start is not None and has_and:
                yield start, token.start()
            levels[-1] = token.end() if token[0] == "||" else None, False
            if token[0] == ")" and len(levels) > 1:
                levels.pop()


def mixes_or_with_and(text: str) -> int | None:
    """The position of the first `a || b && c` in the text, or None. libSBML and Antimony read it
    from left to right.
    """
    return next((start for start, _ in _runs_of_and(text)), None)


def _inserted(text: str, insertions: Iterable[tuple[int, str]]) -> str:
    for at, inserted in sorted(insertions, reverse=True):
        text = text[:at] + inserted + text[at:]
    return text


def _and_first(text: str) -> str:
    runs = list(_runs_of_and(text))
    return _inserted(text, [*((start, "(") for start, _ in runs), *((end, ")") for _, end in runs)])


def parse(
    text: str, names: Container[str], resolve: Resolver, place: str, more: Functions | None = None
) -> Expr:
    """Parse SBML Level 3 infix. The model's own `names` win over the language's, such as `pi`."""
    import libsbml

    if len(text) > limits.FORMULA_CHARACTERS:
        raise ModelError(
            f"The formula of {place} is longer than {limits.FORMULA_CHARACTERS:,} characters."
        )
    open_brackets = itertools.accumulate((c == "(") - (c == ")") for c in text)
    _check_nesting(max(open_brackets, default=0), place)
    aliases: dict[str, str] = {}
    plain = " ".join(text.replace("**", "^").replace("\N{MINUS SIGN}", "-").split())

    def alias(found: re.Match[str]) -> str:
        name = found[0]
        called = found.string[found.end() :].lstrip().startswith("(")
        if called or (name in _RESERVED_WORDS and name not in names):
            return name
        aliases[f"_{len(aliases)}_"] = name
        return f"_{len(aliases) - 1}_"

    plain = _and_first(NAME.sub(alias, plain))
    # libSBML drops brackets before it chains comparisons, so brackets become calls.
    plain = without_rationals(re.sub(r"(?<![\w ]) ?\(", " _(", "," + unchained(plain))[1:])
    if not plain.isascii() or "\0" in plain:
        raise ModelError(
            f"Cannot read the formula '{shorten(text)}' of {place}: it holds an unknown character."
        )
    with _parser_lock:
        settings = libsbml.L3ParserSettings()
        settings.setParseUnits(False)
        settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_ERROR)
        settings.setParseModuloL3v2(True)
        tree = libsbml.parseL3FormulaWithSettings(plain, settings)
        why = libsbml.getLastParseL3Error().partition(":  ")[2]
    if tree is None:
        if re.search(r"\blog\s*\(", text) and "ambiguous" in why:
            why = "a bare 'log' is ambiguous; write ln(x), log10(x) or log(base, x)"
        elif "syntax error" in why or "units" in why or not why:
            why = "a syntax error; write every product with '*' and close every bracket"
        why = shorten(why.rstrip("."), 160)
        raise ModelError(f"Cannot read the formula '{shorten(text)}' of {place}: {why}.")
    functions: Functions = {
        "_": lambda args: _bracket(args, place),
        # As a quotient or a remainder is printed.
        "trunc": lambda args: apply("trunc", _bracket(args, place)),
        **(more or {}),
    }
    return translate(tree, lambda name: resolve(aliases.get(name, name)), functions, place)


def _bracket(args: list[Expr], place: str) -> Expr:
    if len(args) != 1:
        raise ModelError(f"A bracket in the formula of {place} is empty or holds a comma.")
    return args[0]


@functools.cache
def _kinds() -> dict[int, str]:
    import libsbml

    return {getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")}


def _distribution_of(node: Sbml, kind: str) -> str | None:
    if kind.startswith(_DISTRIB):
        return kind.removeprefix(_DISTRIB).lower()
    return node.getName() if kind == "FUNCTION" and node.getName() in DISTRIBUTIONS else None


def translate(tree: Sbml, resolve: Resolver, functions: Functions, place: str) -> Expr:
    """Translate a libSBML tree; `resolve` gives the meaning of each name.

    Draws are labelled by `place` and a serial number, so the labels of two trees differ only if
    their places do.
    """
    labels = (f"{place} {number}" for number in itertools.count())
    done: list[Expr] = []
    stack = [(tree, False)]
    while stack:  # A long sum is a deep tree in libSBML, so this does not recurse.
        node, expanded = stack.pop()
        count = node.getNumChildren()
        if not expanded:
            stack += [(node, True), *((node.getChild(i), False) for i in reversed(range(count)))]
            continue
        args = done[len(done) - count :]
        del done[len(done) - count :]
        kind = _kinds().get(node.getType(), "UNKNOWN")
        if kind == "NAME":
            done.append(resolve(node.getName()))
        elif kind == "FUNCTION" and node.getName() in functions:
            done.append(functions[node.getName()](args))
        elif kind == "FUNCTION_RATE_OF" and RATE_OF in functions:
            done.append(functions[RATE_OF](args))
        elif (distribution := _distribution_of(node, kind)) is not None:
            done.append(draw(distribution, args, labels, place))
        elif kind != "FUNCTION" and not node.hasCorrectNumberArguments():
            raise ModelError(
                f"'{node.getName() or kind.lower()}' has the wrong number of arguments in {place}."
            )
        else:
            done.append(_operation(node, kind, args, place))
        within_limits(done[-1], place)
    return done[0]


def _operation(node: Sbml, kind: str, args: list[Expr], place: str) -> Expr:
    family, _, name = kind.partition("_")
    if family == "CONSTANT" and name in _CONSTANTS:
        return num(_CONSTANTS[name])
    name = name.lower()
    if family == "RELATIONAL" and name in COMPARISONS:
        tests = [apply(name, a, b) for a, b in itertools.pairwise(args)]
        return tests[0] if len(tests) == 1 else apply("and", ONE, *tests)
    if family == "LOGICAL" and name in LOGIC:
        return apply(name, *args) if args else num(name == "and")
    if family == "FUNCTION":
        if name in (*ELEMENTARY, "ln", "ceiling", "factorial", "min", "max") and args:
            return apply(name, *args)
        if name in _RECIPROCALS:
            return ONE / apply(_RECIPROCALS[name], *args)
        if name.removeprefix("arc") in _RECIPROCALS:
            return apply("arc" + _RECIPROCALS[name[3:]], ONE / args[0])
    match kind:
        case "REAL_E":  # libSBML multiplies by a power of ten, which can miss the nearest float.
            mantissa = node.getMantissa()
            prints_plainly = 1e-4 < abs(mantissa) < 1e16
            written = f"{mantissa!r}e{node.getExponent()}"
            return num(float(written) if prints_plainly else node.getValue())
        case "INTEGER" | "REAL" | "RATIONAL":
            return num(node.getValue())
        case "NAME_TIME":
            return TIME
        case "NAME_AVOGADRO":
            return num(_AVOGADRO)
        case "PLUS":
            return add(*args)
        case "TIMES":
            return mul(*args)
        case "MINUS":
            return -args[0] if len(args) == 1 else args[0] - args[1]
        case "DIVIDE":
            return args[0] / args[1]
        case "POWER" | "FUNCTION_POWER":
            return apply("pow", *args)
        case "FUNCTION_ROOT":
            if len(args) == 1 or args[0] is num(2):
                return apply("sqrt", args[-1])
            has_odd_degree = args[0].op == "num" and args[0].value % 2 == 1
            odd = apply("and", apply("lt", args[1], 0), num(has_odd_degree))
            root = apply("pow", args[1], ONE / args[0])
            of_negative = -apply("pow", -args[1], ONE / args[0])
            return root if odd.args[1] is ZERO else where(odd, of_negative, root)
        case "FUNCTION_LOG":
            return apply("ln", args[-1]) / apply("ln", args[0] if len(args) == 2 else 10)
        case "FUNCTION_QUOTIENT":
            return apply("trunc", args[0] / args[1])
        case "FUNCTION_REM":
            return args[0] - args[1] * apply("trunc", args[0] / args[1])
        case "LOGICAL_IMPLIES":
            return apply("or", apply("not", args[0]), args[1])
        case "FUNCTION_PIECEWISE":
            result = args[-1] if len(args) % 2 else num(math.nan)
            for i in reversed(range(0, len(args) - 1, 2)):  # The first piece that holds wins.
                result = where(args[i + 1], args[i], result)
            return result
        case "FUNCTION":
            raise ModelError(f"Unknown function '{shorten(node.getName())}' in {place}.")
    label = {"delay": "delay", "rate_of": "rateOf"}.get(name) or node.getName() or kind.lower()
    raise ModelError(f"The function '{shorten(label)}' in {place} is not supported.")


def written_out(definitions: Mapping[str, Expr], leaves: Mapping[str, Expr]) -> dict[str, Expr]:
    """Expand definitions in terms of `leaves` alone. Returns both, and refuses a cycle."""
    known = dict(leaves)
    needs = {key: sorted(definitions.keys() & e.symbols) for key, e in definitions.items()}
    try:
        for key in graphlib.TopologicalSorter(needs).static_order():
            known[key] = within_limits(substitute(definitions[key], known), f"'{key}'")
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1][:CYCLE_NAMES_LISTED])
        raise ModelError(f"The model's rules go in a circle: {cycle}.") from None
    return known
