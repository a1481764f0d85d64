"""The searches for the ends of some profile intervals, each along one side of one profile."""

import numpy as np

MOST_FIRST_STEP, STEP_GROWTH, END_TOLERANCE = 1.0, 2.5, 0.02
DOUBTED_REACH = 3  # A point outside is tried again from so many times as near.


class Brackets:
    """By profile, the search for the way outwards at which the root of twice its drop is `goal`:
    Newton's steps, between the last ways that are known to lie inside and outside.

    A long step may land on a lower branch of the profile. With `doubts`, a point outside that the
    slope does not bear out is tried again.
    """

    def __init__(
        self, goal: float, ways: np.ndarray, roots: np.ndarray, steps: np.ndarray, doubts: bool
    ) -> None:
        self.goal, self.inside, self._inside_roots = goal, ways, roots
        self._first_steps, self._doubts = steps, doubts
        self.outside, self._outside_roots, self._reaches = np.full((3, len(ways)), np.inf)
        self._is_doubted = np.zeros(len(ways), bool)
        self.targets = ways + steps * (1 - roots / goal)

    def secants(self, own: np.ndarray, ways: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return (roots - self._inside_roots[own]) / (ways - self.inside[own])

    def narrow(
        self, own: np.ndarray, ways: np.ndarray, roots: np.ndarray, converged: np.ndarray
    ) -> np.ndarray:
        """Take in new points. Returns those that are now the last inside."""
        is_further = (roots < self.goal) & (ways > self.inside[own])
        is_outside = converged & (roots >= self.goal)
        further, outside = own[is_further], own[is_outside]
        self.inside[further], self._inside_roots[further] = ways[is_further], roots[is_further]
        self.outside[outside], self._outside_roots[outside] = ways[is_outside], roots[is_outside]
        self._reaches[outside] = self.outside[outside] - self.inside[outside]
        is_passed = self._is_doubted[further] | (self.inside[further] >= self.outside[further])
        self.outside[further[is_passed]] = self._reaches[further[is_passed]] = np.inf
        return is_further

    def aim(
        self,
        own: np.ndarray,
        ways: np.ndarray,
        roots: np.ndarray,
        slopes: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """Set the next targets. Returns those that are near enough to be the ends."""
        low, high, low_roots = self.inside[own], self.outside[own], self._inside_roots[own]
        newton = ways + (self.goal - roots) / slopes
        is_between = (newton > low) & (newton < high) & (slopes > 0)
        share = np.clip((self.goal - low_roots) / (self._outside_roots[own] - low_roots), 0.2, 0.8)
        is_doubted = (
            self._doubts & ~is_between & (DOUBTED_REACH * (high - low) < self._reaches[own])
        )
        self._is_doubted[own] = is_doubted
        guess = np.select([is_between, is_doubted], [newton, high], low + share * (high - low))
        self.targets[own] = guess = np.minimum(guess, STEP_GROWTH * low + self._first_steps[own])
        is_near = is_between & (np.abs(roots - self.goal) < tolerance)
        is_near &= np.abs(guess - ways) < max(END_TOLERANCE, tolerance) * ways
        is_narrow = high - low < END_TOLERANCE * np.minimum(low, MOST_FIRST_STEP)
        return is_near | (is_narrow & ~is_doubted & ~(is_between & self._doubts))
