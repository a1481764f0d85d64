"""The averages of observables on settled chains, with their gradients by a likelihood ratio."""

import math

import numpy as np

from jaxctmc.algorithms.batch_means.batches import Batches, Spread
from jaxctmc.algorithms.batch_means.ensemble import Ensemble
from jaxctmc.algorithms.batch_means.excursions import MIXING_TIMES, UNSEEN_VISITS, Excursions
from jaxctmc.algorithms.batch_means.rare import RareAtSteadyState
from jaxctmc.algorithms.batch_means.settings import RATIOS, Ratio
from jaxctmc.algorithms.batch_means.window_bias import WindowBias
from jaxctmc.algorithms.common.jackknife import Jackknife
from jaxctmc.algorithms.common.rare import Sampled, foreseen_growth
from jaxctmc.algorithms.common.steady import Steady, entry_scales, moved_outputs, steady_status
from jaxctmc.algorithms.likelihood_ratio.centring import centred_product
from jaxctmc.engine.recording import Columns
from jaxctmc.execution.blocks import PATH_JUMPS
from jaxctmc.execution.readings import STOP_SUPPORT, student_quantile
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import Status

SUPPORTING_SHARE = 8  # With few groups, one in so many is support enough to stop on.
SLIGHT_WORK = 5e6  # Jumps. Beside a call's other costs, they go unnoticed.
# A score spans ln(1 / precision) mixing times and a margin, which is larger where it weighs only
# the last value.
ERGODIC_MARGIN, LAST_VALUE_MARGIN = 1, 2.5
UNSTATED_PRECISION = 0.003  # Assumed under `seconds` or `atol`.


def e_foldings(effort: Effort) -> float:
    """The mixing times after which a path remembers less than the precision asked for."""
    precision = effort.rtol or (2 / math.sqrt(effort.paths) if effort.paths else UNSTATED_PRECISION)
    return max(math.log(1 / precision), 0)


def _increments(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """What a sum gains in each batch."""
    return np.diff(columns.take(rows), axis=1, prepend=0)


class Averages(Batches):
    """The statistic is (chain, observable, 1 + parameter).

    A batch is weighed by its own score and that of the batch before, which leads it in.
    """

    def __init__(self, ensemble: Ensemble, length: float, excursions: Excursions) -> None:
        problem = ensemble.task.problem
        # Chains that read one replicate of the tables share its error.
        groups = problem.replicates if problem.replicates > 1 else ensemble.count
        super().__init__(ensemble.advance, length, groups)
        self._ensemble = ensemble
        self._excursions = excursions
        self._problem = problem
        self.rare: RareAtSteadyState | None = None  # It waits for the first look.
        self._ratio = RATIOS.get(ensemble.task.name, Ratio(is_ergodic=True, is_centred=False))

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
        direct = columns.slopes.take(rows[:, -1]).reshape(self._products.shape) / self.length

        self._values += values.sum(1)
        self._factors += factors.sum(1)
        self._scores += scores.sum(1)
        self._products += np.einsum("cbo,cbp->cop", factors, scores) + direct
        if self._problem.wrt:
            self._window_bias.add(columns.watched.take(rows), factors, scores)

    def by_chain(self) -> np.ndarray:
        slopes = self._products / self.size
        if self._ratio.is_centred:
            factor = (self._factors / self.size).mean(0)
            slopes = centred_product(slopes, factor[:, None], (self._scores / self.size)[:, None])
        return np.concatenate([(self._values / self.size)[..., None], slopes], -1)

    def spread(self) -> Spread:
        """Of the problem's outputs."""
        if (statistics := self._problem.statistics) is None:
            return super().spread()
        by_group = self.by_group()
        whole = statistics.of_entries(by_group.mean(0))
        without_each = statistics.of_entries((by_group.sum(0) - by_group) / (self.groups - 1))
        found = Jackknife.of(whole, without_each, np.ones(self.groups))
        return Spread(
            value=whole + found.correction,
            stderr=np.sqrt(found.variance),
            support=found.group_support,
            covariance=(found.deviations[..., :1] * found.deviations).sum(0),
        )

    @property
    def _means(self) -> np.ndarray:
        return self._values.mean(0) / self.size

    def steady(self) -> Steady:
        """With an error that allows for the modes that the chains may not have seen."""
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

    def support(self) -> np.ndarray:
        """A tail that is no larger than the unexplained excursion is allowed for, however thin."""
        spread, least = self.spread(), self._unexplained()
        allowed_for = (1 + np.nan_to_num(least / spread.stderr) ** 2) ** 2
        return np.where(spread.stderr < least, np.inf, spread.support * allowed_for)

    def _would_outgrow_its_floor(self, work: float) -> bool:
        """Whether slight work would put a measured error in place of an allowance, which is wider.

        The allowance falls as 1 / work, and the measured error as its square root.
        """
        growth = np.nan_to_num((self._unexplained() / self.spread().stderr) ** 2)
        return bool(((growth > 1) & (growth < SLIGHT_WORK / work)).any())

    def bias(self) -> np.ndarray:
        """The size of that from the score's finite window, in the shape of the values."""
        of_averages = np.zeros((len(self._problem.labels), 1))
        if not self._problem.wrt:
            return of_averages
        of_slopes = moved_outputs(self._problem, self._means, self._window_bias.estimate())
        return np.hstack([of_averages, np.abs(of_slopes)])

    @property
    def _work(self) -> float:
        return self.jumps + PATH_JUMPS * self.size * self._ensemble.count

    def sampled(self, steady: Steady) -> Sampled:
        assert self.rare is not None
        return self.rare.sampled(steady, self.support(), self._means, self._time, self._work)

    def _judged(self, steady: Steady, support: np.ndarray, effort: Effort) -> Status:
        status = steady_status(self._problem, steady, effort, student_quantile(self.groups - 1))
        # While a few chains carry the variance, the large values are mostly yet to come.
        thin = (support > 0) & (support < min(STOP_SUPPORT, self.groups / SUPPORTING_SHARE))
        is_thin = bool(thin.any()) or self._would_outgrow_its_floor(self._work)
        return status._replace(is_thin=is_thin, work=self._work)

    def status(self, effort: Effort) -> Status:
        ensemble, steady = self._ensemble, self.steady()
        status = self._judged(steady, self.support(), effort)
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
