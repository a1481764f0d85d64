"""Profile likelihoods, and the intervals that they give (Venzon and Moolgavkar, 1988).

The profile of a quantity is the greatest log-likelihood at each of its values. A quadratic penalty
holds the quantity near a target, and the maximum under it lies exactly on the profile. Many
profiles are followed outwards at once, each along one side.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from jaxctmc.fsp.jets import Jets
from jaxctmc.inference.brackets import END_TOLERANCE, MOST_FIRST_STEP, Brackets
from jaxctmc.inference.fitted import clip_eigenvalues
from jaxctmc.inference.trust_region import Evaluate, Local, Searches
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import Expr

LEVEL = 0.95  # Of the intervals that a fit prints.
FAR = 14.0  # So far is the logarithm of a parameter without a bound followed.
MOST_TARGETS, STEPS_A_TARGET = 40, 12
SLACK = 0.03  # The width of the penalty, over the first step.
PROFILE_GAIN, ROOT_TOLERANCE = 1e-3, 0.03
LEAST_ROOT = 0.1  # A smaller root, or gain in one, is lost in the precision of the searches.
RESTARTS, MOST_RESTARTED = 2, 5  # With more parameters, so short a search finds no other branch.
FLAT = 1.0  # The information along a plateau.
STALLED = 0.02  # A profile that goes so small a share of the way to its target can go no further.
BOUND_SHARE = 0.3  # An end that moves by this share of a bound's move is not the data's own.
NEAR_ROOT = 0.5  # A point beyond the end by no more is a good start for the next search.
# The curvature misleads if the profile's root at its end is off by more: 94% to 96% for 95%.
MISLEADING_ROOT = 0.09
_KEEP_POSITIVE = ("add", "mul", "div", "sqrt", "min", "max")


def root_for(level: float) -> float:
    """The root of twice the drop in log-likelihood at which an interval ends."""
    return float(special.ndtri((1 + level) / 2))


def _is_positive(formula: Expr, positive: set[str]) -> bool:
    if formula.op in ("num", "sym"):
        return formula.value > 0 if formula.op == "num" else formula.value in positive
    parts = formula.args[:1] if formula.op == "pow" else formula.args
    is_kept = formula.op in (*_KEEP_POSITIVE, "pow") and all(
        _is_positive(a, positive) for a in parts
    )
    return is_kept or formula.op == "exp"


class Quantity(NamedTuple):
    """A formula of the fitted parameters `wrt`. Like them, it has a coordinate."""

    formula: Expr
    wrt: Sequence[str]
    constants: Values
    space: ParameterSpace

    @property
    def is_positive(self) -> bool:
        signed = {key for key, unit in zip(self.wrt, self.space.units, strict=True) if unit}
        fixed = {key for key, value in self.constants.items() if np.all(value > 0)}
        return _is_positive(self.formula, fixed.union(self.wrt) - signed)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its values, and its gradients by the coordinates."""
        values = {**self.constants, **dict(zip(self.wrt, self.space.values(points).T, strict=True))}
        value, *slopes = Jets.by(*self.wrt).at([self.formula], values, points.shape[:1])[:, 0]
        return value, np.transpose(slopes) * self.space.derivatives(points)


class Penalty(NamedTuple):
    """By profile: it holds the coordinate of a quantity within about `widths` of the `targets`."""

    coordinates: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    profiles: np.ndarray
    targets: np.ndarray
    widths: np.ndarray

    def at(self, points: np.ndarray, own: np.ndarray) -> Local:
        coordinate, gradient = self.coordinates(points, self.profiles[own])
        gap, gradient = (
            (coordinate - self.targets[own]) / self.widths[own],
            gradient / self.widths[own, None],
        )
        return Local(
            -(gap**2) / 2, -gap[:, None] * gradient, gradient[:, None] * gradient[..., None]
        )


class Crest(NamedTuple):
    """A point on each of some profiles."""

    points: np.ndarray
    local: Local
    correction: np.ndarray  # Of its information, towards minus the Hessian.

    def taken(self, index: np.ndarray) -> "Crest":
        return Crest(self.points[index], self.local.taken(index), self.correction[index])

    def put(self, index: np.ndarray, other: "Crest") -> None:
        self.points[index], self.correction[index] = other.points, other.correction
        self.local.put(index, other.local)


