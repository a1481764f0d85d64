"""The seam between the entry points and the methods."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from jaxctmc.network.network import Network
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import Means, RawEstimate
from jaxctmc.run.progress import PILOT
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa.process import Plan
from jaxctmc.tasks.observations import Observations, Sought
from jaxctmc.tasks.problem import Problem, Reduction

Settings: TypeAlias = Any  # A frozen dataclass with a field `name`, from `jaxctmc.methods`.
Content = TypeVar("Content")

DEFAULT_PATHS, DEFAULT_TRAJECTORIES = 10_000, 1000
STEADY_RTOL, STEADY_GRADIENT_RTOL = 0.01, 0.05
CORRELATION_ATOL = 0.01  # One that has died away would never meet a relative tolerance.


def _ignore(jumps: float) -> None:
    pass


@dataclasses.dataclass(frozen=True)
class Task:
    """A question about a problem, and the method that is to answer it."""

    question: str  # One of `registry.QUESTIONS`.
    problem: Problem
    effort: Effort
    network: Network
    reduction: Reduction | None = None
    name: str = "auto"
    settings: Settings = None  # If the method has any.
    notes: tuple[str, ...] = ()  # What to warn of before any work.
    has_default_effort: bool = False
    allow_bias: bool = False
    is_automatic: bool = False  # Whether `auto` chose the name, so that a cheaper variant may run.
    # A method that can tell calls this with the jumps that it still needs. It may raise.
    foresee: Callable[[float], None] = _ignore
    # Where samples show too little, it calls this with the jumps that a solve would be worth.
    foresee_rare: Callable[[float], None] = _ignore

    # What only one question has.
    keep: str = "paths"  # Of `simulate`.
    species: Sequence[str] = ()  # Of `distribution` and `stationary_distribution`.
    start_order: int = 1  # Of `start`: that of the derivatives which are to be taken from it.
    observations: Observations | None = None  # Of the questions about data, as are these two.
    sought: Sought = dataclasses.field(default_factory=Sought)
    rows: str = "auto"  # As the user gave it.
    digest_of_groups: str = ""  # Of a `fit` whose observations are those of one group among many.

    @property
    def asks_for_samples(self) -> bool:
        """Whether the user gave a number of paths."""
        return bool(self.effort.paths) and not self.has_default_effort

    @property
    def order(self) -> int:
        """Of the derivative that a question about fixed times asks for."""
        return {"sensitivity": 1, "hessian": 2}.get(self.question, 0)


class Answer(NamedTuple, Generic[Content]):
    """What a method hands back. The question fixes the type of `content`:

    `simulate`: `common.trajectories.Drawn`. `expectation`, `sensitivity` and `hessian`: a
    `RawEstimate`. `stationary`: `common.steady.Steady`. `distribution` and
    `stationary_distribution`: a `Histogram` or a `Distribution`; at several times, a state begins
    with the place of its time. `start`: `Starts`, or None if there is no steady state. `fit`:
    `common.fitted.Fitted`. `loglikelihood`: a `RawEstimate` of one number. `posterior`:
    `common.fitted.PosteriorDraws`.
    """

    method: str
    content: Content
    paths: int
    details: Mapping[str, Json] = {}
    notes: tuple[str, ...] = ()  # They become warnings if the answer is used.
    bias: RawEstimate | None = (
        None  # Of a `RawEstimate`, if it was measured: its value less the truth.
    )
    means: Means | None = None  # Of a `RawEstimate` of derivatives: what they are derivatives of.
    plan: Plan | None = None  # Of its paths, if their stepper is one that `auto` may choose.

    def because(self, reason: str) -> Answer[Content]:
        """With the reason for which `auto` took its method."""
        return self._replace(details={**self.details, "reason": reason})


class Obstacle(NamedTuple):
    what: str  # It completes "The method does not apply to".
    instead: str | None = None  # The best method to use. By default, all that apply are named.
    advice: str | None = None  # In place of any method's name, where none serves.


class Declined(Exception):
    """A candidate of `auto` does not answer within its budget.

    The message completes "Work, in jumps:" and its name. `retry_at` is the least budget with which
    another attempt could succeed, if there is one.
    """

    def __init__(self, estimate: str, retry_at: float | None = None) -> None:
        super().__init__(estimate)
        self.retry_at = retry_at


class Method(Protocol):
    """All that the rest of the library knows of a method. Subclass it, and write `answer`.

    One object serves all the names on its line of the registry.
    """

    settings: ClassVar[Mapping[str, type]] = {}  # The class for each name that has one.
    serves_reductions: ClassVar[bool] = False
    # Of `problem.EVERYTHING`. Flows need the direct stepper.
    serves: ClassVar[Collection[str]] = ()
    follows_every_jump: ClassVar[bool] = True  # If so, large counts make it slow.
    phase: ClassVar[str] = PILOT  # Of its work outside the stopping loop, as progress names it.
    implies_gradient: ClassVar[Collection[str]] = ()  # Names under which `wrt` is all by default.

    def answer(self, task: Task, run: Run) -> Answer:
        """Do the work. All random numbers must derive from `run.seed`."""

    def obstacle(self, task: Task) -> Obstacle | None:
        """Why it cannot serve a task, if it cannot."""
        return None

    def adjusted(self, task: Task) -> Task:
        """Before the run begins, check the settings, or hand over by `dispatch.assign`."""
        return task

    def identity(self, task: Task) -> tuple:
        """Its settings, as a checkpoint knows them. Once released, this must not change."""
        return (task.settings or task.name,)

    def default_effort(self, task: Task) -> Effort:
        """If the user gives none."""
        problem, statistics = task.problem, task.problem.statistics
        if task.question == "stationary":
            if problem.wrt:
                return Effort(rtol=STEADY_GRADIENT_RTOL)
            are_correlations = statistics and all(s.is_correlation for s in statistics.items)
            return Effort(atol=CORRELATION_ATOL) if are_correlations else Effort(rtol=STEADY_RTOL)
        if task.question == "simulate" and task.keep == "jumps":
            return Effort(paths=1)
        if task.question in ("simulate", "distribution") and problem.shared_samples:
            return Effort(paths=problem.shared_samples)  # Each goes on once.
        return Effort(paths=DEFAULT_TRAJECTORIES if task.question == "simulate" else DEFAULT_PATHS)

    def at_all_points(self, task: Task, run: Run) -> dict[int, Answer]:
        """For a question that is answered point by point: those of a sweep that one batch gives."""
        return {}

    def setup(self, task: Task) -> float:
        """The work before any answer, in jumps. `auto` does not try it for a shorter job."""
        return 0.0

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        """How `auto` tries it in place of a simulation: a function of a budget, in jumps.

        That raises `Declined`, or gives an answer that says why it was sooner.
        """
        return lambda jumps: self.answer(task, run).because("the job repays its set-up")
