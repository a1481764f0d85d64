"""The problem that every method is given: a model with its values, observables and times."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from jaxctmc.definition.model import Model, initial
from jaxctmc.network.initial_conditions import continued
from jaxctmc.network.network import Network
from jaxctmc.network.observables import Observable
from jaxctmc.network.statistics import Statistics
from jaxctmc.run.checkpoint import Json, Storable
from jaxctmc.run.driver import LookupTables
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.starts import QUEUE_PREFIX, Starts
from jaxctmc.run.summaries import Moments
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.evaluate import Numbers, Values
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.symbolic.timing import varies_smoothly
from jaxctmc.system import System
from jaxctmc.system.lowering import lower

# What a method meets only if it says that it `serves` it, each as a message names it.
FLOWS = "rate rules, or formulas that vary smoothly with time"
DELAYS = "delays"
DRAWS = "bursts or random draws"
FEATURES = (FLOWS, DELAYS, DRAWS)  # Those of a model. The others are of what is asked.
SPREADS = "variances, covariances or what is made of them"
PATH_PRODUCTS = "the spread of what a whole path does, or a correlation over time"
PASSAGES = "Reached and FirstPassage, which must see every jump"
STARTS = "a start other than the model's own"
MOVING_STARTS = "derivatives from a start at the steady state"
EVERY_JUMP = "keep='jumps'"
EVERYTHING = (*FEATURES, SPREADS, PATH_PRODUCTS, PASSAGES, STARTS, MOVING_STARTS, EVERY_JUMP)
PENDING_STARTS = "a start in which something delayed is still under way"


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model, the values of its constants, and the observables that are wanted at some times.

    `given` holds numbers, or arrays with an entry for each of the `points` of a sweep. A
    `Reduction` gives a subclass, which overrides the methods under the heading "The process".
    """

    model: Model
    given: Values
    observables: tuple[Observable, ...]
    times: np.ndarray
    wrt: tuple[str, ...] = ()
    points: int = 1
    statistics: Statistics | None = None  # If given, these are its outputs, and not the means.
    has_passages: bool = False
    # This many outputs, at the end, are internal checks that need meet no tolerance.
    checks: int = 0
    # Where paths start, if not as the model says: one for all points, or one for each.
    starts: tuple[Starts, ...] = ()
    # If they start from a steady state, the problem of finding that. `starts` then follow from it.
    settling: Problem | None = None

    @functools.cached_property
    def constants(self) -> dict[str, Numbers]:
        return self.complete(self.given)

    def constants_at(self, point: int = 0) -> dict[str, float]:
        return {
            key: np.broadcast_to(value, self.points)[point] for key, value in self.constants.items()
        }

    def moved_to(self, values: Iterable[float]) -> Problem:
        """The same problem at other values of the parameters in `wrt`."""
        given = {**self.given, **dict(zip(self.wrt, values, strict=True))}
        return dataclasses.replace(self, given=given)

    @property
    def wrt_values(self) -> np.ndarray:
        """(point, parameter)"""
        return np.transpose([np.broadcast_to(self.constants[key], self.points) for key in self.wrt])

    @property
    def integrands(self) -> list[Expr]:
        """The formulas of those observables that are integrated over time."""
        return [o.expression for o in self.observables if o.start is not None]

    @functools.cached_property
    def expressions(self) -> list[Expr]:
        """The observables in the system's variables."""
        return [self.in_system(observable.expression) for observable in self.observables]

    @functools.cached_property
    def grid(self) -> np.ndarray:
        """The output times that the observables need."""
        starts = (o.start for o in self.observables if o.start)
        lagged = (self.times + o.lag for o in self.observables if o.lag)
        times = itertools.chain(self.times.tolist(), *lagged)
        return np.array(sorted({*times, *starts}), float)

    @property
    def labels(self) -> list[str]:
        """The names of the outputs: the statistics if there are any, or else the observables."""
        outputs = self.statistics.items if self.statistics else self.observables
        return [output.label for output in outputs]

    @property
    def sources(self) -> list[tuple[int, ...]]:
        """For each output, the observables behind it."""
        if self.statistics:
            return [statistic.reads for statistic in self.statistics.items]
        return [(i,) for i in range(len(self.observables))]

    @property
    def shared_samples(self) -> int | None:
        """The size of the finite sample from which the paths start, if they start from one."""
        return self.starts[0].samples if self.starts else None

    @property
    def given_variables(self) -> list[str]:
        """Those whose initial values come from a steady state, or from its `starts`."""
        if self.settling:
            return [observable.label for observable in self.settling.observables]
        return list(dict.fromkeys(name for starts in self.starts for name in starts.variables))

    @property
    def starts_under_way(self) -> bool:
        """Whether its start holds delayed reactions or events that are still pending."""
        return any(name.startswith(QUEUE_PREFIX) for s in self.starts for name in s.variables)

    @property
    def counts(self) -> frozenset[str]:
        return self.model.counts

    @functools.cached_property
    def features(self) -> tuple[str, ...]:
        """Those of the network's system, and then those of what it asks."""
        system = (self.unreduced() if self.reduction else self).system()
        statistics = self.statistics
        smooth_integrands = (varies_smoothly(f, system.unsteady) for f in self.integrands)
        has = {FLOWS: system.is_flowing or any(smooth_integrands)}
        has[DELAYS] = bool(system.delayed)
        has[DRAWS] = system.has_draws
        has[SPREADS] = statistics is not None
        has[PATH_PRODUCTS] = bool(statistics and statistics.path_pairs)
        has[PASSAGES] = self.has_passages
        has[STARTS] = bool(self.starts or self.settling)
        has[MOVING_STARTS] = bool(self.settling and self.wrt)
        return tuple(feature for feature in has if has[feature])

    @property
    def model_features(self) -> list[str]:
        return [feature for feature in self.features if feature in FEATURES]

    def unserved(self, serves: Callable[[Plan], bool]) -> str | None:
        """The feature for which a stepper, by its own `serves`, cannot run this problem's paths."""
        if not self.model_features:
            return None
        recording = Recording()
        recording.integrals(self.integrands)
        return None if serves(recording.plan(self.system())) else self.model_features[0]

    def without_own_starts(self, variables: Collection[str]) -> Problem:
        """The problem for paths that continue earlier ones, which supply these variables."""
        values = self.constants_at()
        return dataclasses.replace(self, model=continued(self.model, variables, values))

    def at_point(self, point: int) -> Problem:
        """The problem at one point of its sweep."""
        given = {key: np.broadcast_to(v, self.points)[point] for key, v in self.given.items()}
        return dataclasses.replace(
            self,
            given=given,
            points=1,
            starts=self.starts[point : point + 1] if len(self.starts) > 1 else self.starts,
            settling=self.settling and self.settling.at_point(point),
        )

    def scales(self) -> np.ndarray:
        """(point, parameter): the factors that put derivatives on the log scale; 1 at a value 0."""
        values = np.abs(self.wrt_values)
        return np.where(values > 0, values, 1.0)

    def name_of(self, key: str) -> str:
        """What the user calls a constant."""
        return next((species for species in self.model.species if initial(species) == key), key)

    def sampling(
        self,
        stream: str,
        plan: Plan,
        summarise: Callable[..., Storable],
        read: Callable[[Storable], RawEstimate] = Moments.estimate,
    ) -> Sampling:
        """Independent paths at each of this problem's points, recorded at its times."""
        return Sampling(
            stream,
            plan,
            self.constants,
            self.grid,
            summarise,
            read,
            self.points,
            tables=self.tables,
            starts=self.starts,
        )

    # The process

    reduction: ClassVar[str | None] = None  # What it is, for messages, if not the network itself.

    @property
    def tables(self) -> LookupTables | None:
        return None

    @property
    def replicates(self) -> int:
        """Where tables are random, each point of the sweep stands so many times, with its own."""
        return 1

    def complete(self, given: Values) -> dict[str, Numbers]:
        """All the constants that the system reads."""
        return self.model.constants(given)

    def system(self, constants: Values | None = None) -> System:
        """The jump process, less the run-time checks that these constants make needless."""
        if constants is None:
            return self._system
        return lower(self.model, constants, self.integrands, self._varied)

    @functools.cached_property
    def _system(self) -> System:
        return lower(self.model, self.constants, self.integrands, self._varied)

    def limit_system(self, constants: Values) -> System:
        """The system behind the rate equations, in which counts cross thresholds continuously."""
        return lower(self.model, constants, self.integrands, self._varied, counts_jump=False)

    @property
    def _varied(self) -> set[str]:
        """Derivatives and fits move their parameters, and the initial counts that follow them."""
        return {*self.wrt, *map(initial, self.model.assigned)} if self.wrt else set()

    def in_system(self, expression: Expr) -> Expr:
        """A formula of the model's species, in the system's variables."""
        return expression

    def stand_ins(self, variables: Sequence[str]) -> list[Expr]:
        """Quantities whose autocorrelation shows how fast these variables of the system mix."""
        return list(map(sym, variables))

    def state_of(self, values: Mapping[str, float]) -> np.ndarray:
        """The system's state that stands for one of the unreduced system, at the first point."""
        return np.array([values[name] for name in self.system().variables])

    def unreduced(self) -> Problem:
        """The network itself, at the first point."""
        given = {key: np.ravel(value)[0] for key, value in self.given.items()}
        return Problem(self.model, given, self.observables, self.times, self.wrt)

    def state_reader(self) -> Callable[[np.ndarray, int], np.ndarray] | None:
        """A map from rows of the system's variables, and the first path's number, to the model's.

        It is None if the system's variables begin with the model's own.
        """
        return None

    def report(self, run: Run) -> dict[str, Json]:
        """At the end of a run, note what the user should know, and give details for the result."""
        return {}


@runtime_checkable
class Reduction(Protocol):
    """A simpler process, which entry points take in place of its network."""

    description: ClassVar[str]  # For messages, as `Problem.reduction`.

    @property
    def network(self) -> Network: ...

    def identity(self) -> tuple:
        """Its settings, as a checkpoint knows them."""

    def prepare(self, problem: Problem, run: Run, horizon: float) -> Problem:
        """The reduced problem, for use up to a time. It may run pilots."""


Subject = Network | Reduction
