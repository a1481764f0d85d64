"""The part of a system that some formulas depend on, divided for the master equation.

A variable is *shared* if it is the same on every path, as a parameter that timed events set is, or
a rate rule that no count feeds. It is then a function of time. The others make up the state.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set

from jaxctmc.definition.reaction import Trigger
from jaxctmc.fsp.chain import Chain, Levels, changes_of
from jaxctmc.fsp.draws import BLOCK, Resolution, rounding_of
from jaxctmc.fsp.events import Events
from jaxctmc.fsp.quadrature import suits_quadrature
from jaxctmc.network.passages import MARK_PREFIX
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in, with_draws, without_draws
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import (
    TIME_NAME,
    ZERO,
    Expr,
    dependants,
    substitute,
    sym,
    symbols_of,
)
from jaxctmc.system import CLOCK, INSTANT, UNTIL, System, armed
from jaxctmc.system.draws import START_EVENT

PIECE = (CLOCK, UNTIL, INSTANT)
CHANCE = "(chance)"  # Stands for the count of a draw's occasions, which only a path needs.


def _without_occasions(formula: Expr) -> Expr:
    return with_draws([formula], lambda draw: draw._replace(occasion=sym(CHANCE)).node)[0]


def _causes(system: System) -> Iterator[tuple[str, Expr]]:
    """Each variable with each formula that says when or how it changes."""
    for jump in system.jumps:
        yield from ((name, jump.rate) for name, _ in (*jump.change, *jump.moves))
        yield from jump.moves
    ranked = [t.priority for t in system.triggers if t.priority is not None]
    may_tie = len(ranked) > 1 and len({p for p in ranked if p.op == "num"}) < len(ranked)
    for i, trigger in enumerate(system.triggers):
        yield armed(trigger), trigger.condition
        when = [sym(armed(trigger)), *system.turns[i : i + 1], *ranked]
        when += [sym(CHANCE)] * (may_tie and trigger.priority is not None)
        for name, value in trigger.assignments:
            yield from ((name, formula) for formula in (value, *when))
    yield from system.flows
    for switch in system.switches:
        yield from ((CLOCK, formula) for formula in (switch.slope, switch.intercept))


def _read_by(names: frozenset[str], causes: Sequence[tuple[str, Expr]]) -> frozenset[str]:
    """The names, and all that they are computed from."""
    while more := symbols_of(formula for name, formula in causes if name in names) - names:
        names |= more
    return names


def _only(system: System, names: Set[str]) -> System:
    """The system with these variables, and with whatever changes them."""

    def own(pairs: Iterable[tuple]) -> tuple:
        return tuple(pair for pair in pairs if pair[0] in names)

    jumps = (j._replace(change=own(j.change), moves=own(j.moves)) for j in system.jumps)
    kept = [i for i, trigger in enumerate(system.triggers) if armed(trigger) in names]
    triggers = (
        system.triggers[i]._replace(assignments=own(system.triggers[i].assignments)) for i in kept
    )
    starts = dict(own(zip(system.variables, system.starts, strict=True)))
    return System(
        variables=tuple(starts),
        starts=tuple(starts.values()),
        jumps=tuple(jump for jump in jumps if jump.change or jump.moves),
        triggers=tuple(t if t.assignments else t._replace(priority=None) for t in triggers),
        turns=system.turns and tuple(system.turns[i] for i in kept),
        switches=system.switches * (CLOCK in names),
        flows=own(system.flows),
    )


def _for_solving(system: System) -> System:
    """Without the counters of draws. Flows go on after a passage, which changes no answer."""
    marks = {name: ZERO for name in system.variables if name.startswith(MARK_PREFIX)}
    jumps = [
        jump._replace(moves=tuple((name, _without_occasions(e)) for name, e in jump.moves))
        for jump in system.jumps
    ]
    return dataclasses.replace(
        system,
        jumps=tuple(jumps),
        triggers=tuple(trigger.mapped(_without_occasions) for trigger in system.triggers),
        flows=tuple((name, substitute(flow, marks)) for name, flow in system.flows),
    )


def _is_smooth(draw: Expr, formulas: Sequence[Expr]) -> bool:
    """Whether a draw takes the nodes of a quadrature."""
    return Draw.of(draw).distribution not in DISCRETE_DISTRIBUTIONS and not rounding_of(
        draw, formulas
    )


class Subsystem:
    """What `formulas` depend on. `given` variables differ between paths from the start.

    The system must have no tables of thresholds.
    """

    def __init__(
        self,
        system: System,
        formulas: Sequence[Expr],
        counts: Set[str],
        given: Collection[str] = (),
    ) -> None:
        self._formulas, system = formulas, _for_solving(system)
        causes = list(_causes(system))
        needed = _read_by(symbols_of(formulas), causes)
        needed |= set(PIECE) if CLOCK in needed else set()
        self.system = system = _only(system, needed)
        assigned = (name for t in system.triggers for name, _ in t.assignments if name in counts)
        own = dependants(
            {CHANCE, *given, *assigned, *system.unsteady - dict(system.flows).keys()}, causes
        )
        self.counts = [name for name in system.variables if name in own and name in counts]
        self.levels = [name for name in system.variables if name in own and name not in counts]
        self.shared = _only(system, needed - own)
        self.events = Events(system)

    @property
    def is_timed(self) -> bool:
        """True if anything happens at a given time after the start, or varies with time."""
        return CLOCK in self.system.variables or self.system.is_flowing

    @property
    def has_resets(self) -> bool:
        """True if events can change a state."""
        state = {*self.counts, *self.levels}
        return any(
            state.intersection([armed(t), *dict(t.assignments)]) for t in self.system.triggers
        )

    @functools.cached_property
    def _watching(self) -> list[Trigger]:
        """The events whose triggers read the state."""
        return [trigger for trigger in self.system.triggers if armed(trigger) in self.levels]

    @functools.cached_property
    def _assignments(self) -> list[dict[str, Expr]]:
        """What each burst and each event does to the state."""
        state, system = {*self.counts, *self.levels}, self.system
        groups = [*(j.moves for j in system.jumps), *(t.assignments for t in system.triggers)]
        return [{name: value for name, value in group if name in state} for group in groups]

    @functools.cached_property
    def has_quadrature(self) -> bool:
        groups = ([*group.values()] for group in self._assignments)
        return any(_is_smooth(node, group) for group in groups for node in draws_in(group))

    @functools.cached_property
    def structural(self) -> frozenset[str]:
        """The constants on which the states and the list of transitions depend."""
        return self._behind(self._placing)

    @functools.cached_property
    def untraceable(self) -> frozenset[str]:
        """The constants that a pure function cannot vary. Only the host finds what they move: the
        shared variables, and the states themselves, other than by the probabilities of draws.
        """
        shared = map(sym, self.shared.variables)
        return self._behind([*shared, *without_draws(self._placing)])

    @functools.cached_property
    def _placing(self) -> list[Expr]:
        """The formulas that say which states there are."""
        formulas = [value for group in self._assignments for value in group.values()]
        formulas += (
            e for trigger in self._watching for e in (trigger.condition, trigger.priority) if e
        )
        starts = zip(self.system.variables, self.system.starts, strict=True)
        drawn = {
            name for t in self.system.triggers if t.name == START_EVENT for name, _ in t.assignments
        }
        return formulas + [e for name, e in starts if name not in {*self.shared.variables, *drawn}]

    def _behind(self, formulas: Iterable[Expr]) -> frozenset[str]:
        """The symbols that formulas read, directly or through shared variables."""
        shared = self.shared
        causes = [*_causes(shared), *zip(shared.variables, shared.starts, strict=True)]
        return _read_by(symbols_of(formulas), causes)

    def _obstacle_in_draws(self) -> str | None:
        smooth = set()
        for group in self._assignments:
            for node in draws_in(group.values()):
                if Draw.of(node).bounds:
                    return "a truncated draw"
                smooth |= {node} if _is_smooth(node, [*group.values()]) else set()
        assignments = [pair for group in self._assignments for pair in group.items()]
        formulas = [*self._formulas, *self.system.continuous_formulas()]
        if smooth and not suits_quadrature(smooth, assignments, formulas, self.counts):
            return "a continuous draw that is compared, or may act in a narrow range of its values"
        return None

    @property
    def obstacle(self) -> str | None:
        """What keeps it from being a chain on countably many states, in words for a message."""
        system, smooth = self.system, {TIME_NAME, *dict(self.system.flows)}
        if system.flows != self.shared.flows:
            return "rate rules that counts or draws feed"
        if CLOCK in self.levels:
            return "events or switches whose times differ from path to path"
        if not smooth.isdisjoint(symbols_of(trigger.condition for trigger in system.triggers)):
            return "a trigger that varies smoothly with time"
        at_jumps = [value for jump in system.jumps for _, value in jump.moves]
        at_jumps += (formula for trigger in self._watching for formula in trigger.formulas())
        if not smooth.isdisjoint(symbols_of(at_jumps)):
            return "a burst, or an event on counts, that reads time or a rate rule"
        return self._obstacle_in_draws()

    def new_levels(self) -> Mapping[str, Levels]:
        return {name: Levels() for name in self.levels}

    def chain(
        self, constants: Values, levels: Mapping[str, Levels], resolution: Resolution, blocks: bool
    ) -> Chain:
        """`constants` must hold the shared variables too."""
        species = (*self.counts, *self.levels)
        species += (BLOCK,) * (blocks or not species)
        jumps = self.system.jumps
        return Chain(
            species=species,
            names=tuple(jump.name for jump in jumps),
            changes=changes_of([jump.change for jump in jumps], species),
            rates=tuple(jump.rate for jump in jumps),
            constants=constants,
            moves=[jump.moves for jump in jumps] if self.system.has_bursts else (),
            events=self.events if self._watching else None,
            levels=levels,
            resolution=resolution,
        )
