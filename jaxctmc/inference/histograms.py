"""Histograms of the cells at each time, beside those that a fitted model expects."""

from collections.abc import Iterator

import numpy as np

from jaxctmc.inference.fitted import Histograms
from jaxctmc.inference.master_equation.boxes import Boxes
from jaxctmc.inference.predictive import Predictive, with_noise
from jaxctmc.results.selection import spread_out
from jaxctmc.symbolic.evaluate import at_points
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.tasks.observations import CELLS, Observations, Stop

MOST_BINS, MOST_SNAPSHOTS = 50, 24
LEAST_CELLS = 10  # In a typical snapshot.
SOLVED_DRAWS = 100_000  # From the solved distribution of each, through the noise.
SHOWN_SHARE = 0.999  # Of the cells.


def _snapshots(data: Observations) -> list[tuple[int, Stop]]:
    found = [(point, stop) for point, stops in data.courses for stop in stops]
    if data.kind != CELLS or np.median([stop.repeats.sum() for _, stop in found]) < LEAST_CELLS:
        return []
    return [found[i] for i in spread_out(len(found), MOST_SNAPSHOTS)]


def _solved(
    boxes: Boxes, values: np.ndarray, wanted: set[int], random: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """What would be seen of many cells, by the first row of those stops that are wanted."""
    data = boxes.segments.data
    for stop, by_kind, probability in boxes.snapshots(values):
        if stop.rows[0] in wanted and probability.any():
            kinds = random.choice(len(probability), SOLVED_DRAWS, p=probability / probability.sum())
            rows = random.choice(stop.rows, SOLVED_DRAWS, p=stop.repeats / stop.repeats.sum())
            read = {n: by_kind[n] for n in symbols_of(data.log_densities) & by_kind.keys()}
            given = at_points(read, kinds) | data.covariates_in(data.seen[rows])
            yield stop.rows[0], with_noise(data.measurements, given, (SOLVED_DRAWS,), random)


def _edges(values: np.ndarray) -> np.ndarray:
    """Bins of whole counts hold equally many. Edges that are not needed are NaN."""
    low, high = np.nanmin(values), np.nanquantile(values, SHOWN_SHARE, method="higher")
    high += (high - low) / 10 + (high == low)
    if np.nansum(values % 1):
        return np.linspace(low, high, MOST_BINS + 1)
    low, width = (
        min(low, 0) if 3 * low < high else low,
        np.ceil((high - min(low, 0) + 1) / MOST_BINS),
    )
    edges = low - 0.5 + width * np.arange(MOST_BINS + 1)
    return np.where(edges < high + width + 0.5, edges, np.nan)


def histograms(
    data: Observations, predictive: Predictive, boxes: Boxes | None, values: np.ndarray, seed: int
) -> Histograms | None:
    """From the solved distributions at some values, if there are boxes; else from simulations."""
    if not (snapshots := _snapshots(data)):
        return None
    wanted, random = {stop.rows[0] for _, stop in snapshots}, np.random.default_rng(seed)
    solved = dict(_solved(boxes, values, wanted, random)) if boxes else {}
    edges = np.array(list(map(_edges, data.table.values.T)))
    seen, expected = np.zeros((2, len(snapshots), len(edges), MOST_BINS))
    for i, (point, stop) in enumerate(snapshots):
        drawn = solved[stop.rows[0]] if stop.rows[0] in solved else predictive.at(point, stop.time)
        for column, own in enumerate(edges):
            bins, cells = own[~np.isnan(own)], data.table.values[stop.rows, column]
            seen[i, column, : len(bins) - 1] = np.histogram(cells, bins, weights=stop.repeats)[0]
            scale = stop.repeats @ ~np.isnan(cells) / len(drawn)
            expected[i, column, : len(bins) - 1] = scale * np.histogram(drawn[:, column], bins)[0]
    points, times = (
        np.array([point for point, _ in snapshots]),
        [stop.time for _, stop in snapshots],
    )
    return Histograms(points, np.array(times), edges, seen, expected)
