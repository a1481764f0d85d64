"""Split a request by horizon and join the answers, since a first passage time has its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.network.observables import FirstPassage, Item
from jaxctmc.network.quantities import Quantities, cap_of, quantities_in
from jaxctmc.run.estimates import Means, RawEstimate
from jaxctmc.tasks.method import Answer


class HorizonGroup(NamedTuple):
    items: list[Item]
    outputs: list[int]  # Their places among all that is asked.
    times: np.ndarray


def _horizon(item: Item, label: str, times: np.ndarray) -> tuple:
    """The times at which an item is read and, without a cap, the passages that it waits for."""
    quantities = quantities_in(item)
    ends = {(cap_of(q),) if isinstance(q, FirstPassage) else tuple(times) for q in quantities}
    if len(ends) > 1:
        raise ModelError(
            f"{shorten(label)} reads paths up to different times. Give each FirstPassage in it the "
            "same cap=, and ask for that time."
        )
    if math.inf not in (end := ends.pop()):
        return end, frozenset()
    if not all(isinstance(q, FirstPassage) for q in quantities):
        raise ModelError(f"{shorten(label)} needs a finite time. Only FirstPassage does without.")
    return end, frozenset(q.condition for q in quantities if isinstance(q, FirstPassage))


def parts_of(asked: Quantities, labels: Sequence[str], times: np.ndarray) -> list[HorizonGroup]:
    parts: dict[tuple, HorizonGroup] = {}
    for item, outputs in asked.items:
        horizon = _horizon(item, labels[outputs[0]], times)
        part = parts.setdefault(horizon, HorizonGroup([], [], np.array(horizon[0])))
        part.items.append(item)
        part.outputs.extend(outputs)
    return list(parts.values())


def _gathered(parts: Sequence[HorizonGroup], pieces: Sequence[Sequence], times: int) -> list:
    """Each field of the parts' estimates, in the order that was asked, and at each of the times."""
    order = np.argsort(np.concatenate([part.outputs for part in parts]))
    by_part = []
    for part, fields in zip(parts, pieces, strict=True):
        own = np.array(np.broadcast_arrays(*fields))[:, :, :, : len(part.outputs)]
        by_part.append(np.repeat(own, times // own.shape[2], 2))
    return list(np.concatenate(by_part, 3)[:, :, :, order])


def joined(
    parts: Sequence[HorizonGroup], answers: Sequence[Answer[RawEstimate]], times: int
) -> Answer[RawEstimate]:
    """The first answer, with the numbers of all. A part whose bias was not measured has none."""

    def means_of(answer: Answer[RawEstimate]) -> Sequence[np.ndarray]:
        means = answer.means or Means.known(answer.content.value * np.nan)
        return np.broadcast_arrays(*means, answer.content.value)[:-1]

    content = RawEstimate(*_gathered(parts, [answer.content for answer in answers], times))
    whole = answers[0]._replace(content=content)
    if any(answer.means for answer in answers):
        whole = whole._replace(means=Means(*_gathered(parts, list(map(means_of, answers)), times)))
    if any(answer.bias for answer in answers):
        biases = [a.bias or [np.zeros_like(a.content.value)] * len(content) for a in answers]
        whole = whole._replace(bias=RawEstimate(*_gathered(parts, biases, times)))
    return whole
