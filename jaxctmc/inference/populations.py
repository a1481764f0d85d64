"""Compiled calls that simulate many paths of a problem on the CPU, for filters and searches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxctmc.definition.model import KEPT_MODELS
from jaxctmc.errors import ModelError
from jaxctmc.inference.starts import AUTO_STATES, initial_distributions
from jaxctmc.run import compiling
from jaxctmc.run.devices import host_device
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import UNROLLED_JUMPS, Plan, Process
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.ssa.steppers import process_of
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

SAMPLERS = ("auto", "direct", "rejection")
# The rejection method builds its bounds anew for each particle at each row. Where a jump's counted
# work was 1.4 times less, a filter took 1.1 to 2.4 times as long; at 2.7 times, 0.7 to 1.3.
REJECTION_MARGIN = 3
START_DEPTH = 25.0  # What is cut off a steady start has a probability of about exp(-depth).


def on_host(function: Callable, identity: str, *arguments: PyTree) -> PyTree:
    """Call a pure function, compiled once for each identity and each shape of its arguments.

    These calls are small and follow each other, so a GPU would gain nothing.
    """
    return jax.tree.map(np.asarray, compiling.on_host(function, identity, *arguments))


def padded(array: np.ndarray, least: int, step: int = 8) -> np.ndarray:
    """Pad the first axis with copies of its last entry, so that few lengths are ever compiled."""
    size = least
    while size < len(array):
        size *= step
    return np.concatenate([array, np.repeat(array[-1:], size - len(array), 0)])


@functools.lru_cache(maxsize=KEPT_MODELS)
def plan_of(system: System, sampler: str) -> Plan:
    """The plan that shows the states, by one of the `SAMPLERS`. `auto` is the cheaper one."""
    direct = Recording.of_states(system).plan(system)
    rejecting, is_served = dataclasses.replace(direct, stepper=REJECTION), REJECTION.serves(direct)
    if sampler == "auto" and is_served and len(system.jumps) > UNROLLED_JUMPS:
        return rejecting if REJECTION_MARGIN * rejecting.jump_cost < direct.jump_cost else direct
    if sampler == REJECTION.name and not is_served:
        raise ModelError(
            "The sampler 'rejection' does not apply to this model: it needs reactions of fixed "
            "size, and rates that are constant between jumps. Use sampler='direct'."
        )
    return rejecting if sampler == REJECTION.name else direct


class Launch(NamedTuple):
    """A problem's process and kernel inputs. Arrays have a row for each experimental condition."""

    process: Process
    constants: Values
    starts: np.ndarray  # (condition, possible start, variable)
    shares: np.ndarray  # The cumulative probability of the possible starts.
    coefficients: np.ndarray
    jumps: int  # The work that it took.

    @staticmethod
    def of(
        problem: Problem, values: np.ndarray, sampler: str = "direct", limit: int = AUTO_STATES
    ) -> "Launch":
        """At these values of the problem's `wrt`, by one of the `SAMPLERS`. A steady start is
        solved for, on at most `limit` states.
        """
        constants = problem.moved_to(values).constants
        system, shape = problem.system(constants), (problem.points,)
        process = process_of(plan_of(system, sampler), host_device().platform)
        coefficients = tabulate(process.symbols.coefficient, constants, shape)
        given = initial_distributions(problem, values, START_DEPTH, limit)
        size = max(len(own.probability) for own in given)
        starts = np.repeat(system.start(constants, shape)[:, None], size, 1)
        shares = np.ones((problem.points, size))
        for point, (variables, probability, *_) in enumerate(given):
            shares[point, : len(probability)] = probability.cumsum() / probability.sum()
            for name in variables.keys() & system.variables:
                starts[point, : len(probability), system.variables.index(name)] = variables[name]
        jumps = sum(own.jumps for own in given)
        return Launch(process, constants, starts, shares, coefficients, jumps)

    def drawn(self, point: int, uniforms: np.ndarray) -> np.ndarray:
        """A start (path, variable) for each uniform variate."""
        return self.starts[point, np.searchsorted(self.shares[point, :-1], uniforms)]
