"""What each of an SBML file's ids stands for, in counts, parameters and time.

That depends on whether amounts are molecules or are in the declared unit. Many stochastic models
count molecules under a unit that nobody chose, such as the mole, while others mean their units. One
interpretation seldom gives plausible counts where the other does.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxctmc.definition.model import initial, varying
from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.sbml.elements import Elements, listed, rate_of, references_of
from jaxctmc.io.sbml.units import Scale, conversion_factor, declared_scale, units_of_amounts
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.draws import DRAW_STREAM, is_random
from jaxctmc.symbolic.evaluate import Values, evaluate, is_whole
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    add,
    dependants,
    num,
    substitute,
    sym,
    symbols_of,
)
from jaxctmc.symbolic.formula import Sbml, written_out


class Meanings(NamedTuple):
    start: dict[str, Expr]  # At time 0.
    now: dict[str, Expr]
    unexpanded: dict[str, Expr]  # As `now`, but species that rules set stay symbols.
    dynamic: dict[str, Expr]  # The starts of all that changes, but is no count.
    drawn: list[str]  # Those of them whose starts are random.
    values: dict[str, float]  # Of the parameters that a user can set.


def _plain_stoichiometry(reference: Sbml) -> Expr:
    value = reference.getStoichiometry()
    # libSBML turns Level 2's rational stoichiometryMath into a numerator and a denominator.
    return num(1.0 if math.isnan(value) else value / reference.getDenominator())


def _written_stoichiometry(elements: Elements, reference: Sbml, reaction: str) -> Expr:
    if not reference.isSetStoichiometryMath():
        return sym(reference.getId()) if reference.isSetId() else _plain_stoichiometry(reference)
    formula = reference.getStoichiometryMath()
    if not formula.isSetMath():
        raise ModelError(
            f"The stoichiometryMath of '{reference.getSpecies()}' in reaction '{reaction}' "
            "is empty."
        )
    return elements.read(formula.getMath(), f"reaction '{reaction}'")


def _conversion(elements: Elements, key: str) -> Expr:
    """Reactions change a species by their stoichiometry times this."""
    species = elements.species.get(key)
    factor = "" if species is None else conversion_factor(elements.sbml, species)
    if factor and factor not in elements.parameters:
        raise unknown("conversionFactor", factor, elements.parameters)
    return sym(factor) * elements.scale.steps.get(key, 1) if factor else ONE


def _step(elements: Elements, reference: Sbml, reaction: str) -> Expr:
    written = _written_stoichiometry(elements, reference, reaction)
    return written * _conversion(elements, reference.getSpecies())


def stoichiometry_of(
    elements: Elements, now: Mapping[str, Expr], reference: Sbml, reaction: str
) -> Expr:
    return substitute(_step(elements, reference, reaction), now)


def _mean_change(elements: Elements, key: str) -> Expr:
    """What `rateOf` means between jumps: the change that the reactions' laws make on average."""
    species = elements.species.get(key)
    volume = ONE if species is None else elements.molecules(key)
    if not elements.rules.keys().isdisjoint({key, *volume.symbols}):
        raise ModelError(f"A rule sets '{key}' or its volume, so rateOf cannot be taken of it.")
    if key in elements.rate_rules or species is None:
        return elements.rate_rules.get(key, ZERO)
    growth = {name: elements.rate_rules.get(name, ZERO) for name in volume.symbols}
    dilution = sym(key) * differentiate(volume, growth) / volume
    if species.getBoundaryCondition() or species.getConstant():
        return -dilution
    flows = [
        _step(elements, reference, name) * sym(name) * sign
        for name, reaction in elements.reactions.items()
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()))
        for reference in listed(side)
        if reference.getSpecies() == key
    ]
    return add(*flows) * elements.scale.extent / volume - dilution


def _count(species: str) -> str:
    """A count is kept apart from the file's symbol for it, which may be a concentration."""
    return f"#{species}"


