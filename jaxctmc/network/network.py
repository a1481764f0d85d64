"""The network that users build, load and pass to every entry point."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from jaxctmc.definition.model import Definition
from jaxctmc.definition.reaction import Event, Formula, Reaction
from jaxctmc.errors import ModelError, shorten
from jaxctmc.network.building import built, edited
from jaxctmc.network.formatting import Formatted
from jaxctmc.network.inputs import Input, with_inputs


def _table(given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    return {} if given is None else given


class _Counts(dict[str, int]):
    """Initial counts, which can be looked up by a species' name or by its BioNetGen pattern."""

    def __init__(self, definition: Definition) -> None:
        super().__init__(definition.initial_counts)
        self._plain_name = definition.model.plain_name

    def __getitem__(self, name: str) -> int:
        return super().__getitem__(self._plain_name(name))

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(self._plain_name(name))

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(self._plain_name(name), default)


class Network:
    """A stochastic reaction network. It never changes; its methods give others.

    Args:
        species: The initial count of each, by name.
        parameters: The value of each, by name.
        reactions: Its `Reaction`s.
        events: Its `Event`s.
        name: For printing.
        rate_rules: The rate of change of parameters that flow between jumps, as formulas.
        inputs: `Input` tables, by the names under which formulas read them.

    Example:
        >>> import jaxctmc as jc
        >>> jc.Network({"X": 10}, {"k": 0.5}, [jc.Reaction("X -> 0", rate="k")], name="decay")
        <Network 'decay': 1 species, 1 parameters, 1 reactions>
    """

    def __init__(
        self,
        species: Mapping[str, float],
        parameters: Mapping[str, float] | None = None,
        reactions: Iterable[Reaction] = (),
        events: Iterable[Event] = (),
        name: str = "network",
        *,
        rate_rules: Mapping[str, Formula] | None = None,
        inputs: Mapping[str, Input] | None = None,
    ) -> None:
        self._definition = built(
            name, species, _table(parameters), reactions, events, _table(rate_rules), _table(inputs)
        )

    @property
    def name(self) -> str:
        """The name that the network was given, or the name of its file."""
        return self._definition.model.name

    @property
    def species(self) -> Mapping[str, int]:
        """The initial count of each species, in the order declared. A pattern finds one too."""
        return MappingProxyType(_Counts(self._definition))

    @property
    def patterns(self) -> Mapping[str, str]:
        """The pattern of each species, if the network is from BioNetGen."""
        return MappingProxyType(self._definition.model.patterns)

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of its groups, if the network is from BioNetGen. Each is an observable."""
        return self._definition.model.groups

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter that can be set, in the order declared."""
        definition = self._definition
        return MappingProxyType({name: definition.given[name] for name in definition.parameters})

    @property
    def reactions(self) -> tuple[Reaction, ...]:
        """The reactions as understood. A species that they leave unchanged stands on both sides."""
        return Formatted(self._definition.model).reactions()

    @property
    def events(self) -> tuple[Event, ...]:
        """The events as understood, with their formulas as text."""
        return Formatted(self._definition.model).events()

    @property
    def notes(self) -> tuple[str, ...]:
        """How its file was interpreted, and the warnings at loading. Its results keep them."""
        return self._definition.model.notes

    def with_values(self, values: Mapping[str, float] | None = None, **named: float) -> Network:
        """The network with other parameter values or initial counts. Nothing recompiles.

        Args:
            values: By the name of a parameter or a species.
            named: The same, as keywords.

        Returns:
            A new network.

        Example:
            >>> import jaxctmc as jc
            >>> net = jc.models.birth_death().with_values({"birth": 3}, X=7)
            >>> net.parameters["birth"], net.species["X"]
            (3.0, 7)
        """
        if not hasattr(given := _table(values), "items"):
            raise ModelError(
                "with_values takes names and their values, as in with_values(k=1) or "
                f"with_values({{'k': 1}}), not {shorten(repr(values))}."
            )
        return network_of(self._definition.with_values(dict(given.items()) | named))

    def with_reactions(
        self,
        add: Iterable[Reaction] = (),
        remove: Iterable[str | int] | str | int = (),
        species: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Network:
        """The network with reactions added or removed. Its rules and events stay.

        Args:
            add: `Reaction`s, which come last.
            remove: Reactions, by name or by index. `NAME.reverse` is a reaction of its own.
            species: Initial counts, of new species or of those that are there.
            parameters: Values, likewise.

        Returns:
            A new network.

        Example:
            >>> import jaxctmc as jc
            >>> pairing = jc.Reaction("2 X <-> D", rate=("on", 0.5), name="pair")
            >>> net = jc.models.birth_death().with_reactions(
            ...     add=[pairing], species={"D": 0}, parameters={"on": 0.01}
            ... )
            >>> net.reactions[-1].name, net.reactions[-1].equation
            ('pair.reverse', 'D -> 2 X')
        """
        changed = edited(self._definition, add, remove, _table(species), _table(parameters))
        return network_of(changed)

    def with_inputs(self, inputs: Mapping[str, Input]) -> Network:
        """The network with tables in place of some parameters.

        Args:
            inputs: An `Input` for each, by the parameter's name.

        Returns:
            A new network.

        Example:
            >>> import jaxctmc as jc
            >>> seasons = jc.Input([0, 180, 360], [1, 3, 1])
            >>> list(jc.models.birth_death().with_inputs({"birth": seasons}).parameters)
            ['death']
        """
        return network_of(with_inputs(self._definition, inputs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network, in counts, so that `jc.load` and other simulators read it.

        Args:
            path: It ends in `.xml` or `.sbml` for SBML, and in `.ant` or `.txt` for Antimony.
                A further `.gz` packs it.

        Example:
            >>> import jaxctmc as jc, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jc.models.birth_death().save(f"{folder}/births.xml")
            ...     jc.load(f"{folder}/births.xml")
            <Network 'births': 1 species, 2 parameters, 2 reactions>
        """
        from jaxctmc.io.save import save

        save(self._definition, path)

    def __repr__(self) -> str:
        model = self._definition.model
        sizes = [
            f"{len(model.species)} species",
            f"{len(self._definition.parameters)} parameters",
            f"{len(model.reactions)} reactions",
        ]
        if events := sum(not model.serves_input(trigger) for trigger in model.triggers):
            sizes.append(f"{events} events")
        return f"<Network {model.name!r}: {', '.join(sizes)}>"


# These are functions and not methods, to keep them out of the public interface of `Network`.


def definition_of(network: Network) -> Definition:
    return network._definition  # noqa: SLF001


def network_of(definition: Definition) -> Network:
    network = object.__new__(Network)
    network._definition = definition
    return network
