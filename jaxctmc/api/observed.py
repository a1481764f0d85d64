"""What `observed=` adds to a model: levels of noise, columns that it reads, counts of firings."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxctmc.definition.model import Definition, Model, initial
from jaxctmc.definition.reaction import Formula
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables import Vocabulary
from jaxctmc.network.network import Network, definition_of
from jaxctmc.network.observables import Firings
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.expression import ONE, Expr, sym, symbols_of
from jaxctmc.symbolic.formula import parse
from jaxctmc.symbolic.measurement import Measurement

Observed = Mapping[str, Formula | Firings] | None
_FIRINGS = re.compile(r"""\b(?:jc\.)?Firings\(\s*(?:"([^"]*)"|'([^']*)'|([^()]*?))\s*\)""")


def with_parameters(net: Network, values: Mapping[str, float], observed: Observed) -> Network:
    """Add the parameters that only the observation model has, such as a level of noise."""
    model = definition_of(net).model
    texts = " ".join(formula for formula in (observed or {}).values() if isinstance(formula, str))
    is_new = [n for n in values if n not in {*model.meanings, *model.aliases} and str(n) in texts]
    return net.with_reactions(parameters={name: values[name] for name in is_new}) if is_new else net


def _with_counter(definition: Definition, reaction: str | int) -> tuple[Definition, str, str]:
    """With a species that counts a reaction's firings; its name, and a word for it in formulas."""
    model = definition.model
    (k,) = model.reaction_indices(reaction)
    channel, word = model.channels[k], f"_firings_{k}"
    counter = f"Firings({channel.name})"
    if word in model.meanings:
        return definition, counter, word
    if channel.burst is not None or channel.delay is not None:
        raise ModelError(
            f"observed= cannot count the firings of '{shorten(channel.name)}', which has a burst "
            "or a delay. Count those of a plain reaction before or after it."
        )
    counting = channel._replace(products=(*channel.products, (counter, 1)))
    model = dataclasses.replace(
        model,
        species=(*model.species, counter),
        meanings={**model.meanings, counter: sym(counter), word: sym(counter)},
        channels=(*model.channels[:k], counting, *model.channels[k + 1 :]),
    )
    given = definition.given | {initial(counter): 0.0}
    return Definition(model, definition.parameters, given), counter, word


def _unknown_names(model: Model, text: str, place: str) -> list[str]:
    names = []

    def resolve(name: str) -> Expr:
        names.extend([name] * (name not in model.meanings))
        return model.meanings.get(name, sym(name))

    if not model.patterns and text not in model.meanings:
        parse(text, model.meanings, resolve, place)
    return names


def _is_rescaled(measurement: Measurement) -> bool:
    """True if a measurement is neither a count nor a count with noise."""
    if measurement.draw and measurement.draw.distribution in DISCRETE_DISTRIBUTIONS:
        return measurement.scale is not ONE
    return measurement.mean.op != "sym"


class ObservedModel(NamedTuple):
    """A model with the distributions of the columns that `observed=` names."""

    definition: Definition
    given: Mapping[str, Measurement]
    counters: tuple[str, ...]  # Species that count firings since the row before.
    columns: tuple[str, ...]  # Names that only a column of the table can give a value.

    @staticmethod
    def of(definition: Definition, observed: Observed) -> "ObservedModel":
        if observed is not None and not isinstance(observed, Mapping):
            raise ModelError(
                "observed= maps columns to their laws, like {'prey': 'normal(A, 10)'}."
            )
        counters, columns, given = list[str](), list[str](), {}

        def counted(reaction: str | int) -> str:
            nonlocal definition
            definition, counter, word = _with_counter(definition, reaction)
            counters.append(counter)
            return word

        for name, formula in (observed or {}).items():
            place = f"the column '{name}'"
            if isinstance(formula, Firings):
                formula = counted(formula.reaction)
            elif isinstance(formula, str):
                formula = _FIRINGS.sub(lambda found: counted("".join(found.groups(""))), formula)
                if new := list(dict.fromkeys(_unknown_names(definition.model, formula, place))):
                    meanings = {**definition.model.meanings, **{n: sym(n) for n in new}}
                    model = dataclasses.replace(definition.model, meanings=meanings)
                    values = definition.given | dict.fromkeys(new, 1.0)
                    definition = Definition(model, (*definition.parameters, *new), values)
                    columns += new
            given[str(name)] = Measurement.of(definition.model.expression(formula, place), place)
        return ObservedModel(definition, given, tuple(dict.fromkeys(counters)), tuple(columns))

    def measurement(self, column: str) -> Measurement:
        place = f"the column '{column}'"
        return self.given.get(column) or Measurement(
            self.definition.model.expression(column, place)
        )

    @property
    def vocabulary(self) -> Vocabulary:
        model, given = self.definition.model, self.given
        alone = list(given) or sorted(model.changing)
        made = {change[0][0] for change in model.changes if len(change) == 1 and change[0][1] > 0}
        return Vocabulary(
            given=list(given),
            transcript=min(made) if len(made) == 1 and not given else None,
            measured=(*given, *model.species, *model.derived),
            conditions=(*self.definition.parameters, *model.aliases, *map(initial, model.species)),
            sole=alone[0] if len(alone) == 1 else None,
            observed=given.keys() - model.meanings.keys(),
            rescaled={name for name, measurement in given.items() if _is_rescaled(measurement)},
            explained=symbols_of(m.mean for m in given.values()) & model.counts - given.keys(),
        )

    @property
    def of_noise_alone(self) -> frozenset[str]:
        """The parameters that measurements with noise read, and the process does not."""
        model, measurements = self.definition.model, self.given.values()
        process = [*model.assigned.values(), *model.dynamic.values(), *model.flows.values()]
        process += (formula for channel in model.channels for formula in channel.formulas())
        process += (formula for trigger in model.triggers for formula in trigger.formulas())
        process += (*model.rules.values(), *(m.offset for m in measurements if not m.draw))
        read = symbols_of(formula for m in measurements for formula in m.formulas)
        return (read - symbols_of(process)).intersection(self.definition.parameters)
