"""The parametric bootstrap of a likelihood ratio.

Data sets are drawn from the smaller fit, and both models are fitted to them as groups of one table.
A test stops once enough of them pass its statistic (Besag and Clifford, 1991).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxctmc.api.answering import opened
from jaxctmc.api.fitted_model import DataCall
from jaxctmc.api.grouped import GroupedModel
from jaxctmc.inference.predictive import replicated
from jaxctmc.io.tables import Table
from jaxctmc.io.tables.groups import GroupedTable
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort

ENOUGH_PASSES, FIRST_REPLICATES = 10, 20
MOST_ROWS = 2e6  # Of one table of replicates.
TIED_STATISTIC = 2e-3  # Fits are no more precise.


class Comparison(NamedTuple):
    """Of one group under the smaller model."""

    table: Table
    parts: np.ndarray  # By row: which of the larger model's groups it belongs to.
    values: np.ndarray  # The smaller model's estimate.
    statistic: float


def _loglikelihoods(call: DataCall, table: Table, owners: np.ndarray, run: Run) -> np.ndarray:
    """By owner."""
    conditions = {n: own for n, own in table.conditions.items() if n in call.table.conditions}
    labels = pd.DataFrame({"replicate": np.arange(owners.max() + 1)})
    model = GroupedModel(
        call, GroupedTable.of(labels, table._replace(conditions=conditions), owners)
    )
    model.fit(run, Effort(), None)
    return np.where(model.checked.rows > 0, model.found.loglikelihood, 0)


def _statistics(
    small: DataCall, large: DataCall, tests: Sequence[Comparison], count: int, run: Run
) -> np.ndarray:
    """(test, replicate)"""
    tables, parts = [], max(test.parts.max() for test in tests) + 1
    for i, test in enumerate(tests):
        conditions = {
            n: own for n, own in test.table.conditions.items() if n in small.table.conditions
        }
        call = dataclasses.replace(small, table=test.table._replace(conditions=conditions))
        with run.part(f"replicates {i}"):
            drawn = replicated(call.task(call.read()), run, test.values, count)
        tables.append(
            test.table.taken(np.tile(np.arange(len(test.parts)), count))._replace(
                values=drawn.reshape(-1, drawn.shape[-1])
            )
        )
    owners = np.repeat(
        np.arange(len(tests) * count), np.repeat([len(t.parts) for t in tests], count)
    )
    within = np.concatenate([np.tile(test.parts, count) for test in tests])
    table = Table.joined(tables)
    with run.part("smaller"):
        below = _loglikelihoods(small, table, owners, run)
    with run.part("larger"):
        above = _loglikelihoods(large, table, owners * parts + within, run)
    return 2 * (np.bincount(np.arange(len(above)) // parts, above) - below).reshape(
        len(tests), count
    )


def p_values(
    small: DataCall, large: DataCall, tests: Sequence[Comparison], most: int, seed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """With the replicates behind each. Both calls must hold tables that have been read."""
    observed = np.array([test.statistic for test in tests]) - TIED_STATISTIC
    found, counts, passes = (
        np.full(len(tests), np.nan),
        np.zeros(len(tests), int),
        np.zeros(len(tests), int),
    )
    left, done = np.arange(len(tests)), 0
    with opened(small.task(small.read()), small.running(seed)) as run:
        while len(left) and done < most:
            count = min(max(FIRST_REPLICATES, 2 * done), most - done)
            rows = count * np.cumsum([len(tests[i].parts) for i in left.tolist()])
            for own in np.split(left, np.flatnonzero(np.diff(rows // MOST_ROWS)) + 1):
                with (
                    run.part(f"{done} {own[0]}"),
                    run.progress.within(f"{done + count} replicates"),
                ):
                    statistics = _statistics(
                        small, large, [tests[i] for i in own.tolist()], count, run
                    )
                # A replicate that could not be fitted counts against the larger model.
                sums = passes[own, None] + np.cumsum(~(statistics < observed[own, None]), 1)
                counts[own] = done + np.minimum((sums < ENOUGH_PASSES).sum(1) + 1, count)
                passes[own] = sums[:, -1]
            is_over = passes[left] >= ENOUGH_PASSES
            found[left] = np.where(
                is_over, ENOUGH_PASSES / counts[left], (passes[left] + 1) / (counts[left] + 1)
            )
            left, done = left[~is_over], done + count
    return found, counts
