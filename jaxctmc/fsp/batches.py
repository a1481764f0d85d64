"""The stationary distributions of one chain at many sets of constants, by one elimination a box.

It serves chains whose rates are linear in the counts. They have one mode, so a box that cuts little
mass needs no search for another.
"""

from collections.abc import Iterator

import numpy as np

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.fsp.absorption import ELIMINATION_ROUNDING, elimination_of
from jaxctmc.fsp.balance import FAINT_EXIT, Balance, SolveAccuracy, exits_at, normalised
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.states import MAX_WIDENINGS, Box
from jaxctmc.fsp.stationary import (
    FIRINGS_SLACK,
    Equilibrium,
    closed_sets,
    edge_shares,
    edges_and_tails,
)
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points

BATCH_NUMBERS = 4e6  # In memory at once. More would not stay in the cache.
LEAST_BATCH = 4  # Fewer points are solved sooner one by one.


def batch_of_weights(generator: Generator, jets: Jets, constants: Values, batch: int) -> Numbers:
    """(entry, transition, batch) of a plain chain, for constants that are arrays over the batch."""
    values = generator.chain.values(generator.states[:, None], constants)
    return jets.at(generator.chain.rates, values, (len(generator), batch)).reshape(
        len(jets), -1, batch
    )


def stationary_measures(
    generator: Generator, jets: Jets, weights: Numbers, anchors: np.ndarray
) -> Numbers:
    """(entry, state, batch) in proportion to the distributions, from weights with the same axes.

    No anchor may be over 1e100 times less likely than another state.
    """
    scale = weights[0].max(0)
    exits = jets.constant(exits_at(anchors, len(generator), scale))
    start = jets.constant(np.equal.outer(np.arange(len(generator)), anchors) * scale)
    return elimination_of(generator).factorised(jets, weights, exits).solved(start)


def equilibria(
    chain: Chain, start: np.ndarray, constants: Values, jets: Jets, limit: int, boundary_mass: float
) -> Iterator[tuple[int, Equilibrium]]:
    """By the index in the arrays `constants`. It leaves out points that it cannot vouch for.

    Those are the ones where other transitions are open than at the chain's own constants.
    """
    counts = frozenset(chain.species)
    if not (chain.is_plain and constants and all(is_linear(rate, counts) for rate in chain.rates)):
        return
    left = np.arange(max(map(np.size, constants.values())))
    likeliest, box = np.repeat(start, len(left), 0), Box.around(start)
    for _ in range(MAX_WIDENINGS):
        if len(left) < LEAST_BATCH:
            return
        try:
            generator = reachable(chain, start, box, limit)
            own = generator.checked_weights()
            if len(generator) == 1 or not closed_sets(generator, own)[0].all():
                return
            elimination_of(generator).check_size(len(jets))
        except (ModelError, SimulationError):
            return
        shares, source = edge_shares(generator, own), generator.source[generator.cut]
        edge, tails = edges_and_tails(generator, shares)
        size = max(int(BATCH_NUMBERS / elimination_of(generator).numbers / len(jets)), LEAST_BATCH)
        masses, unfinished = np.zeros(len(source)), []
        for points in np.split(left, range(size, len(left), size)):
            weights = batch_of_weights(generator, jets, at_points(constants, points), len(points))
            is_alike = np.where(own[:, None] > 0, weights[0] > 0, (weights == 0).all(0)).all(0)
            anchors = generator.cells.find(likeliest[points])
            measures = stationary_measures(generator, jets, weights, anchors)
            is_alike &= measures[0].max(0) * FAINT_EXIT**0.5 < 1
            measures = normalised(jets, measures)
            likeliest[points] = generator.states[np.argmax(measures[0], 0)]
            # As for one point, what follows a rare reaction is held as surely as the rest.
            firings = weights[0].reshape(-1, *measures[0].shape) * measures[0]
            of_firings = np.nan_to_num(firings[:, source] / firings.sum(1, keepdims=True)).max(0)
            cut = shares[:, None] * np.maximum(measures[0, source], of_firings / FIRINGS_SLACK)
            is_held = cut.sum(0) <= boundary_mass
            masses = np.maximum(masses, cut[:, is_alike & ~is_held].max(1, initial=0))
            unfinished.append(points[is_alike & ~is_held])
            for i in np.flatnonzero(is_alike & is_held):
                found, at_point = measures[..., i].copy(), at_points(constants, points[i])
                solved = Balance(
                    found[0], SolveAccuracy(ELIMINATION_ROUNDING), lambda *_, own=found: own
                )
                of_point = generator.under(chain.with_constants(at_point))
                yield (
                    int(points[i]),
                    Equilibrium(of_point, solved, None, float(found[0] @ edge), tails),
                )
        left, box = (
            np.concatenate(unfinished),
            box.widened(generator.outside, masses, boundary_mass),
        )
