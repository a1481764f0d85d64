"""A file's constraints, as checks that stop a path."""

from collections.abc import Iterator, Set

from jaxctmc.io.sbml.elements import Elements
from jaxctmc.io.sbml.meanings import Meanings
from jaxctmc.network.reaction import Channel, constraint_check
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ZERO, Expr, substitute
from jaxctmc.symbolic.signs import needs


def _sign(node: Expr) -> float | None:
    return None if node.symbols else float(evaluate([node], {})[0])


def _always_holds(condition: Expr, counts: Set[str]) -> bool:
    """As `X >= 0` does, the commonest of all. It then costs nothing, and rules out no method."""
    if not condition.symbols:
        return bool(_sign(condition))
    if condition.op == "and":
        return all(_always_holds(part, counts) for part in condition.args)
    if condition.op not in ("geq", "leq"):
        return False
    larger, lesser = condition.args[:: 1 if condition.op == "geq" else -1]
    return lesser is ZERO and needs(larger, counts, _sign) is not None


def checks_of(elements: Elements, meanings: Meanings) -> Iterator[Channel]:
    counts = frozenset(elements.counted)
    for written in dict.fromkeys(elements.constraints):
        condition = substitute(written, meanings.now)
        if not _always_holds(condition, counts):
            yield constraint_check(condition, repr(written))
