"""The effect of an event or a threshold that counts seldom or never reach.

Its probability cannot be raised without knowing the way there. So a few paths *turn* a comparison:
they negate it from a random time until the counts in it change. How far they then stray sets a
floor on the error.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxctmc.definition.reaction import Trigger
from jaxctmc.errors import SimulationError
from jaxctmc.estimators.rare.screening import Stepping, Survey, changed_by, pilot, reactants_at_hand
from jaxctmc.estimators.sampling.observables import runs_of
from jaxctmc.estimators.sampling.scored_paths import for_means
from jaxctmc.network.passages import is_mark
from jaxctmc.run.run import Run
from jaxctmc.symbolic.draws import draws_in
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    rebuild,
    sym,
    walk,
    where,
)
from jaxctmc.system import Jump, System, armed
from jaxctmc.system.threshold_events import member_of

STREAM = "turned"
LEAST_SEEN = 3  # Paths of the survey. What fewer show may be rare.
TURNING_PATHS, LEAST_AT_A_POINT = 128, 8
MOST_MEMBERS = 12
TURN_RATE, TURNED = "(rate of turning)", "(comparisons turned)"


def _comparisons(survey: Survey, formula: Expr) -> list[Expr]:
    counts = survey.problem.counts
    nodes = walk([formula], lambda node: counts.isdisjoint(node.symbols))
    return [
        node for node in nodes if node.op in COMPARISONS and not counts.isdisjoint(node.symbols)
    ]


def _is_seldom(by_path: np.ndarray) -> bool:
    """True if, at some point, too few paths of a mask (path, point) show the outcome."""
    return bool((by_path.sum(0) < min(LEAST_SEEN, len(by_path))).any())


def _unseen_members(survey: Survey, system: System) -> list[Trigger]:
    """Of each table of events, those nearest to the paths that hardly any of them has passed."""
    found = []
    for table in system.thresholds:
        merged, ends = system.triggers[table.trigger], survey.values[table.end]
        if not survey.matters(name for name, _ in merged.assignments):
            continue
        places = np.arange(table.size)
        has_passed = (ends.min(2)[..., None] <= places) & (places < ends.max(2)[..., None])
        unseen = places[[_is_seldom(has_passed[..., place]) for place in places]]
        nearest = unseen[np.argsort(np.abs(unseen - np.median(ends)))[:MOST_MEMBERS]]
        found += [member_of(table, merged, place) for place in nearest]
    return found


def _with_events(system: System, events: list[Trigger]) -> System:
    system = system.with_variables({armed(event): ONE for event in events})
    turns = system.turns + (ZERO,) * len(events)
    return dataclasses.replace(system, triggers=(*system.triggers, *events), turns=turns)


def rare_comparisons(survey: Survey) -> list[Expr]:
    """The comparisons in triggers and propensities that the survey seldom sees change.

    Those of a passage, whose effect is known, and those that only guard a count of 0 are left out.
    """
    problem, system, found = survey.problem, survey.system, []
    own = [t.condition for t in system.triggers if is_mark(t)] + problem.expressions
    known = {node for formula in own for node in _comparisons(survey, formula)}
    tabled = {table.trigger for table in system.thresholds}
    for trigger in (t for i, t in enumerate(system.triggers) if i not in tabled):
        runs = survey.values.get(runs_of(trigger.name))
        matters = survey.matters(name for name, _ in trigger.assignments[:-1])
        if runs is not None and matters and _is_seldom(runs[..., -1] > 0):
            found += _comparisons(survey, trigger.condition)
    for jump in system.jumps:
        for node in _comparisons(survey, jump.rate) if survey.matters(changed_by(jump)) else ():
            holds = survey.at([node])[..., 0] > 0
            gained = survey.at([_turned(jump.rate, {node: apply("not", node)})])[..., 0]
            changes_little = not (gained > survey.at([jump.rate])[..., 0]).any()
            if not changes_little and any(_is_seldom(side.max(-1)) for side in (holds, ~holds)):
                found.append(node)
    return [node for node in dict.fromkeys(found) if node not in known and not draws_in([node])]


def _turned(formula: Expr, replaced: dict[Expr, Expr]) -> Expr:
    return fold([formula], lambda node, args: replaced.get(node) or rebuild(node, args))[0]


def _with_turns(system: System, comparisons: list[Expr]) -> System:
    """Give each comparison a variable that is 1 while it is negated. A path turns one, once."""
    flags = {node: f"(turned {i})" for i, node in enumerate(comparisons)}
    replaced = {node: where(sym(flag), apply("not", node), node) for node, flag in flags.items()}
    jumps = []
    for jump in system.jumps:
        rate = _turned(jump.rate, replaced)
        guarded = where(apply("and", apply("gt", rate, 0), *reactants_at_hand(jump)), rate, 0)
        jumps.append(jump if rate is jump.rate else jump._replace(rate=guarded))
    reactions = tuple(jumps)
    for node, flag in flags.items():
        moving = (j.rate for j in reactions if not node.symbols.isdisjoint(changed_by(j)))
        turning = sym(TURN_RATE) * apply("eq", sym(TURNED), 0)
        jumps.append(Jump(flag, turning, ((flag, 1), (TURNED, 1))))
        jumps.append(Jump(flag, sym(flag) * add(*moving), ((flag, -1),)))
    triggers = (t._replace(condition=_turned(t.condition, replaced)) for t in system.triggers)
    system = system.with_variables(dict.fromkeys([*flags.values(), TURNED], ZERO))
    return dataclasses.replace(system, jumps=tuple(jumps), triggers=tuple(triggers))


def effects(survey: Survey, run: Run, stepping: Stepping) -> np.ndarray | float:
    """(point, time, observable): how much further than others the paths with a turn stray."""
    problem = survey.problem
    if problem.tables is not None or not survey.horizon:
        return 0.0
    members = _unseen_members(survey, problem.system())
    comparisons = list(dict.fromkeys([*rare_comparisons(survey), *(m.condition for m in members)]))
    if not comparisons:
        return 0.0
    turning = _with_turns(_with_events(problem.system(), members), comparisons)
    system, recording, contributions = for_means(problem, turning)
    turned = recording.instants([sym(TURNED)])

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return contributions(rows).values[..., 0], turned.take(rows[:, :, -1:]) > 0

    sampling = problem.sampling(STREAM, recording.plan(system), read)
    constants = {**problem.constants, TURN_RATE: 1 / (survey.horizon * len(comparisons))}
    count = max(TURNING_PATHS // problem.points, LEAST_AT_A_POINT)
    try:
        blocks = pilot(run, stepping(sampling._replace(constants=constants)), count)
    except SimulationError:  # The model need not be valid where no real path can go.
        return 0.0
    values, is_turned = map(np.concatenate, zip(*blocks, strict=True))
    is_plain = ~is_turned | is_turned.all(0)
    strays = np.abs(values - (values * is_plain).sum(0) / is_plain.sum(0))
    excess = np.nan_to_num(strays * is_turned - (strays * is_plain).max(0), posinf=0)
    return np.maximum(excess.max(0), 0)
