"""Rare events at a steady state, treated as at a fixed time on paths from the stationary chains."""

import dataclasses
import math

import numpy as np

from jaxctmc.estimators.batch_means.chains import Ensemble
from jaxctmc.estimators.rare import RareOutcomes, Sampled
from jaxctmc.estimators.rare.screening import Survey, surveyed
from jaxctmc.estimators.sampling import on_cheaper_stepper
from jaxctmc.estimators.sampling.stationary import Steady, entry_scales, steady_status
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.settings import Effort
from jaxctmc.run.starts import FromSample
from jaxctmc.run.stopping import Status

HORIZONS_AN_OCTAVE = 8  # Rounding a horizon up to one of these adds under a tenth.


def _steady(estimate: RawEstimate, covariance: np.ndarray | float = 0.0) -> Steady:
    value, variance, _ = (part[0, 0] for part in estimate)
    covariance = np.broadcast_to(covariance, estimate.value.shape)[0, 0]
    return Steady(value, np.sqrt(variance), covariance=covariance)


class RareAtSteadyState:
    """For averages over about so much `time` in all. In the `horizon`, a path forgets its start."""

    def __init__(self, ensemble: Ensemble, horizon: float, time: float) -> None:
        task, run = ensemble.task, ensemble.run
        # A whole number then names the random streams, so rounding cannot change them.
        step = math.ceil(HORIZONS_AN_OCTAVE * math.log2(horizon))
        self._horizon = horizon = 2 ** (step / HORIZONS_AN_OCTAVE)
        self._problem = problem = task.problem
        self._chains, self._mixing_time = ensemble.count, ensemble.mixing_time
        variables = problem.system().variables
        given = [i for i, name in enumerate(variables) if name in problem.model.variables]
        names, states = tuple(variables[i] for i in given), ensemble.chains.states[:, given]
        chains = FromSample(names, states, members=np.arange(ensemble.count)[None])
        later = dataclasses.replace(problem, times=np.array([horizon]), starts=(chains,))
        later = later.without_own_starts(chains.variables)
        paths = max(round(time / horizon), 2)

        def stepping(sampling: Sampling) -> Sampling:
            stream = f"{ensemble.label}{sampling.stream} at horizon {step}"
            return on_cheaper_stepper(sampling._replace(stream=stream))

        if problem.model.triggers:  # The chains do not count how often each has run.
            each = horizon * ensemble.last(ensemble.columns.rate).mean()
            survey = surveyed(later, run, paths, each, None, stepping)._replace(is_steady=True)
        else:
            survey = Survey.of_chains(later, ensemble.columns.variables.take(ensemble.rows))
        self._rare = RareOutcomes(task, run, survey, paths, stepping)
        self._scales = entry_scales(problem)[None, None, None]

    def sampled(
        self, own: Steady, effective_size: np.ndarray, means: np.ndarray, time: float, work: float
    ) -> Sampled:
        """The averages over so much time, as if they came from paths up to the horizon."""
        parts = own.value, own.stderr**2, effective_size
        estimate = RawEstimate(*(part[None, None] for part in parts))
        paths, observed = time / self._horizon, means[None, None, :, None]
        states = max(self._horizon / (2 * self._mixing_time), 1)
        sampled = Sampled(estimate, paths, work, observed, own.covariance, self._chains)
        return sampled._replace(states_a_path=states)

    def left_to_the_chains(self, own: Sampled, effort: Effort) -> tuple[Steady, np.ndarray]:
        """The estimate that the chains must still make precise, and its effective sample size."""
        estimate = self._rare.left_to_the_method(own, self._scales, effort)
        return _steady(estimate), estimate.effective_size[0, 0]

    def finished(self, own: Sampled, effort: Effort) -> tuple[Steady, tuple[str, ...]]:
        """The final estimate, with its warnings."""

        def judged(estimate: RawEstimate) -> Status:
            return steady_status(self._problem, _steady(estimate), effort)

        notes = self._rare.finish(own, self._scales, effort, judged)
        found = self._rare.accounted(own)
        return _steady(found.estimate, found.covariance), notes

    @property
    def details(self) -> dict[str, Json]:
        return self._rare.details
