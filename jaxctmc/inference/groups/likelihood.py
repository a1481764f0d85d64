"""The log-likelihoods of some groups of cells, each at its own values and in a box of its own size.

A group's box grows while it loses enough probability to matter, and shrinks again when it can.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.inference.groups.distributions import (
    DECIMALS,
    LEAST_TOP,
    BoxDistributions,
    Design,
    Solved,
    distributions_in,
)
from jaxctmc.inference.master_equation import DIFFERENCE
from jaxctmc.inference.trust_region import Local
from jaxctmc.run.interrupts import heed_stop
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import at_points, evaluate
from jaxctmc.symbolic.expression import symbols_of

TOLERATED_LOSS = 1e-3  # Times the cells: about the error of the log-likelihood.
LEAST_PROBABILITY = 1e-290
TAIL_DEVIATIONS, TAIL_BURSTS = 4, 6  # Above the largest count, in a first box.
FIRST_REFINEMENT = 1
START_DISTANCE = 2.5  # Between two starts of one group, on the log scale.


class Cells(NamedTuple):
    """The distinct rows of some groups, padded to (group, snapshot, row)."""

    seen: np.ndarray  # With a last axis, as in `Observations.seen`. It is NaN in the padding.
    repeats: np.ndarray

    @staticmethod
    def of(
        shape: tuple[int, int], owners: np.ndarray, snapshots: np.ndarray, seen: np.ndarray
    ) -> "Cells":
        """From the group, the snapshot and the values of each row."""
        slots, keys = owners * shape[1] + snapshots, np.nan_to_num(seen, nan=-np.inf)
        order = np.lexsort([*keys.T, slots])
        slots, keys = slots[order], keys[order]
        firsts = np.flatnonzero(
            np.r_[True, (slots[1:] != slots[:-1]) | (keys[1:] != keys[:-1]).any(1)]
        )
        slots = slots[firsts]
        turns = np.arange(len(firsts)) - np.searchsorted(slots, slots)
        padded = np.full((*shape, turns.max() + 1, seen.shape[1]), np.nan)
        repeats, at = np.zeros(padded.shape[:-1]), (*np.divmod(slots, shape[1]), turns)
        padded[at], repeats[at] = seen[order[firsts]], np.diff(firsts, append=len(order))
        return Cells(padded, repeats)


def _levels_for(tops: np.ndarray) -> np.ndarray:
    return np.ceil(np.log2(np.maximum(tops / LEAST_TOP, 1))).astype(int)


def first_levels(design: Design, cells: Cells) -> np.ndarray:
    """(group, count + 1): boxes that hold the start, and the counts that the rows imply."""
    data, problem, counts = design.segments.data, design.segments.problem, design.counts
    starts = [np.max(problem.constants[f"{name}(0)"]) for name in counts]
    tops = np.tile(np.array(starts, float), (len(cells.seen), 1))
    constants = at_points(problem.constants, data.points[:, None]) | data.covariates_in(cells.seen)
    for column, measurement in enumerate(data.measurements):
        read = measurement.mean.symbols - constants.keys()
        if len(read) != 1 or not read <= set(counts) or not is_linear(measurement.mean, read):
            continue
        (name,), seen = read, cells.seen[..., column]
        zero, one = (evaluate([measurement.mean], constants | {name: n})[0] for n in (0, 1))
        repeats = cells.repeats * ~np.isnan(seen)

        def mean(values: np.ndarray, repeats: np.ndarray = repeats) -> np.ndarray:
            return np.nansum(repeats * values, (1, 2), keepdims=True) / repeats.sum(
                (1, 2), keepdims=True
            )

        # A cell whose capture is tiny says little of its count.
        implied = np.nan_to_num(
            (seen - zero) / np.fmax(np.abs(one - zero), mean(np.abs(one - zero)))
        )
        largest, fano = (
            implied.max((1, 2)),
            (mean(implied**2) / mean(implied) - mean(implied)).ravel(),
        )
        top = largest + TAIL_DEVIATIONS * np.sqrt(largest) + TAIL_BURSTS * np.nan_to_num(fano)
        tops[:, counts.index(name)] = np.fmax(tops[:, counts.index(name)], top)
    levels = _levels_for(tops)
    return np.c_[levels, np.full(len(levels), FIRST_REFINEMENT * design.segments.is_discretised)]


class _ExactRows:
    """Rows that are each one kind of state. One that the box lacks has the kind -1."""

    def __init__(self, box: BoxDistributions, cells: Cells) -> None:
        self._repeats, self._kinds = cells.repeats, np.zeros(cells.repeats.shape, int)
        for snapshot, (values, size) in enumerate(zip(box.examples, box.sizes, strict=True)):
            own, is_row = box.measured(values, size), cells.repeats[:, snapshot] > 0
            both = np.vstack([own, cells.seen[:, snapshot][is_row].round(DECIMALS) + 0.0])
            codes = np.zeros(len(both), int)
            for column in both.T:
                codes = np.unique(
                    codes * len(both) + np.unique(column, return_inverse=True)[1],
                    return_inverse=True,
                )[1]
            kinds = np.full(len(both), -1)
            kinds[codes[:size]] = np.arange(size)
            self._kinds[:, snapshot][is_row] = kinds[codes[size:]]

    def at(
        self, probability: np.ndarray, groups: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """(lane, snapshot, row, 1 + parameter): jets of the probabilities; and their log scale."""
        kinds, (_, snapshots, _, lanes) = self._kinds[groups], probability.shape
        found = probability[
            :, np.arange(snapshots)[:, None], kinds, np.arange(lanes)[:, None, None]
        ]
        return np.moveaxis(found * (kinds >= 0), 0, -1), 0.0

    def heights(self, probability: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """(group, point): the log-likelihoods at the points of a library."""
        kinds, (snapshots, size, points) = self._kinds[groups], probability.shape
        columns = np.maximum(kinds, 0) + size * np.arange(snapshots)[:, None]
        places = np.repeat(np.arange(len(groups)), kinds[0].size), columns.ravel()
        cells = sparse.csr_array(
            (self._repeats[groups].ravel(), places), (len(groups), snapshots * size)
        )
        used = np.unique(cells.indices)
        return cells[:, used] @ np.log(probability.reshape(-1, points)[used] + LEAST_PROBABILITY)


class _NoisyRows:
    """Each row weighs all kinds. A cell's own capture efficiency so costs a row, and no solve."""

    def __init__(self, design: Design, box: BoxDistributions, cells: Cells) -> None:
        self._design, self._box, self._cells = design, box, cells
        wrt, read = design.segments.problem.wrt, symbols_of(design.segments.data.log_densities)
        self._moved = [i for i, key in enumerate(wrt) if key in read]
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _logs(self, group: int, point: np.ndarray) -> np.ndarray:
        """(snapshot, row, kind)"""
        segments, box, seen = self._design.segments, self._box, self._cells.seen[group]
        given = dict(zip(segments.problem.wrt, self._design.space.values(point), strict=True))
        logs = np.full((*seen.shape[:2], max(box.sizes)), -np.inf)
        for snapshot, (values, size) in enumerate(zip(box.examples, box.sizes, strict=True)):
            rows = np.count_nonzero(self._cells.repeats[group, snapshot])
            logs[snapshot, :rows, :size] = segments.data.log_weights(
                {**values, **given}, seen[snapshot, :rows, None]
            )
        return logs

    def _weights(self, group: int, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scaled, with the logarithm of each row's scale."""
        if self._moved or group not in self._known:
            scales = np.nan_to_num((logs := self._logs(group, point)).max(-1), neginf=0)
            self._known[group] = np.exp(logs - scales[..., None]), scales
        return self._known[group]

    def at(
        self, probability: np.ndarray, groups: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        found, log_scales = [], []
        # One product for each lane, since to gather the weights into a batch would take longer.
        for own, group, point in zip(
            probability.transpose(3, 1, 2, 0).copy(), groups, points, strict=True
        ):
            weights, scales = self._weights(group, point)
            found.append(weights @ own)
            log_scales.append(scales)
            for i in self._moved:
                step = (
                    DIFFERENCE
                    if point[i] + DIFFERENCE <= self._design.space.high[i]
                    else -DIFFERENCE
                )
                moved = np.exp(
                    self._logs(group, point + step * np.eye(len(point))[i]) - scales[..., None]
                )
                found[-1][..., 1 + i] += ((moved - weights) @ own[..., :1])[..., 0] / step
        return np.array(found), np.array(log_scales)

    def heights(self, probability: np.ndarray, groups: np.ndarray) -> np.ndarray:
        rows = (self._weights(group, self._design.first)[0] @ probability for group in groups)
        pairs = zip(self._cells.repeats[groups], rows, strict=True)
        return np.array(
            [np.tensordot(repeats, np.log(own + LEAST_PROBABILITY), 2) for repeats, own in pairs]
        )


class GroupLikelihood:
    def __init__(self, design: Design, cells: Cells, levels: np.ndarray) -> None:
        self._design, self._cells, self._sizes = design, cells, cells.repeats.sum((1, 2))
        self.levels, self._least = levels.copy(), np.minimum(levels, first_levels(design, cells))
        self._rows: dict[tuple, _ExactRows | _NoisyRows] = {}
        self.jumps, self.evaluations = 0.0, 0
        self.is_too_large = np.zeros(len(levels), bool)  # Where a box that was wanted is.

    def _in_boxes(self, levels: np.ndarray) -> list[tuple]:
        """For each distinct row of levels: its places, and its box and rows if it has a box."""
        codes, found = levels @ 64 ** np.arange(levels.shape[1], dtype=np.uint64) % 2**53, []
        for code in np.unique(codes):
            own = np.flatnonzero(codes == code)
            box = distributions_in(self._design, key := tuple(levels[own[0]].tolist()))
            if box and key not in self._rows:
                is_exact = self._design.is_exact
                self._rows[key] = (
                    _ExactRows(box, self._cells)
                    if is_exact
                    else _NoisyRows(self._design, box, self._cells)
                )
            found.append((own, box, self._rows.get(key)))
        return found

    def _weighed(
        self,
        box: BoxDistributions,
        rows: _ExactRows | _NoisyRows,
        points: np.ndarray,
        groups: np.ndarray,
    ) -> tuple[Local, np.ndarray, np.ndarray]:
        """With the loss (lane, count), and the most that the value could be without it."""
        heed_stop()
        solved: Solved = box.at(points)
        found, scales = rows.at(solved.probability, groups, points)
        found, lost = found.reshape(len(points), -1, found.shape[-1]), solved.lost.T
        repeats, scales = (
            self._cells.repeats[groups].reshape(len(points), -1),
            np.reshape(scales, ((np.ndim(scales) and len(points)) or 1, -1)),
        )
        probability = np.maximum(found[..., 0], LEAST_PROBABILITY)
        scores = found[..., 1:] * ((found[..., 0] > LEAST_PROBABILITY) / probability)[..., None]
        local = Local.of_rows(np.log(probability) + scales, scores, repeats)
        is_valid = ~np.isnan(lost[:, 0]) & (found[..., 0] > -1e-12).all(1)
        local.value[
            ~is_valid | ((found[..., 0] <= LEAST_PROBABILITY) & (repeats > 0)).any(1)
        ] = -np.inf
        # A steady state keeps what it cuts off, so a small box only flatters it.
        most = (
            local.value
            if box.is_steady
            else (repeats * (np.log(probability + lost.sum(1)[:, None]) + scales)).sum(1)
        )
        self.jumps, self.evaluations = (
            self.jumps + box.lanes * box.lane_jumps,
            self.evaluations + len(points),
        )
        return local, np.where(is_valid[:, None], lost, 0), most

    def __call__(self, points: np.ndarray, groups: np.ndarray, floors: np.ndarray) -> Local:
        found, levels = Local.impossible(*points.shape), self.levels[groups]
        left, needed = np.arange(len(points)), self._least[groups]
        while len(left):
            again = [left[:0]]
            for own, box, rows in self._in_boxes(levels[left]):
                self.is_too_large[groups[left[own]]] |= box is None
                for lanes in (
                    np.split(left[own], range(box.lanes, len(own), box.lanes)) if box else ()
                ):
                    local, lost, most = self._weighed(box, rows, points[lanes], groups[lanes])
                    lost = lost * self._sizes[groups[lanes], None] / TOLERATED_LOSS
                    grows = (lost > 1) & ~(most < floors[lanes])[:, None]
                    is_done, is_higher = ~grows.any(1), local.value > floors[lanes]
                    found.put(lanes[is_done], local.taken(is_done))
                    # Half the box loses about the root of what the whole does.
                    shrinks = lost * self._sizes[groups[lanes], None] / TOLERATED_LOSS < 0.01
                    needed[lanes, :-1] = levels[lanes, :-1] - (shrinks & is_higher[:, None])
                    needed[lanes[~is_higher], :-1] = self.levels[groups[lanes[~is_higher]], :-1]
                    levels[lanes, :-1] += grows
                    again.append(lanes[~is_done])
            left = np.concatenate(again)
        self.levels[groups, :-1] = self._least[groups, :-1]
        np.maximum.at(self.levels[:, :-1], groups, needed[:, :-1])
        return found

    def hold_modes(self, points: np.ndarray) -> np.ndarray:
        """Keep each group's box beyond all modes at its point. Returns those that missed one."""
        if not self._design.may_have_modes:
            return np.zeros(len(points), bool)
        needed = _levels_for(np.array(list(map(self._design.last_modes, points))))
        has_missed = (needed > self.levels[:, :-1]).any(1)
        for levels in (self._least, self.levels):
            levels[:, :-1] = np.maximum(levels[:, :-1], needed)
        return np.asarray(has_missed)

    def starts(self, count: int) -> np.ndarray:
        """(group, start, parameter): the best points of the library that lie apart."""
        starts = np.tile(self._design.first, (len(self.levels), count, 1))
        for groups, box, rows in self._in_boxes(self.levels):
            if box and len((library := box.library).points):
                heights = rows.heights(library.probability, groups)
                for turn in range(count):
                    starts[groups, turn] = best = library.points[heights.argmax(1)]
                    squares = (
                        (library.points**2).sum(1)
                        - 2 * best @ library.points.T
                        + (best**2).sum(1)[:, None]
                    )
                    heights[squares < START_DISTANCE**2] = -np.inf
        return starts
