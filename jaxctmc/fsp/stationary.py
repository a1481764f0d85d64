"""The stationary distribution of the CME, on a box that is cut where the mass is negligible."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.fsp.absorption import Absorption, leaks_of
from jaxctmc.fsp.balance import Balance, SolveAccuracy, balance, normalised, upward_reactions
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.states import MAX_WIDENINGS, Box, StateSet, TooManyStates, is_state
from jaxctmc.ode.fixed_points import attractors

# A box that holds the mass is widened once more, by a factor within these, to fill most of so many
# states: a second mode may hide beyond a deep valley.
CHEAP_STATES, CHEAP_SHARE = 30_000, 0.8
MIN_FINAL_WIDENING, MAX_FINAL_WIDENING = 1.3, 16
MAX_CLOSED_SETS = 50
# A tail that has died away within a box goes on for about this fraction of the box's width.
TAIL_WIDTH_FRACTION = 0.1
# A reaction may have so many times more of its firings against the sides than there may be mass.
FIRINGS_SLACK = 1e3
TRANSITIONS_A_STATE = 8  # A burst has far more. Each so many count as a state, against a limit.


class NoUniqueDistribution(ModelError):
    """The chain can end in more than one closed set of states."""


class Equilibrium(NamedTuple):
    """A stationary distribution on a truncation, with what is known of its error."""

    generator: Generator
    solved: Balance
    reach: np.ndarray | None  # The sorted keys of all states that lead here; None if they were cut.
    boundary_mass: float = 0.0
    tails: np.ndarray | float = 0.0  # By state: the mass cut off behind it, over its own.
    beyond: np.ndarray | None = None  # Where the rate equations show a mode that was not weighed.

    @property
    def states(self) -> np.ndarray:
        return self.generator.states

    @property
    def probability(self) -> np.ndarray:
        return self.solved.probability

    @property
    def accuracy(self) -> SolveAccuracy:
        return self.solved.accuracy

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[np.argmax(self.probability)]

    def measures(self, jets: Jets) -> np.ndarray:
        """The jets of the probabilities (Hashemi et al., Lemma 3.2). An entry is NaN if it would
        open a transition, and so perhaps the way to other states.
        """
        if len(jets) == 1:
            return self.probability[None]
        weights = self.generator.weights(jets)
        (is_shut,) = self.generator.rates()[:, self.generator.firing] == 0
        is_unknown = (~np.isfinite(weights) | is_shut & (weights != 0)).any(1)
        for entry, terms in enumerate(jets.terms):
            is_unknown[entry] |= any(is_unknown[i] for i, _ in terms)
        weights[is_unknown] = 0
        found = normalised(jets, self.solved.unnormalised(jets, weights))
        return np.where(is_unknown[:, None], np.nan, found)

    def error(
        self, measure: np.ndarray, deviations: np.ndarray, relative: float = 0.0
    ) -> np.ndarray:
        """The error of the sums of centred functions `deviations` (state, function) under
        `measure`, which is the distribution or a derivative of it.

        A function that is flat within the box is not assumed to be flat beyond it.
        """
        sizes, strays = np.abs(measure), np.abs(np.nan_to_num(deviations, posinf=0, neginf=0))
        lost = (sizes * (self.tails + self.accuracy.absolute)).sum()
        ranges = np.where(np.ptp(strays, axis=0) > 0, strays.max(0), 1)
        return lost * ranges + (self.accuracy.relative + relative) * (sizes @ strays)


def _line_of_states(chain: Chain, start: np.ndarray, limit: int) -> Generator | None:
    """On all states of a closed reversible pair, which need no search. None if they do not all
    connect, or are too many.
    """
    if (up := upward_reactions(chain)) is None:
        return None
    step = chain.changes[0]
    if not step.min() < 0 < step.max():
        return None
    first = -(start[step > 0] // step[step > 0]).min()
    last = (start[step < 0] // -step[step < 0]).min()
    if last - first >= limit:
        return None
    states = start + np.arange(first, last + 1)[:, None] * step
    rates = chain.at(chain.rates, states)
    rises, falls = rates @ up, rates @ ~up
    are_valid = ((rates >= 0) & (rates < np.inf)).all()
    is_closed = not rises[-1] and not falls[0]
    if not (are_valid and is_closed and rises[:-1].all() and falls[1:].all()):
        return None
    return Generator(chain, StateSet(states if step[step != 0][-1] > 0 else states[::-1]))


def closed_sets(generator: Generator, weights: np.ndarray) -> list[np.ndarray]:
    """Masks of the closed communicating classes of the truncated chain. Raises
    `NoUniqueDistribution` if two are closed without the truncation.
    """
    graph, cut = generator.graph(weights), generator.cut
    count, label = csgraph.connected_components(graph, connection="strong")
    source, target = (label[ends] for ends in graph.nonzero())
    closed = np.setdiff1d(np.arange(count), source[source != target])
    final = np.setdiff1d(closed, label[generator.source[cut[_is_way_out(generator, weights)]]])
    if len(final) > 1:
        one, other = (generator.chain.describe(generator.states[label == c][0]) for c in final[:2])
        raise NoUniqueDistribution(
            f"it can end in {len(final)} different places, such as ({one}) and ({other})"
        )
    cut_ones_first = closed[np.argsort(np.isin(closed, final), kind="stable")]
    return [label == c for c in cut_ones_first[:MAX_CLOSED_SETS]]


def _is_way_out(generator: Generator, weights: np.ndarray) -> np.ndarray:
    """Of the transitions that are cut, those that a wider box would keep."""
    return (weights[generator.cut] > 0) & is_state(generator.outside)


def edge_shares(generator: Generator, weights: np.ndarray) -> np.ndarray:
    """For each transition that is cut, its share of its reaction's firings in its state.

    For a plain chain that is 1, or 0 if it cannot fire.
    """
    firing, own = generator.firing, weights[generator.cut]
    if generator.outcomes is None:
        return 1.0 * (own > 0)
    return np.nan_to_num(own / np.bincount(firing, weights)[firing[generator.cut]])


def edges_and_tails(generator: Generator, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By state: how far it is cut, up to 1, and the mass beyond it over its own."""
    edge = np.minimum(np.bincount(generator.source[generator.cut], shares, len(generator)), 1)
    return edge, edge * (1 + TAIL_WIDTH_FRACTION * np.ptp(generator.states, axis=0).max())


