"""Steady states by parallel replica dynamics (Wang, Plecháč and Aristoff)."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.method import Answer, Method, Obstacle, Task
from jaxctmc.algorithms.parrep.dynamics import run_parrep
from jaxctmc.algorithms.parrep.sets import given_labels
from jaxctmc.algorithms.parrep.settings import ParRep
from jaxctmc.algorithms.problem import SPREADS
from jaxctmc.errors import ModelError
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort


class ParRepMethod(Method):
    settings = {"parrep": ParRep, "embedded-parrep": ParRep}
    serves = (SPREADS,)

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.problem.wrt:
            return Obstacle("gradients")
        return Obstacle("events") if task.problem.model.triggers else None

    def adjusted(self, task: Task) -> Task:
        if task.settings.sets is not None and task.settings.fast is not None:
            raise ModelError("Give the metastable sets either by sets= or by fast=, not both.")
        return task

    def identity(self, task: Task) -> tuple:
        """The sets may be functions, which go by their formulas."""
        fast = task.settings.fast
        listed = None if fast is None else np.ravel(np.array(fast, object)).tolist()
        return (dataclasses.replace(task.settings, sets=given_labels(task), fast=listed),)

    def default_effort(self, task: Task) -> Effort:
        return Effort() if task.settings.horizon else super().default_effort(task)

    def answer(self, task: Task, run: Run) -> Answer:
        return run_parrep(task, run)


METHOD = ParRepMethod()