class Maximiser(Protocol):
    @property
    def root_tolerance(self) -> float:
        """How near to an end the root of twice the drop must come."""

    @property
    def has_slopes(self) -> bool:
        """Whether its maxima are so precise that the penalty gives the profile's slope."""

    def __call__(
        self, start: Crest, penalty: Penalty, fits: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[Crest, np.ndarray]:
        """The maxima of some fits' log-likelihoods under a penalty, and which have converged."""


class SmoothMaximiser(NamedTuple):
    evaluate: Evaluate  # Its searches are the fits.
    root_tolerance: float = ROOT_TOLERANCE
    has_slopes: bool = True

    def __call__(
        self, start: Crest, penalty: Penalty, fits: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[Crest, np.ndarray]:
        def penalised(points: np.ndarray, searches: np.ndarray, floors: np.ndarray) -> Local:
            held = penalty.at(points, searches)
            return self.evaluate(points, fits[searches], floors - held.value).plus(held)

        every = np.arange(len(fits))
        first = start.local.plus(penalty.at(start.points, every))
        found = Searches(penalised, start.points, low, high, first, start.correction)
        found.climb(STEPS_A_TARGET, PROFILE_GAIN)
        local = found.local.plus(penalty.at(found.points, every), -1)
        return Crest(found.points, local, found.correction), found.converged


class Maxima(NamedTuple):
    """Of some fits, each with any other maxima that its intervals must hold."""

    best: Crest
    others: Crest | None = None
    owners: np.ndarray | None = None  # The fit of each of the others.
    restarts: Sequence[Crest] = ()  # By fit: points from which an end is sought once more.


class Ends(NamedTuple):
    values: np.ndarray  # (side, fit, quantity)
    is_open: np.ndarray  # Likewise: where the profile did not fall so far.
    highest: Crest  # By fit, the best point that was met.
    outermost: np.ndarray  # The last points of the profiles that did.


class _Sides(NamedTuple):
    """By profile. A side is closed; or bounds or the formula stop it; or its search is stuck."""

    inner: Crest  # The last point inside.
    ends: np.ndarray
    is_closed: np.ndarray
    is_stopped: np.ndarray


class Profiles:
    """Both sides of the profiles of some quantities, in some fits. A profile's index is that of an
    array (side, fit, quantity).
    """

    def __init__(
        self, maximiser: Maximiser, maxima: Maxima, quantities: Sequence[Quantity]
    ) -> None:
        self._maximiser, self._maxima, self._quantities = maximiser, maxima, quantities
        best, space = maxima.best, quantities[0].space
        self.shape = 2, len(best.points), len(quantities)
        side, self._fits, self._which = (axis.ravel() for axis in np.indices(self.shape))
        self._signs, every = 2.0 * side - 1, np.arange(len(side))
        self._low = np.where(np.isinf(space.low), best.points - FAR, space.low)
        self._high = np.where(np.isinf(space.high), best.points + FAR, space.high)
        curvature = clip_eigenvalues(best.local.information + best.correction, 1 / FAR**2)
        self._covariance, points = np.linalg.inv(curvature)[self._fits], best.points[self._fits]
        self._units = np.zeros(len(side))
        for i, quantity in ((i, q) for i, q in enumerate(quantities) if not q.is_positive):
            own = np.flatnonzero(self._which == i)
            value, gradient = quantity.at(points[own])
            self._units[own] = self._deviations(gradient, own) + 1e-9 * np.abs(value) + 1e-300
        self._centres, gradients = self._coordinates(points, every)
        self.deviations = self._deviations(
            gradients, every
        )  # Of the coordinates, by the curvature.
        self._top = best.local.value[self._fits]

    def _deviations(self, gradients: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("ni,nij,nj->n", gradients, self._covariance[own], gradients))

    def _coordinates(self, points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """They rise outwards, on either side."""
        values, gradients = np.zeros(len(own)), np.zeros(points.shape)
        for i, quantity in enumerate(self._quantities):
            is_own = self._which[own] == i
            values[is_own], gradients[is_own] = quantity.at(points[is_own])
        scale, signs = ParameterSpace.within(self._units[own]), self._signs[own]
        coordinates = scale.points(values)
        return signs * coordinates, gradients * (signs / scale.derivatives(coordinates))[:, None]

    def _values(self, ways: np.ndarray) -> np.ndarray:
        """Of the quantities, so far outwards from the maxima."""
        return ParameterSpace.within(self._units).values(self._signs * (self._centres + ways))

    @property
    def estimates(self) -> np.ndarray:
        """By profile, its quantity at the maximum."""
        return self._values(np.zeros(len(self._fits)))

    def _ways(self, crest: Crest, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far outwards some points are, and the roots of twice their drops."""
        drops = np.maximum(self._top[own] - crest.local.value, 0)
        return self._coordinates(crest.points, own)[0] - self._centres[own], np.sqrt(2 * drops)

    def _held(
        self, start: Crest, own: np.ndarray, ways: np.ndarray, root: float, pulls: Numbers = 0.0
    ) -> tuple[Crest, np.ndarray, Penalty]:
        """`pulls` are the profiles' expected slopes, which the penalties' targets make up for, as
        in an augmented Lagrangian.
        """
        slack = SLACK if self._maximiser.has_slopes else SLACK**0.5
        widths = slack * np.fmin(root * self.deviations[own], MOST_FIRST_STEP) + 1e-12
        targets, fits = self._centres[own] + ways + pulls * widths**2, self._fits[own]
        penalty = Penalty(self._coordinates, own, targets, widths)
        return *self._maximiser(start, penalty, fits, self._low[fits], self._high[fits]), penalty

    def _outermost(self, root: float) -> Crest:
        """Of the maxima that the interval holds."""
        best, others, owners, _ = self._maxima
        inner, every = best.taken(self._fits), np.arange(len(self._fits)).reshape(self.shape)
        for turn in range(0 if owners is None else np.bincount(owners, minlength=1).max()):
            assert others and owners is not None
            chosen = np.flatnonzero(
                np.arange(len(owners)) - np.searchsorted(owners, owners) == turn
            )
            own = every[:, owners[chosen]]
            found = others.taken(np.broadcast_to(chosen[:, None], own.shape).ravel())
            (ways, roots), own = self._ways(found, own.ravel()), own.ravel()
            is_further = (roots < root) & (ways > self._ways(inner.taken(own), own)[0])
            inner.put(own[is_further], found.taken(is_further))
        return inner

    def _bounds_matter(self, crest: Crest, penalty: Penalty) -> np.ndarray:
        """What the log-likelihood would gain if the bounds that hold its points moved by 1."""
        fits = self._fits[penalty.profiles]
        gradient = crest.local.gradient + penalty.at(crest.points, np.arange(len(fits))).gradient
        is_held = (crest.points <= self._low[fits]) | (crest.points >= self._high[fits])
        return np.abs(gradient * is_held).sum(1) * self._maximiser.has_slopes

    def _unreached(self, inner: Crest, ways: np.ndarray, has_stopped: np.ndarray) -> np.ndarray:
        """The end of an open side: where the bounds or the formula itself stop it, if they do."""
        space, ends = (
            self._quantities[0].space,
            np.where(has_stopped & (ways < FAR / 2), ways, np.inf),
        )
        is_far = (inner.points <= self._low[self._fits]) & np.isinf(space.low)
        is_far |= (inner.points >= self._high[self._fits]) & np.isinf(space.high)
        return np.where(has_stopped & ~is_far.any(1), ways, ends)

    def _follow(self, own: np.ndarray, root: float, sides: _Sides, highest: Crest) -> None:
        """Take some profiles from their last points inside to their ends."""
        every, maximiser, (inner, ends, is_closed, is_stopped) = (
            np.arange(len(self._fits)),
            self._maximiser,
            sides,
        )
        start, first_steps = inner.taken(every), np.fmin(root * self.deviations, MOST_FIRST_STEP)
        brackets = Brackets(root, *self._ways(inner, every), first_steps, maximiser.has_slopes)
        pulls = np.zeros(len(every))
        for _ in range(MOST_TARGETS):
            if not len(own):
                break
            before, targets = self._ways(start.taken(own), own)[0], brackets.targets[own]
            found, converged, penalty = self._held(start.taken(own), own, targets, root, pulls[own])
            self._keep_highest(highest, found, own)
            ways, roots = self._ways(found, own)
            slopes = (penalty.targets - self._centres[own] - ways) / penalty.widths**2 / roots
            slopes = slopes if maximiser.has_slopes else brackets.secants(own, ways, roots)
            is_further = brackets.narrow(own, ways, roots, converged)
            is_stalled = (ways - before < STALLED * (targets - before)) & (targets > before)
            is_stalled &= np.isinf(brackets.outside[own])
            is_found = brackets.aim(own, ways, roots, slopes, maximiser.root_tolerance) & converged
            ends[own] = np.where(is_found, brackets.targets[own], brackets.inside[own])
            is_bounded = self._bounds_matter(found, penalty) > BOUND_SHARE * slopes * roots
            is_closed[own] = is_found & ~(is_bounded & (slopes > 0))
            is_stopped[own] = (is_stalled & converged) | is_found
            inner.put(own[is_further | is_found], found.taken(is_further | is_found))
            has_pull = converged & (roots > LEAST_ROOT) & (roots < root + NEAR_ROOT) & (slopes > 0)
            pulls[own] = np.where(
                has_pull & maximiser.has_slopes, slopes * root, pulls[own] * ~converged
            )
            # A search that has not converged goes on. One that overshot may be on a lower branch.
            is_unsure = ~converged & (roots >= root)
            brackets.targets[own[is_unsure]] = targets[is_unsure]
            start.put(own, found)
            goes_back = own[converged & (roots > root + NEAR_ROOT)]
            start.put(goes_back, inner.taken(goes_back))
            own = own[~is_found & ~is_stalled]
        ends[own], is_closed[own] = brackets.outside[own], brackets.outside[own] < np.inf

    def _on_higher_branches(self, restart: Crest, root: float, sides: _Sides) -> np.ndarray:
        """The profiles whose ends lie well inside if they are sought from another point. It is
        tried where an end lies on a plateau or at a bound, either of which can trap a search.
        """
        (points, local, _), fits = sides.inner, self._fits
        is_trapped = ((points <= self._low[fits]) | (points >= self._high[fits])).any(1)
        is_trapped |= np.linalg.eigvalsh(np.nan_to_num(local.information))[:, 0] < FLAT
        has_fallen = self._ways(sides.inner, np.arange(len(fits)))[1] > root - NEAR_ROOT
        own = np.flatnonzero(is_trapped & has_fallen & np.isfinite(sides.ends))
        own = own[restart.local.is_finite[fits[own]]]
        found = self._held(restart.taken(fits[own]), own, sides.ends[own], root)[0]
        ways, roots = self._ways(found, own)
        is_higher = (roots < root - LEAST_ROOT) & (ways > (1 - END_TOLERANCE) * sides.ends[own])
        sides.inner.put(own[is_higher], found.taken(is_higher))
        return own[is_higher]

    @np.errstate(all="ignore")
    def ends(self, level: float, is_asked: np.ndarray | bool = True) -> Ends:
        """The intervals of those (fit, quantity) that are asked for. Other ends are NaN."""
        root, count = root_for(level), len(self._fits)
        highest = self._maxima.best.taken(np.arange(self.shape[1]))
        sides = _Sides(self._outermost(root), np.full(count, np.nan), *np.zeros((2, count), bool))
        is_asked = np.broadcast_to(is_asked, self.shape).ravel()
        self._follow(np.flatnonzero(is_asked), root, sides, highest)
        for restart in self._maxima.restarts:
            self._follow(self._on_higher_branches(restart, root, sides), root, sides, highest)
        inner, ends, is_closed, is_stopped = sides
        is_open = ~is_closed & is_asked
        ends = self._values(np.where(is_open, self._unreached(inner, ends, is_stopped), ends))
        return Ends(
            ends.reshape(self.shape), is_open.reshape(self.shape), highest, inner.points[is_closed]
        )

    def _keep_highest(self, highest: Crest, found: Crest, own: np.ndarray) -> None:
        order = np.argsort(found.local.value)
        order = order[found.local.value[order] > highest.local.value[self._fits[own[order]]]]
        highest.put(self._fits[own[order]], found.taken(order))

    @np.errstate(all="ignore")
    def curves(self, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values and drops (step, side, fit, quantity), at even steps out to some ends."""
        every, crest, found = np.arange(len(self._fits)), self._maxima.best.taken(self._fits), []
        lengths = (
            self._signs * ParameterSpace.within(self._units).points(ends.ravel()) - self._centres
        )
        for share in np.arange(1, count + 1) / count:
            for _ in range(MOST_TARGETS // STEPS_A_TARGET):
                crest, converged, _ = self._held(
                    crest, every, share * np.fmin(lengths, FAR / 2), 2.0
                )
                if converged.all():
                    break
            drops = np.where(converged, self._top - crest.local.value, np.nan)
            found.append([self._values(self._ways(crest, every)[0]), drops])
        values, drops = np.reshape(found, (count, 2, *self.shape)).swapaxes(0, 1)
        return values, drops


def misleads(values: np.ndarray, deviations: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether symmetric intervals miss the profile's `ends` (side, ...). All are coordinates."""
    roots = np.abs(ends - values) / deviations
    return ~(np.abs(roots - root_for(LEVEL)) < MISLEADING_ROOT).all(0)
