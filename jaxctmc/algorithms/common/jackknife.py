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

    @staticmethod
    def of(whole: np.ndarray, without_each: np.ndarray, sizes: np.ndarray) -> "Jackknife":
        """From the estimate, and (group, ...) those without each group of so many samples."""
        samples = int(sizes.sum())
        shares = (sizes / samples).reshape(-1, *(1,) * (without_each.ndim - 1))
        odds = 1 / shares - 1
        gaps = odds * (whole - without_each)
        correction = (shares * gaps).sum(0)
        deviations = (gaps - correction) / np.sqrt(len(sizes) * odds)
        return Jackknife(np.nan_to_num(correction, posinf=0, neginf=0), deviations, samples)

    @property
    def variance(self) -> np.ndarray:
        """It is infinite where the estimate exists only thanks to one group."""
        return np.nan_to_num((self.deviations**2).sum(0), nan=np.inf, posinf=np.inf)

    @property
    def group_support(self) -> np.ndarray:
        """About how many groups carry the variance."""
        return np.nan_to_num(self.variance**2 / (self.deviations**4).sum(0), posinf=0)

    @property
    def support(self) -> np.ndarray:
        """About how many samples do. The mean of m of them has 1 / m of their excess kurtosis."""
        excess = 1 / self.group_support - NORMAL_KURTOSIS / len(self.deviations)
        return 1 / np.maximum(excess + NORMAL_KURTOSIS / self.samples, 1 / self.samples)
