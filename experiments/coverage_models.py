"""Small models that are hard in different ways, with exact answers from their master equations.

The answers use SciPy alone. Only the rates, as Python functions, are shared with the library.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse import csgraph, linalg

import jaxctmc as jc


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    name: str
    start: dict[str, int]
    bounds: tuple[int, ...]  # Of each count; the mass there is negligible.
    values: dict[str, float]
    reactions: list[tuple[dict[str, int], Callable]]  # The change and the rate.
    wrt: list[str]
    time: float
    of: Callable  # The observable.
    event: Callable  # For the distribution.
    easy: bool = False
    sets: str | None = None  # Metastable ones, for ParRep.
    # The values that make them so.
    metastable: dict[str, float] = dataclasses.field(default_factory=dict)
    fast: tuple[int, ...] = ()
    goal: Callable | None = None  # Of a passage, if the event holds from the start.

    @functools.cached_property
    def network(self) -> jc.Network:
        def side(change: dict[str, int], sign: int) -> str:
            return (
                " + ".join(f"{sign * n} {name}" for name, n in change.items() if sign * n > 0)
                or "0"
            )

        reactions = [
            jc.Reaction(f"{side(c, -1)} -> {side(c, 1)}", propensity=rate)
            for c, rate in self.reactions
        ]
        return jc.Network(self.start, self.values, reactions, name=self.name)

    @functools.cached_property
    def _reachable(self) -> np.ndarray:
        """The states (species, state), the start first."""
        shape = tuple(bound + 1 for bound in self.bounds)
        states = np.indices(shape).reshape(len(shape), -1)
        start = np.ravel_multi_index(tuple(self.start.values()), shape)
        order = csgraph.breadth_first_order(
            self._generator(states, self.values).T, start, return_predecessors=False
        )
        return states[:, order]

    def _generator(self, states: np.ndarray, values: Mapping[str, float]) -> sparse.csc_array:
        """Transposed, so that it acts on laws."""
        index = {state: i for i, state in enumerate(map(tuple, states.T))}
        counts, size = dict(zip(self.start, states.astype(float), strict=True)), len(index)
        generator = sparse.csc_array((size, size))
        for change, rate in self.reactions:
            after = states.T + np.array([change.get(name, 0) for name in self.start])
            target, flow = (
                np.array([index.get(tuple(x), -1) for x in after]),
                np.broadcast_to(rate(counts, values), size),
            )
            source = np.flatnonzero((target >= 0) & (flow > 0))
            entries = np.r_[flow[source], -flow[source]]
            generator += sparse.csc_array(
                (entries, (np.r_[target[source], source], np.r_[source, source])), (size, size)
            )
        return generator

    def mean(self, f: Callable, time: float, window: float = 0.0, **changed: float) -> float:
        """At a time, over a window on either side of it, or at steady state if the time is
        infinite.
        """
        states, values = self._reachable, self.values | changed
        generator, start = self._generator(states, values), np.eye(1, states.shape[1])[0]
        if np.isinf(time):
            law = linalg.spsolve(
                sparse.vstack([np.ones((1, len(start))), generator[1:]], "csc"), start
            )
        elif window:
            nodes, weights = np.polynomial.legendre.leggauss(4)
            law = sum(
                w / 2 * _evolved(generator, start, time + window * x)
                for x, w in zip(nodes, weights, strict=True)
            )
        else:
            law = _evolved(generator, start, time)
        return float(law @ f(dict(zip(self.start, states, strict=True)), values))

    def fano(self, time: float, **changed: float) -> float:
        mean = self.mean(self.of, time, **changed)
        return self.mean(lambda x, p: (self.of(x, p) - mean) ** 2, time, **changed) / mean

    def _before_passage(self, changed: Mapping[str, float]) -> sparse.csc_array:
        """The generator on the states that are short of the goal, the start first."""
        states = self._reachable
        is_short = ~(self.goal or self.event)(dict(zip(self.start, states, strict=True)), None)
        return self._generator(states, self.values | changed)[is_short][:, is_short]

    def reached(self, **changed: float) -> float:
        generator = self._before_passage(changed)
        return 1 - _evolved(generator, np.eye(1, generator.shape[0])[0], self.time).sum()

    def passage_time(self, **changed: float) -> float:
        generator = self._before_passage(changed)
        return -linalg.spsolve(generator.tocsc(), np.eye(1, generator.shape[0])[0]).sum()

    def slopes(self, exact: Callable[..., float], step: float = 1e-4) -> np.ndarray:
        """Of any function of changed values, by centred differences."""
        shifts = ((key, step * self.values[key] / 2) for key in self.wrt)
        return np.array(
            [
                (exact(**{k: self.values[k] + h}) - exact(**{k: self.values[k] - h})) / (2 * h)
                for k, h in shifts
            ]
        )

    def relative(self, exact: Callable[..., float]) -> np.ndarray:
        return self.slopes(exact) * [self.values[key] for key in self.wrt] / exact()

    def gradient(self, time: float, step: float = 1e-4, **settings: float) -> np.ndarray:
        """By centred differences, whose points are the fraction `step` apart."""

        def slope(key: str) -> float:
            value = settings.get(key, self.values[key])
            half = step * self.values[key] / 2
            up, down = (
                self.mean(self.of, time, **settings | {key: value + shift})
                for shift in (half, -half)
            )
            return (up - down) / (2 * half)

        return np.array([slope(key) for key in self.wrt])

    def hessian(self, step: float = 1e-2) -> np.ndarray:
        def row(key: str) -> np.ndarray:
            half = step * self.values[key] / 2
            up, down = (
                self.gradient(self.time, step, **{key: self.values[key] + shift})
                for shift in (half, -half)
            )
            return (up - down) / (2 * half)

        return np.array([row(key) for key in self.wrt])

    def extrapolated_hessian(self) -> np.ndarray:
        """By Richardson's rule, to about eight digits."""
        return (4 * self.hessian(5e-3) - self.hessian(1e-2)) / 3


