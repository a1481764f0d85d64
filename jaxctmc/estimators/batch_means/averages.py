"""Time averages on stationary chains, with their gradients by a likelihood ratio.

The score reaches back only one batch, which biases the gradient. `WindowBias` estimates that bias.
"""

import math

import numpy as np

from jaxctmc.estimators.batch_means.batches import Batches, Spread, ratio_of
from jaxctmc.estimators.batch_means.chains import Ensemble
from jaxctmc.estimators.batch_means.exploration import MIXING_TIMES, UNSEEN_VISITS, Excursions
from jaxctmc.estimators.batch_means.rare import RareAtSteadyState
from jaxctmc.estimators.likelihood_ratio import centred_product, score_effective_size
from jaxctmc.estimators.rare import Sampled, foreseen_growth
from jaxctmc.estimators.sampling.contributions import Jackknife
from jaxctmc.estimators.sampling.stationary import (
    Steady,
    entry_scales,
    moved_outputs,
    steady_status,
)
from jaxctmc.run.blocks import PATH_JUMPS
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, UNSEEN, student_quantile
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import Status
from jaxctmc.run.summaries import Moments
from jaxctmc.ssa.recording import Columns

# A quantity that varies by less than this share of its size does not vary.
LEAST_RELATIVE_SPREAD = 1e-9
COLLINEAR = 1e-8  # Directions with less of the variance than this are conservation laws.

GROUPS_PER_EFFECTIVE = 8  # With few groups, an effective size of one in so many is enough to stop.
SLIGHT_WORK = 5e6  # Jumps. Beside a call's other costs, they go unnoticed.
# A score spans ln(1 / precision) mixing times and a margin, which is larger where it weighs only
# the last value.
ERGODIC_MARGIN, LAST_VALUE_MARGIN = 1, 2.5
UNSTATED_PRECISION = 0.003  # Assumed under `seconds` or `atol`.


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
        """The part of the derivative that the window misses, as (observable, parameter)."""
        products, size = np.asarray(self._products), len(self._centre)
        before, after = slice(size), slice(size, 2 * size)
        factors = slice(after.stop, after.stop + self._observables)
        scores = slice(factors.stop, None)

        count = products[0, 0]
        means = products[0, 1:] / count
        covariance = products[1:, 1:] / count - np.outer(means[: after.stop], means)
        spread = np.sqrt(np.abs(np.diag(covariance)[before]))
        varies = spread > LEAST_RELATIVE_SPREAD * (np.abs(self._centre) + LEAST_RELATIVE_SPREAD)
        scale = np.divide(1, spread, out=np.zeros(size), where=varies)
        with_before = covariance[before] * scale[:, None]
        with_after = covariance[after] * scale[:, None]

        inverse = np.linalg.pinv(with_before[:, before] * scale, COLLINEAR, hermitian=True)
        step = inverse @ with_before[:, after] * scale
        response = inverse @ with_before[:, factors]
        # Two batches of score show the part (1 - A^2) of d E x.
        derivatives = np.linalg.lstsq(np.eye(size) - (step @ step).T, with_after[:, scores])[0]
        return response.T @ step.T @ derivatives


def e_foldings(effort: Effort) -> float:
    """The mixing times after which a path remembers less than the precision asked for."""
    precision = effort.rtol or (2 / math.sqrt(effort.paths) if effort.paths else UNSTATED_PRECISION)
    return max(math.log(1 / precision), 0)


