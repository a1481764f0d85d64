"""From a model to the system that the kernels run."""

import functools
import math
from collections.abc import Callable, Iterable, Set
from typing import NamedTuple

from jaxctmc.definition.model import KEPT_MODELS, Model, initial
from jaxctmc.definition.reaction import Side, Trigger
from jaxctmc.symbolic.calculus import split_constant, step_symbols
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, typical
from jaxctmc.symbolic.evaluate import Values, evaluate, is_small_power
from jaxctmc.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    free_of,
    moving_symbols,
    num,
    rebuild,
    sym,
    walk,
    where,
)
from jaxctmc.symbolic.signs import needs, vanishes_below, without_zero_over_zero
from jaxctmc.symbolic.timing import Switch, exact_at_instants, switches
from jaxctmc.system import CLOCK, INSTANT, TINY, UNTIL, Jump, System, armed, clocked
from jaxctmc.system.draws import with_draw_streams
from jaxctmc.system.threshold_events import add_family, families_of
from jaxctmc.system.timed_events import Track, timetable, tracks_of


def _constant_nodes(expressions: Iterable[Expr], variables: frozenset[str]) -> tuple[Expr, ...]:
    is_constant = free_of(moving_symbols([*variables, CLOCK]))
    return tuple(filter(is_constant, walk(expressions, is_constant)))


def _signs(nodes: Iterable[Expr], constants: Values) -> tuple[int, ...]:
    """The sign of each node's least value over all parameter points. NaN counts as negative."""
    least = (v.min() if v.ndim else float(v) for v in evaluate(nodes, constants))
    return tuple(1 if value > 0 else 0 if value == 0 else -1 for value in least)


def constant_signs(
    expressions: list[Expr], variables: frozenset[str], constants: Values
) -> Callable[[Expr], float | None]:
    """The argument `sign_of` of `signs.needs`, for these expressions."""
    nodes = _constant_nodes(expressions, variables)
    return dict(zip(nodes, _signs(nodes, constants), strict=True)).get


def _with_fast_powers(
    rate: Expr, moving: frozenset[str], is_signed: Callable[[Expr], bool]
) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        if args and node.op == "pow" and not is_signed(node.args[0]):
            return apply("pow" if is_small_power(args[1]) else "fast_pow", *args)
        return rebuild(node, args)

    return fold([rate], visit, free_of(moving))[0]


def _constant_first(rate: Expr, variables: frozenset[str]) -> Expr:
    """The same rate, with all its constant factors in one node, which the host computes."""
    constant, rate_law = split_constant(rate, variables)
    if rate_law.op == "mul" and constant is not ONE:
        return Expr("mul", (constant, *rate_law.args))
    return constant * rate_law


class _Propensities(NamedTuple):
    formulas: list[Expr]
    constants: tuple[Expr, ...]  # Their largest parts that have no variable.


@functools.lru_cache(maxsize=KEPT_MODELS)
def _rates(model: Model) -> _Propensities:
    moving = moving_symbols([*model.variables, CLOCK])
    rate_laws = (clocked(channel.propensity, model.unsteady) for channel in model.channels)
    rates = [_constant_first(rate_law, moving) for rate_law in rate_laws]
    return _Propensities(rates, _constant_nodes(rates, moving))


def _jumps(model: Model, rates: list[Expr], sign: Callable[[Expr], float | None]) -> list[Jump]:
    counts = frozenset(model.species)
    moving = moving_symbols([*model.variables, CLOCK])

    def is_signed(expression: Expr) -> bool:
        return needs(expression, counts, sign) is None

    def may_vanish(divisor: Expr) -> bool:
        return not counts.isdisjoint(divisor.symbols) and needs(divisor, counts, sign) != set()

    jumps = []
    for channel, change, rate in zip(model.channels, model.changes, rates, strict=True):
        checked = is_signed(rate)
        if checked:
            rate = without_zero_over_zero(rate, dict(channel.reactants), may_vanish)
        # Elsewhere the rounding error of a fast power could flip a sign or a test.
        if not checked and not step_symbols([rate]):
            rate = _with_fast_powers(rate, moving, is_signed)
        jumps.append(Jump(channel.name, rate, change, checked))
    return jumps


def _burst_assignments(made: Side, burst: Expr) -> tuple[tuple[str, Expr], ...]:
    """The assignments that add a burst of products. A size that is not a count makes them NaN,
    which the check on guarded counts catches.
    """
    is_count = burst.op == "draw" and Draw.of(burst).distribution in DISCRETE_DISTRIBUTIONS
    size = burst if is_count else where(apply("geq", burst, 0), apply("whole", burst), math.nan)
    return tuple((species, sym(species) + size * n) for species, n in made)