def _evolved(generator: sparse.csc_array, law: np.ndarray, time: float) -> np.ndarray:
    return expm(generator.toarray() * time) @ law


def _count(name: str) -> Callable:
    return lambda x, p: x[name]


def _at_least(name: str, least: int) -> Callable:
    return lambda x, p=None: x[name] >= least


def _birth_and_death(birth: Callable) -> list[tuple[dict[str, int], Any]]:
    return [({"X": 1}, birth), ({"X": -1}, lambda x, p: p["death"] * x["X"])]


_POISSON = Case(
    "birth and death",
    {"X": 0},
    (50,),
    {"birth": 8, "death": 1},
    _birth_and_death(lambda x, p: p["birth"]),
    ["birth", "death"],
    time=2,
    of=_count("X"),
    event=_at_least("X", 9),
    easy=True,
)
CASES = [
    _POISSON,
    Case(
        "dimers",
        {"P": 0, "D": 0},
        (22, 16),
        {"make": 6, "bind": 0.1},
        [
            ({"P": 1}, lambda x, p: p["make"]),
            ({"P": -1}, _count("P")),
            ({"P": -2, "D": 1}, lambda x, p: p["bind"] * x["P"] * (x["P"] - 1)),
            ({"D": -1}, _count("D")),
        ],
        ["make", "bind"],
        time=3,
        of=_count("D"),
        event=_at_least("D", 2),
        easy=True,
    ),
    Case(
        "bursty gene",
        {"Off": 1, "On": 0, "M": 0},
        (1, 1, 70),
        {"on": 1, "off": 4, "burst": 30},
        [
            ({"Off": -1, "On": 1}, lambda x, p: p["on"] * x["Off"]),
            ({"Off": 1, "On": -1}, lambda x, p: p["off"] * x["On"]),
            ({"M": 1}, lambda x, p: 1e-4 + p["burst"] * x["On"]),
            ({"M": -1}, _count("M")),
        ],
        ["on", "off"],
        time=3,
        of=_count("M"),
        event=_at_least("M", 15),
        sets="On",
        metastable={"on": 0.004, "off": 0.002},
    ),
    Case(
        "near extinction",
        {"X": 5},
        (80,),
        {"birth": 1, "death": 1.5},
        _birth_and_death(lambda x, p: 0.1 + p["birth"] * x["X"]),
        ["birth", "death"],
        time=6,
        of=_count("X"),
        event=_at_least("X", 1),
        goal=lambda x, p: x["X"] == 0,
    ),
    Case(
        "bistable switch",
        {"X": 8},
        (70,),
        {"feedback": 17, "death": 1, "basal": 1.5},
        _birth_and_death(
            lambda x, p: p["basal"] + p["feedback"] * x["X"] ** 4 / (9.0**4 + x["X"] ** 4)
        ),
        ["feedback", "death"],
        time=3,
        of=_count("X"),
        event=_at_least("X", 9),
        goal=_at_least("X", 15),
        sets="X >= 8",
        metastable={"feedback": 21, "basal": 0.9},
    ),
    Case(
        "stiff",
        {"A": 2, "B": 0, "Site": 2},
        (4, 4, 4),
        {"adsorb": 1, "react": 1, "speed": 60},
        [
            ({"Site": -1, "A": 1}, lambda x, p: p["speed"] * p["adsorb"] * x["Site"]),
            ({"Site": 1, "A": -1}, lambda x, p: p["speed"] * 1.5 * x["A"]),
            ({"A": -1, "B": 1}, lambda x, p: p["react"] * x["A"]),
            ({"B": -1, "Site": 1}, lambda x, p: 0.3 * x["B"]),
        ],
        ["adsorb", "react"],
        time=0.6,
        of=_count("B"),
        event=_at_least("B", 2),
        sets="B",
        metastable={"speed": 1000},
        fast=(0, 1),
    ),
    dataclasses.replace(
        _POISSON, name="rare outcome", of=_at_least("X", 15), event=_at_least("X", 18), easy=False
    ),
]
