"""Choosing a few of many series, times or points."""

import numpy as np


def largest(series: np.ndarray, count: int) -> np.ndarray:
    """The indices along the first axis of the series that reach furthest from 0, in order."""
    sizes = np.nan_to_num(np.abs(series)).reshape(len(series), -1).max(1)
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


def spread_out(count: int, most: int) -> np.ndarray:
    """At most so many evenly spread indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
