"""How often each method's 95% interval holds the exact answer, on easy models and hard ones.

A cell is a method on a model, at its default effort or stopped by `rtol`. A method that is marked
biased is held to the exact value of what it estimates: the difference, the window's average, or the
averaged limit. The run fails if a cell is out of bounds by more than chance allows.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxctmc as jc

from .common import Lab
from .coverage_models import CASES, Case

LOWEST, NOMINAL, HIGHEST = 0.92, 0.95, 0.98
MOST_WARNED = 0.05
FALSE_ALARMS = 0.01  # Of the whole table.
EXACT_TOLERANCE = 1e-6
MOST_WORK = 4e7  # Jumps in one run. A cell that needs more is listed, and not repeated.
LOOSEST = 0.3  # The largest `rtol` that a cell is given.
INFINITELY_FAST = 1e7
SIZING_SEED = 10**6  # Outside the seeds of the repeats.
STEADY_RTOL = {False: 0.01, True: 0.05}  # The defaults of a steady state, without and with a gradient.


class Method(NamedTuple):
    question: str
    name: str
    call: Callable[..., Any]
    exact: Callable[[], Any]


class Outcome(NamedTuple):
    value: np.ndarray
    half_width: np.ndarray
    warned: bool
    jumps: int


def _transient_methods(case: Case) -> Iterator[Method]:
    net, of, time, wrt = case.network, case.of, case.time, case.wrt
    for name in ("direct", "next-reaction"):
        yield Method(
            "mean", name, functools.partial(jc.expectation, net, of, time, method=name), lambda: case.mean(of, time)
        )
    biases: dict[str, dict] = {name: {"step": 0.02} for name in ("irn", "crn", "crp", "cfd")}
    biases |= {name: {"window": 0.05 * time} for name in ("rpd", "rpd-hybrid")}
    for name in ("auto", "lr", "clr", "lr-cv", "pathwise", "hybrid", *biases):
        call = functools.partial(jc.sensitivity, net, of, time, wrt, method=name)
        yield Method("gradient", name, call, functools.partial(case.gradient, time, **biases.get(name, {})))
    for name in ("lr", "irn", "crn", "crp", "cfd2"):
        call = functools.partial(jc.hessian, net, of, time, wrt, method=name)
        yield Method("hessian", name, call, functools.partial(case.hessian, 0.01 if name == "lr" else 0.1))
    for name in ("classical", "conditional"):
        call = functools.partial(jc.distribution, net, time, method=name)
        yield Method("probability", name, call, lambda: case.mean(case.event, time))
    if case.fast:
        slow, limit = jc.averaged(net.with_values({"speed": INFINITELY_FAST}), case.fast), {"speed": INFINITELY_FAST}
        yield Method(
            "mean", "averaged", functools.partial(jc.expectation, slow, of, time), lambda: case.mean(of, time, **limit)
        )
        call = functools.partial(jc.sensitivity, slow, of, time, wrt)
        yield Method("gradient", "averaged", call, lambda: case.gradient(time, 1e-2, **limit))
        yield Method(
            "steady mean",
            "averaged",
            functools.partial(jc.stationary, slow, of),
            lambda: case.mean(of, np.inf, **limit),
        )


def _steady_methods(case: Case) -> Iterator[Method]:
    net, of = case.network, case.of
    settings: dict[str, Any] = {"auto": "auto", "exact": "exact", "batch-means": "batch-means"}
    settings |= {name: jc.methods.ParRep(name, case.sets) for name in ("parrep", "embedded-parrep") if case.sets}
    for name, method in settings.items():
        yield Method(
            "steady mean", name, functools.partial(jc.stationary, net, of, method=method), lambda: case.mean(of, np.inf)
        )
    for name in ("auto", "lr", "clr", "elr", "celr"):
        call = functools.partial(jc.stationary, net, of, case.wrt, method=name)
        yield Method("steady gradient", name, call, lambda: case.gradient(np.inf))


def _fit(case: Case, seed: int, execution: jc.Execution) -> jc.Fit:
    """To snapshots of 200 cells at each of three times, drawn anew for every repeat."""
    times, frames = case.time * np.array([0.25, 0.5, 1]), []
    for i, time in enumerate(times):
        cells = jc.simulate(case.network, [time], 200, seed=2**32 + 3 * seed + i, execution=execution)
        frames.append(cells.to_dataframe()[["time", list(case.start)[-1 if not case.fast else 1]]])
    return jc.fit(case.network, pd.concat(frames, ignore_index=True), case.wrt[:1], seed=seed, execution=execution)


def methods_of(case: Case) -> list[Method]:
    fit = Method("fit", "moments", functools.partial(_fit, case), lambda: case.values[case.wrt[0]])
    return [*_transient_methods(case), *_steady_methods(case), *([fit] if case.name != "rare outcome" else [])]


def _outcome(case: Case, method: Method, seed: int, **effort: float) -> Outcome:
    result = method.call(seed=seed, execution=jc.Execution(threads=1, progress=False), **effort)
    if method.question == "probability":
        value, stderr = result.probability_of(case.event)
        return Outcome(np.array(value), np.array(stats.norm.ppf(0.975) * stderr), bool(result.notes), result.jumps)
    shown = result.sensitivity if method.question == "steady gradient" else result
    low, high = (end.values for end in shown.interval())
    return Outcome((low + high) / 2, (high - low) / 2, bool(result.notes), result.jumps)


def _efforts(case: Case, method: Method) -> dict[str, tuple[dict[str, float], float]]:
    """Each effort with the jumps that it will take. `rtol` asks for about half the default's work, as one run shows it."""
    if method.question == "fit" or (method.question.startswith("steady") and method.name in ("auto", "exact")):
        return {"default": ({}, 0)}
    is_steady = method.question.startswith("steady")
    trial = _outcome(case, method, SIZING_SEED, **({"paths": 1024} if is_steady else {}))
    scales = np.array([case.values[key] for key in case.wrt])
    scales = {0: 1, 1: scales, 2: np.outer(scales, scales)}[trial.value.ndim]
    reached = float((trial.half_width * scales).max() / np.abs(method.exact() * scales).max())
    if method.question == "probability":  # There, the tolerance is for each state.
        return {"default": ({}, trial.jumps), "rtol": ({"rtol": 0.05}, trial.jumps)}

    def jumps(rtol: float) -> float:
        return trial.jumps * (reached / rtol) ** 2

    rtol = min(reached * (0.7 if is_steady else 1.4), LOOSEST)
    default = jumps(STEADY_RTOL[trial.value.ndim > 0]) if is_steady else trial.jumps
    return {"default": ({}, default), "rtol": ({"rtol": rtol}, jumps(rtol))}


