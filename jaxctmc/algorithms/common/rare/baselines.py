"""Baselines that depend on the state, for a likelihood ratio.

The score of a stretch of time has mean 0 whatever came before, so the outcome that it weighs may
be taken less any prediction from the state at the stretch's start. After a rare firing that sets
off a long growth, that removes all but a small part of the variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

COLLINEAR = 1e-10  # Directions with less of the variance than this are conservation laws.


def _features(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(counts[..., :1]), counts], -1)[:, :, :-1]


class Baselines(NamedTuple):
    """Linear in the counts at each node of a grid, but for the last."""

    coefficients: np.ndarray  # (point, node, feature, time, observable)

    @staticmethod
    def fitted(
        counts: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, ends: np.ndarray
    ) -> Baselines:
        """To counts (path, point, node, species) and outcomes (path, point, time, observable).

        `weights` (path, point) multiply the samples, and `ends` has the node of each time.
        """
        design = np.moveaxis(_features(counts) * weights[..., None, None], 0, -2)
        scales = np.sqrt((design**2).sum(-2))
        scales[scales == 0] = 1
        inverse = np.linalg.pinv(design / scales[..., None, :], COLLINEAR**0.5) / scales[..., None]
        targets = np.nan_to_num(outcomes * weights[..., None, None], posinf=0, neginf=0)
        coefficients = np.einsum("pifn,npto->pifto", inverse, targets)
        is_before = np.arange(coefficients.shape[1])[:, None] < ends
        return Baselines(coefficients * is_before[:, None, :, None])

    def control(self, counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(path, point, time, observable, parameter), of mean 0, from the scores at each node."""
        predicted = np.einsum("npif,pifto->npito", _features(counts), self.coefficients)
        return np.einsum("npito,npiw->nptow", predicted, np.diff(scores, axis=2))