def _increments(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """What a sum gains in each batch."""
    return np.diff(columns.take(rows), axis=1, prepend=0)


class Averages(Batches):
    """Batch means of the observables and their derivatives, as (chain, observable, 1 + parameter).

    A batch is weighted by its own score and that of the batch before, its *lead-in*.
    """

    def __init__(self, ensemble: Ensemble, length: float, excursions: Excursions) -> None:
        problem = ensemble.task.problem
        # Chains that read one replicate of the tables share its error.
        groups = problem.replicates if problem.replicates > 1 else ensemble.count
        super().__init__(ensemble.advance, length, groups)
        self._ensemble, self._excursions, self._problem = ensemble, excursions, problem
        self.rare: RareAtSteadyState | None = None  # It waits for the first look.
        self._ratio = ratio_of(ensemble.task.name)

        ensemble.advance(max(length, 2 * ensemble.window), 2)  # More burn-in, and the lead-in.
        if length < 2 * ensemble.window and problem.wrt:
            ensemble.advance(length, 1)
        self.burn_in = ensemble.chains.time
        self._jumps_before = ensemble.run.jumps
        self._lead = _increments(ensemble.columns.scores, ensemble.rows)[:, -1:]
        # A rough mean, taken out beforehand, keeps the centred products small.
        self._centre = ensemble.last(ensemble.columns.values).mean(0) * self._ratio.is_centred
        self._window_bias = WindowBias(ensemble.last(ensemble.columns.watched))

        # Sums over each chain's batches.
        chains, observables, parameters = ensemble.count, len(problem.observables), len(problem.wrt)
        self._values = np.zeros((chains, observables))
        self._factors = np.zeros((chains, observables))
        self._scores = np.zeros((chains, parameters))
        self._products = np.zeros((chains, observables, parameters))

    @property
    def jumps(self) -> int:
        return self._ensemble.run.jumps - self._jumps_before

    def add(self, rows: np.ndarray) -> None:
        columns = self._ensemble.columns
        values = _increments(columns.integrals, rows) / self.length
        factors = (values if self._ratio.is_ergodic else columns.factors.take(rows)) - self._centre
        own = _increments(columns.scores, rows)
        scores = own + np.concatenate([self._lead, own[:, :-1]], 1)
        self._lead = own[:, -1:]
        direct = columns.derivatives.take(rows[:, -1]).reshape(self._products.shape) / self.length

        self._values += values.sum(1)
        self._factors += factors.sum(1)
        self._scores += scores.sum(1)
        self._products += np.einsum("cbo,cbp->cop", factors, scores) + direct
        if self._problem.wrt:
            self._window_bias.add(columns.watched.take(rows), factors, scores)

    def by_chain(self) -> np.ndarray:
        derivatives = self._products / self.size
        if self._ratio.is_centred:
            factor, scores = (self._factors / self.size).mean(0), self._scores / self.size
            derivatives = centred_product(derivatives, factor[:, None], scores[:, None])
        return np.concatenate([(self._values / self.size)[..., None], derivatives], -1)

    def spread(self) -> Spread:
        """The mean and error of each output; by the jackknife for variances and their kin."""
        if (statistics := self._problem.statistics) is None:
            return super().spread()
        by_group = self.by_group()
        whole = statistics.of_entries(by_group.mean(0))
        without_each = statistics.of_entries((by_group.sum(0) - by_group) / (self.groups - 1))
        found = Jackknife.of(whole, without_each, np.ones(self.groups))
        covariance = (found.deviations[..., :1] * found.deviations).sum(0)
        value, stderr = whole + found.correction, np.sqrt(found.variance)
        return Spread(value, stderr, found.group_effective_size, covariance)

    @property
    def _means(self) -> np.ndarray:
        return self._values.mean(0) / self.size

    def steady(self) -> Steady:
        """The estimate, whose error allows for modes that the chains may not have seen."""
        spread = self.spread()
        of_averages = self._excursions.least_error(self._time, self._problem, self._means)
        least = of_averages[:, None] / entry_scales(self._problem)
        stderr = np.maximum(spread.stderr, np.maximum(least, self._unexplained()))
        return Steady(spread.value, stderr, covariance=spread.covariance)

    @property
    def _time(self) -> float:
        return self.size * self._ensemble.count * self.length

    def _unexplained(self) -> np.ndarray:
        error = np.reshape(UNSEEN_VISITS * self._ensemble.unexplained / self._time, (-1, 1))
        return error / entry_scales(self._problem)

    def effective_size(self) -> np.ndarray:
        """The effective sample size; infinite where the error floor already covers the tail."""
        spread, least = self.spread(), self._unexplained()
        allowed_for = (1 + np.nan_to_num(least / spread.stderr) ** 2) ** 2
        sizes = np.where(spread.stderr < least, np.inf, spread.effective_size * allowed_for)
        by_group = np.mean(np.split(self._scores, len(self._scores) // self.groups), 0)
        sizes[:, 1:][:, score_effective_size(Moments.of(by_group)) == UNSEEN] = UNSEEN
        return sizes

    def _would_outgrow_its_floor(self, work: float) -> bool:
        """Whether slight work would put a measured error in place of an allowance, which is wider.

        The allowance falls as 1 / work, and the measured error as its square root.
        """
        growth = np.nan_to_num((self._unexplained() / self.spread().stderr) ** 2)
        return bool(((growth > 1) & (growth < SLIGHT_WORK / work)).any())

    def bias(self) -> np.ndarray:
        """The size of the bias from the score's finite window, in the shape of the values."""
        of_averages = np.zeros((len(self._problem.labels), 1))
        if not self._problem.wrt:
            return of_averages
        of_derivatives = moved_outputs(self._problem, self._means, self._window_bias.estimate())
        return np.hstack([of_averages, np.abs(of_derivatives)])

    @property
    def _work(self) -> float:
        return self.jumps + PATH_JUMPS * self.size * self._ensemble.count

    def sampled(self, steady: Steady) -> Sampled:
        assert self.rare is not None
        return self.rare.sampled(steady, self.effective_size(), self._means, self._time, self._work)

    def _judged(self, steady: Steady, effective_size: np.ndarray, effort: Effort) -> Status:
        status = steady_status(self._problem, steady, effort, student_quantile(self.groups - 1))
        # While a few chains carry the variance, the large values are mostly yet to come.
        enough = min(STOP_EFFECTIVE_SIZE, self.groups / GROUPS_PER_EFFECTIVE)
        thin = (effective_size > 0) & (effective_size < enough)
        is_thin = bool(thin.any()) or self._would_outgrow_its_floor(self._work)
        return status._replace(is_thin=is_thin, work=self._work)

    def status(self, effort: Effort) -> Status:
        ensemble, steady = self._ensemble, self.steady()
        status = self._judged(steady, self.effective_size(), effort)
        # Only a kernel can read the rates in tables, and nothing is rare where nothing can fire.
        if self._problem.tables is not None or ensemble.is_frozen:
            return status
        if self.rare is None:
            most = effort.most_paths / (self.size * ensemble.count)
            growth = foreseen_growth(status, most) if effort.tolerant or effort.seconds else most
            lengths = min(e_foldings(effort) + LAST_VALUE_MARGIN, MIXING_TIMES)
            horizon = self._excursions.time_to_forget(ensemble.mixing_time, lengths)
            self.rare = RareAtSteadyState(ensemble, horizon, self._time * max(growth, 1))
        return self._judged(*self.rare.left_to_the_chains(self.sampled(steady), effort), effort)