def cells(case_index: int, method_index: int, repeats: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", jc.ResultWarning)  # Each result keeps its own, as notes.
    case = CASES[case_index]
    method, rows = methods_of(case)[method_index], []
    try:
        efforts = _efforts(case, method)
    except jc.ModelError as error:
        if "does not apply" not in str(error):
            raise
        return []
    exact = np.asarray(method.exact())
    for label, (effort, jumps) in efforts.items():
        row = {"question": method.question, "method": method.name, "model": case.name, "effort": label}
        count = 0 if jumps > MOST_WORK else repeats
        first = 1000 * (100 * case_index + method_index) * 1000 + 500 * (label == "rtol")  # No two cells share a seed.
        outcomes = [_outcome(case, method, first + 2 * SIZING_SEED, **effort)] if count else []
        is_exact = bool(outcomes) and not outcomes[0].jumps
        outcomes += [
            _outcome(case, method, first + 2 * SIZING_SEED + i, **effort) for i in range(1, 1 if is_exact else count)
        ]
        slack = EXACT_TOLERANCE * np.abs(exact).max() * is_exact
        held = np.array([np.abs(o.value - exact) <= o.half_width + slack for o in outcomes if not o.warned])
        held = held[:, *np.triu_indices(len(exact))] if held.ndim == 3 else held.reshape(len(held), exact.size)
        row |= {
            "rtol": effort.get("rtol"),
            "repeats": len(outcomes),
            "warned": len(outcomes) - len(held),
            "exact": is_exact,
        }
        if len(held):
            row |= {
                "covers": held.mean(),
                "least": held.mean(0).min(),
                "most": held.mean(0).max(),
                "entries": held.shape[1],
            }
        rows.append(row | {"jumps": np.mean([o.jumps for o in outcomes]) if outcomes else jumps})
    return rows


def verdicts(table: pd.DataFrame) -> pd.Series:
    """Why each cell fails, if it does. Each entry of a gradient or a Hessian is judged on its own."""
    chance = FALSE_ALARMS / (2 * table["entries"].sum() + len(table))
    quiet = table["repeats"] - table["warned"]
    too_low = (table["least"] < LOWEST) & (stats.binom.cdf((table["least"] * quiet).round(), quiet, NOMINAL) < chance)
    too_high = (table["most"] > HIGHEST) & (
        stats.binom.sf((table["most"] * quiet).round() - 1, quiet, NOMINAL) < chance
    )
    too_high &= table["model"] != "rare outcome"
    is_default = table["method"].isin(["auto", "direct", "conditional"]) | (
        table["question"] + table["method"] == "hessianlr"
    )
    must_be_quiet = table["model"].isin([case.name for case in CASES if case.easy])
    must_be_quiet |= is_default & table["model"].isin(["bursty gene", "near extinction"])
    too_loud = must_be_quiet & (stats.binom.sf(table["warned"] - 1, table["repeats"], MOST_WARNED) < chance)
    is_wrong = table["exact"] & (table["covers"] != 1)
    reasons = ["outside its tolerance", "covers too rarely", "covers too often", "warns too often"]
    return pd.Series(np.select([is_wrong, too_low, too_high, too_loud], reasons, ""), table.index)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: the percentage covered at both efforts together, and in brackets the percentage warned."""

    def described(cell: pd.DataFrame) -> str:
        quiet, repeats = cell["repeats"] - cell["warned"], cell["repeats"].sum()
        if not repeats:
            return "-"
        covers = f"{100 * (cell['covers'] * quiet).sum() / quiet.sum():.0f}" if quiet.sum() else ""
        warned = round(100 * cell["warned"].sum() / repeats)
        return (
            "exact"
            if cell["exact"].all()
            else covers + f" ({warned})" * bool(warned) + "*" * (not cell["repeats"].all())
        )

    wide = table.groupby(["question", "method", "model"], sort=False).apply(described).unstack(sort=False)
    return wide[[case.name for case in CASES if case.name in wide]].fillna("").reset_index()


def _chosen(full: bool) -> list[tuple[int, int]]:
    """The small size takes each method on one model in turn, since compilation is most of its cost."""
    return [
        (c, m)
        for c, case in enumerate(CASES)
        for m, method in enumerate(methods_of(case))
        if full or m % len(CASES) == c or (method.name == "auto" and method.question != "gradient")
    ]


def _on_own_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def coverage(lab: Lab) -> None:
    context = multiprocessing.get_context("spawn")
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(usable), context, _on_own_core, (cores,)) as pool:
        found = pool.map(functools.partial(cells, repeats=lab.size(20, 200)), *zip(*_chosen(lab.full), strict=True))
        table = pd.DataFrame([row for rows in found for row in rows])
    table = lab.table("coverage_cells", table.assign(fails=verdicts(table)).to_dict("records"))
    lab.table("coverage", summary(table).to_dict("records"))
    if (failed := table[table["fails"] != ""]).size:
        raise SystemExit(f"Intervals are not honest:\n{failed.to_string(index=False)}")


PARTS = {"coverage": coverage}
