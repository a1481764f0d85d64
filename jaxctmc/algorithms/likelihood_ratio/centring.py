"""The centred likelihood ratio, for NumPy and JAX alike.

The derivative of E f is E[g + f w], with g the direct derivative and w the score. A score has
mean 0, so f may be centred, which takes out most of the variance.
"""

from jaxctmc.symbolic.evaluate import Numbers


def centred_product(mean_fw: Numbers, mean_f: Numbers, mean_w: Numbers) -> Numbers:
    """The mean of (f - mean f) w, from plain means."""
    return mean_fw - mean_f * mean_w


def centred_ratio(mean_g: Numbers, centred_sum: Numbers, samples: Numbers) -> Numbers:
    """The derivative, from the sum of (f - mean f) w. Centring spends one degree of freedom."""
    return mean_g + centred_sum / (samples - 1)
