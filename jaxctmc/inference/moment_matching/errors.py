"""Standard errors of a fit by moments, by the sandwich formula, and tests of goodness of fit."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxctmc.inference.fitted import split_information
from jaxctmc.inference.moment_matching.batches import Matcher
from jaxctmc.inference.moment_matching.moments import LEAST_REPLICATES, observed_covariance
from jaxctmc.inference.moment_matching.search import TRUST_RADIUS, Optimum
from jaxctmc.tasks.observations import AVERAGES, Observations

LEAST_SCATTER = 1e-12
# The significance level of a misfit, and a margin for the tails of sample variances.
FALSE_ALARMS, MISFIT_MARGIN = 1e-3, 1.5
# Without replicates, only the pattern of the residuals can tell.
SMOOTH_ALARMS = 0.01  # The chance of residuals that follow a curve so closely.
# Or their variance over their roughness, and over the data's own.
LEAST_SMOOTHNESS, POOR_RESIDUAL_SHARE = 1.5, 0.5
LEAST_VISIBLE_RESIDUAL = 0.05  # Of the data's largest value. A smaller residual is no misfit.
UNLINKED_SHARE = 0.01  # Of the variance of averages that follow the same cells through time.
LEAST_TIMES = 4
SECOND_DIFFERENCE_VARIANCE = 6  # Over that of independent values.


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # Of the log parameters, within the directions that are identified.
    flat_directions: np.ndarray  # In log parameters, as rows.
    precision: np.ndarray  # Of the log parameters.
    chi_squared: float
    freedom: float  # For the intervals.
    misfit: str | None


class _Noise(NamedTuple):
    """The sampling covariance of the data's moments."""

    covariance: np.ndarray
    freedom: float
    misfit: str | None


