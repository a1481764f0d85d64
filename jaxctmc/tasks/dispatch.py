"""From a method's name or settings to the method, by the registry."""

import contextlib
import dataclasses

from jaxctmc.errors import ModelError, unknown
from jaxctmc.run.run import Run
from jaxctmc.tasks import registry
from jaxctmc.tasks.method import Answer, Method, Obstacle, Settings, Task
from jaxctmc.tasks.problem import EVERY_JUMP


def name_of(question: str, choice: str | Settings) -> str:
    """The name in a user's `method=`, which must be one that answers the question."""
    known = registry.entries_for(question)
    name = choice if isinstance(choice, str) else getattr(choice, "name", None)
    for meant in registry.meanings(name) if isinstance(name, str) else ():
        if meant in known:
            return meant
    raise unknown("method", name or choice, known)


def method_named(question: str, name: str) -> Method:
    return registry.entries_for(question)[name].load().METHOD


def method_of(task: Task) -> Method:
    return method_named(task.question, task.name)


def _unserved(method: Method, task: Task) -> list[str]:
    features = [*task.problem.features, *[EVERY_JUMP] * (task.keep == "jumps")]
    return [feature for feature in features if feature not in method.serves]


def _settings(kind: type | None, name: str, choice: str | Settings) -> Settings:
    if not isinstance(choice, str):
        if kind is None or not isinstance(choice, kind):
            raise ModelError(
                f"jc.methods.{type(choice).__name__} does not hold the settings of the method "
                f"'{name}' here."
            )
        return choice
    if kind is None:
        return None
    return kind() if kind().name == name else kind(name)


def assign(task: Task, choice: str | Settings) -> Task:
    """The task as the chosen method will do it, or the one to which that hands it over."""
    name = name_of(task.question, choice)
    method = method_named(task.question, name)
    settings = _settings(method.settings.get(name), name, choice)
    return method.adjusted(dataclasses.replace(task, name=name, settings=settings))


def obstacle_to(task: Task) -> Obstacle | None:
    method = method_of(task)
    if task.problem.reduction and not method.serves_reductions:
        return Obstacle(task.problem.reduction)
    if features := _unserved(method, task):
        return Obstacle(features[0])
    return method.obstacle(task)


def _alternatives(task: Task) -> list[str]:
    found = []
    for name in registry.entries_for(task.question):
        with contextlib.suppress(ModelError):
            if name != "auto" and obstacle_to(other := assign(task, name)) is None:
                found.append(other.name)
    return list(dict.fromkeys(found))


def check(task: Task) -> None:
    """Refuse a task that its method cannot serve, and name those that can."""
    if obstacle := obstacle_to(task):
        names = [obstacle.instead] if obstacle.instead else _alternatives(task)
        advice = f" Use {registry.listed([repr(name) for name in names])}." if names else ""
        advice = f" {obstacle.advice}" if obstacle.advice else advice
        raise ModelError(f"The method '{task.name}' does not apply to {obstacle.what}.{advice}")


def perform(task: Task, run: Run) -> Answer:
    """Answer an assigned task."""
    check(task)
    with run.progress.during(method_of(task).phase):
        return method_of(task).answer(task, run)