def _with_delays_and_bursts(model: Model, jumps: list[Jump]) -> list[Jump]:
    """Add bursts to the jumps, and split each delayed reaction into an initiation and a completion.

    Completions come last, so that the other jumps keep their reactions' indices.
    """
    arrivals = []
    for k, channel in enumerate(model.channels):
        if channel.delay is None and channel.burst is None:
            continue
        consumed, made = model.steps(k)
        moves = _burst_assignments(made, channel.burst) if channel.burst else ()
        if channel.delay is None:
            jumps[k] = jumps[k]._replace(change=consumed, moves=moves)
            continue
        queue = f"(under way {k})"
        jumps[k] = jumps[k]._replace(change=consumed, sends=((queue, channel.delay),))
        arrivals.append(Jump(channel.name, ZERO, () if moves else made, moves=moves, takes=queue))
    return jumps + arrivals


def _guarded(model: Model, rates: list[Expr]) -> tuple[str, ...]:
    """The counts that a reaction or an event could make negative."""
    consumed = [
        species
        for rate, change in zip(rates, model.changes, strict=True)
        for species, n in change
        if n < 0 and not vanishes_below(rate, species, -n)
    ]
    assigned = [name for t in model.triggers for name, _ in t.assignments if name in model.species]
    bursts = (k for k, channel in enumerate(model.channels) if channel.burst)
    assigned += [species for k in bursts for species, _ in model.steps(k)[1]]
    return tuple(dict.fromkeys(consumed + assigned))


def _lowered(trigger: Trigger, index: int, unsteady: Set[str]) -> Trigger:
    return trigger._replace(
        name=f"{trigger.name}#{index}",
        condition=clocked(exact_at_instants(trigger.condition, unsteady), unsteady),
        assignments=tuple((name, exact_at_instants(value)) for name, value in trigger.assignments),
        priority=trigger.priority and exact_at_instants(trigger.priority),
        delay=trigger.delay and exact_at_instants(trigger.delay),
    )


def lower(
    model: Model,
    constants: Values,
    integrands: Iterable[Expr] = (),
    varied: Set[str] = frozenset(),
    counts_jump: bool = True,
) -> System:
    """The system of a model, without the run-time checks that its form and its constants make
    needless.

    The order of its events' times and thresholds is fixed at these constants too, except where they
    read the `varied` ones. Threshold events go into tables only if `counts_jump`, which is false
    for the rate equations.
    """
    signs = _signs(_rates(model).constants, constants)
    families = families_of(model, constants, varied) if counts_jump else ()
    return _lower(model, signs, tracks_of(model, constants, varied), families, tuple(integrands))


@functools.lru_cache(maxsize=KEPT_MODELS)
def _lower(
    model: Model,
    signs: tuple[int, ...],
    tracks: tuple[Track, ...],
    families: tuple[tuple[int, ...], ...],
    integrands: tuple[Expr, ...],
) -> System:
    events = timetable(model, tracks, (i for family in families for i in family))
    for family in families:
        add_family(events, model, family)
    unsteady = model.unsteady
    triggers = tuple(_lowered(trigger, i, unsteady) for i, trigger in enumerate(events.triggers))
    formulas = [channel.propensity for channel in model.channels]
    formulas += [trigger.condition for trigger in events.triggers]
    formulas += [*model.flows.values(), *integrands]
    timed = [formula for formula in formulas if CLOCK in clocked(formula, unsteady).symbols]
    piece_ends = dict.fromkeys(
        Switch(clocked(slope, unsteady), clocked(intercept, unsteady), periodic)
        for formula in timed
        for slope, intercept, periodic in switches(formula, unsteady)
    )
    starts = {species: sym(initial(species)) for species in model.species}
    starts |= {name: typical(start) for name, start in model.dynamic.items()}
    starts |= {armed(trigger): num(trigger.initial_value) for trigger in triggers}
    starts |= events.starts
    if timed:
        starts |= {CLOCK: ZERO, UNTIL: num(TINY), INSTANT: ONE}
    rates, constants = _rates(model)
    sign = dict(zip(constants, signs, strict=True)).get
    system = System(
        variables=tuple(starts),
        starts=tuple(starts.values()),
        jumps=tuple(_with_delays_and_bursts(model, _jumps(model, rates, sign))),
        guarded=_guarded(model, rates),
        triggers=triggers,
        turns=tuple(events.turns) if tracks or families else (),
        thresholds=tuple(events.thresholds),
        switches=tuple(piece_ends),
        flows=tuple((name, clocked(flow, unsteady)) for name, flow in model.flows.items()),
    )
    return with_draw_streams(system, model) if model.random_formulas else system
