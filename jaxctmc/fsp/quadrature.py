"""Whether formulas vary gently enough with a continuous draw for a quadrature to be trusted.

Its error is estimated by halving the nodes, which shows nothing of a narrow peak or a kink between
them. So the forms that could have one are left to the samplers.
"""

import enum
from collections.abc import Collection, Sequence

from jaxctmc.symbolic.draws import Draw
from jaxctmc.symbolic.expression import Expr, fold


class _Form(enum.IntEnum):
    """How a formula depends on the draws, from the least to the most."""

    CONSTANT = 0
    PROPORTIONAL = 1  # To a positive draw.
    POWER = 2  # A product of powers of such draws, or the exponential of a line.
    LINE = 3
    SUM_OF_POWERS = 4
    GENTLE = 5
    ROUGH = 6


_POSITIVE = ("lognormal", "gamma", "exponential")
_LINES = (_Form.CONSTANT, _Form.PROPORTIONAL, _Form.LINE)


def _form(op: str, args: list[_Form]) -> _Form:
    moving = [form for form in args if form]
    worst, is_line = max(args), all(form in _LINES for form in args)
    if worst in (_Form.CONSTANT, _Form.ROUGH) or op in ("at_execution", "finite"):
        return worst
    match op:
        case "add":
            are_powers = all(form not in (_Form.LINE, _Form.GENTLE) for form in args)
            return _Form.LINE if is_line else _Form.SUM_OF_POWERS if are_powers else _Form.GENTLE
        case "mul" | "div" if len(moving) == 1 and (op == "mul" or args[0]):
            return worst
        case "mul" | "div" | "sqrt" if worst <= _Form.POWER:
            return _Form.POWER
        case "pow" | "fast_pow" if len(moving) == 1 and (
            args[0] <= _Form.POWER and args[1] in _LINES
        ):
            return _Form.POWER
        case "exp" if is_line:
            return _Form.POWER
        case "sin" | "cos" if is_line:
            return _Form.GENTLE
        case "mul":
            return _Form.GENTLE
        case "div" if args[1] < _Form.GENTLE:
            return _Form.GENTLE
        case "where" | "entry" if not args[0]:
            return worst if len(set(moving)) == 1 else _Form.GENTLE
    return _Form.ROUGH


def suits_quadrature(
    draws: Collection[Expr],
    assignments: Sequence[tuple[str, Expr]],
    formulas: Sequence[Expr],
    counts: Collection[str],
) -> bool:
    """`assignments` carry the draws to variables, which the `formulas` read."""
    forms: dict[str, _Form] = {}

    def visit(node: Expr, args: list[_Form]) -> _Form:
        if node.op == "draw" and _Form.ROUGH not in args:  # Its probabilities are smooth in them.
            is_positive = Draw.of(node).distribution in _POSITIVE
            return (
                (_Form.PROPORTIONAL if is_positive else _Form.LINE)
                if node in draws
                else _Form.CONSTANT
            )
        return _form(node.op, args) if args else forms.get(node.value, _Form.CONSTANT)

    while True:
        before = dict(forms)
        found = fold([value for _, value in assignments], visit)
        for (name, _), form in zip(assignments, found, strict=True):
            known = forms.get(name, _Form.CONSTANT)
            is_mixed = {known, form} == {_Form.POWER, _Form.LINE}
            forms[name] = (
                _Form.CONSTANT if name in counts else _Form.GENTLE if is_mixed else max(known, form)
            )
        if forms == before:
            return _Form.ROUGH not in [*found, *fold(formulas, visit)]
