"""Give each random draw of a system its own stream, and a counter of the occasions that sample it.

Each event has its own counter, so that its k-th execution draws the same numbers in all copies of a
coupling, whenever it happens in each. Random initial values are drawn by one more event, which runs
before all others.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

from jaxctmc.definition.model import Model
from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.draws import Draw, is_random, with_draws
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym, where
from jaxctmc.system import FIRINGS, FRESH, Jump, System, armed, occasions

START_EVENT = "(start)"  # The name of the event that draws random initial values.


def _with_start_event(system: System, model: Model) -> System:
    fresh = sym(FRESH)
    assignments = (*model.random_starts.items(), (FRESH, ZERO))
    start_event = Trigger(START_EVENT, fresh, assignments, persistent=False)
    # Until that event has run, other triggers keep the value that they had before time 0.
    others = (
        trigger._replace(condition=where(fresh, sym(armed(trigger)), trigger.condition))
        for trigger in system.triggers
    )
    counts = (name for name in model.random_starts if name in model.counts)
    return dataclasses.replace(
        system.with_variables({FRESH: ONE, armed(start_event): ZERO}),
        guarded=tuple(dict.fromkeys([*system.guarded, *counts])),
        triggers=(*others, start_event),
        turns=system.turns and (*system.turns, ZERO),
    )


def _numbering(counter: str, serials: Iterator[int]) -> Callable[[Expr], Expr]:
    """A function that numbers the draws in the formulas of one jump or event, which may share a
    draw.
    """
    known: dict[str, str] = {}

    def numbered(found: Draw) -> Expr:
        if found.label not in known:
            known[found.label] = str(next(serials))
        found = found._replace(label=known[found.label], occasion=sym(counter))
        if found.distribution not in ("uniform", "loguniform") or found.bounds:
            return found.node
        # Uniform draws have no score, so they are reparametrised, and a derivative sees their ends.
        share = found._replace(distribution="uniform", arguments=(ZERO, ONE)).node
        low, high = found.arguments
        if found.distribution == "uniform":
            return low + (high - low) * share
        return low * apply("pow", high / low, share)

    return lambda formula: with_draws([formula], numbered)[0]


def _numbered_jump(jump: Jump, serials: Iterator[int]) -> Jump:
    if not any(map(is_random, jump.when_fired())):
        return jump
    numbered = _numbering(FIRINGS, serials)
    moves = [(name, numbered(value)) for name, value in jump.moves]
    sends = tuple((queue, numbered(delay)) for queue, delay in jump.sends)
    return jump._replace(moves=(*moves, (FIRINGS, sym(FIRINGS) + 1)), sends=sends)


def with_draw_streams(system: System, model: Model) -> System:
    if model.random_starts:
        system = _with_start_event(system, model)
    serials = itertools.count()
    jumps = tuple(_numbered_jump(jump, serials) for jump in system.jumps)
    counters = [FIRINGS] if jumps != system.jumps else []
    triggers = []
    for trigger in system.triggers:
        if any(map(is_random, trigger.formulas())):
            counters.append(occasions(trigger))
            trigger = trigger.mapped(_numbering(occasions(trigger), serials))
        triggers.append(trigger)
    counting = system.with_variables(dict.fromkeys(counters, ZERO))
    return dataclasses.replace(counting, jumps=jumps, triggers=tuple(triggers))