class _FitErrors:
    def __init__(self, optimum: Optimum, matcher: Matcher, data: Observations) -> None:
        self._matcher, self._data, self._weights = matcher, data, optimum.weights
        self._batch, self._are_cells = optimum.pair.mean, data.kind != AVERAGES
        jacobian, residual, weights = self._batch.jacobian, self._batch.residual, optimum.weights
        curvature = jacobian.T @ weights @ jacobian
        last_step = np.linalg.lstsq(curvature, jacobian.T @ weights @ residual)[0]
        self._residual = residual - jacobian @ last_step
        self.chi_squared = float(self._residual @ weights @ residual)
        # Over a longer step, the linear model could explain any residual.
        if np.abs(last_step).max() > TRUST_RADIUS:
            self._residual = residual
        self._freedom = len(residual) - len(optimum.logs)
        # Averages are of an unknown number of cells, so the scatter about the fit sets their scale.
        is_known = self._are_cells or self._freedom < 1
        self._scatter = 1.0 if is_known else max(self.chi_squared / self._freedom, LEAST_SCATTER)

        correlated = matcher.times[:, None] == matcher.times if self._are_cells else 1
        self.of_simulation = self._batch.per_path * correlated / (2 * optimum.paths)
        noise = optimum.pair.jacobian_noise(weights) / self._scatter
        self.precision = curvature / self._scatter
        self.flat_directions, inverse = split_information(self.precision - noise, noise)
        # The derivative of the parameter estimates by the moments.
        self.response = inverse @ jacobian.T @ weights / self._scatter

        moments = matcher.moments
        self._sizes = np.array([len(moment.rows) for moment in moments])
        self._columns = np.array([moment.column for moment in moments])
        self._groups = matcher.points * (matcher.times.max() + 1) + matcher.times
        self._is_together = self._groups[:, None] == self._groups

    def _worst(self) -> str:
        """A fit may match a mean or a variance at the cost of the other, so both are shown."""
        worst = np.argmax(self._residual**2 * np.diag(self._weights))
        is_own = self._is_together[worst] & (self._columns == self._columns[worst])
        seen, gaps = self._matcher.target[is_own], self._batch.residual[is_own]
        fitted = seen + gaps - np.array([0, gaps[0] ** 2])[: len(seen)]  # About its own mean.
        what = "the mean and the variance" if len(seen) > 1 else "the mean"
        of_data, of_model = (" and ".join(f"{x:.3g}" for x in own) for own in (seen, fitted))
        name = self._data.table.names[self._columns[worst]]
        return f"at worst, {of_data} for {what} of '{name}', where the model has {of_model}"

    def _of_cells(self) -> _Noise:
        misfit, size, freedom = None, self.chi_squared, self._freedom
        if freedom > 0 and special.chdtrc(freedom, size / MISFIT_MARGIN) < FALSE_ALARMS:
            misfit = f"chi-squared {size:.0f} on {freedom} degrees of freedom; {self._worst()}"
        return _Noise(np.linalg.inv(self._weights), len(self._data.units), misfit)

    def _beyond(self, covariance: np.ndarray, freedom: float) -> str | None:
        """An F test of the residuals against the replicates. Correlated ones count for fewer."""
        scales = np.sqrt(np.diag(self._weights))
        scaled = (covariance + self.of_simulation) * np.outer(scales, scales)
        ratio = ((self._residual * scales) ** 2).sum() / np.trace(scaled)
        independent = np.trace(scaled) ** 2 / (scaled**2).sum()
        if special.fdtrc(independent, freedom, ratio / MISFIT_MARGIN) < FALSE_ALARMS:
            return f"it is off by {ratio**0.5:.2g} times what the replicates' scatter allows"
        return None

    def _of_courses(self) -> _Noise:
        """Rows of one cell are correlated in ways that only the cells themselves show."""
        covariance = observed_covariance(self._matcher.moments, self._data.units)
        freedom = max(len(np.unique(self._data.units)) - self._matcher.problem.points, 1)
        if freedom < LEAST_REPLICATES:  # So few may agree by chance, over all times.
            covariance = self._widest(covariance, observed_covariance(self._matcher.moments))
        return _Noise(covariance, freedom, self._beyond(covariance, freedom))

    def _of_replicates(self) -> _Noise:
        covariance = observed_covariance(self._matcher.moments, self._data.units)
        if self._data.table.is_summary:  # It does not say how columns vary together.
            scales = np.sqrt(np.diag(covariance) / (np.diag(self._batch.per_cell) + LEAST_SCATTER))
            together = self._batch.per_cell * np.outer(scales, scales) * self._is_together
            covariance = np.where(np.eye(len(scales)), covariance, together)
        # Satterthwaite's count of the replicates behind each parameter's variance.
        by_moment = self.response @ covariance * self.response
        by_group = by_moment @ self._is_together
        behind = by_moment.sum(1) ** 2 / (by_moment * by_group / (self._sizes - 1)).sum(1)
        freedom = np.nanmin(behind, initial=(self._sizes - 1).sum())
        misfit = self._beyond(covariance, (self._sizes - 1).sum() / len(set(self._columns)))
        if (self._sizes >= LEAST_REPLICATES).all():  # Weights from the same scatter (Meier, 1953).
            unfitted_share = max(self._freedom, 0) / len(self._sizes)
            covariance *= 1 + 4 * np.mean(1 / (self._sizes - 1)) * unfitted_share
        return _Noise(covariance, float(freedom), misfit)

    def _pattern(self, scales: np.ndarray) -> str | None:
        """A test for residuals that follow a smooth curve in time, which noise would not."""
        matcher = self._matcher
        for point, column in itertools.product(set(matcher.points), set(self._columns)):
            own = (matcher.points == point) & (self._columns == column)
            residual, seen = self._residual[own], matcher.target[own]
            z = residual / scales[own]
            if len(z) < LEAST_TIMES:
                continue
            size = np.std(residual) + abs(residual.mean())
            if size < LEAST_VISIBLE_RESIDUAL * np.abs(seen).max():
                continue
            roughness = np.mean(np.diff(z, 2) ** 2) / SECOND_DIFFERENCE_VARIANCE
            smoothness = np.mean(z**2) / roughness
            is_rare = special.fdtrc(len(z), len(z) / 2, smoothness) < SMOOTH_ALARMS
            is_poor = np.mean(residual**2) > POOR_RESIDUAL_SHARE * seen.var() and np.mean(z**2) > 1
            if is_rare or (is_poor and smoothness > LEAST_SMOOTHNESS):
                return f"'{self._data.table.names[column]}' strays from it along a curve of its own"
        return None

    def _widest(self, *covariances: np.ndarray) -> np.ndarray:
        return max(covariances, key=lambda own: np.trace(self.response @ own @ self.response.T))

    def _restricted(self, weights: np.ndarray) -> tuple[float, float]:
        """The restricted log-likelihood of the residuals, and the scatter that maximises it."""
        jacobian, residual = self._batch.jacobian, self._residual
        curvature = jacobian.T @ weights @ jacobian + np.eye(jacobian.shape[1]) * LEAST_SCATTER
        derivative = jacobian.T @ weights @ residual
        left = residual @ weights @ residual - derivative @ np.linalg.solve(curvature, derivative)
        scatter = max(left / self._freedom, LEAST_SCATTER)
        volumes = np.linalg.slogdet(weights)[1] - np.linalg.slogdet(curvature)[1]
        return (volumes - self._freedom * np.log(scatter)) / 2, scatter

    def _if_followed(self, shape: np.ndarray) -> np.ndarray:
        """The covariance if the same cells were seen at all times; 0 if the residuals deny that."""
        points = self._matcher.points
        linked = self._batch.per_cell * (points[:, None] == points)
        weights = np.linalg.inv(linked + UNLINKED_SHARE * np.diag(np.diag(shape)))
        (own, scatter), (apart, _) = self._restricted(weights), self._restricted(self._weights)
        return scatter * np.linalg.inv(weights) * (own > apart)

    def _of_single_averages(self) -> _Noise:
        shape = np.linalg.inv(self._weights)
        scales, columns = np.sqrt(np.diag(shape)), np.unique(self._columns)
        covariance, freedom = self._scatter * shape, max(self._freedom, 1)
        if len(columns) > 1 and self._freedom >= len(columns):
            # How columns vary together is taken from the residuals of all times.
            z, membership = self._residual / scales, 1.0 * (self._columns[:, None] == columns)
            sums = membership.T @ (np.outer(z, z) * self._is_together) @ membership
            counts = np.sqrt(np.outer(*[membership.sum(0)] * 2))
            pooled = membership @ (sums / counts) @ membership.T * len(z) / self._freedom
            covariance = pooled * np.outer(scales, scales) * self._is_together
            freedom = self._freedom // len(columns)
        if self._freedom > 0:
            covariance = self._widest(covariance, self._if_followed(shape))
        return _Noise(covariance, freedom, self._pattern(scales))

    def noise(self) -> _Noise:
        if len(np.unique(self._data.units)) < len(self._data.units):
            return self._of_courses()
        if self._are_cells:
            return self._of_cells()
        return self._of_replicates() if (self._sizes > 1).all() else self._of_single_averages()


def uncertainty_of(optimum: Optimum, matcher: Matcher, data: Observations) -> Uncertainty:
    errors = _FitErrors(optimum, matcher, data)
    noise, response = errors.noise(), errors.response
    covariance = response @ (noise.covariance + errors.of_simulation) @ response.T
    flat, precision, chi_squared = errors.flat_directions, errors.precision, errors.chi_squared
    return Uncertainty(covariance, flat, precision, chi_squared, noise.freedom, noise.misfit)
