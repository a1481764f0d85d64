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
MOST_WORK = 2.5e7  # Jumps in one run. A cell that needs more is listed, and not repeated.
AFFORDABLE_WORK = 5e6  # What `rtol` is loosened to, where the usual one would need more than that.
LOOSEST = 0.4  # The largest `rtol` that a cell is given.
WIDE_STEP = (
    0.4  # Of the differences under `rtol`, which most of them cannot afford at their default step.
)
INFINITELY_FAST = 1e7
DEFAULT_PATHS = 10_000  # Given where `auto` would otherwise solve.
SIZING_SEED = 10**9  # Outside the seeds of the repeats.
STEADY_RTOL = {
    False: 0.01,
    True: 0.05,
}  # The defaults of a steady state, without and with a gradient.


class Method(NamedTuple):
    question: str
    name: str
    call: Callable[..., Any]
    exact: Callable[[], Any]
    efforts: tuple[str, ...] = ("default", "rtol")
    wrt: tuple[str, ...] = ()  # If not all of the model's.


class Outcome(NamedTuple):
    value: np.ndarray
    half_width: np.ndarray
    warned: bool
    jumps: int
    is_exact: bool


def _differences(
    case: Case, question: str, entry: Callable, exact: Callable, step: float, coupled: str
) -> Iterator[Method]:
    call = functools.partial(entry, case.network, case.of, case.time, case.wrt)
    for name in ("irn", "crn", "crp", coupled):
        wide = jc.methods.Difference(name, WIDE_STEP)
        yield Method(
            question,
            name,
            functools.partial(call, method=name),
            functools.partial(exact, step),
            ("default",),
        )
        yield Method(
            question,
            name,
            functools.partial(call, method=wide),
            functools.partial(exact, WIDE_STEP),
            ("rtol",),
        )


def _plain_mean(case: Case, name: str) -> Method:
    call = functools.partial(jc.expectation, case.network, case.of, case.time, method=name)
    return Method("mean", name, call, lambda: case.mean(case.of, case.time))