def _at_start(
    elements: Elements, definitions: dict[str, Expr]
) -> tuple[dict[str, Expr], dict[str, float]]:
    """All ids at time 0; and the flowing species whose plain amounts so become parameters."""
    leaves = {_count(key): sym(initial(key)) for key in elements.counted} | {TIME_NAME: ZERO}
    amounts = {_count(key): elements.first_amount(key) for key in elements.flowing}
    start = written_out(definitions | amounts, leaves)
    plain = [key for key in elements.flowing if not start[_count(key)].symbols]
    if not plain:
        return start, {}
    values = {key: float(evaluate([start[_count(key)]], {})[0]) for key in plain}
    for key in plain:
        del amounts[_count(key)]
        leaves[_count(key)] = sym(key)
    return written_out(definitions | amounts, leaves), values


def _random_symbols(elements: Elements, start: dict[str, Expr]) -> set[str]:
    """`DRAW_STREAM`, and the initial counts that follow from it."""
    random = {DRAW_STREAM}
    if not any(map(is_random, elements.starts.values())):
        return random
    reads = ((initial(k), substitute(elements.first_amount(k), start)) for k in elements.counted)
    return set(dependants(random, reads))


def _given(elements: Elements, fixed: dict[str, Expr]) -> Meanings:
    """With some ids fixed to numbers."""
    counted, flowing, rules = elements.counted, elements.flowing, elements.rules
    always = {key: sym(_count(key)) / elements.molecules(key) for key in (*counted, *flowing)}
    always |= elements.laws
    always |= {rate_of(key): _mean_change(elements, key) for key in list(elements.rates_read)}
    starts = {key: e for key, e in elements.starts.items() if key not in elements.species}
    start, amounts = _at_start(elements, fixed | always | starts | rules)

    random = _random_symbols(elements, start)
    drawn = [k for k in starts if k not in rules and not random.isdisjoint(start[k].symbols)]
    changing = {*elements.set_by_events, *elements.rate_rules, *drawn} - rules.keys()
    others = (*elements.parameters, *elements.compartments, *elements.references)
    dynamic = {key: start.get(key, sym(key)) for key in others if key in changing}
    leaves = {key: start[key] for key in fixed | starts if key not in rules}
    leaves |= {_count(key): sym(key) for key in counted}
    leaves |= {_count(key): sym(varying(key)) for key in flowing}
    leaves |= {key: sym(varying(key)) for key in dynamic}
    now = unexpanded = written_out(always | rules, leaves)
    of_species = {*flowing, *(key for key in rules if key in elements.species)}
    if of_species:
        rest = {key: e for key, e in (always | rules).items() if key not in of_species}
        unexpanded = written_out(rest, leaves)
    return Meanings(
        start=start,
        now=now,
        unexpanded=unexpanded,
        dynamic=dynamic | {key: start[_count(key)] for key in flowing},
        drawn=drawn,
        values={key: v for key, v in elements.values.items() if key not in fixed} | amounts,
    )


def flows_of(elements: Elements, meanings: Meanings) -> dict[str, Expr]:
    """By variable. That of a species holds its molecules, which an event on its volume so keeps."""
    now = meanings.now
    volumes = {key: substitute(elements.molecules(key), now) for key in elements.flowing}
    flows = {}
    for key, rule in elements.rate_rules.items():
        if key not in meanings.dynamic:
            raise ModelError(f"There is a rate rule for '{key}', which is a reaction.")
        flows[varying(key)] = substitute(rule, now) * volumes.get(key, ONE)
    swelling = {key: differentiate(v, flows | {TIME_NAME: ONE}) for key, v in volumes.items()}
    swelling = {key: growth for key, growth in swelling.items() if growth is not ZERO}
    if not symbols_of(volumes.values()).isdisjoint(map(varying, swelling)):
        raise ModelError("A volume follows a concentration that flows in a changing volume.")
    for key, growth in swelling.items():
        flows[varying(key)] += now[key] * growth
    return flows


