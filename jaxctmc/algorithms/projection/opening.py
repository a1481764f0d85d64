"""The law at time 0, with its derivatives."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from jaxctmc.algorithms.common.directions import start_score
from jaxctmc.algorithms.projection.formulas import Formulas
from jaxctmc.execution.starts import FromLaw
from jaxctmc.statespace.scouting import is_among_least
from jaxctmc.statespace.uniformisation import StateSet, carried


class Opening(NamedTuple):
    states: np.ndarray
    measures: np.ndarray  # (entry, state)
    lost: float = 0.0

    @staticmethod
    def of(formulas: Formulas, own_state: np.ndarray, point: int) -> Opening:
        """`own_state` is the model's start."""
        problem, entries = formulas.problem, len(formulas.entries)
        if not problem.starts:
            return Opening(own_state[None], np.eye(entries, 1))
        law = cast(FromLaw, problem.at_point(point).starts[0])
        given = dict(zip(law.variables, law.states.T, strict=True))
        states = np.tile(own_state, (len(law.states), 1))
        for column, name in enumerate(formulas.species):
            states[:, column] = given.get(name, own_state[column])
        measures = np.zeros((entries, len(states)))
        measures[0] = law.probability
        for entry, key in enumerate(problem.wrt, 1):
            measures[entry] = law.probability * given.get(start_score(key), 0)
        distinct = StateSet.of(states)
        merged = carried(measures, distinct.find(states), len(distinct))
        return Opening(distinct.states, merged, law.lost)

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[np.argmax(self.measures[0])]

    def trimmed(self, allowed: float) -> Opening:
        """Without the least likely states, up to so much probability."""
        is_kept = ~is_among_least(self.measures[0], allowed)
        lost = self.lost + self.measures[0, ~is_kept].sum()
        return Opening(self.states[is_kept], self.measures[:, is_kept], lost)
