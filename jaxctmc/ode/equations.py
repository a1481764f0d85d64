"""The rate equations, and those of the linear noise approximation (van Kampen, 2007).

With drift f, its Jacobian J and the diffusion matrix D, the means follow x' = f and the covariances
C' = J C + C J^T + D. The next term of the means (Grima, 2010) tells whether counts are too low.
Derivatives by a parameter follow the derivative of these equations: the forward sensitivities.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.ode.compiled_expressions import LAG, CompiledExpressions, Direction
from jaxctmc.ode.macroscopic import Smoothed
from jaxctmc.ode.modes import Modes
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    dependants,
    fold,
    rebuild,
    sym,
    where,
)
from jaxctmc.system import CLOCK, System, clocked

Change = dict[int, float]  # By the place among `Equations.moving`.


class Order(enum.IntEnum):
    """How far the system size expansion is taken."""

    MEANS = 1
    COVARIANCES = 2
    CORRECTIONS = 3


class _Flux(NamedTuple):
    rate: Expr
    change: Change
    shortfall: Expr = ZERO  # What the propensity adds to the rate, at the next order.


class _DiffusionTerm(NamedTuple):
    """A term of the diffusion matrix: `rate` times the outer product of two state changes."""

    rate: Expr
    left: Change
    right: Change


def _with_safe_powers(node: Expr, args: list[Expr]) -> Expr:
    """Clip the bases of powers at 0, since a solver may try a count that is slightly negative."""
    if node.op == "fast_pow":
        return apply("pow", where(apply("gt", args[0], 0), args[0], 0), args[1])
    return rebuild(node, args)


def moving_variables(smoothed: Smoothed) -> list[str]:
    """The variables that change between events or are random, and those that events compute from
    them.
    """
    model = smoothed.model
    sources = {*model.unsteady, *smoothed.drawn_starts, *smoothed.shocks}
    assignments = [pair for trigger in model.triggers for pair in trigger.assignments]
    found = dependants(sources, assignments)
    return [name for name in model.variables if name in found]


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


class StateSlices(NamedTuple):
    """Where things stand in one lane's part of the solver's state."""

    means: slice
    covariances: slice  # The upper triangle.
    corrections: slice
    sums: slice


class Equations:
    """The symbolic equations of a model, up to some `Order`.

    Compiled formulas read `inputs`: the system's variables with the modes, and then the
    covariances. `directions` is empty, or holds the one along which a lane's derivatives are taken.
    """

    def __init__(
        self,
        smoothed: Smoothed,
        system: System,
        order: Order,
        integrands: Sequence[Expr],
        directions: Sequence[Direction],
    ) -> None:
        self.smoothed, self.order, self.directions = smoothed, order, directions
        self.jet = 2 ** len(directions)
        self.moving = moving_variables(smoothed)
        self.place = {name: i for i, name in enumerate(self.moving)}
        self.modes = modes = Modes(system.unsteady)
        conditions = modes.lock_conditions(trigger.condition for trigger in system.triggers)
        self.trigger_modes = len(modes)  # They come first.
        self.fluxes, self._noises = self._terms(system)
        is_timed = CLOCK in system.variables
        timed = (clocked(f, system.unsteady) if is_timed else f for f in integrands)
        self.locked = dict(zip(integrands, modes.lock(timed), strict=True))
        triggers = zip(system.triggers, conditions, strict=True)
        self.system = system = dataclasses.replace(
            system.with_variables(dict.fromkeys([LAG, *(m.variable for m in modes.all)], ZERO)),
            triggers=tuple(trigger._replace(condition=locked) for trigger, locked in triggers),
        )
        index = {name: i for i, name in enumerate(system.variables)}
        self.rows = np.array([index[name] for name in self.moving], int)
        self.mode_rows = np.array([index[mode.variable] for mode in modes.all], int)
        self.lag_row = index[LAG]
        self.upper = np.triu_indices(len(self.moving) * (order > Order.MEANS))
        self._pair = {(i, j): at for at, (i, j) in enumerate(np.transpose(self.upper).tolist())}
        self.inputs = [*system.variables, *(f"(covariance {i})" for i in range(len(self._pair)))]

    def _terms(self, system: System) -> tuple[list[_Flux], list[_DiffusionTerm]]:
        model, lock = self.smoothed.model, self.modes.lock
        fluxes = [_Flux(lock([flow])[0], {self.place[name]: 1.0}) for name, flow in system.flows]
        noises = []
        rates = fold(lock(jump.rate for jump in system.jumps), _with_safe_powers)
        for k, rate in enumerate(rates):
            change = {self.place[name]: float(step) for name, step in model.changes[k]}
            size, shortfall = apply("abs", rate), self.smoothed.shortfalls.get(k, ZERO)
            if (burst := self.smoothed.bursts.get(k)) is None:
                fluxes.append(_Flux(rate, change, shortfall))
                noises.append(_DiffusionTerm(size, change, change))
                continue
            (burst,) = lock([burst])
            consumed = {i: step for i, step in change.items() if step < 0}
            made = {i: step for i, step in change.items() if step > 0}
            derivatives = (differentiate(burst, {shock: ONE}) for shock in self.smoothed.shocks)
            mean_square = add(burst * burst, *(d * d for d in derivatives))
            fluxes.append(_Flux(rate, consumed, shortfall))
            fluxes.append(_Flux(rate * burst, made, shortfall * burst))
            noises += [
                _DiffusionTerm(size, consumed, consumed),
                _DiffusionTerm(size * burst, consumed, made),
                _DiffusionTerm(size * burst, made, consumed),
                _DiffusionTerm(size * mean_square, made, made),
            ]
        return fluxes, noises

    def gradient(self, formula: Expr) -> dict[int, Expr]:
        """A formula's non-zero partial derivatives, by the variable's index in `moving`."""
        read = sorted(self.place[name] for name in formula.symbols if name in self.place)
        derivatives = {i: differentiate(formula, {self.moving[i]: ONE}) for i in read}
        return {i: derivative for i, derivative in derivatives.items() if derivative is not ZERO}

    def _covariance(self, i: int, j: int) -> Expr:
        return sym(self.inputs[len(self.system.variables) + self._pair[min(i, j), max(i, j)]])

    def covariance(self, first: Expr, second: Expr) -> Expr:
        """The covariance of two formulas, to first order."""
        pairs = itertools.product(self.gradient(first).items(), self.gradient(second).items())
        return add(*(a * b * self._covariance(i, j) for (i, a), (j, b) in pairs))

    def curvature(self, formula: Expr) -> Expr:
        """tr(H C) / 2: what the covariances add to the mean of a formula with Hessian H. It is
        exact for a quadratic.
        """
        terms = (
            second * self._covariance(i, j) * 0.5
            for i, derivative in self.gradient(formula).items()
            for j, second in self.gradient(derivative).items()
        )
        return add(*terms)

    def compile(self, formulas: Sequence[Expr]) -> CompiledExpressions:
        return CompiledExpressions(formulas, self.inputs, self.directions)

    @functools.cached_property
    def changes(self) -> sparse.csr_array:
        """The stoichiometry matrix (variable, flux)."""
        entries = [(i, k, n) for k, flux in enumerate(self.fluxes) for i, n in flux.change.items()]
        return _matrix(entries, (len(self.moving), len(self.fluxes)))

    @functools.cached_property
    def derivatives(self) -> list[tuple[int, int, Expr]]:
        """The non-zero derivatives of the fluxes, each as (flux, variable, derivative)."""
        rates = enumerate(flux.rate for flux in self.fluxes)
        return [(k, i, partial) for k, rate in rates for i, partial in self.gradient(rate).items()]

    def noise_formulas(self) -> list[list[Expr]]:
        """What the equations beyond the means read: the fluxes' derivatives, the diffusion rates
        and the curvatures.
        """
        if self.order == Order.MEANS:
            return [[], [], []]
        corrected = self.fluxes if self.order == Order.CORRECTIONS else []
        return [
            [derivative for _, _, derivative in self.derivatives],
            [noise.rate for noise in self._noises],
            [self.curvature(flux.rate) + flux.shortfall for flux in corrected],
        ]

    @functools.cached_property
    def to_jacobian(self) -> sparse.csr_array:
        """The linear map from `derivatives` to the entries of J, row by row."""
        n = len(self.moving)
        entries = [
            (row * n + column, entry, step)
            for entry, (k, column, _) in enumerate(self.derivatives)
            for row, step in self.fluxes[k].change.items()
        ]
        return _matrix(entries, (n * n, len(self.derivatives)))

    @functools.cached_property
    def to_diffusion(self) -> sparse.csr_array:
        """The linear map from the diffusion rates to the upper triangle of D."""
        entries = [
            (self._pair[i, j], k, a * b)
            for k, noise in enumerate(self._noises)
            for (i, a), (j, b) in itertools.product(noise.left.items(), noise.right.items())
            if i <= j
        ]
        return _matrix(entries, (len(self._pair), len(self._noises)))

    @functools.cached_property
    def unpacking(self) -> np.ndarray:
        """The place in the triangle of each entry of the whole matrix."""
        places = np.zeros((len(self.moving),) * 2, int)
        places[self.upper] = places.T[self.upper] = np.arange(len(self._pair))
        return places

    def parts(self, sums: int) -> StateSlices:
        n = len(self.moving)
        corrections = n * (self.order == Order.CORRECTIONS)
        return StateSlices(*slices_of([n, len(self._pair), corrections, sums]))


def slices_of(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of the given sizes."""
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))
