"""The stationary distribution of a fast class: the protocol of its solvers, and the FSP solver."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import linalg

from jaxctmc.fsp.balance import covariance_integral
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.states import StateSet, locate
from jaxctmc.fsp.stationary import equilibrium
from jaxctmc.run.histogram import keys_of
from jaxctmc.symbolic.expression import Expr
from jaxctmc.system import TINY

MOST_STATES = 500_000
BOUNDARY_MASS = 1e-12
# The derivative that rounding leaves for a parameter that only scales all fast rates.
ROUNDING_DERIVATIVE = 1e-10
POISSON_STATES = 30_000  # Up to which fluctuations are solved for, not taken to be linear.
# A direction that varies less, relatively or at all.
CONSERVED_VARIANCE_SHARE, LEAST_VARIANCE = 1e-9, 1e-14
ROUNDING_VARIANCE_SHARE = 1e-24  # A variance below this share of the squared mean is rounding.


class FastEquilibrium(NamedTuple):
    """A fast class's stationary distribution. If it is simulated, replicates carry its error."""

    states: np.ndarray
    probability: np.ndarray  # (replicate, state)
    derivatives: dict[str, np.ndarray]  # Of the probabilities, by each parameter asked for.
    reach: np.ndarray | None  # Sorted keys of the states known to lead here; None for its coset.
    jumps: int = 0
    has_other_mode: bool = False  # One that the rate equations show, and that could not be weighed.

    def is_reached_from(self, states: np.ndarray) -> np.ndarray:
        """A mask of the states, all in its own coset, from which the fast reactions lead here."""
        if self.reach is None:
            return np.ones(len(states), bool)
        return locate(self.reach, keys_of(states)) >= 0


class Entrance(NamedTuple):
    """A class as it is first met."""

    chain: Chain
    state: np.ndarray
    coset: tuple[int, ...]
    wrt: list[str]
    tracked: list[Expr]  # The averages that the slow process will read.
    read: frozenset[str]  # The symbols of all slow rates.


class FastClassSolver(Protocol):
    """Finds the equilibrium of each fast class, in `replicates` independent estimates."""

    name: ClassVar[str]
    replicates: ClassVar[int]

    def solve(self, entrance: Entrance) -> FastEquilibrium:
        """The equilibrium reached from the entrance's state, with its derivatives by `wrt`."""


class ExactSolver:
    name: ClassVar[str] = "exact"
    replicates: ClassVar[int] = 1

    def solve(self, entrance: Entrance) -> FastEquilibrium:
        return solve_exactly(entrance.chain, entrance.state, entrance.wrt, MOST_STATES)


def solve_exactly(
    chain: Chain, start: np.ndarray, wrt: Sequence[str], limit: int
) -> FastEquilibrium:
    distribution = equilibrium(chain, start, limit, BOUNDARY_MASS)
    derivatives = {}
    for key, derivative in zip(wrt, distribution.measures(Jets.by(*wrt))[1:, None], strict=True):
        is_rounding = np.abs(derivative * (chain.constants[key] or 1)).sum() < ROUNDING_DERIVATIVE
        derivatives[key] = derivative * (not is_rounding)
    has_other_mode = distribution.beyond is not None
    return FastEquilibrium(
        distribution.states,
        distribution.probability[None],
        derivatives,
        distribution.reach,
        has_other_mode=has_other_mode,
    )


def relaxation_rate(chain: Chain, distribution: FastEquilibrium) -> float:
    """The spectral gap, estimated by the Rayleigh quotient over linear functions of the counts.

    That is the least ratio of the jumps' variance in a unit of time to twice the stationary
    variance.
    """
    probability = distribution.probability.mean(0)
    centred = distribution.states - probability @ distribution.states
    variances, axes = linalg.eigh(centred.T @ (centred * probability[:, None]))
    varies = variances > max(CONSERVED_VARIANCE_SHARE * variances.max(), LEAST_VARIANCE)
    if not varies.any():  # A single state: as quick as the reactions that would lead back to it.
        return float(max(np.nan_to_num(chain.at(chain.rates, distribution.states + 1)).max(), TINY))
    steps = chain.changes @ axes[:, varies] / np.sqrt(variances[varies])
    mean_rates = probability @ chain.at(chain.rates, distribution.states)
    return float(linalg.eigvalsh(steps.T @ (steps * mean_rates[:, None] / 2))[0])


def memory(chain: Chain, distribution: FastEquilibrium, expression: Expr) -> float:
    """The integral of the autocovariance of an expression, over its squared mean."""
    probability, values = (
        distribution.probability.mean(0),
        chain.at([expression], distribution.states)[:, 0],
    )
    mean = probability @ values
    variance = probability @ (values - mean) ** 2
    if not variance > ROUNDING_VARIANCE_SHARE * mean**2:
        return 0.0
    is_exact = len(distribution.probability) == 1
    if is_exact and len(distribution.states) <= POISSON_STATES:
        generator = Generator(chain, StateSet(distribution.states))
        return covariance_integral(generator, probability, values) / mean**2
    return variance / relaxation_rate(chain, distribution) / mean**2
