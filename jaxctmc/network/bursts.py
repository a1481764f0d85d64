"""The burst frequency and the burst size of a gene with two states."""

from collections.abc import Set

from jaxctmc.definition.model import Model
from jaxctmc.symbolic.calculus import split_constant
from jaxctmc.symbolic.expression import Expr

TELEGRAPH_REACTIONS = 4


def burst_formulas(model: Model, measured: Set[str]) -> tuple[Expr, Expr] | None:
    """The rate constant of turning on, and the transcripts until it turns off. None unless the
    model is a telegraph gene whose transcript is measured.
    """
    changes = list(map(dict, model.changes))
    making = [k for k, change in enumerate(changes) if any(change.get(s, 0) > 0 for s in measured)]
    if len(changes) != TELEGRAPH_REACTIONS or len(making) != 1:
        return None
    active = model.rate(making[0]).symbols & model.counts
    on, off = (
        [
            k
            for k, own in enumerate(changes)
            if {s: own.get(s) for s in active} == dict.fromkeys(active, n)
        ]
        for n in (1, -1)
    )
    if not len(active) == len(on) == len(off) == 1:
        return None
    kon, koff, rate = (split_constant(model.rate(k), model.counts)[0] for k in (*on, *off, *making))
    return kon, rate / koff
