"""Compiled calls that simulate many paths of a problem on the CPU, for filters and searches."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import cachetools
import jax
import numpy as np

from jaxctmc.network.model import KEPT_MODELS
from jaxctmc.run.compiling import compile_for
from jaxctmc.run.devices import host_device
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Plan, Process, process_of
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

MOST_KERNELS = 64


@cachetools.cached(
    cachetools.LRUCache(MOST_KERNELS), key=lambda key, *_: key, condition=threading.Condition()
)
def _kernel(key: tuple, function: Callable, arguments: PyTree) -> jax.stages.Compiled:
    return compile_for(function, host_device(), lambda: arguments, fingerprint(key))


def on_host(function: Callable, identity: str, *arguments: PyTree) -> PyTree:
    """Call a pure function, compiled once for each identity and each shape of its arguments.

    These calls are small and follow each other, so a GPU would gain nothing.
    """
    key = identity, tuple(map(np.shape, jax.tree.leaves(arguments)))
    with jax.enable_x64(True), jax.default_device(host_device()):
        return jax.tree.map(np.asarray, _kernel(key, function, arguments)(*arguments))


def padded(array: np.ndarray, least: int, step: int = 8) -> np.ndarray:
    """Pad the first axis with copies of its last entry, so that few lengths are ever compiled."""
    size = least
    while size < len(array):
        size *= step
    return np.concatenate([array, np.repeat(array[-1:], size - len(array), 0)])


@functools.lru_cache(maxsize=KEPT_MODELS)
def _plan_of(system: System) -> Plan:
    return Recording.of_states(system).plan(system)


class Launch(NamedTuple):
    """A problem's process and kernel inputs. Arrays have a row for each experimental condition."""

    process: Process
    constants: Values
    starts: np.ndarray
    coefficients: np.ndarray

    @staticmethod
    def of(problem: Problem, values: np.ndarray) -> "Launch":
        """At these values of the problem's `wrt`."""
        constants = problem.moved_to(values).constants
        system, shape = problem.system(constants), (problem.points,)
        process = process_of(_plan_of(system), host_device().platform)
        coefficients = tabulate(process.symbols.coefficient, constants, shape)
        return Launch(process, constants, system.start(constants, shape), coefficients)
