"""The settings of the particle filter."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Particle:
    """The bootstrap filter (Gordon, Salmond and Smith, 1993): move, weigh and resample paths.

    Its estimate of a time course's likelihood is unbiased. That of the logarithm is low, by about
    half its variance.

    Args:
        particles: How many; by default, as many as bring that variance to about 1.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> method = jc.methods.Particle(particles=4000)
        >>> found = jc.loglikelihood(jc.models.birth_death(), course, method=method, seed=1)
        >>> round(float(found.value))
        -6
    """

    particles: int | None = None
    name: str = dataclasses.field(default="particle", init=False)
