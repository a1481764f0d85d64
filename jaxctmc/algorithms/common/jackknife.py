"""The error and the bias of any smooth function of sums, by leaving out one group at a time.

Groups may differ in size (Busing, Meijer and van der Leeden, 1999).
"""

from typing import NamedTuple

import numpy as np

NORMAL_KURTOSIS = 3.0


class Jackknife(NamedTuple):
    correction: np.ndarray  # To add to the estimate. It removes the bias of order 1 / n.
    deviations: np.ndarray  # (group, ...). Sums of their products are the errors' covariances.
    samples: int
    rounding: np.ndarray | float  # Of the estimate.

    @staticmethod
    def of(
        whole: np.ndarray,
        without_each: np.ndarray,
        sizes: np.ndarray,
        rounding: np.ndarray | float = 0.0,
    ) -> "Jackknife":
        """From the estimate, and (group, ...) those without each group of so many samples."""
        samples = int(sizes.sum())
        shares = (sizes / samples).reshape(-1, *(1,) * (without_each.ndim - 1))
        odds = 1 / shares - 1
        gaps = odds * (whole - without_each)
        correction = (shares * gaps).sum(0)
        deviations = (gaps - correction) / np.sqrt(len(sizes) * odds)
        # It magnifies the estimate's rounding by the number of groups.
        is_real = np.isfinite(correction) & (np.abs(correction) > len(sizes) * rounding)
        return Jackknife(np.where(is_real, correction, 0), deviations, samples, rounding)

    @property
    def _scatter(self) -> np.ndarray:
        return (self.deviations**2).sum(0)

    @property
    def variance(self) -> np.ndarray:
        """It is infinite where the estimate exists only thanks to one group."""
        return np.nan_to_num(self._scatter, nan=np.inf, posinf=np.inf) + self.rounding**2

    @property
    def group_support(self) -> np.ndarray:
        """About how many groups carry the variance."""
        return np.nan_to_num(self._scatter**2 / (self.deviations**4).sum(0), posinf=0)

    @property
    def support(self) -> np.ndarray:
        """About how many samples do. The mean of m of them has 1 / m of their excess kurtosis."""
        excess = 1 / self.group_support - NORMAL_KURTOSIS / len(self.deviations)
        return 1 / np.maximum(excess + NORMAL_KURTOSIS / self.samples, 1 / self.samples)
