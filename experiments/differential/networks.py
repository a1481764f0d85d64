"""Random networks of one to three species, as plain data that owes nothing to the package.

Each rate is written twice: as a formula for the package, and as a function for the oracle.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

HORIZON, SWITCH_TIME = 5.0, 2.0
USUAL_RATES, ALL_RATES, UNUSUAL_SHARE = (0.1, 30), (1e-7, 1e3), 0.4
# Of each feature in a network. A step, a cycle and a dose are what depends on time.
CHANCES = {"burst": 0.25, "start": 0.25, "step": 0.15, "cycle": 0.15, "event": 0.25}
RANGES = {"rate": USUAL_RATES, "count": (2, 40), "size": (0.3, 6), "frequency": (0.3, 6)}

Values = Mapping[str, Any]  # Of species or of parameters.


class Term(NamedTuple):
    text: str
    at: Callable[[Values, Values], Any]  # Of the counts and the parameters.


class Reaction(NamedTuple):
    change: dict[str, int]
    rate: Term
    burst: str | None = None  # The parameter that is the mean of a geometric number of products.
    driver: str | None = None  # "step" or "cycle", by which the rate is multiplied.


class Event(NamedTuple):
    """A `dose` or a `dilution` at the switch time, or a `reset` to 0 when a count reaches a top."""

    kind: str
    species: str


@dataclasses.dataclass
class Structure:
    starts: dict[str, int | str]  # A name is that of the mean of a Poisson start.
    switches: list[str]  # Species that are 0 or 1.
    reactions: list[Reaction]
    kinds: dict[str, str]  # Of the parameters, as keys of `RANGES`.
    event: Event | None = None
    wrt: str = ""  # The parameter of its gradients. One serves them all, to save compiling.

    @property
    def counts(self) -> list[str]:
        return [name for name in self.starts if name not in self.switches]

    @property
    def features(self) -> list[str]:
        found = [r.driver for r in self.reactions] + [r.burst and "burst" for r in self.reactions]
        found += ["start" for start in self.starts.values() if isinstance(start, str)]
        return sorted({*filter(None, found), *([self.event.kind] if self.event else [])})

    @property
    def is_timed(self) -> bool:
        return not {"step", "cycle", "dose", "dilution"}.isdisjoint(self.features)

    def parameter(self, kind: str = "rate", name: str | None = None) -> str:
        self.kinds[name := name or f"k{len(self.kinds)}"] = kind
        return name

    def values(self, random: np.random.Generator) -> dict[str, float]:
        def drawn(kind: str) -> float:
            is_unusual = kind == "rate" and random.random() < UNUSUAL_SHARE
            value = np.exp(random.uniform(*np.log(ALL_RATES if is_unusual else RANGES[kind])))
            return float(round(value) if kind == "count" else value)

        return {name: drawn(kind) for name, kind in self.kinds.items()}


def _mass_action(net: Structure, *species: str) -> Term:
    k = net.parameter()
    return Term(" * ".join([k, *species]), lambda x, p: p[k] * np.prod([x[s] for s in species], 0))


def _with_leak(net: Structure, term: Term) -> Term:
    b = net.parameter()
    return Term(f"({b} + {term.text})", lambda x, p: p[b] + term.at(x, p))


def _hill(net: Structure, s: str, activates: bool) -> Term:
    v, half = net.parameter(), net.parameter("count")
    top = s if activates else half
    return Term(
        f"{v} * {top}^2 / ({half}^2 + {s}^2)",
        lambda x, p: p[v] * {**x, **p}[top] ** 2 / (p[half] ** 2 + x[s] ** 2),
    )


def _below(net: Structure, s: str, term: Term) -> Term:
    top = net.parameter("count")
    return Term(f"{term.text} * ({s} < {top})", lambda x, p: term.at(x, p) * (x[s] < p[top].real))


def _switching(net: Structure, s: str, random: np.random.Generator) -> list[Reaction]:
    """It may wait for another switch, or be turned off by a count."""
    earlier = net.switches[: net.switches.index(s)]
    on = _mass_action(net, *earlier[: random.integers(2)])
    off = _mass_action(net, s, *net.counts[: int(random.random() < 0.3)])
    when_off = Term(f"{on.text} * (1 - {s})", lambda x, p: on.at(x, p) * (1 - x[s]))
    return [Reaction({s: 1}, when_off), Reaction({s: -1}, off)]


def _production(net: Structure, s: str, random: np.random.Generator) -> Reaction:
    names = list(net.starts)
    earlier, regulator = names[: names.index(s)], str(random.choice(net.counts))
    kinds = ["made"] * 4 * bool(earlier) + ["converted"] * (s != net.counts[0])
    kind = random.choice([*kinds, "constant", "activated", "repressed", "logistic"])
    if kind == "converted":
        return Reaction({net.counts[0]: -1, s: 1}, _mass_action(net, net.counts[0]))
    if kind == "made":
        rate = _mass_action(net, earlier[-1])
        rate = _with_leak(net, rate) if random.random() < 0.6 else rate
    elif kind == "logistic":
        rate = _below(net, s, _with_leak(net, _mass_action(net, s)))
    elif kind == "activated":
        rate = _with_leak(net, _hill(net, regulator, activates=True))
    else:
        rate = _mass_action(net) if kind == "constant" else _hill(net, regulator, activates=False)
    return Reaction({s: 1}, rate)


def _losses(net: Structure, s: str, random: np.random.Generator) -> list[Reaction]:
    found, others = [Reaction({s: -1}, _mass_action(net, s))], net.counts[: net.counts.index(s)]
    if others and random.random() < 0.3:
        found.append(Reaction({s: -1, others[-1]: -1}, _mass_action(net, s, others[-1])))
    elif random.random() < 0.15:
        pairs = _mass_action(net, s)
        rate = Term(f"{pairs.text} * ({s} - 1)", lambda x, p: pairs.at(x, p) * (x[s] - 1))
        found.append(Reaction({s: -2}, rate))
    return found


def _add_features(net: Structure, random: np.random.Generator) -> None:
    has = {feature: random.random() < chance for feature, chance in CHANCES.items()}
    sources = [k for k, r in enumerate(net.reactions) if r.change.keys() <= {*net.counts}]
    sources = [k for k in sources if list(net.reactions[k].change.values()) == [1]]
    for feature in filter(has.get, ("burst", "step", "cycle")):
        k = random.choice(sources)
        field = {"burst": net.parameter("size")} if feature == "burst" else {"driver": feature}
        net.reactions[k] = net.reactions[k]._replace(**field)
    if "cycle" in net.features:
        net.parameter("frequency", "w")
    if has["start"]:
        net.starts[str(random.choice(net.counts))] = net.parameter("size")
    if has["event"]:
        kind = str(random.choice(["dose", "dilution", "reset"]))
        net.event = Event(kind, str(random.choice(net.counts)))
        if kind != "dilution":
            net.parameter("count", "amount")
        if kind == "reset":
            net.starts[net.event.species] = 0


def _acting(net: Structure) -> list[str]:
    """The parameters that may move the last species smoothly."""
    names = {net.counts[-1]}
    for _ in net.starts:
        acting = [r for r in net.reactions if not names.isdisjoint(r.change)]
        names |= {name for r in acting for name in re.findall(r"\w+", f"{r.rate.text} {r.burst}")}
        names |= {"w" for r in acting if r.driver == "cycle"}
    names |= {str(net.starts[s]) for s in names & {*net.starts} if net.is_timed}
    return [name for name, kind in net.kinds.items() if name in names and kind != "count"]


def structure(random: np.random.Generator) -> Structure:
    size = int(random.integers(1, 4))
    switches = ["G", "H"][: random.integers(size == 3, size)]
    counts = ["X", "Y"][: size - len(switches)]
    starts = dict.fromkeys(switches, 0) | {s: int(random.choice([0, 0, 1, 10])) for s in counts}
    net = Structure(dict(starts), switches, [], {})
    for s in switches:
        net.reactions += _switching(net, s, random)
    for s in counts:
        net.reactions += [_production(net, s, random), *_losses(net, s, random)]
    _add_features(net, random)
    net.wrt = str(random.choice(_acting(net)))
    return net
