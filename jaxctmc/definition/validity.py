"""Checks that every model must pass, whatever its source."""

from collections.abc import Iterator

from jaxctmc.definition.model import Model, check_reaction_count
from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.draws import refuse_draws
from jaxctmc.symbolic.expression import STEPS, TIME_NAME, ZERO, Expr, walk
from jaxctmc.symbolic.timing import varies_smoothly


def _continuous_formulas(model: Model) -> Iterator[tuple[str, Expr]]:
    yield from ((f"the rule for '{name}'", model.meanings[name]) for name in model.derived)
    yield from ((f"the rate of '{c.name}'", c.propensity) for c in model.channels)
    yield from (("a rate rule", flow) for flow in model.flows.values())
    for trigger in model.triggers:
        yield f"the trigger of event '{trigger.name}'", trigger.condition
        yield f"the priority of event '{trigger.name}'", trigger.priority or ZERO


def _holds_for_an_instant(model: Model, equality: Expr) -> bool:
    """True if a side of an equality changes continuously, and they meet at a time that is not known
    in advance.
    """
    sides = walk(equality.args, lambda node: node.op in STEPS)
    names = {node.value for node in sides if node.op == "sym"}
    is_timed = TIME_NAME in names and varies_smoothly(equality, model.unsteady)
    return is_timed or not names.isdisjoint(model.flows)


def check_model(model: Model) -> None:
    if not model.species and not model.quantities:
        raise ModelError("The model has no species, and nothing else in it changes.")
    check_reaction_count(len(model.channels))
    for place, formula in _continuous_formulas(model):
        refuse_draws(formula, place)
    for trigger in model.triggers:
        for node in walk([trigger.condition]):
            if node.op in ("eq", "neq") and _holds_for_an_instant(model, node):
                raise ModelError(
                    f"The trigger of event '{trigger.name}' tests '{shorten(repr(node))}', "
                    "which would hold for no time at all. Compare with >= or <=."
                )
