"""The averages of observables on settled chains, with their gradients by a likelihood ratio."""

import numpy as np

from jaxctmc.algorithms.batch_means.batches import Batches, Spread
from jaxctmc.algorithms.batch_means.ensemble import Ensemble
from jaxctmc.algorithms.batch_means.excursions import UNSEEN_VISITS, Excursions
from jaxctmc.algorithms.batch_means.settings import RATIOS, Ratio
from jaxctmc.algorithms.batch_means.window_bias import WindowBias
from jaxctmc.algorithms.common.jackknife import Jackknife
from jaxctmc.algorithms.common.steady import Steady, entry_scales, moved_outputs, steady_need
from jaxctmc.algorithms.likelihood_ratio.centring import centred_product
from jaxctmc.engine.recording import Columns
from jaxctmc.execution.blocks import PATH_JUMPS
from jaxctmc.execution.readings import STOP_SUPPORT, student_quantile
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import CLEAR_OF_ZERO, Status

SUPPORTING_SHARE = 8  # With few groups, one in so many is support enough to stop on.
SLIGHT_WORK = 5e6  # Jumps. Beside a call's other costs, they go unnoticed.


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
        """With an error that allows for the excursions that the chains may not have seen."""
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

    def status(self, effort: Effort) -> Status:
        steady, support = self.steady(), self.support()
        is_clear = np.nan_to_num(np.abs(steady.value) / steady.stderr, nan=np.inf) > CLEAR_OF_ZERO
        has_clear_gradient = not self._problem.wrt or is_clear[:, 1:].any(1).all()
        # While a few chains carry the variance, the large values are mostly yet to come.
        is_thin = (support > 0) & (support < min(STOP_SUPPORT, self.groups / SUPPORTING_SHARE))
        work = self.jumps + PATH_JUMPS * self.size * self._ensemble.count
        return Status(
            need=steady_need(self._problem, steady, effort, student_quantile(self.groups - 1)),
            is_thin=bool(is_thin.any()) or self._would_outgrow_its_floor(work),
            looks_like_zero=not (is_clear[:, 0].all() and has_clear_gradient),
            work=work,
        )
