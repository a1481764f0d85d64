"""Sparse counts of the states in which the branches of trunks end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .state_space import keys_of

KEPT_CELLS = 4_000_000  # Pairs of trunk and state kept for the errors of marginals and events.


class Histogram(NamedTuple):
    """With M the branches of one trunk that end in a state: sums of M and M^2, and M itself for the first trunks."""

    trunks: int
    states: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    cells: np.ndarray  # Rows of trunk, state and M.

    @staticmethod
    def of(ends: np.ndarray, first: int) -> "Histogram":
        """From end states (trunk, branch, species), by one sort of integers that hold both state and trunk."""
        trunks, m, _ = ends.shape
        columns = np.ascontiguousarray(ends.reshape(trunks * m, -1).T, np.int64)
        low, bits = columns.min(1), trunks.bit_length()
        sizes = columns.max(1) - low + 1
        packed = np.log2(sizes).sum() + bits < 62 and len(sizes) < 32
        if packed:
            code = np.ravel_multi_index(tuple(columns - low[:, None]), sizes)
        else:
            _, example, code = np.unique(keys_of(columns.T), return_index=True, return_inverse=True)
        pairs = np.sort((code.reshape(trunks, m) << bits | np.arange(trunks)[:, None]).ravel())
        starts = np.flatnonzero(np.append(True, pairs[1:] != pairs[:-1]))
        count, code = np.diff(starts, append=len(pairs)), pairs[starts] >> bits
        new = np.append(True, code[1:] != code[:-1])
        heads = np.flatnonzero(new)
        states = np.stack(np.unravel_index(code[heads], sizes), 1) + low if packed else columns.T[example]
        cells = np.zeros((0, 3), np.int32)
        if first < kept_trunks(m):
            cells = np.stack([first + (pairs[starts] & (1 << bits) - 1), np.cumsum(new) - 1, count], 1)
            cells = cells[cells[:, 0] < kept_trunks(m)].astype(np.int32)
        return Histogram(trunks, states, np.add.reduceat(count, heads), np.add.reduceat(count * count, heads), cells)

    def collisions(self, m: int) -> tuple[float, float]:
        """Unbiased estimates of the chance that two branches end alike: of one trunk, and of two."""
        n, within = self.trunks, float(self.squares.sum())
        return (within / (n * m) - 1) / (m - 1), (float((self.total.astype(float) ** 2).sum()) - within) / (
            n * (n - 1) * m * m
        )


def kept_trunks(m: int) -> int:
    return KEPT_CELLS // m


def merged(parts: Sequence[Histogram]) -> Histogram:
    states = np.concatenate([part.states for part in parts])
    _, example, index = np.unique(keys_of(states), return_index=True, return_inverse=True)
    cells = np.concatenate([part.cells for part in parts])
    offsets = np.repeat(np.cumsum([0, *(len(part.states) for part in parts[:-1])]), [len(part.cells) for part in parts])
    cells[:, 1] = index[cells[:, 1] + offsets]
    total, squares = (
        np.bincount(index, np.concatenate([getattr(p, name) for p in parts])) for name in ("total", "squares")
    )
    return Histogram(sum(part.trunks for part in parts), states[example], total, squares, cells)


def stderr(total: np.ndarray, squares: np.ndarray, trunks: int, m: int) -> np.ndarray:
    """Trunks are the independent samples; the branches of one are not."""
    with np.errstate(all="ignore"):
        return np.sqrt(np.maximum(squares - total**2 / trunks, 0) / np.float64(trunks * (trunks - 1))) / m
