"""What a steady-state likelihood ratio misses because its score reaches back only one batch."""

import numpy as np

CONSTANT = 1e-9  # A quantity that varies by less than this share of its size does not vary.
COLLINEAR = 1e-8  # Directions with less of the variance than this are conservation laws.


class WindowBias:
    """Earlier scores act on a batch only through the state, so a linear model measures their share.

    With x the state at the end of a batch, fit x' = x A and factor' = x B. What lies before the
    lead-in then adds (d E x) A B to the derivative. That product is far more precise than the
    covariance itself.
    """

    def __init__(self, states: np.ndarray) -> None:
        """From the watched values (chain, variable) at the start of the first batch."""
        self._centre = states.mean(0)
        self._last = states
        self._observables = 0
        # Of the columns 1, x, x', factors and scores with the first three of these.
        self._products: np.ndarray | float = 0.0

    def add(self, states: np.ndarray, factors: np.ndarray, scores: np.ndarray) -> None:
        """Each is (chain, batch, column); `states` are those at the ends."""
        before = np.concatenate([self._last[:, None], states[:, :-1]], 1)
        ones = np.ones((*states.shape[:2], 1))
        parts = [ones, before - self._centre, states - self._centre, factors, scores]
        columns = np.nan_to_num(np.concatenate(parts, -1), posinf=0, neginf=0)
        columns = columns.reshape(-1, columns.shape[-1])
        # The scores need no products with each other, and there may be thousands.
        self._products = self._products + columns[:, : 1 + 2 * len(self._centre)].T @ columns
        self._last = states[:, -1]
        self._observables = factors.shape[-1]

    def estimate(self) -> np.ndarray:
        """What is missed, (observable, parameter)."""
        products, size = np.asarray(self._products), len(self._centre)
        before, after = slice(size), slice(size, 2 * size)
        factors = slice(after.stop, after.stop + self._observables)
        scores = slice(factors.stop, None)

        count = products[0, 0]
        means = products[0, 1:] / count
        covariance = products[1:, 1:] / count - np.outer(means[: after.stop], means)
        spread = np.sqrt(np.abs(np.diag(covariance)[before]))
        varies = spread > CONSTANT * (np.abs(self._centre) + CONSTANT)
        scale = np.divide(1, spread, out=np.zeros(size), where=varies)
        with_before = covariance[before] * scale[:, None]
        with_after = covariance[after] * scale[:, None]

        inverse = np.linalg.pinv(with_before[:, before] * scale, COLLINEAR, hermitian=True)
        step = inverse @ with_before[:, after] * scale
        response = inverse @ with_before[:, factors]
        # Two batches of score show the part (1 - A^2) of d E x.
        slopes = np.linalg.lstsq(np.eye(size) - (step @ step).T, with_after[:, scores])[0]
        return response.T @ step.T @ slopes
