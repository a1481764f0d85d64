"""The molecules in a unit of amount and the seconds in one of time, as a file declares them."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.formula import Sbml

AVOGADRO = 6.02214076e23
_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_DEFAULT = "substance"  # Before Level 3. It is the mole, unless the file says otherwise.
_GIVE_A_NUMBER = "Give molecules_per_unit= (--molecules-per-unit) as a number."


class Unit(NamedTuple):
    molecules: float | None  # None if it is no amount of substance, such as the gram.
    is_stated: bool


def _size(sbml: Sbml, name: str, bases: Mapping[str, float]) -> float | None:
    """Of a unit that is a multiple of one of the `bases`."""
    import libsbml

    definition = sbml.getUnitDefinition(name)
    if definition is None:
        return bases.get(name)
    size = 1.0
    for unit in definition.getListOfUnits():
        base = bases.get(libsbml.UnitKind_toString(unit.getKind()))
        is_plain = not unit.isSetExponent() or unit.getExponentAsDouble() == 1
        if base is None or not is_plain:
            return None
        multiplier = unit.getMultiplier() if unit.isSetMultiplier() else 1.0
        size *= base * multiplier * float(f"1e{unit.getScale() if unit.isSetScale() else 0}")
    return size if definition.getNumUnits() and 0 < size < float("inf") else None


def _unit(sbml: Sbml, name: str) -> Unit:
    if name == _DEFAULT and sbml.getLevel() < 3 and sbml.getUnitDefinition(name) is None:
        return Unit(AVOGADRO, False)
    return Unit(_size(sbml, name, _MOLECULES), True)


def time_unit(sbml: Sbml) -> float | None:
    """In seconds. Level 2's default is no declaration: many files that leave it are in hours."""
    return _size(sbml, sbml.getTimeUnits() if sbml.getLevel() > 2 else "time", {"second": 1.0})


def units_of_amounts(sbml: Sbml) -> dict[str, Unit]:
    """Those that its species are in, by name."""
    usual = sbml.getSubstanceUnits() if sbml.getLevel() > 2 else _DEFAULT
    names = {species.getSubstanceUnits() or usual for species in sbml.getListOfSpecies()}
    return {name: _unit(sbml, name) for name in sorted(names or {usual}) if name}


def declared_molecules(sbml: Sbml) -> float:
    units = units_of_amounts(sbml)
    if not units:
        raise ModelError(f"The model declares no unit for its amounts. {_GIVE_A_NUMBER}")
    sizes = []
    for name, unit in units.items():
        if unit.molecules is None:
            raise ModelError(f"The unit '{shorten(name)}' counts no molecules. {_GIVE_A_NUMBER}")
        sizes.append(unit.molecules)
    if len({f"{size:.9e}" for size in sizes}) > 1:
        raise ModelError(
            f"The species are in different units ({shorten(', '.join(units))}), which SBML does "
            f"not convert. {_GIVE_A_NUMBER}"
        )
    return sizes[0]
