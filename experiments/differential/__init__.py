"""A search for wrong answers: random questions about random networks, against an oracle.

Each is asked at the default settings, and again of a sampler. The run fails if an answer is
further from the truth than five of its errors plus a millionth of the truth, or if the default
too often refuses, warns or is vague.
"""

import concurrent.futures
import contextlib
import itertools
import multiprocessing
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxctmc as jc
from experiments.common import Lab

from .networks import structure
from .oracle import OutOfRange
from .questions import AT_FIXED_TIMES, WITHOUT_A_TIME, Question, network, question

ERRORS, SHARE = 5, 1e-6
MOST_OPEN, MOST_WARNED, MOST_MEDIAN = 0.05, 0.05, 0.02
TRIES = 12  # For each question that is kept.
FIRST_SEED = 13_000  # Faults are sought on the seeds below, and figures come from those above.

Row = dict[str, Any]


def _answer(asked: Question, model: jc.Network, **arguments: Any) -> Row:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jc.ResultWarning)
        try:
            found = asked.ask(model, **arguments)
            row = {"method": found.method, "value": float(found), "stderr": float(found.stderr)}
        except (jc.ModelError, jc.SimulationError) as refusal:
            row = {"method": "refused", "value": np.nan, "stderr": np.inf, "said": str(refusal)}
    notes = [str(w.message) for w in caught if issubclass(w.category, jc.ResultWarning)]
    is_open = not np.isfinite(row["stderr"] + row["value"])
    allowed = ERRORS * row["stderr"] + SHARE * abs(asked.truth) + asked.error
    return (
        {"said": " ".join(notes)}
        | row
        | {
            "wrong": not is_open and abs(row["value"] - asked.truth) > allowed,
            "open": is_open,
            "warned": bool(notes),
            "relative": np.inf if is_open else row["stderr"] / abs(asked.truth),
            "seconds": time.perf_counter() - began,
        }
    )


def questions(seed: int, each: int, kinds: Sequence[str] = ()) -> Iterator[tuple[Row, Question]]:
    """So many of each kind, about the one structure that the seed draws."""
    net = structure(np.random.default_rng(seed))
    for number, kind in enumerate(AT_FIXED_TIMES + WITHOUT_A_TIME * (not net.is_timed)):
        kept = 0
        for attempt in range(TRIES * each * (not kinds or kind in kinds)):
            with contextlib.suppress(OutOfRange):
                asked = question(net, kind, np.random.default_rng([seed, number, attempt]))
                place = {"seed": seed, "kind": kind, "attempt": attempt, "about": asked.about}
                yield place | {"features": " ".join(net.features), "truth": asked.truth}, asked
                if (kept := kept + 1) == each:
                    break


def answers(seed: int, each: int, kinds: Sequence[str] = ()) -> list[Row]:
    model, rows = network(structure(np.random.default_rng(seed))), []
    for place, asked in questions(seed, each, kinds):
        for by, arguments in (("default", {}), ("sampler", asked.sampled)):
            own = model.with_values(**asked.values)
            row = _answer(asked, own, seed=TRIES * each * seed + place["attempt"], **arguments)
            rows.append(place | {"by": by} | row)
    return rows


def summary(table: pd.DataFrame, keys: list[str]) -> Iterable[Row]:
    columns = {"questions": ("wrong", "size"), "wrong": ("wrong", "sum")}
    columns |= {name: (name, "mean") for name in ("open", "warned")}
    columns |= {"median_error": ("relative", "median"), "median_seconds": ("seconds", "median")}
    return table.groupby(keys, sort=False).agg(**columns).reset_index().to_dict("records")


def differential(lab: Lab) -> None:
    wanted, each, rows = lab.size(100, 2000), lab.size(5, 20), []
    workers, seeds = os.cpu_count() or 1, itertools.count(FIRST_SEED)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already take every core.
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context) as pool:
        jobs = [pool.submit(answers, next(seeds), each) for _ in range(2 * workers)]
        while len(rows) < 2 * wanted:
            rows += jobs.pop(0).result()
            jobs.append(pool.submit(answers, next(seeds), each))
            pd.DataFrame(rows).to_csv(lab.out / "differential_answers.csv", index=False)
        pool.shutdown(cancel_futures=True)
    table = pd.DataFrame(rows)
    lab.table("differential_by_kind", summary(table, ["by", "kind"]))
    default = lab.table("differential", summary(table, ["by"])).iloc[0]
    if table["wrong"].any():
        raise SystemExit(f"Wrong answers:\n{table[table['wrong']].to_string()}")
    is_vague = default["open"] > MOST_OPEN or default["median_error"] > MOST_MEDIAN
    if is_vague or default["warned"] > MOST_WARNED:
        raise SystemExit("The default too often refuses, warns or is vague.")


PARTS = {"differential": differential}
