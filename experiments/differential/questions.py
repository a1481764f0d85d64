"""Random questions about a network, each with its truth and the call that asks it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxctmc as jc

from . import oracle
from .networks import HORIZON, SWITCH_TIME, Structure, Values
from .oracle import Oracle, OutOfRange

AT_FIXED_TIMES = "mean", "variance", "gradient", "reached", "likelihood"
WITHOUT_A_TIME = "passage", "steady mean", "steady variance", "steady gradient"
PATHS, SECONDS = 2000, 10  # The second only where chains would take hours to mix.
STEP = 1e-30  # The imaginary part of a parameter, over its real part.
# The oracle's own error, of the terms that it sums; and how many times that a truth must be.
PRECISION, CLEAR = 10 * oracle.RTOL, 1000
LEAST_TRUTH, NEARLY_SURE = 1e-14, 1 - 1e-6
CELLS, COURSE, NOISE = 8, (1.0, 3.0, HORIZON), 2.0
DRIVERS = {None: "", "step": " * light", "cycle": " * (1 + cos(w * time))"}


class Question(NamedTuple):
    values: Values
    about: str
    truth: float
    error: float  # That of the oracle.
    ask: Callable[..., jc.Estimate]  # Of the network and a seed, and then what `sampled` holds.
    sampled: dict[str, Any]


def _events(net: Structure) -> list[jc.Event]:
    if not net.event:
        return []
    kind, s = net.event
    when = f"{s} >= amount" if kind == "reset" else f"time >= {SWITCH_TIME}"
    value = {"reset": "0", "dose": f"{s} + amount", "dilution": f"binomial({s}, 0.5)"}[kind]
    return [jc.Event(when, {s: value})]


def network(net: Structure) -> jc.Network:
    """Its values are to be replaced. `goal` is the count that a passage is to."""

    def side(change: dict[str, int], sign: int) -> str:
        return " + ".join(f"{abs(n)} {s}" for s, n in change.items() if n * sign > 0) or "0"

    reactions = [
        jc.Reaction(
            f"{side(r.change, -1)} -> {side(r.change, 1)}",
            propensity=r.rate.text + DRIVERS[r.driver],
            burst=r.burst and f"geometric({r.burst})",
        )
        for r in net.reactions
    ]
    light = {"light": jc.Input([0, SWITCH_TIME], [1, 0], between="step")}
    return jc.Network(
        {s: f"poisson({n})" if isinstance(n, str) else n for s, n in net.starts.items()},
        dict.fromkeys([*net.kinds, "goal"], 1.0),
        reactions,
        events=_events(net),
        inputs=light if "step" in net.features else {},
    )


def _summed(terms: np.ndarray, step: float | None) -> tuple[float, float]:
    terms = terms.imag / step if step else terms.real
    truth, error = float(terms.sum()), PRECISION * float(np.abs(terms).sum())
    if not abs(truth) > max(CLEAR * error, LEAST_TRUTH):
        raise OutOfRange
    return truth, error


def _moment(net: Structure, kind: str, values: Values, random: np.random.Generator) -> Question:
    s, is_steady, wrt, step = net.counts[-1], kind.startswith("steady"), None, None
    moved = dict(values)
    if kind.endswith("gradient"):
        wrt = net.wrt
        moved[wrt] += 1j * (step := STEP * values[wrt])
    chain = Oracle(net, moved, np.inf if is_steady else HORIZON)
    law = chain.steady() if is_steady else chain.advanced(chain.start(), 0)
    deviations = chain.x[s] - (law @ chain.x[s]).real
    of: Any = jc.Variance(s) if kind.endswith("variance") else s
    terms = law * (deviations if wrt else chain.x[s] if of == s else deviations**2)

    def ask(model: jc.Network, **more: Any) -> jc.Estimate:
        if is_steady:
            found = jc.stationary(model, of, wrt, **more)
            return found.sensitivity if wrt else found
        if wrt:
            return jc.sensitivity(model, of, HORIZON, wrt, **more)
        return jc.expectation(model, of, HORIZON, **more)

    about = f"{s} by {wrt}" if wrt else s
    effort = {"paths": PATHS} | ({"seconds": SECONDS} if is_steady and chain.mixes_slowly else {})
    return Question(values, about, *_summed(terms, step), ask, effort)


def _passage(net: Structure, kind: str, values: Values, random: np.random.Generator) -> Question:
    s, goal = net.counts[-1], int(np.exp(random.uniform(0, np.log(60))))
    if isinstance(net.starts[s], int):
        goal += int(net.starts[s])
    chain = Oracle(net, values, np.inf if kind == "passage" else HORIZON, (s, goal))
    if kind == "passage":
        terms, of, time = chain.before_passage(), jc.FirstPassage(f"{s} >= goal"), np.inf
    else:
        terms = chain.advanced(chain.start(), 0) * chain.has_passed
        if terms.sum() > NEARLY_SURE:
            raise OutOfRange
        of, time = jc.Reached(f"{s} >= goal"), HORIZON
    ask = functools.partial(jc.expectation, of=of, time=time)
    return Question({**values, "goal": goal}, s, *_summed(terms, None), ask, {"paths": PATHS})


def _likelihood(net: Structure, kind: str, values: Values, random: np.random.Generator) -> Question:
    """Of cells or of one course, seen exactly or with noise. The data come from the oracle."""
    s, chain = net.counts[-1], Oracle(net, values, HORIZON)
    is_course, is_noisy = random.random(2) < 0.5
    times = COURSE if is_course else (HORIZON,) * CELLS
    law, now, seen, logs = chain.start(), 0.0, [], []
    for time in times:
        law, now = np.maximum(chain.advanced(law, now, time), 0) if time > now else law, time
        count = random.choice(chain.x[s], p=law / law.sum())
        seen.append(random.normal(count, NOISE) if is_noisy else count)
        joint = law * (
            stats.norm.pdf(seen[-1], chain.x[s], NOISE) if is_noisy else chain.x[s] == count
        )
        logs.append(np.log(joint.sum()))
        law = joint / joint.sum() if is_course else law
    ask = functools.partial(
        jc.loglikelihood,
        data=pd.DataFrame({"time": times, "seen" if is_noisy else s: seen}),
        rows="path" if is_course else "cells",
        observed={"seen": f"normal({s}, {NOISE})"} if is_noisy else None,
    )
    truth, error = float(np.sum(logs)), PRECISION * len(times)
    if abs(truth) < CLEAR * error:
        raise OutOfRange
    about = f"{'noisy' if is_noisy else 'exact'} {'course' if is_course else 'cells'}"
    return Question(values, about, truth, error, ask, {"method": "particle"})


def question(net: Structure, kind: str, random: np.random.Generator) -> Question:
    """At random values. It may raise `OutOfRange`."""
    posed = {"passage": _passage, "reached": _passage, "likelihood": _likelihood}.get(kind, _moment)
    return posed(net, kind, net.values(random), random)
