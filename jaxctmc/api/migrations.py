"""All that is known of the files of earlier versions: their results and their checkpoints.

Checkpoints of format 1 have a digest that covers less. Those of formats 1 and 2 have summaries of
other shapes, and some jobs under other names. Their blocks count where they are samples of what is
now asked. A file whose numbers may be wrong is refused, and nothing is written to it.
"""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctmc.api.identity import digest_of, reduction_of, settings_of
from jaxctmc.definition.reaction import Channel, Trigger
from jaxctmc.estimators.sampling.contributions import Grouped, PathSums
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.network.observables import Observable
from jaxctmc.results.distribution import Distribution
from jaxctmc.run.checkpoint import Archive, Block, Checkpoint, Json, Storable, unpack
from jaxctmc.run.summaries import STORED_KINDS, Moments
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.rssa.tables import RSSATables
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.expression import walk
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import AVERAGES, CELLS, PATH

REPLAY_TOLERANCE = 1e-8  # Sums round differently on another processor.
LEAST_CELLS = 10  # At one time, for format 2 to take whole numbers for cells.
# The streams whose `Moments` were those of an estimate.
MEAN_STREAM, DERIVATIVE_STREAMS = "mean", ("irn", "crn", "crp", "cfd", "cfd2", "pathwise")


def upgraded_result(result: Any) -> Any:
    """A result as this version holds it. The first distributions kept their sizes in the record."""
    if (
        not isinstance(result, Distribution)
        or "cells" not in result.data
        or "law_trunks" in result.data
    ):
        return result
    lost = result.details.get("boundary_mass", np.nan)
    data = result.data.assign(law_trunks=result.paths, law_branches=result.m, law_lost=lost)
    return dataclasses.replace(result, data=data)


# Requests


class _Format1Observable:
    """Prints as an observable did in format 1."""

    def __init__(self, observable: Observable) -> None:
        self._observable = observable

    def __repr__(self) -> str:
        o = self._observable
        fields = f"label={o.label!r}, expression={o.expression!r}, start={o.start!r}"
        return f"Observable({fields}, averaged={o.per_time!r})"


class _Format1Item:
    """Prints as a reaction or an event did in format 1."""

    def __init__(self, item: Channel | Trigger) -> None:
        self._item = item

    def __repr__(self) -> str:
        fields = self._item._asdict().items()
        listed = (f"{name}={value!r}" for name, value in fields if name not in ("delay", "burst"))
        return f"{type(self._item).__name__}({', '.join(listed)})"


