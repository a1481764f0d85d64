"""A model before time 0, and one whose paths go on from states that it did not choose."""

import dataclasses
from collections.abc import Collection

from jaxctmc.network.model import Model
from jaxctmc.network.reaction import Trigger
from jaxctmc.symbolic.draws import is_random, typical
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, ZERO, num


def _is_timed(trigger: Trigger) -> bool:
    return TIME_NAME in trigger.condition.symbols


def held(model: Model) -> Model:
    """As it stands at time 0, before any timed event. Its steady state is where paths begin."""
    triggers = tuple(trigger for trigger in model.triggers if not _is_timed(trigger))
    untimed = dataclasses.replace(model, triggers=triggers)
    fixed = {
        name: start
        for name, start in model.dynamic.items()
        if name not in untimed.moved_otherwise and name not in model.random_starts
    }
    dynamic = {name: start for name, start in model.dynamic.items() if name not in fixed}
    timeless = dataclasses.replace(untimed, dynamic=dynamic)
    return timeless.with_symbols({**fixed, TIME_NAME: ZERO}, {})


def continued(model: Model, variables: Collection[str], constants: Values) -> Model:
    """The starts of some variables will be overwritten, so they are neither drawn nor varied.

    A trigger on the state that already holds has fired before time 0.
    """
    assigned = {
        species: model.typical_counts[species] if species in variables else start
        for species, start in model.assigned.items()
    }
    dynamic = dict(model.dynamic)
    for name in filter(dynamic.__contains__, variables):
        start = typical(dynamic[name]) if is_random(dynamic[name]) else dynamic[name]
        dynamic[name] = num(float(evaluate([start], constants)[0]))
    triggers = tuple(
        t._replace(initial_value=True) if t.condition.symbols <= {*variables, *constants} else t
        for t in model.triggers
    )
    return dataclasses.replace(model, assigned=assigned, dynamic=dynamic, triggers=triggers)
