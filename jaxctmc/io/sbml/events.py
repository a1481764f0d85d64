"""SBML events as triggers, and SBML constraints as checks that stop a path."""

from collections.abc import Iterator, Mapping, Set

from jaxctmc.definition.model import varying
from jaxctmc.definition.reaction import Channel, Trigger, as_delay, constraint_check
from jaxctmc.errors import ModelError
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.io.sbml.meanings import Meanings
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ZERO, Expr, apply, substitute, sym
from jaxctmc.symbolic.formula import Sbml
from jaxctmc.symbolic.signs import needs


def _molecules(elements: Elements, now: Mapping[str, Expr], event: Sbml, species: str) -> Expr:
    """In one unit of what an event assigns. A concentration is saved, but not its volume."""
    molecules = substitute(elements.molecules(species), now)
    changing = {key if key in elements.species else varying(key) for key in elements.set_by_events}
    may_change = molecules.symbols if event.isSetDelay() else molecules.symbols & changing
    if may_change and event.getUseValuesFromTriggerTime():
        return apply("at_execution", molecules)
    return molecules


def _trigger(
    elements: Elements, now: Mapping[str, Expr], event: Sbml, name: str, round_amounts: bool
) -> Trigger:
    def read(element: Sbml, part: str = "") -> Expr:
        return substitute(elements.read(element.getMath(), f"event '{name}'{part}"), now)

    assignments = []
    for assignment in event.getListOfEventAssignments():
        target = assignment.getVariable()
        if not assignment.isSetMath():
            continue
        value = read(assignment, f", for '{target}'")
        if target in elements.species:
            value *= _molecules(elements, now, event, target)
        if target in elements.counted:
            whole = apply("floor", value + 0.5) if round_amounts else apply("whole", value)
            assignments.append((target, whole))
        elif target in elements.flowing or now.get(target) is sym(varying(target)):
            assignments.append((varying(target), value))
        else:
            raise ModelError(
                f"Event '{name}' assigns to '{target}'. "
                "Only species, parameters and compartments that no rule defines can be assigned."
            )
    has_priority = event.isSetPriority() and event.getPriority().isSetMath()
    has_delay = event.isSetDelay() and event.getDelay().isSetMath()
    return Trigger(
        name=name,
        condition=read(event.getTrigger()),
        assignments=tuple(assignments),
        priority=read(event.getPriority()) if has_priority else None,
        initial_value=event.getTrigger().getInitialValue(),
        persistent=event.getTrigger().getPersistent(),
        values_from_trigger_time=event.getUseValuesFromTriggerTime(),
        delay=as_delay(read(event.getDelay(), ", for its delay") if has_delay else None),
    )


def triggers_of(
    elements: Elements, now: Mapping[str, Expr], round_amounts: bool
) -> tuple[Trigger, ...]:
    """An event without a trigger never fires, and is left out."""
    events = elements.sbml.getListOfEvents()
    live = [event for event in events if event.isSetTrigger() and event.getTrigger().isSetMath()]
    return tuple(
        _trigger(elements, now, event, event.getId() or f"event {i}", round_amounts)
        for i, event in enumerate(live)
    )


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