def _format_1_digest(task: Task) -> str:
    """Format 1 hashed this very text, so each `repr` in it must stay as it is."""
    problem, model = task.problem, task.problem.model
    settings = settings_of(task)
    if task.question == "stationary":
        settings = task.question, repr(task.settings or task.name)
    parts = (
        model.species,
        tuple(_Format1Item(channel) for channel in model.channels),
        model.changes,
        tuple(_Format1Item(trigger) for trigger in model.triggers),
        dict(model.dynamic),
        {key: np.asarray(value).tolist() for key, value in problem.constants.items()},
        reduction_of(task),
        tuple(map(_Format1Observable, problem.observables)),
        problem.times.tolist(),
        problem.wrt,
        settings,
        *([model.fingerprint] if problem.model_features else []),  # Its release had none of those.
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _format_1_caveat(task: Task) -> str | None:
    """What that digest left out, or its release could get wrong."""
    model = task.problem.model
    formulas = [channel.propensity for channel in model.channels]
    formulas += [observable.expression for observable in task.problem.observables]
    operations = {node.op for node in walk(formulas)}
    caveats = []
    if task.question == "simulate" and model.derived:
        caveats.append("a rule has been edited")
    if "call" in operations:
        caveats.append("a constant of a Python function has changed")
    if model.triggers:
        caveats.append("the version that wrote it missed or mistimed an event")
    if step_symbols(formulas) and operations & {"ln", "pow"}:
        caveats.append("the version that wrote it rounded a logarithm or a root wrongly")
    return ", or ".join(caveats) or None


def _rows_in_format_2(task: Task) -> str | None:
    """What a fit by moments then took a table's rows for, if it was not told."""
    data = task.observations
    if data is None or task.question != "fit" or data.is_noisy:
        return None
    table = data.table
    _, repeats = np.unique(
        np.c_[data.points, table.times][table.times > 0], axis=0, return_counts=True
    )
    counts = table.values[:, [name in task.problem.counts for name in table.names]]
    is_whole = table.is_of_counts if table.is_summary else not np.nansum(counts % 1)
    return CELLS if repeats.max(initial=1) >= LEAST_CELLS and is_whole else AVERAGES


def _with_rows_misread(task: Task, kind: str) -> list[Task]:
    """A fit of a time course, as it was understood. Whether its rows were plain is not known."""
    data = task.observations
    if data is None or task.rows != "auto" or data.kind != PATH:
        return []
    apart = dataclasses.replace(data, kind=kind, units=np.arange(len(data.units)))
    readings = apart, dataclasses.replace(apart, is_plain=True)
    return [dataclasses.replace(task, observations=reading) for reading in readings]


# Summaries. Moments that were not stored are NaN, and sums that were not are None.


class _Joint(NamedTuple):
    """Sums that stood beside a gradient's own summary, in the letters of `PathSums`."""

    values: Moments
    g: np.ndarray
    dg: np.ndarray
    w: np.ndarray
    dw: np.ndarray
    ddw: np.ndarray
    is_centred: bool


def _with_mean(n: int, mean: Any = np.nan) -> Moments:
    return Moments(n, np.asarray(mean), *np.full((3, *np.shape(mean)), np.nan))


def _sums_of(moments: Moments, is_derivative: bool) -> PathSums:
    return PathSums(_with_mean(moments.n), moments) if is_derivative else PathSums(moments)


def _score_moments(
    f: Moments, w: Moments, g: np.ndarray, y: np.ndarray, yy: np.ndarray, yw: np.ndarray
) -> PathSums:
    values = Moments(f.n, *(np.expand_dims(array, -1) for array in f[1:]))
    return PathSums(values, _with_mean(f.n, g / f.n), w, dw=y - g, yy=yy, yw=yw)


def _accompanied(is_derivative: bool, own: Storable, beside: _Joint | Grouped) -> Storable:
    own = _sums_of(own, is_derivative) if isinstance(own, Moments) else own
    sums = own.sums
    if isinstance(beside, Grouped):
        sums = sums._replace(groups=beside)
    elif is_derivative:
        n, dy = beside.values.n, beside.dg + beside.ddw
        direct = sums.direct or _with_mean(n, beside.g / n)
        sums = sums._replace(
            values=beside.values, direct=direct, dy=dy, is_centred=beside.is_centred
        )
    return sums if isinstance(own, PathSums) else own._replace(sums=sums)


def _kinds(is_derivative: bool) -> dict[str, Callable]:
    """For each kind of summary as it was stored, what makes the present one from its fields."""

    def level(gain: Moments, *guards: Moments) -> Storable:
        return STORED_KINDS["LevelMoments"](_sums_of(gain, is_derivative), *guards)

    def guided(*fields: Any) -> Storable:
        moments = STORED_KINDS["GuidedMoments"](*fields)
        return STORED_KINDS["GuidedSums"](PathSums(_with_mean(moments.guided.n)), moments)

    return {
        **STORED_KINDS,
        "Accompanied": functools.partial(_accompanied, is_derivative),
        "GuidedMoments": guided,
        "Joint": _Joint,
        "LevelMoments": level,
        "ScoreMoments": _score_moments,
    }


def _all_passed(summary: Storable, checks: int) -> PathSums | None:
    """The means of passage times at the last time, if their checks show that none was cut off."""
    if not isinstance(summary, PathSums) or summary.direct or summary.groups:
        return None
    n, *arrays = summary.values
    last = Moments(n, *(np.asarray(array)[:, -1:] for array in arrays))
    return PathSums(last) if (last.mean[:, :, -checks:] == 1).all() else None


def _alike(stored: Storable, replayed: Storable) -> bool:
    """Whether they agree in all that was stored."""
    if stored is None or replayed is None or isinstance(stored, bool):
        return True
    if isinstance(stored, Moments) and np.isnan(stored.m2).all():
        return bool(np.isnan(stored.mean).all()) or _alike(stored.mean, replayed.mean)
    if isinstance(stored, tuple):
        return all(_alike(a, b) for a, b in zip(stored, replayed, strict=True))
    if np.shape(stored) != np.shape(replayed):
        return False
    size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)).max(initial=1)
    return bool(np.allclose(stored, replayed, 0, REPLAY_TOLERANCE * size, equal_nan=True))


