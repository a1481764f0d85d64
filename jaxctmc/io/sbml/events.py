"""A file's events as triggers."""

from collections.abc import Mapping

from jaxctmc.errors import ModelError
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.network.model import varying
from jaxctmc.network.reaction import Trigger
from jaxctmc.symbolic.expression import Expr, apply, substitute
from jaxctmc.symbolic.formula import Sbml


def _molecules(elements: Elements, now: Mapping[str, Expr], event: Sbml, species: str) -> Expr:
    """In one unit of what an event assigns. A concentration is saved, but not its volume."""
    molecules = substitute(elements.molecules(species), now)
    changing = {key if key in elements.species else varying(key) for key in elements.set_by_events}
    if molecules.symbols & changing and event.getUseValuesFromTriggerTime():
        return apply("at_execution", molecules)
    return molecules


def _trigger(
    elements: Elements, now: Mapping[str, Expr], event: Sbml, name: str, round_amounts: bool
) -> Trigger:
    def read(element: Sbml) -> Expr:
        return substitute(elements.read(element.getMath(), f"event '{name}'"), now)

    assignments = []
    for assignment in event.getListOfEventAssignments():
        target = assignment.getVariable()
        if not assignment.isSetMath():
            continue
        if target in elements.counted:
            count = read(assignment) * _molecules(elements, now, event, target)
            whole = apply("floor", count + 0.5) if round_amounts else apply("whole", count)
            assignments.append((target, whole))
        elif target in elements.parameters and target not in elements.rules:
            assignments.append((varying(target), read(assignment)))
        else:
            raise ModelError(
                f"Event '{name}' assigns to '{target}'. "
                "Only species and parameters without a rule can be assigned."
            )
    has_priority = event.isSetPriority() and event.getPriority().isSetMath()
    return Trigger(
        name=name,
        condition=read(event.getTrigger()),
        assignments=tuple(assignments),
        priority=read(event.getPriority()) if has_priority else None,
        initial_value=event.getTrigger().getInitialValue(),
        persistent=event.getTrigger().getPersistent(),
        values_from_trigger_time=event.getUseValuesFromTriggerTime(),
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
