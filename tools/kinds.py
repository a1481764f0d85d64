"""A small model of each kind with its exact answers, and every method that may be asked of it.

In each, molecules are born at k^2 times some level, and die at the rate 1.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, linalg

import jaxctmc as jc
from jaxctmc.tasks import registry

K, TIME = 1.5, 1.5
DEATH = jc.Reaction("X -> 0", 1)


class Kind(NamedTuple):
    net: jc.Network
    level: Callable[[float], float] = lambda t: 1.0  # Of the births that arrive at a time.
    steady_level: float = 1.0
    start: float = 0.0  # The mean of a Poisson count.
    has_bursts: bool = False  # They are geometric, with a mean of 1.
    total: str = "X"
    of: Any = None  # What is asked, if not the total.
    starts_from: str | None = None

    @property
    def species(self) -> list[str]:
        return self.total.split(" + ")

    def _over_births(self, of_survival: Callable[[float], float]) -> float:
        def share(t: float) -> float:
            return self.level(t) * of_survival(np.exp(t - TIME))

        return integrate.quad(share, 0, TIME, points=[0.5, 1])[0]

    def mean(self, order: int = 0) -> float:
        """At `TIME`; or its derivative by k."""
        of_k = (K**2, 2 * K, 2)[order]
        return of_k * self._over_births(lambda p: p) + (not order) * self.start * np.exp(-TIME)

    def chance_of_none(self) -> float:
        seen = self._over_births(lambda p: p / (1 + p) if self.has_bursts else p)
        return np.exp(-(K**2) * seen - self.start * np.exp(-TIME))


class _Variance(Kind):
    """Of twice a Poisson count."""

    def mean(self, order: int = 0) -> float:
        return 4 * super().mean(order)


class _Passage(Kind):
    """The probability of having reached 4, by the master equation."""

    def mean(self, order: int = 0, step: float = 1e-3) -> float:
        """A derivative is the central difference between points that lie `step` from k."""

        def reached(k: float) -> float:
            rates = np.diag([k**2] * 4, 1) + np.diag([1, 2, 3, 0], -1)
            return linalg.expm((rates - np.diag(rates.sum(1))) * TIME)[0, -1]

        weights = ([0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1])[order]
        return np.dot(weights, [reached(K + step * side) for side in (-1, 0, 1)]) / step**order


class _Steady(Kind):
    """From its steady state, the count stays Poisson with a mean of k^2."""

    def _over_births(self, of_survival: Callable[[float], float]) -> float:
        return 1.0


def _births(propensity: str = "k^2", species: Any = None, **more: Any) -> jc.Network:
    how = {name: more.pop(name) for name in ("delay", "burst") if name in more}
    reactions = [jc.Reaction("0 -> X", propensity=propensity, **how), DEATH, *more.pop("also", [])]
    parameters = {"k": K, **more.pop("values", {})}
    return jc.Network(species or {"X": 0}, parameters, reactions, **more)


def among_bystanders(count: int) -> Kind:
    """With so many more species, and twice as many more reactions."""
    names = [f"Y{i}" for i in range(count)]
    others = [jc.Reaction(f"0 <-> {name}", (0.02, 1)) for name in names]
    return Kind(_births(species={"X": 0} | dict.fromkeys(names, 0), also=others))


PLAIN = Kind(_births())
KINDS = {
    "Timed events": Kind(
        _births("k^2 * s", values={"s": 1}, events=[jc.Event("time >= 1", {"s": 2})]),
        level=lambda t: 1 + (t >= 1),
    ),
    "Events on counts": Kind(
        _births(
            species={"X": 0, "Z": 0},
            also=[jc.Reaction("Z -> 0", 1)],
            events=[jc.Event("X >= 2", {"X": "X - 2", "Z": "Z + 2"})],
        ),
        total="X + Z",
    ),
    "Smooth rates": Kind(_births("k^2 * (1 + sin(2 * time))"), lambda t: 1 + np.sin(2 * t)),
    "Rate rules": Kind(
        _births("k^2 * s", values={"s": 1}, rate_rules={"s": "2 - s"}),
        level=lambda t: 2 - np.exp(-t),
        steady_level=2,
    ),
    "Delays": Kind(_births(delay=0.5), level=lambda t: t >= 0.5),
    "Random starts": Kind(_births(species={"X": "poisson(3)"}), start=3),
    "Bursts": Kind(_births(burst="geometric(1)"), has_bursts=True),
    "Many reactions": among_bystanders(75),  # Too many to be compiled one by one.
}
ASKED = {  # Of the plain network.
    "Variances": _Variance(PLAIN.net, of=jc.Variance("2 * X")),
    "Passages": _Passage(PLAIN.net, of=jc.Reached("X > 3")),
    "Steady start": _Steady(PLAIN.net, starts_from="stationary"),
}
WITHOUT_OBSERVABLES = ("simulate", "distribution", "fit", "loglikelihood")
WITHOUT_STARTS = ("fit",)
NOT_AT_A_STEADY_STATE = ("Timed events", "Smooth rates", "Passages", "Steady start")
OF_REDUCTIONS = {("sensitivity", "elr"), ("sensitivity", "celr")}  # These take no network.
SHARING_A_LIKELIHOOD = {"fit": ("exact", "particle"), "posterior": ("exact", "particle")}


def methods() -> Iterator[tuple[str, str]]:
    """Each question with each name, but for those that only repeat `loglikelihood`."""
    for question in registry.QUESTIONS:
        for name in registry.entries_for(question):
            is_repeat = name in SHARING_A_LIKELIHOOD.get(question, ())
            if not (name == "auto" or is_repeat or (question, name) in OF_REDUCTIONS):
                yield question, name


def has_meaning(question: str, title: str) -> bool:
    if question == "stationary":
        return title not in NOT_AT_A_STEADY_STATE
    return not (title in ("Variances", "Passages") and question in WITHOUT_OBSERVABLES)


def can_be_asked(question: str, title: str) -> bool:
    lacks_argument = title == "Steady start" and question in WITHOUT_STARTS
    return has_meaning(question, title) and not lacks_argument


def ask(question: str, name: Any, kind: Kind, **more: Any) -> Any:
    """`name` may be settings."""
    net, of = kind.net, kind.of or kind.total
    if kind.starts_from:
        more["start"] = kind.starts_from
    if question == "simulate":
        return jc.simulate(net, TIME, method=name, **more)
    if question == "distribution":
        return jc.distribution(net, TIME, kind.species, method=name, **more)
    if question == "stationary":
        has_gradient = name.endswith("lr")
        method = jc.methods.ParRep(name, sets="X >= 2") if "parrep" in name else name
        return jc.stationary(net, of, "k" if has_gradient else None, method=method, **more)
    if question == "loglikelihood":
        empty = pd.DataFrame({"time": [TIME], **dict.fromkeys(kind.species, 0)})
        return jc.loglikelihood(net, empty, rows="path", method=name, **more)
    if question == "fit":
        means = pd.DataFrame({"time": [TIME] * 2, "total": kind.mean() * np.array([0.99, 1.01])})
        moved = net.with_values(k=1.3 * K)
        return jc.fit(moved, means, ["k"], observed={"total": kind.total}, method=name, **more)
    wrt = () if question == "expectation" else ("k",)
    return getattr(jc, question)(net, of, TIME, *wrt, method=name, **more)
