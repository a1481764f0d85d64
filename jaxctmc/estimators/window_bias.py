"""What a steady-state likelihood ratio misses because its score reaches back only one batch."""

import numpy as np


class WindowBias:
    """Earlier scores act on a batch only through the state, so a linear model of the state measures their share.

    With x the state at the end of a batch, fit x' = x A and factor' = x B. What lies before the lead-in
    then adds (d E x) A B to the derivative. That product is far more precise than the covariance itself.
    """

    def __init__(self, states: np.ndarray) -> None:
        """From the watched values (chain, variable) at the start of the first batch."""
        self._centre, self._last = states.mean(0), states
        self._products: np.ndarray | float = 0.0
        self._observables = 0

    def add(self, states: np.ndarray, factors: np.ndarray, scores: np.ndarray) -> None:
        """Each is (chain, batch, column); `states` are those at the ends."""
        before = np.concatenate([self._last[:, None], states[:, :-1]], 1)
        ones = np.ones((*states.shape[:2], 1))
        columns = np.concatenate([ones, before - self._centre, states - self._centre, factors, scores], -1)
        columns = np.nan_to_num(columns, posinf=0, neginf=0).reshape(-1, columns.shape[-1])
        # The scores need no products with each other, and there may be thousands.
        self._products = self._products + columns[:, : 1 + 2 * len(self._centre)].T @ columns
        self._last, self._observables = states[:, -1], factors.shape[-1]

    def estimate(self) -> np.ndarray:
        """The size of the bias, (observable, parameter)."""
        products, size = np.asarray(self._products), len(self._centre)
        means = products[0] / products[0, 0]
        covariance = products[1:, 1:] / products[0, 0] - np.outer(means[1 : len(products)], means[1:])
        spread = np.sqrt(np.abs(np.diag(covariance)[:size]))
        scale = np.divide(1, spread, out=np.zeros(size), where=spread > 1e-9 * (np.abs(self._centre) + 1e-9))
        before, after = covariance[:size] * scale[:, None], covariance[size:] * scale[:, None]
        inverse = np.linalg.pinv(before[:, :size] * scale, 1e-8, hermitian=True)
        step = inverse @ before[:, size : 2 * size] * scale
        response = inverse @ before[:, 2 * size : 2 * size + self._observables]
        seen = after[:, 2 * size + self._observables :]  # The part of d E x that two batches of score show.
        slopes = np.linalg.lstsq(np.eye(size) - (step @ step).T, seen)[0]
        return np.abs(response.T @ step.T @ slopes)