def meanings_of(elements: Elements) -> Meanings:
    """Sizes become numbers that cannot be set, and so do the parameters in stoichiometries."""
    sizes = {key: c.getSize() if c.isSetSize() else 1.0 for key, c in elements.compartments.items()}
    fixed = {key: num(size) for key, size in sizes.items()}
    fixed |= {key: _plain_stoichiometry(s) for key, s in elements.references.items()}
    meanings = _given(elements, fixed)
    read = symbols_of(
        stoichiometry_of(elements, meanings.now, reference, key)
        for key, reaction in elements.reactions.items()
        for reference in references_of(reaction)
    )
    pinned = {k: num(v) for k, v in elements.values.items() if k in read and not math.isnan(v)}
    return _given(elements, fixed | pinned) if pinned else meanings


MOST_MOLECULES = 1e12  # Of one species. A large cell has fewer of any ion.
FEW_MOLECULES = 0.01  # In a unit of concentration. With fewer, a file is plainly not in molecules.
SLOW = 1e-3  # Firings in a unit of time. An empty model that is slower may not be in molecules,
STILL = 1e-9  # and one that is slower than this is not.
_FLAG = "(--molecules-per-unit)"


class _Sizes(NamedTuple):
    """At the start, with a unit of amount taken as one molecule."""

    amounts: list[float]
    rate: float  # The highest.
    volume: float  # The largest that holds a concentration; 1 if there is none.

    def are_molecules(self, may_round: bool, has_unit: bool) -> bool:
        if any(self.amounts):
            are_whole = may_round or all(map(is_whole, self.amounts))
            return are_whole and max(self.amounts) >= 0.5
        if self.volume < FEW_MOLECULES:
            return self.rate >= SLOW
        return not (has_unit and 0 < self.rate < STILL)

    def are_plausible(self, molecules: float) -> bool:
        largest = max(self.amounts) or self.rate or self.volume
        can_fire = max(largest, self.rate / SLOW) * molecules >= 1
        return largest * molecules <= MOST_MOLECULES and can_fire


def _largest(formulas: Iterable[Expr], start: Values) -> float:
    values = (abs(float(value)) for value in evaluate(formulas, start))
    return max(filter(math.isfinite, values), default=0.0)


def _sizes(elements: Elements, meanings: Meanings, start: Values) -> _Sizes:
    volumes = [meanings.now[key] for key in elements.dissolving]
    amounts = [float(start[key]) for key in elements.counted]
    rate = _largest((meanings.now[key] for key in elements.reactions), start)
    return _Sizes(amounts=amounts, rate=rate, volume=_largest(volumes, start) or 1.0)


def declared_if_plausible(
    elements: Elements, meanings: Meanings, start: Values, may_round: bool
) -> Scale | None:
    """The scale that the file declares, or None for molecules. `elements` are in molecules."""
    if not elements.counted or elements.tool.writes_propensities:
        return None
    declared = None
    with contextlib.suppress(ModelError):
        declared = declared_scale(elements.sbml)
    molecules = max(declared.species.values()) if declared else math.nan
    if molecules == 1:
        return None
    sizes = _sizes(elements, meanings, start)
    is_stated = any(unit.is_stated for unit in units_of_amounts(elements.sbml).values())
    as_molecules = sizes.are_molecules(may_round, is_stated)
    as_declared = sizes.are_plausible(molecules)
    if as_molecules and as_declared and is_stated:
        raise ModelError(
            f"The model declares its amounts in a unit of {molecules:.3g} molecules, but they "
            "would be plausible as molecules too. Give "
            f'molecules_per_unit="declared" {_FLAG} to convert them, or 1 to keep them.'
        )
    if not (as_molecules or as_declared or any(sizes.amounts)):
        raise ModelError(
            f"Read as molecules, the model starts empty and makes {sizes.rate:.3g} in a unit of "
            f"time, in a volume of {sizes.volume:.3g}; and it declares no unit that gives "
            f"plausible counts. Give molecules_per_unit= {_FLAG}: the molecules in its unit of "
            "amount, or 1."
        )
    return None if as_molecules or not as_declared else declared
