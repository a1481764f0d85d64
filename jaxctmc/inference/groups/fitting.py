"""The fits and the profiles of many groups, in blocks that workers take and a checkpoint keeps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.inference.groups.distributions import LEAST_TOP, Design
from jaxctmc.inference.groups.likelihood import TOLERATED_LOSS, Cells, GroupLikelihood, first_levels
from jaxctmc.inference.maxima import OTHER_MODE_DROP
from jaxctmc.inference.profiles import RESTARTS, Crest, Maxima, Profiles, Quantity, SmoothMaximiser
from jaxctmc.inference.trust_region import Local, Searches, observed_information
from jaxctmc.io.tables.groups import GroupedTable
from jaxctmc.run.blocks import Job
from jaxctmc.run.run import Run
from jaxctmc.run.summaries import stored_as
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.symbolic.expression import Expr

STARTS, KEPT_OTHERS = 3, 2  # For each group; and its other maxima that profiles start from.
STEPS_A_ROUND, MOST_ROUNDS = 3, 40
PRECISE_GAIN, CONVERGED_GAIN = 1e-5, 3e-3
SAME_SEARCH = 1.0  # Standard errors, within which two searches will end at one maximum.
HOPELESS_DROP, HOPELESS_GAINS = 2 * OTHER_MODE_DROP, 10
FAR = 25.0  # From the network's values, in a logarithm without a bound.
MOST_REFINEMENTS = 6
MOST_GROUPS, MOST_ROWS, MOST_WEIGHTS = 512, 1e6, 1e7  # Of one block.
TIMED_GROUPS = 8  # In a block whose snapshots are not steady, and so take far longer.
MOST_LEVEL = 16


@stored_as("GroupEnds")
class GroupEnds(NamedTuple):
    """Of profile intervals, as (group, side, quantity)."""

    values: np.ndarray
    is_open: np.ndarray


@stored_as("GroupFits")
class GroupFits(NamedTuple):
    """Arrays by group."""

    points: np.ndarray  # (group, 1 + other, parameter): the maximum, and other ends of searches,
    values: np.ndarray  # with their log-likelihoods.
    precision: np.ndarray
    levels: np.ndarray
    converged: np.ndarray
    is_too_large: np.ndarray  # Whether it needed more states than are allowed.
    evaluations: np.ndarray

    def taken(self, index: np.ndarray) -> GroupFits:
        return GroupFits(*(part[index] for part in self))


def in_parts(table: GroupedTable, groups: np.ndarray) -> list[np.ndarray]:
    """Some groups, in parts whose rows may be held in memory at once."""
    return np.split(groups, np.flatnonzero(np.diff(table.sizes[groups].cumsum() // MOST_ROWS)) + 1)


def _drop_followers(searches: Searches, starts: int) -> None:
    """End the searches that follow a better one, or could not come near it."""
    values, size = searches.local.value.reshape(-1, starts), searches.points.shape[1]
    best = np.repeat(values.argmax(1) + starts * np.arange(len(values)), starts)
    gaps, lead = searches.points - searches.points[best], searches.local.taken(best)
    distances = np.einsum("ni,nij,nj->n", gaps, lead.information + np.eye(size), gaps)
    is_hopeless = lead.value - searches.local.value > HOPELESS_DROP + HOPELESS_GAINS * searches.gain
    searches.is_active &= (best == np.arange(len(best))) | ~(
        (distances < SAME_SEARCH**2) | is_hopeless
    )


def _climbed(
    design: Design, likelihood: GroupLikelihood, starts: np.ndarray
) -> tuple[Searches, np.ndarray]:
    """With the indices (group, start) of the searches, the best first."""
    (groups, count, size), space = starts.shape, design.space
    low = np.where(np.isinf(space.low), design.first - FAR, space.low)
    high = np.where(np.isinf(space.high), design.first + FAR, space.high)

    def evaluate(points: np.ndarray, searches: np.ndarray, floors: np.ndarray) -> Local:
        return likelihood(points, searches // count, floors)

    searches = Searches(evaluate, starts.reshape(-1, size), low, high)
    for _ in range(MOST_ROUNDS):
        _drop_followers(searches.climb(STEPS_A_ROUND, PRECISE_GAIN), count)
        if not searches.is_active.any():
            break
    order = np.argsort(-searches.local.value.reshape(groups, count), 1, kind="stable")
    return searches, order + count * np.arange(groups)[:, None]


def _fitted(design: Design, cells: Cells, count: int) -> tuple[GroupFits, float]:
    likelihood = GroupLikelihood(design, cells, np.minimum(first_levels(design, cells), MOST_LEVEL))
    starts, every = likelihood.starts(count), np.arange(len(cells.seen))
    for _ in range(MOST_REFINEMENTS):
        searches, order = _climbed(design, likelihood, starts)
        starts, local = searches.points[order], searches.local.taken(order[:, 0])
        is_coarse = np.zeros(len(every), bool)
        if design.segments.is_discretised:
            likelihood.levels[:, -1] += 1
            finer = likelihood(starts[:, 0], every, local.value - np.inf).value
            is_coarse = np.abs(finer - local.value) > TOLERATED_LOSS
            likelihood.levels[:, -1] -= ~is_coarse
        is_coarse |= likelihood.hold_modes(starts[:, 0])
        if not is_coarse.any():
            break
    precision = observed_information(likelihood, starts[:, 0], local, *design.space[1:3])
    converged = (searches.gain[order[:, 0]] < CONVERGED_GAIN) & ~is_coarse
    kept = order[:, np.minimum(np.arange(1 + KEPT_OTHERS), count - 1)]
    evaluations = np.full(len(every), likelihood.evaluations / len(every))
    found = searches.points[kept], searches.local.value[kept], precision, likelihood.levels
    return GroupFits(*found, converged, likelihood.is_too_large, evaluations), likelihood.jumps


def _profiled(
    design: Design, cells: Cells, fits: GroupFits, formulas: Sequence[Expr], level: float
) -> tuple[GroupEnds, float]:
    likelihood, problem = GroupLikelihood(design, cells, fits.levels), design.segments.problem
    likelihood.hold_modes(fits.points[:, 0])
    is_other = fits.values > fits.values[:, :1] - OTHER_MODE_DROP
    is_other &= np.abs(fits.points - fits.points[:, :1]).max(-1) > SAME_SEARCH
    owners, every = np.nonzero(is_other)[0], np.arange(len(fits.values))

    def crest(points: np.ndarray, groups: np.ndarray) -> Crest:
        local = likelihood(points, groups, np.full(len(groups), -np.inf))
        return Crest(points, local, np.zeros_like(local.information))

    best, others = crest(fits.points[:, 0], every), crest(fits.points[is_other], owners)
    best.correction[:] = fits.precision - best.local.information
    restarts = [crest(points, every) for points in likelihood.starts(RESTARTS).swapaxes(0, 1)]
    maxima = Maxima(best, others, owners, restarts)
    quantities = [Quantity(f, problem.wrt, problem.constants_at(), design.space) for f in formulas]
    ends = Profiles(SmoothMaximiser(likelihood), maxima, quantities).ends(level)
    return GroupEnds(ends.values.swapaxes(0, 1), ends.is_open.swapaxes(0, 1)), likelihood.jumps


class Groups(NamedTuple):
    """A grouped table under a design. The other fields are by row of the table."""

    design: Design
    table: GroupedTable
    snapshots: np.ndarray
    covariates: np.ndarray  # (row, covariate)

    def cells(self, groups: np.ndarray) -> Cells:
        (owners, rows), values = self.table.places(groups), self.table.values(groups)
        is_seen, shape = (
            ~np.isnan(values).all(1),
            (len(groups), len(self.design.segments.data.points)),
        )
        seen = np.column_stack([values, self.covariates[rows]])[is_seen]
        return Cells.of(shape, owners[is_seen], self.snapshots[rows][is_seen], seen)

    def _blocks(self, groups: np.ndarray, levels: np.ndarray) -> Iterator[np.ndarray]:
        """Indices into the groups, of alike sizes. The largest come first, to end together."""
        order, is_steady = np.lexsort(-levels.T[::-1]), not self.design.segments.problem.times.any()
        kinds = LEAST_TOP * 2.0 ** levels[order, :-1].max(1) * 2
        sizes = self.table.sizes[groups[order]]
        shares = np.maximum(1 / (MOST_GROUPS if is_steady else TIMED_GROUPS), sizes / MOST_ROWS)
        shares = np.maximum(
            shares, np.minimum(kinds / MOST_WEIGHTS * (1 if self.design.is_exact else sizes), 1)
        )
        shares = np.maximum(shares, np.minimum(kinds / 2**19, 1 / 64))
        yield from np.split(order, np.flatnonzero(np.diff(np.floor(shares.cumsum() - shares))) + 1)

    def _run(
        self,
        run: Run,
        name: str,
        groups: np.ndarray,
        levels: np.ndarray,
        work: Callable,
        more: Callable,
        deadline: float = np.inf,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The indices of the groups that were done in time, and their results."""
        blocks = list(self._blocks(groups, levels))

        def block(first: int, count: int, worker: Worker) -> Done[tuple]:
            own = blocks[first]
            found, jumps = work(self.design, self.cells(groups[own]), *more(own))
            return Done(found, int(jumps))

        job, results = Job(name, block, most=1, width=CPU_LANES, least_blocks=1, shown=False), []
        run.progress.show("groups", 0, len(groups))
        for done in run.blocks(job, 0, len(blocks)):
            results.append(done.result)
            run.progress.show("groups", sum(map(len, blocks[: len(results)])), len(groups))
            if run.seconds > deadline:
                break
        order = np.concatenate(blocks[: len(results)])
        return np.sort(order), [
            np.concatenate(parts)[np.argsort(order)] for parts in zip(*results, strict=True)
        ]

    def fitted(
        self, run: Run, groups: np.ndarray, starts: int | None, deadline: float
    ) -> tuple[np.ndarray, GroupFits]:
        """Those of the groups that were fitted in time, and their fits."""
        levels = np.vstack(
            [first_levels(self.design, self.cells(own)) for own in in_parts(self.table, groups)]
        )
        count = starts or max(STARTS, len(self.design.first))
        done, found = self._run(
            run, "groups", groups, levels, _fitted, lambda _: (count,), deadline
        )
        return groups[done], GroupFits(*found)

    def profiled(
        self, run: Run, groups: np.ndarray, fits: GroupFits, formulas: Sequence[Expr], level: float
    ) -> list[np.ndarray]:
        more = lambda own: (fits.taken(own), formulas, level)  # noqa: E731
        return self._run(run, "profiles", groups, fits.levels, _profiled, more)[1]
