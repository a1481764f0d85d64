"""What the methods of `fit` hand back."""

from typing import NamedTuple

import numpy as np


class Fitted(NamedTuple):
    """By parameter."""

    value: np.ndarray
    stderr: np.ndarray
