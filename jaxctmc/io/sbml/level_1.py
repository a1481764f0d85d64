"""The rate laws that SBML Level 1 defines by name."""

import functools
from collections.abc import Callable

from jaxctmc.errors import ModelError
from jaxctmc.symbolic.expression import Expr, apply, mul

_OTHERS = (
    "hillmmr hillmr hillr isouur ordbbr ordbur ordubr ppbr uai uaii ualii uar ucii ucir ucti uctr "
    "uhmi uhmr umai umar umi umr unii unir usii usir uuci uucr uuhr"
)
_FORMS = {
    "mass": "S1, S2, ..., k",
    "massi": "S1, S2, ..., k",
    "massr": "S, P, k1, k2",
    "uui": "S, Vm, Km",
    "uur": "S, P, Vf, Vr, Kms, Kmp",
    "hilli": "S, V, S05, h",
}


def _law(name: str, args: list[Expr]) -> Expr:
    match name, args:
        case "mass" | "massi", [*substrates, constant]:
            return mul(constant, *substrates)
        case "massr", [s, p, forward, backward]:
            return forward * s - backward * p
        case "uui", [s, top, half]:
            return top * s / (half + s)
        case "uur", [s, p, forward, backward, half_s, half_p]:
            return (forward * s / half_s - backward * p / half_p) / (s / half_s + p / half_p + 1)
        case "hilli", [s, top, half, power]:
            powered = apply("pow", s, power)
            return top * powered / (apply("pow", half, power) + powered)
    read = f"is read only as {name}({_FORMS[name]})" if name in _FORMS else "is not read"
    raise ModelError(f"The rate law '{name}' of SBML Level 1 {read}. Write out its formula.")


def rate_laws() -> dict[str, Callable[[list[Expr]], Expr]]:
    return {name: functools.partial(_law, name) for name in (*_FORMS, *_OTHERS.split())}
