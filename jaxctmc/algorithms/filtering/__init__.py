"""The likelihood of data, exact or by a particle filter, with its maximum and its posterior."""

import dataclasses
from collections.abc import Sequence

from jaxctmc.algorithms import dispatch
from jaxctmc.algorithms.filtering.settings import Particle
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Offer, Task
from jaxctmc.algorithms.observations import AVERAGES
from jaxctmc.algorithms.problem import DRAWS, FLOWS
from jaxctmc.algorithms.projection.settings import Exact
from jaxctmc.checks import whole
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.statespace.space import TooManyStates

MOST_PARTICLES = 2**22


def _obstacle_to_exact(task: Task) -> Obstacle | None:
    from jaxctmc.algorithms.filtering.starts import starts_of

    model = task.problem.model
    if model.triggers or model.timed or model.flows:
        return Obstacle("events, inputs, rate rules or rates that read time")
    if model.constraints:
        return Obstacle("constraints, which are checked along paths")
    if any(channel.burst for channel in model.channels):
        return Obstacle("bursts")
    if starts_of(model) is None:
        return Obstacle("starts other than an independent law of counts for each species")
    return None


class Filtering(Method):
    """What it needs is slow to import, and `auto` asks every method for its offers."""

    settings = {"exact": Exact, "particle": Particle}
    serves = (FLOWS, DRAWS)

    def obstacle(self, task: Task) -> Obstacle | None:
        assert task.observations is not None
        if task.observations.table.is_summary:
            return Obstacle("a table of means and spreads")
        if task.observations.kind == AVERAGES:
            return Obstacle("averages")
        return _obstacle_to_exact(task) if task.name == Exact().name else None

    def offers(self, task: Task) -> Sequence[Offer]:
        if self.obstacle(dataclasses.replace(task, name=Particle().name)):
            return [Offer("particle", rank=-1)]  # If nothing else serves, the refusal says why.
        return [
            Offer("particle", rank=1),
            *[Offer("exact", rank=3)] * (not _obstacle_to_exact(task)),
        ]

    def default_effort(self, task: Task) -> Effort:
        return Effort()  # It stops by itself.

    def identity(self, task: Task) -> tuple:
        return task.settings, task.is_automatic

    def adjusted(self, task: Task) -> Task:
        if task.name == Exact().name:
            states = whole(task.settings.max_states, "max_states")
            return dataclasses.replace(task, settings=Exact(states))
        particles = task.settings.particles
        particles = None if particles is None else whole(particles, "particles", 2, MOST_PARTICLES)
        return dataclasses.replace(task, settings=Particle(particles))

    def answer(self, task: Task, run: Run) -> Answer:
        from jaxctmc.algorithms.filtering.estimates import Impossible
        from jaxctmc.algorithms.filtering.questions import by_exact, by_particles

        if task.name == Particle().name:
            return by_particles(task, run)
        others = (offer for offer in dispatch.offers(task) if offer.name != task.name)
        second = max(others, key=lambda offer: offer.rank).name
        has_quick_second = task.is_automatic and second not in self.settings
        try:
            return by_exact(task, run, has_quick_second)
        except TooManyStates as error:
            if not task.is_automatic:
                raise TooManyStates(
                    f"The method 'exact' needs {error} here. Use 'particle'."
                ) from None
        except Impossible:
            if not has_quick_second:  # Moments can bear a miscounted cell.
                raise
        return dispatch.perform(dispatch.assign(task, second), run)


METHOD = Filtering()
