"""A model's reactions and events, as a user would write them."""

from jaxctmc.definition.model import Model, initial
from jaxctmc.definition.reaction import Channel, Event, Reaction, Trigger
from jaxctmc.symbolic.expression import Expr, fold, rebuild, substitute, sym


class Formatted:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._inputs = {model.meanings[name]: sym(name) for name in model.inputs}
        self._names: dict[str, Expr] = {}
        for name, meaning in model.meanings.items():
            is_its_variable = meaning.op == "sym" and meaning.value in model.dynamic
            if is_its_variable and meaning.value.startswith(f"{name}("):
                self._names |= {meaning.value: sym(name), name: sym(initial(name))}

    def text(self, formula: Expr) -> str:
        """A formula as text. A parameter that changes is `k`, and its initial value `k(0)`."""
        bare = formula.args[0] if formula.op == "whole" else formula
        if inputs := self._inputs:
            (bare,) = fold([bare], lambda node, args: inputs.get(node) or rebuild(node, args))
        return repr(substitute(bare, self._names))

    def start(self, variable: str) -> str:
        model = self._model
        return repr(model.assigned.get(variable) or model.dynamic[variable])

    def _optional(self, formula: Expr | None) -> str | None:
        return None if formula is None else self.text(formula)

    def reactions(self) -> tuple[Reaction, ...]:
        channels = (channel.holding(self._model.constant) for channel in self._model.reactions)
        return tuple(map(self._reaction, channels))

    def _reaction(self, channel: Channel) -> Reaction:
        return Reaction(
            channel.equation,
            propensity=self.text(channel.propensity),
            name=channel.name,
            delay=self._optional(channel.delay),
            burst=self._optional(channel.burst),
        )

    def _event(self, trigger: Trigger) -> Event:
        return Event(
            trigger=self.text(trigger.condition),
            assignments={self.text(sym(name)): self.text(e) for name, e in trigger.assignments},
            priority=self._optional(trigger.priority),
            initial_value=trigger.initial_value,
            persistent=trigger.persistent,
            values_from_trigger_time=trigger.values_from_trigger_time,
            name=trigger.name,
            delay=self._optional(trigger.delay),
        )

    def events(self) -> tuple[Event, ...]:
        model = self._model
        return tuple(self._event(t) for t in model.triggers if not model.serves_input(t))