def _weight_by_firings(generator: Generator, times: np.ndarray) -> np.ndarray:
    """A weight for each state: its largest share of any reaction's firings, given the time spent
    there.

    Widening a box by these weights makes it hold the states that follow a rare reaction.
    """
    firings = generator.rates().reshape(-1, len(generator)) * times
    shares = np.nan_to_num(firings / firings.sum(1, keepdims=True))
    return shares.max(0, initial=0) / FIRINGS_SLACK


class _Boxed(NamedTuple):
    distribution: Equilibrium | None  # If it is unique within the box.
    outside: np.ndarray  # The states beyond its sides,
    masses: np.ndarray  # and the weight of the way to each.
    weight: float = np.inf  # Of all those.


def _escapes(
    whole: Generator, weights: np.ndarray, closed: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states outside, with the probability to go there before the closed set is reached."""
    is_early = ~closed[whole.source[whole.cut]] & _is_way_out(whole, weights)
    if not is_early.any() or closed[whole.cells.find(starts)].all():
        return starts[:0], np.zeros(0)
    early = whole.restricted(~closed)
    weights = early.weights()
    start = np.bincount(early.cells.find(starts) + 1, minlength=len(early) + 1)[None, 1:]
    (times,) = Absorption(early, weights, leaks_of(early, VALUES, weights)).occupation(
        start / len(starts)
    )
    is_outside = whole.cells.find(early.outside) < 0
    return early.outside, is_outside * times[early.source[early.cut]] * weights[0, early.cut]


def _in_box(chain: Chain, starts: np.ndarray, box: Box, limit: int, near: np.ndarray) -> _Boxed:
    whole = reachable(chain, starts, box, limit)
    weights = whole.checked_weights()
    sets, is_way_out = closed_sets(whole, weights), _is_way_out(whole, weights)
    if len(sets) > 1:
        return _Boxed(
            None, whole.outside, 1.0 * is_way_out * np.any(sets, 0)[whole.source[whole.cut]]
        )
    outside, escapes = _escapes(whole, weights, sets[0], starts)
    core = whole if sets[0].all() else whole.restricted(sets[0])
    weights = weights if core is whole else core.weights()[0]
    solved, source = balance(core, weights, near), core.source[core.cut]
    shares = edge_shares(core, weights)
    edge, tails = edges_and_tails(core, shares)
    reach = None if is_way_out.any() else np.sort(whole.cells.keys)
    mass = float(escapes.sum() + solved.probability @ edge)
    distribution = Equilibrium(core, solved, reach, mass, tails + escapes.sum())
    # An iteration leaves noise everywhere, which no wider box would be rid of.
    clear = solved.probability * (solved.probability > solved.accuracy.absolute)
    of_states = np.maximum(clear, _weight_by_firings(core, clear))
    if core.outcomes:  # A rare value of a draw is followed too.
        shares = edge_shares(
            core, core.rates()[0, core.firing] * core.outcomes.search_probabilities(chain.constants)
        )
    masses = np.append(escapes, shares * of_states[source] * _is_way_out(core, weights))
    largest = np.minimum(np.bincount(source, masses[len(escapes) :], len(core)), of_states)
    return _Boxed(
        distribution, np.concatenate([outside, core.outside]), masses, escapes.sum() + largest.sum()
    )


def _final_widening(box: Box, generator: Generator) -> Box | None:
    """The widest box that is cheap to solve, in which to look for a further mode; None if it is
    hardly wider.
    """
    chain = generator.chain
    dimension = max(np.linalg.matrix_rank(chain.drift(generator.states[0]).changes), 1)
    per_state = (
        1 if chain.is_plain else len(generator.source) / len(generator) / TRANSITIONS_A_STATE
    )
    room = CHEAP_SHARE * CHEAP_STATES / (len(generator) * max(per_state, 1) ** 1.5)
    factor = min(MAX_FINAL_WIDENING, room ** (1 / dimension))
    if factor < MIN_FINAL_WIDENING:
        return None
    each_way = box.width * (factor - 1) // np.where(box.low > 0, 2, 1)
    return box.grown(each_way, each_way)


def _adds_only_noise(wider: Equilibrium, box: Box, boundary_mass: float) -> bool:
    """True if the wider solve was iterative, and found no mass outside the smaller box, whose solve
    may be more exact.
    """
    noise = wider.accuracy.absolute
    return bool(noise) and wider.probability @ ~box.holds(wider.states) <= max(boundary_mass, noise)


def _widened(
    chain: Chain, starts: np.ndarray, box: Box, limit: int, boundary_mass: float
) -> tuple[Equilibrium, Box]:
    """Widen a box on each side where mass gathers, until almost none does."""
    near = starts[0]
    enough: tuple[Equilibrium, Box] | None = None  # Kept during the one further look.
    for _ in range(MAX_WIDENINGS):
        try:
            boxed = _in_box(chain, starts, box, min(limit, CHEAP_STATES) if enough else limit, near)
        except TooManyStates:
            if enough:
                return enough
            raise
        distribution = boxed.distribution
        if distribution is not None:
            near = distribution.likeliest
        if distribution is None or boxed.weight > boundary_mass:
            enough, box = None, box.widened(boxed.outside, boxed.masses, boundary_mass)
            continue
        if enough and _adds_only_noise(distribution, enough[1], boundary_mass):
            return enough
        if enough or distribution.reach is not None:
            return distribution, box
        enough, wider = (distribution, box), _final_widening(box, distribution.generator)
        if wider is None:
            return enough
        box = wider
    raise TooManyStates("no bound on its counts")


def equilibrium(chain: Chain, start: np.ndarray, limit: int, boundary_mass: float) -> Equilibrium:
    """The stationary distribution in a box around `start`, or several, that also holds each
    attractor of the rate equations. The first start is the likeliest.
    """
    starts = np.atleast_2d(start)
    if len(starts) == 1 and (line := _line_of_states(chain, starts[0], limit)) is not None:
        return Equilibrium(line, balance(line, line.weights()[0], start), np.sort(line.cells.keys))
    distribution, box = _widened(chain, starts, Box.around(starts), limit, boundary_mass)
    if distribution.reach is not None:
        return distribution
    modes, escapes = attractors(chain.drift(distribution.likeliest), starts[0])
    if escapes and chain.events:  # The rate equations know nothing of what may stop the growth.
        modes, escapes = modes[1:], False
    if not len(outside := modes[~box.holds(modes)]):
        return distribution
    box = Box.around(np.vstack([starts, distribution.likeliest, modes]))
    try:
        wider, _ = _widened(chain, starts, box, limit, boundary_mass)
    except (TooManyStates, SimulationError):
        return distribution._replace(beyond=outside[0])
    reaches_escape = wider.reach is None and (wider.states.max(0) >= modes[0]).all()
    return distribution._replace(beyond=modes[0]) if escapes and reaches_escape else wider
