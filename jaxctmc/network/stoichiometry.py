"""Integer linear algebra on the stoichiometry: conservation laws and null lattices."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxctmc.definition.model import Model
from jaxctmc.symbolic.expression import Expr, add, sym

BASIS_REDUCTION_ROUNDS = 10  # A shorter basis only reads better, so a few rounds will do.


def change_matrix(model: Model, reactions: Iterable[int] | None = None) -> np.ndarray:
    """The net change of each species (column) by each of the reactions' `steps` (row)."""
    chosen = range(len(model.channels)) if reactions is None else reactions
    steps = [step for k in chosen for step in model.steps(k)]
    column = {name: i for i, name in enumerate(model.species)}
    matrix = np.zeros((len(steps), len(column)), np.int64)
    for row, step in enumerate(steps):
        for species, n in step:
            matrix[row, column[species]] = n
    return matrix


def echelon(matrix: np.ndarray, columns: int) -> tuple[np.ndarray, int]:
    """Bring the first columns to echelon form by unimodular row operations; also give the rank."""
    rows, rank = matrix.astype(object), 0  # Python's integers cannot overflow.
    for column in range(columns):
        while len(live := rank + np.flatnonzero(rows[rank:, column])):
            pivot = live[np.argmin(np.abs(rows[live, column]))]
            others = live[live != pivot]
            rows[others] -= np.outer(rows[others, column] // rows[pivot, column], rows[pivot])
            if not len(others):
                rows[[rank, pivot]] = rows[[pivot, rank]]
                rank += 1
                break
    return rows, rank


def null_lattice(matrix: np.ndarray) -> np.ndarray:
    """A basis, as rows, of the integer vectors v with `v @ matrix == 0`, shortened pair by pair."""
    row_count, width = matrix.shape
    rows, rank = echelon(np.hstack([matrix, np.eye(row_count, dtype=np.int64)]), width)
    basis = rows[rank:, width:].astype(np.int64)
    for _ in range(BASIS_REDUCTION_ROUNDS):
        before = basis.copy()
        for i, vector in enumerate(basis):
            ratio = basis @ vector / (vector @ vector)
            steps = np.where(np.abs(ratio) > 0.5, np.rint(ratio), 0).astype(np.int64)
            steps[i] = 0
            basis[steps != 0] -= np.outer(steps[steps != 0], vector)
        if np.array_equal(before, basis):
            break
    return basis * np.where(basis.sum(1) < 0, -1, 1)[:, None]


def widens(lattice: dict[str, dict[str, int]], change: Mapping[str, int]) -> bool:
    """Add a change to a sparse echelon basis. False if it is a whole combination of those there."""
    left, is_new = {name: n for name, n in change.items() if n}, False
    while left:
        pivot = max(left)
        if pivot not in lattice:
            lattice[pivot] = left
            return True
        row = lattice[pivot]
        times = left[pivot] // row[pivot]
        left = {s: n for s in left | row if (n := left.get(s, 0) - times * row.get(s, 0))}
        if pivot in left:
            lattice[pivot], left, is_new = left, row, True
    return is_new


def weighted_sum(weights: Mapping[str, int]) -> Expr:
    return add(*(sym(species) * n for species, n in weights.items()))


def conservation_laws(model: Model, reactions: Sequence[int] | None = None) -> list[dict[str, int]]:
    """A basis of the sums of counts that the reactions (by default, all) leave unchanged."""
    basis = null_lattice(change_matrix(model, reactions).T)
    for _ in range(len(basis)):  # Sums read better than differences.
        mixed = [i for i, weights in enumerate(basis) if weights.min() < 0]
        for i in mixed:
            others = np.delete(basis, i, 0)
            trials = np.vstack([basis[i], basis[i] + others, -basis[i] + others])
            basis[i] = trials[np.argmin(np.maximum(-trials, 0).sum(1))]
        if not mixed:
            break
    return [
        {model.species[i]: int(weights[i]) for i in np.flatnonzero(weights)}
        for weights in sorted(basis, key=lambda weights: np.flatnonzero(weights)[0])
    ]
