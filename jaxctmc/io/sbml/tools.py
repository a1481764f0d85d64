"""The tool that wrote a file, where its stochastic simulator does not take laws as SBML does."""

import enum
import re

from jaxctmc import limits
from jaxctmc.definition.reaction import Channel
from jaxctmc.io.sbml.names import MARK
from jaxctmc.symbolic.calculus import factors, product
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import Expr, apply, num, sym, where
from jaxctmc.symbolic.formula import Sbml
from jaxctmc.symbolic.signs import vanishes_below

COPASI_ANNOTATION = "http://www.copasi.org/static/sbml"
_SIGNATURE = re.compile(
    r"\b(?:created|generated|written|exported) +(?:by|with|from)\b *(\w*)", re.I
)
_VANISHED = 1e-9  # Of a law's value with one molecule more.


class Tool(enum.Enum):
    COPASI = "COPASI"
    BIONETGEN = "BioNetGen"
    GILLESPY2 = "GillesPy2"
    JAXCTMC = "jaxctmc"
    OTHER = "another tool"

    @property
    def writes_propensities(self) -> bool:
        """Whether its laws count molecules, and are each one propensity."""
        return self in (Tool.GILLESPY2, Tool.JAXCTMC)


def named_in(comment: str) -> Tool | None:
    """By a comment such as "Created by COPASI version 4.44"."""
    found = _SIGNATURE.search(comment)
    named = (t for t in Tool if found and t.value.casefold() in found[1].casefold())
    return found and next(named, Tool.OTHER)


def _is_saved_network(sbml: Sbml) -> bool:
    is_named = sbml.getId() == f"{sbml.getName()}_model" or sbml.getId().startswith(MARK)
    return is_named and sbml.getLevel() > 2 and sbml.isSetExtentUnits()


def _is_gillespy2(sbml: Sbml) -> bool:
    """It does not sign its files, but leaves all of libSBML's defaults in a compartment `vol`."""
    return (
        (sbml.getLevel(), sbml.getVersion()) == (3, 2)
        and not (sbml.isSetId() or sbml.isSetExtentUnits() or sbml.getNumUnitDefinitions())
        and [compartment.getId() for compartment in sbml.getListOfCompartments()] == ["vol"]
        and all(r.getReversible() and not r.getNumModifiers() for r in sbml.getListOfReactions())
        and all(
            s.isSetInitialAmount() and s.getSubstanceUnits() == "mole"
            for s in sbml.getListOfSpecies()
        )
    )


def tool_of(sbml: Sbml, named: Tool | None) -> Tool:
    if named not in (None, Tool.OTHER):
        return named
    if _is_saved_network(sbml):
        return Tool.JAXCTMC
    return Tool.GILLESPY2 if named is None and _is_gillespy2(sbml) else Tool.OTHER


def _powers(law: Expr, species: str) -> tuple[int, list[tuple[Expr, bool]]]:
    """How often a count multiplies a law, and the other factors."""
    count, order, rest = sym(species), 0, []
    for factor, divides in factors(law):
        base, power = factor.args if factor.op == "pow" else (factor, num(1))
        inner = factors(base)
        is_whole = power.op == "num" and power.value in range(1, limits.MASS_ACTION_ORDER + 1)
        if divides or not is_whole or (count, False) not in inner:
            rest.append((factor, divides))
            continue
        inner.remove((count, False))
        order += int(power.value)
        rest += [(apply("pow", part, power), is_below) for part, is_below in inner]
    return order, rest


def _needs_enough(law: Expr, species: str, n: int, values: Values) -> bool:
    """Whether its author has already made it 0 with one molecule too few."""
    if vanishes_below(law, species, n):
        return True
    few, enough = (evaluate([law], {**values, species: x})[0] for x in (n - 1, n))
    return bool(abs(few) < _VANISHED * abs(enough))


def with_falling_factorials(channel: Channel, tool: Tool, values: Values) -> Channel:
    """As the tool simulates it: of the A^2 of `2 A -> B` it makes A (A - 1).

    COPASI multiplies any law of that reaction by (A - 1) / A. No count is 0 in `values`.
    """
    law = channel.propensity
    for species, n in channel.reactants if tool in (Tool.COPASI, Tool.BIONETGEN) else ():
        is_repeated = 2 <= n <= limits.MASS_ACTION_ORDER and species in law.symbols
        if not is_repeated or _needs_enough(law, species, n, values):
            continue
        count, (order, rest) = sym(species), _powers(law, species)
        fewer = [(count - i, False) for i in range(1, n)]
        if order >= n:
            law = product([*rest, *[(count, False)] * (order - n + 1), *fewer])
        elif tool is Tool.COPASI:
            corrected = product([(law, False), *fewer, (apply("pow", count, n - 1), True)])
            law = where(apply("geq", count, n), corrected, 0)
    return channel._replace(propensity=law)