def _transient_methods(case: Case) -> Iterator[Method]:
    net, of, time, wrt = case.network, case.of, case.time, case.wrt
    for name in ("direct", "next-reaction"):
        yield _plain_mean(case, name)
    for name in ("auto", "lr", "clr", "lr-cv", "pathwise", "hybrid", "rpd", "rpd-hybrid"):
        call, window = (
            functools.partial(jc.sensitivity, net, of, time, wrt, method=name),
            0.05 * time * ("rpd" in name),
        )
        yield Method("gradient", name, call, functools.partial(case.gradient, time, window=window))
    yield from _differences(
        case, "gradient", jc.sensitivity, functools.partial(case.gradient, time), 0.02, "cfd"
    )
    call = functools.partial(jc.hessian, net, of, time, wrt, method="lr")
    yield Method("hessian", "lr", call, case.hessian)
    yield from _differences(case, "hessian", jc.hessian, case.hessian, 0.1, "cfd2")
    for name in ("classical", "conditional"):
        call = functools.partial(jc.distribution, net, time, method=name)
        yield Method("probability", name, call, lambda: case.mean(case.event, time))
    if case.fast:
        slow, limit = (
            jc.averaged(net.with_values({"speed": INFINITELY_FAST}), case.fast),
            {"speed": INFINITELY_FAST},
        )
        yield Method(
            "mean",
            "averaged",
            functools.partial(jc.expectation, slow, of, time),
            lambda: case.mean(of, time, **limit),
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
    for name in ("auto", "exact", "batch-means"):
        call, efforts = (
            functools.partial(jc.stationary, net, of, method=name),
            ("default", "rtol")[: 1 + (name == "batch-means")],
        )
        yield Method("steady mean", name, call, lambda: case.mean(of, np.inf), efforts)
    for name in ("parrep", "embedded-parrep") if case.sets else ():
        call = functools.partial(
            jc.stationary,
            net.with_values(case.metastable),
            of,
            method=jc.methods.ParRep(name, case.sets),
        )
        yield Method("steady mean", name, call, lambda: case.mean(of, np.inf, **case.metastable))
    # The score of a fast rate, over a slow mixing time, is too noisy to repeat.
    slow = slice(1 if case.fast else 0, None)
    for name in ("auto", "lr", "clr", "elr", "celr"):
        call, efforts = (
            functools.partial(jc.stationary, net, of, case.wrt[slow], method=name),
            ("default", "rtol")[: 1 + (name != "auto")],
        )
        yield Method(
            "steady gradient",
            name,
            call,
            lambda: case.gradient(np.inf)[slow],
            efforts,
            tuple(case.wrt[slow]),
        )


def _guided_methods(case: Case) -> Iterator[Method]:
    net, of, time, wrt = case.network, case.of, case.time, case.wrt
    slow = slice(1 if case.fast else 0, None)
    calls = {
        "mean": (jc.expectation, (time,), lambda: case.mean(of, time)),
        "gradient": (jc.sensitivity, (time, wrt), lambda: case.gradient(time)),
        "steady mean": (jc.stationary, (), lambda: case.mean(of, np.inf)),
        "steady gradient": (jc.stationary, (wrt[slow],), lambda: case.gradient(np.inf)[slow]),
    }
    for question, (entry, args, exact) in calls.items():
        call = functools.partial(entry, net, of, *args, method="guided")
        by = tuple(wrt[slow]) if question == "steady gradient" else ()
        yield Method(question, "guided", call, exact, wrt=by)


def _solved_methods(case: Case) -> Iterator[Method]:
    net, of, time, wrt = case.network, case.of, case.time, case.wrt
    calls = {
        "mean": (jc.expectation, (of, time), lambda: case.mean(of, time)),
        "gradient": (jc.sensitivity, (of, time, wrt), lambda: case.gradient(time)),
        "hessian": (jc.hessian, (of, time, wrt), case.extrapolated_hessian),
        "probability": (jc.distribution, (time,), lambda: case.mean(case.event, time)),
    }
    for question, (entry, args, exact) in calls.items():
        call = functools.partial(entry, net, *args, method="exact")
        yield Method(question, "exact", call, exact, ("default",))


def _relative(call: Callable, **effort: Any) -> jc.Estimate:
    return call(**effort).relative()


def _everyday_methods(case: Case) -> Iterator[Method]:
    net, of, time, wrt = case.network, case.of, case.time, case.wrt
    fano, goal = jc.Fano(of), case.goal or case.event
    now, at_last = functools.partial(case.fano, time), functools.partial(case.fano, np.inf)
    partial = functools.partial

    def mean_from_settled(**changed: float) -> float:
        return case.mean(of, np.inf, **changed)

    yield Method("Fano", "direct", partial(jc.expectation, net, fano, time, method="direct"), now)
    for name in ("clr", "hybrid"):
        call = partial(jc.sensitivity, net, fano, time, wrt, method=name)
        yield Method("Fano gradient", name, call, lambda: case.slopes(now))
    call = partial(jc.stationary, net, fano, method="batch-means")
    yield Method("steady Fano", "batch-means", call, at_last)
    if not case.fast:  # The score of a fast rate is too noisy to repeat.
        call = partial(_relative, partial(jc.stationary, net, fano, wrt, method="celr"))
        yield Method(
            "steady relative Fano", "celr", call, lambda: case.relative(at_last), ("rtol",)
        )
    for name in ("auto", "hybrid"):
        sampled = partial(jc.sensitivity, net, of, time, wrt, method=name, paths=DEFAULT_PATHS)
        call = partial(_relative, sampled)
        exact = partial(case.relative, partial(case.mean, of, time))
        yield Method("relative gradient", name, call, exact, ("default",))
    call = partial(jc.distribution, net, "stationary", method="batch-means", paths=1000)
    exact = partial(case.mean, case.event, np.inf)
    yield Method("steady probability", "batch-means", call, exact, ("default",))
    passages = {
        "Reached": (jc.Reached(goal), time, case.reached),
        "FirstPassage": (jc.FirstPassage(goal), np.inf, case.passage_time),
    }
    for question, (observable, horizon, exact) in passages.items():
        call = partial(jc.expectation, net, observable, horizon, method="direct")
        yield Method(question, "direct", call, exact)
        call = partial(jc.sensitivity, net, observable, horizon, wrt, method="clr")
        yield Method(f"{question} gradient", "clr", call, partial(case.slopes, exact))
    call = partial(jc.sensitivity, net, of, time, wrt, start="stationary", paths=DEFAULT_PATHS)
    exact = partial(case.slopes, mean_from_settled)
    yield Method("gradient from a steady start", "auto", call, exact, ("default",))
    yield Method(
        "mean from 1,000 paths",
        "auto",
        partial(_continued, case),
        partial(case.mean, of, time),
        ("default",),
    )


def _continued(case: Case, seed: int, execution: jc.Execution) -> jc.Estimate:
    """Most of its error is that of the start."""
    net, running = case.network, {"execution": execution}
    start = jc.simulate(net, 0.9 * case.time, seed=2**32 + seed, **running)
    return jc.expectation(net, case.of, 0.1 * case.time, start=start, seed=seed, **running)


def _fit(case: Case, seed: int, execution: jc.Execution) -> jc.Fit:
    """To snapshots of 200 cells at each of three times, drawn anew for every repeat."""
    times, frames = case.time * np.array([0.25, 0.5, 1]), []
    for i, time in enumerate(times):
        cells = jc.simulate(
            case.network, [time], 200, seed=2**32 + 3 * seed + i, execution=execution
        )
        frames.append(cells.to_dataframe()[["time", list(case.start)[-1 if not case.fast else 1]]])
    return jc.fit(
        case.network,
        pd.concat(frames, ignore_index=True),
        case.wrt[:1],
        method="moments",
        seed=seed,
        execution=execution,
    )


def methods_of(case: Case) -> list[Method]:
    """A cell's seeds follow from its place, so new methods go last."""
    fit = Method(
        "fit",
        "moments",
        functools.partial(_fit, case),
        lambda: case.values[case.wrt[0]],
        ("default",),
    )
    return [
        *_transient_methods(case),
        *_steady_methods(case),
        *([fit] if case.name != "rare outcome" else []),
        *_guided_methods(case),
        *_solved_methods(case),
        _plain_mean(case, "rejection"),
        *_everyday_methods(case),
    ]


def _outcome(case: Case, method: Method, seed: int, **effort: float) -> Outcome:
    result = method.call(seed=seed, execution=jc.Execution(threads=1, progress=False), **effort)
    record = bool(result.notes), result.jumps, result.method == "exact"
    if method.question.endswith("probability"):
        value, stderr = result.probability_of(case.event)
        return Outcome(np.array(value), np.array(stats.norm.ppf(0.975) * stderr), *record)
    shown = result.sensitivity if method.question == "steady gradient" else result
    low, high = (end.values for end in shown.interval())
    return Outcome((low + high) / 2, (high - low) / 2, *record)


def _efforts(case: Case, method: Method) -> dict[str, tuple[dict[str, float], float]]:
    """Each effort with the jumps that it will take.

    `rtol` asks for about half the default's work, as one run shows it.
    """
    if method.efforts == ("default",):
        return {"default": ({}, 0)}
    is_steady = method.question.startswith("steady")
    trial = _outcome(case, method, SIZING_SEED, **({"paths": 1024} if is_steady else {}))
    scales = np.array([case.values[key] for key in method.wrt or case.wrt])
    scales = {0: 1, 1: scales, 2: np.outer(scales, scales)}[trial.value.ndim]
    reached = float((trial.half_width * scales).max() / np.abs(method.exact() * scales).max())
    if method.question == "probability":  # There, the tolerance is for each state.
        return {"default": ({}, trial.jumps), "rtol": ({"rtol": 0.05}, trial.jumps)}

    def jumps(rtol: float) -> float:
        return trial.jumps * (reached / rtol) ** 2

    rtol = reached * (0.7 if is_steady and "parrep" not in method.name else 1.4)
    if jumps(rtol) > MOST_WORK:
        rtol *= (jumps(rtol) / AFFORDABLE_WORK) ** 0.5
    rtol = min(rtol, LOOSEST)
    default = jumps(STEADY_RTOL[trial.value.ndim > 0]) if is_steady else trial.jumps
    efforts = {"default": ({}, default), "rtol": ({"rtol": rtol}, jumps(rtol))}
    return {label: efforts[label] for label in method.efforts}


def _judged(outcomes: list[Outcome], exact: np.ndarray) -> dict[str, Any]:
    quiet, is_exact = [o for o in outcomes if not o.warned], outcomes[0].is_exact
    found = {"repeats": len(outcomes), "warned": len(outcomes) - len(quiet), "exact": is_exact}
    found["jumps"] = np.mean([o.jumps for o in outcomes])
    if not quiet:
        return found
    slack = EXACT_TOLERANCE * np.abs(exact).max()
    distinct = (
        np.triu(np.ones(exact.shape, bool)) if exact.ndim == 2 else np.ones(exact.shape, bool)
    )
    half_widths = np.array([o.half_width[distinct] for o in quiet])
    held = np.array([np.abs(o.value - exact)[distinct] for o in quiet]) <= half_widths + slack
    # An entry that is the same on every path, and right, is no interval.
    is_interval = (half_widths > slack).any(0) | ~held.all(0)
    is_exact = is_exact or not is_interval.any()
    shares = (held if is_exact else held[:, is_interval]).mean(0)
    return found | {
        "exact": is_exact,
        "covers": shares.mean(),
        "least": shares.min(),
        "most": shares.max(),
        "entries": len(shares),
    }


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
    for i, (label, (effort, jumps)) in enumerate(efforts.items()):
        row = {
            "question": method.question,
            "method": method.name,
            "model": case.name,
            "effort": label,
        }
        row |= {
            "rtol": effort.get("rtol"),
            "repeats": 0,
            "warned": 0,
            "exact": False,
            "jumps": jumps,
        }
        first_seed = ((case_index * 100 + method_index) * 2 + i) * 1000  # No two cells share one.
        if jumps <= MOST_WORK:
            outcomes = [_outcome(case, method, first_seed, **effort)]
            more = () if outcomes[0].is_exact else range(1, repeats)  # Exact answers do not vary.
            outcomes += [_outcome(case, method, first_seed + n, **effort) for n in more]
            row |= _judged(outcomes, np.asarray(method.exact()))
        rows.append(row)
    return rows


def verdicts(table: pd.DataFrame) -> pd.Series:
    """Why each cell fails, if it does.

    Each entry of a gradient or a Hessian is judged on its own.
    """
    chance = FALSE_ALARMS / (2 * table["entries"].sum() + len(table))
    quiet = table["repeats"] - table["warned"]
    too_low = (table["least"] < LOWEST) & (
        stats.binom.cdf((table["least"] * quiet).round(), quiet, NOMINAL) < chance
    )
    too_high = (table["most"] > HIGHEST) & (
        stats.binom.sf((table["most"] * quiet).round() - 1, quiet, NOMINAL) < chance
    )
    too_high &= table["model"] != "rare outcome"
    is_default = table["method"].isin(["auto", "direct", "conditional"]) | (
        table["question"] + table["method"] == "hessianlr"
    )
    must_be_quiet = table["model"].isin([case.name for case in CASES if case.easy])
    must_be_quiet |= is_default & table["model"].isin(["bursty gene", "near extinction"])
    too_loud = must_be_quiet & (
        stats.binom.sf(table["warned"] - 1, table["repeats"], MOST_WARNED) < chance
    )
    is_wrong = table["exact"] & (table["covers"] != 1)
    reasons = ["outside its tolerance", "covers too rarely", "covers too often", "warns too often"]
    return pd.Series(np.select([is_wrong, too_low, too_high, too_loud], reasons, ""), table.index)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: the percentage covered at both efforts together, and in brackets the
    percentage warned.
    """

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

    wide = (
        table.groupby(["question", "method", "model"], sort=False)
        .apply(described)
        .unstack(sort=False)
    )
    return wide[[case.name for case in CASES if case.name in wide]].fillna("").reset_index()


def _chosen(full: bool, questions: set[str] | None) -> list[tuple[int, int]]:
    """The small size takes each method on one model in turn: compiling is most of its cost."""
    return [
        (c, m)
        for c, case in enumerate(CASES)
        for m, method in enumerate(methods_of(case))
        if full
        or m % len(CASES) == c
        or (method.name == "auto" and method.question.startswith("steady"))
        if questions is None or method.question in questions
    ]


def _on_own_core(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def coverage(lab: Lab, questions: set[str] | None = None) -> None:
    context = multiprocessing.get_context("spawn")
    usable = (
        sorted(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else range(os.cpu_count() or 1)
    )
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    with concurrent.futures.ProcessPoolExecutor(
        len(usable), context, _on_own_core, (cores,)
    ) as pool:
        found = pool.map(
            functools.partial(cells, repeats=lab.size(20, 200)),
            *zip(*_chosen(lab.full, questions), strict=True),
        )
        table = pd.DataFrame([row for rows in found for row in rows])
    table = lab.table("coverage_cells", table.assign(fails=verdicts(table)).to_dict("records"))
    lab.table("coverage", summary(table).to_dict("records"))
    if (failed := table[table["fails"] != ""]).size:
        raise SystemExit(f"Intervals are not honest:\n{failed.to_string(index=False)}")


def everyday(lab: Lab) -> None:
    """Those rows alone. The small size is a part of the whole table's."""
    if lab.full:
        coverage(lab, {method.question for method in _everyday_methods(CASES[0])})


PARTS = {"coverage": coverage, "everyday-coverage": everyday}
