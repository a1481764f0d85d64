"""The molecules in a unit of amount and the seconds in one of time, as a file declares them."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxctmc.errors import ModelError, shorten
from jaxctmc.symbolic.formula import Sbml

AVOGADRO = 6.02214076e23
SAME_UNIT = 1e-3  # Files give Avogadro's number to as few as three digits.
LARGEST_STEP = 1000.5  # Molecules in one firing. With more, a file's units are not meant.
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


def _unit_of(sbml: Sbml, species: Sbml) -> str:
    usual = sbml.getSubstanceUnits() if sbml.getLevel() > 2 else _DEFAULT
    return species.getSubstanceUnits() or usual


def conversion_factor(sbml: Sbml, species: Sbml) -> str:
    """Its id, or nothing."""
    is_changed = not species.getBoundaryCondition()
    return (species.getConversionFactor() or sbml.getConversionFactor()) if is_changed else ""


def _steps(sbml: Sbml) -> dict[str, float] | None:
    """For each species with a conversion factor, what turns that factor into molecules.

    None unless the factors do what they are for: turn the unit of extent into those of the species.
    """
    extent = _size(sbml, sbml.getExtentUnits(), _MOLECULES)
    steps = {}
    for species in sbml.getListOfSpecies():
        if species.getBoundaryCondition() or species.getConstant():
            continue
        unit = _size(sbml, _unit_of(sbml, species), _MOLECULES)
        factor = sbml.getParameter(conversion_factor(sbml, species))
        value = factor.getValue() if factor else 1.0
        molecules = value * unit / extent if unit and extent else math.nan
        if not 0.5 < molecules < (LARGEST_STEP if factor else 1.5):
            return None
        if abs(molecules - round(molecules)) > SAME_UNIT * molecules:
            return None
        if factor:
            steps[species.getId()] = round(molecules) / value
    return steps or None


class Scale(NamedTuple):
    """The molecules in a unit of each species' amount, and the firings in a unit of extent."""

    species: Mapping[str, float]
    extent: float
    steps: Mapping[str, float]  # As `_steps` gives them.


def _in_one_unit(units: Iterable[Unit]) -> bool:
    return len({f"{unit.molecules or 0:.9e}" for unit in units}) <= 1


def given_scale(sbml: Sbml, molecules: float) -> Scale:
    """With so many in the unit of every species."""
    species = {one.getId(): molecules for one in sbml.getListOfSpecies()}
    units = list(units_of_amounts(sbml).values())
    steps = _steps(sbml) if _in_one_unit(units) else None
    if steps is None:
        return Scale(species, molecules, {})
    extent = _size(sbml, sbml.getExtentUnits(), _MOLECULES)
    assert extent and units[0].molecules
    return Scale(species, molecules * (extent / units[0].molecules), steps)


def declared_scale(sbml: Sbml) -> Scale:
    units = units_of_amounts(sbml)
    if not units:
        raise ModelError(f"The model declares no unit for its amounts. {_GIVE_A_NUMBER}")
    sizes = {}
    for name, unit in units.items():
        if unit.molecules is None:
            raise ModelError(f"The unit '{shorten(name)}' counts no molecules. {_GIVE_A_NUMBER}")
        sizes[name] = unit.molecules
    if _in_one_unit(units.values()):
        return given_scale(sbml, next(iter(sizes.values())))
    steps, extent = _steps(sbml), _size(sbml, sbml.getExtentUnits(), _MOLECULES)
    if steps is None or extent is None:
        raise ModelError(
            f"The species are in different units ({shorten(', '.join(units))}), which SBML does "
            f"not convert. {_GIVE_A_NUMBER}"
        )
    species = {s.getId(): sizes.get(_unit_of(sbml, s), extent) for s in sbml.getListOfSpecies()}
    return Scale(species, extent, steps)