def _with_former_stream(job: str, block: Block, seed: int) -> Block:
    """The whole name of a segment of chains once named its random numbers."""
    if not (re.search(r"chains \d+ \S+ \d+$", job) and isinstance(block, functools.partial)):
        return block
    paths, states = block.args
    former = dataclasses.replace(paths, seed=derive(seed, job))
    return functools.partial(block.func, former, states)


def _narrowed(block: Block, width: int, first: int, count: int, worker: Worker) -> Done:
    summary, jumps = block(first, count, worker)
    return Done(jax.tree.map(lambda a: a[..., :width] if np.ndim(a) else a, summary), jumps)


# Checkpoints


class _OldBlock(NamedTuple):
    format: int
    first: int
    is_floored: bool  # Whether it is of a pathwise derivative whose rates had floors.


class EarlierFormats:
    """The `Migration` of a request. `times` are those that the user gave."""

    def __init__(self, task: Task, others: Sequence[Task], times: np.ndarray | None) -> None:
        self._task, self._others = task, others
        self._times = task.problem.times if times is None else times
        self._blocks: dict[str, list[_OldBlock]] = {}  # By the present name of the job.
        self._replayed: set[str] = set()

    @functools.cached_property
    def _cut_digest(self) -> str | None:
        """A passage time without a cap was cut off at the times that were asked for."""
        problem = self._task.problem
        if self._others or math.isfinite(problem.times[-1]) or math.isinf(self._times[-1]):
            return None
        cut = dataclasses.replace(problem, times=self._times)
        return digest_of(dataclasses.replace(self._task, problem=cut))

    @functools.cached_property
    def _verdicts(self) -> dict[str, str | None]:
        """The digests that this request once had, each with any objection to its file."""
        task = self._task
        verdicts: dict[str, str | None] = {}
        if kind := _rows_in_format_2(task):
            objection = (
                f"was made by a version that took these rows for {kind}, whose errors are too "
                f"small for a time course. If they are {kind}, give rows='{kind}' to resume it"
            )
            for misread in _with_rows_misread(task, kind):
                verdicts |= dict.fromkeys(
                    [digest_of(misread), _format_1_digest(misread)], objection
                )
        same = [task, dataclasses.replace(task, rows="auto")] if task.rows == kind else [task]
        for each in same:
            verdicts |= dict.fromkeys([digest_of(each, self._others), _format_1_digest(each)])
        if self._cut_digest:
            verdicts[self._cut_digest] = None
        return verdicts

    def objection(self, note: Json) -> str | None:
        other = (
            "belongs to another model or request, or to this one as an earlier version misread it"
        )
        return self._verdicts.get(note["request"], other)

    def _present_name(self, job: str) -> str:
        """Filters were stored without their parameters, so only those at a fixed point can count.

        They chose the number of particles. The estimate needs more of a filter than was stored.
        """
        if self._task.question == "loglikelihood":
            job = re.sub(r"^likelihood (?=\d+$)", "filters ", job)
        return job.removesuffix(" by rejection").replace("floored ", "")

    @functools.cached_property
    def _has_long_changes(self) -> bool:
        """Whether some jump needs more than one row of RSSA's table of changes."""
        problem = self._task.problem
        recording = Observing(problem)
        recording.observe(problem.expressions)
        changes = RSSATables(recording.plan(problem.system())).changes
        return bool((changes.following != changes.empty).any())

    def read(self, checkpoint: Checkpoint, note: Json, arrays: Archive) -> None:
        problem, job = self._task.problem, self._present_name(note["job"])
        is_rssa = self._task.name == "rejection" or note["job"].endswith(" by rejection")
        if is_rssa and self._has_long_changes:
            raise checkpoint.refusal(
                "holds wrong numbers: in the version that wrote it, the rejection method made some "
                "changes of a reaction with more than four even when it had rejected that reaction"
            )
        summary = unpack(note["shape"], arrays, _kinds(bool(problem.wrt)))
        stream = job.rpartition(" ")[2]
        if isinstance(summary, Moments) and stream in (MEAN_STREAM, *DERIVATIVE_STREAMS):
            summary = _sums_of(summary, stream != MEAN_STREAM)
        if note["request"] == self._cut_digest:
            if (summary := _all_passed(summary, problem.checks)) is None:
                raise checkpoint.refusal(
                    f"was made by a version that cut passage times off at time {self._times[-1]:g}"
                    ", and does not show that all its paths had passed. With that time as the "
                    "cap= of FirstPassage, it resumes"
                )
            job = f"{job.removesuffix(stream)}horizon 0: {stream}"
        checkpoint.keep(job, note, summary)
        old = _OldBlock(note["format"], note["first"], "floored " in note["job"])
        self._blocks.setdefault(job, []).append(old)

    def resumed(self, checkpoint: Checkpoint, job: str, block: Block, here: Worker) -> Block:
        self._check_floors(checkpoint)
        if not self._blocks.get(job):
            return block
        stored = checkpoint.blocks[job][self._blocks[job][0].first].summary
        if self._task.question == "simulate" and job.rpartition(": ")[2].startswith("paths"):
            # Paths may lack the parameters that events set, and then go on without them.
            width = (stored.mean if isinstance(stored, Moments) else stored).shape[-1]
            block = functools.partial(_narrowed, block, width)
        self._replay(checkpoint, job, block, here)
        return block

    def _check_floors(self, checkpoint: Checkpoint) -> None:
        """Format 1 gave no floor to a rate that falls nearly to 0. A pilot now finds such rates."""
        (thresholds, _), _ = checkpoint.choices.get("falls", [[[], []], 0])
        for job in ("pathwise", "pair", "pilot pathwise", "pilot pair") if thresholds else ():
            unfloored = [old for old in self._blocks.get(job, ()) if not old.is_floored]
            if unfloored and not job.startswith("pilot"):
                name = self._task.problem.model.channels[thresholds[0][0]].name
                raise checkpoint.refusal(
                    "holds wrong numbers: the version that wrote it missed that the rate of "
                    f"'{name}' falls nearly to 0, which biases a pathwise derivative"
                )
            if unfloored:
                del checkpoint.blocks[job], self._blocks[job]

    def _replay(self, checkpoint: Checkpoint, job: str, block: Block, here: Worker) -> None:
        """If blocks of format 1 may be wrong, the smallest must come out the same once more."""
        blocks = checkpoint.blocks[job]
        firsts = [old.first for old in self._blocks[job] if old.format == 1]
        if not firsts or job in self._replayed:
            return
        self._replayed.add(job)
        first = min(firsts, key=lambda first: blocks[first].paths)
        paths, _, stored = blocks[first]
        caveat = _format_1_caveat(self._task)
        block = _with_former_stream(job, block, checkpoint.seed)
        if caveat and not _alike(stored, block(first, paths, here).result):
            raise checkpoint.refusal(f"holds numbers that this request does not give: {caveat}")
