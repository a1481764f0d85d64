"""The examples of the four works behind the library, and two classic models."""

from jaxctmc.definition.reaction import Reaction
from jaxctmc.errors import ModelError
from jaxctmc.network.network import Network

__all__ = [
    "adsorption",
    "birth_death",
    "dimerization",
    "fast_slow",
    "gene_dimer",
    "hill_toggle",
    "isomerisation",
    "linear_growth",
    "lotka_volterra",
    "metastable_cubic",
    "metastable_linear",
    "mrna",
    "quadratic_decay",
    "switch",
    "telegraph",
    "toggle",
    "vilar",
]


def _mass_action(name: str, species: dict[str, int], *rows: tuple[str, str, float]) -> Network:
    """From rows of equation, rate constant and its value."""
    reactions = [Reaction(equation, rate=rate) for equation, rate, _ in rows]
    return Network(species, {rate: value for _, rate, value in rows}, reactions, name=name)


def adsorption(eps: float = 0.01) -> Network:
    """Fast adsorption, reactions 0 and 1, and slow surface reactions (Hashemi et al., 2016).

    Args:
        eps: The fast rates are divided by it.

    Returns:
        A new `Network`.

    Example:
        >>> dict(adsorption().species)
        {'A': 30, 'B': 60, 'Site': 10}
    """
    rates = {
        "Site -> A": "alpha1 / eps",
        "A -> Site": "alpha2 / eps",
        "A -> B": "beta1",
        "B -> A": "beta2",
        "B -> Site": "beta3",
    }
    values = {"alpha1": 1.0, "alpha2": 1.5, "beta1": 2.0, "beta2": 1.0, "beta3": 0.4, "eps": eps}
    reactions = [Reaction(*row) for row in rates.items()]
    return Network({"A": 30, "B": 60, "Site": 10}, values, reactions, name="adsorption")


def isomerisation(eps: float = 0.01) -> Network:
    """A fast isomerisation, reactions 0 and 1, that feeds a slow one (Hashemi et al., 2016).

    Args:
        eps: The fast rates are divided by it.

    Returns:
        A new `Network`.

    Example:
        >>> dict(isomerisation().species)
        {'A': 100, 'B': 0, 'C': 0}
    """
    rates = {"A -> B": "k1 / eps", "B -> A": "k2 / eps", "B -> C": "k3"}
    values = {"k1": 1.0, "k2": 1.5, "k3": 2.0, "eps": eps}
    reactions = [Reaction(*row) for row in rates.items()]
    return Network({"A": 100, "B": 0, "C": 0}, values, reactions, name="isomerisation")


def birth_death() -> Network:
    """Constant birth and linear death (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(birth_death().species)
        {'X': 0}
    """
    return _mass_action("birth_death", {"X": 0}, ("0 -> X", "birth", 2), ("X -> 0", "death", 0.1))


def linear_growth() -> Network:
    """Pure birth (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(linear_growth().species)
        {'X': 1}
    """
    return _mass_action("linear_growth", {"X": 1}, ("X -> 2 X", "theta", 1))


def switch() -> Network:
    """Two reactions that compete for A, so that each can switch the other off (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(switch().species)
        {'A': 10, 'B': 0, 'C': 0}
    """
    rows = ("A -> 0", "theta1", 0.25), ("A -> B", "theta2", 1), ("B -> C", "theta3", 1)
    return _mass_action("switch", {"A": 10, "B": 0, "C": 0}, *rows)


def gene_dimer(parameter_set: int = 1) -> Network:
    """Transcription, translation and dimerisation (Wolf, 2014).

    Args:
        parameter_set: 1 or 2, for the thesis's first or second set of rates.

    Returns:
        A new `Network`.

    Example:
        >>> dict(gene_dimer().species)
        {'M': 0, 'P': 0, 'D': 0}
    """
    sets = {1: (200, 10, 0.01, 25, 1, 1), 2: (2, 10, 0.1, 1, 1, 0.1)}
    if parameter_set not in sets:
        raise ModelError(f"gene_dimer has the parameter sets 1 and 2, not {parameter_set!r}.")
    equations = "0 -> M", "M -> M + P", "2 P -> D", "M -> 0", "P -> 0", "D -> 0"
    values = sets[parameter_set]
    rows = [(equation, f"theta{i + 1}", values[i]) for i, equation in enumerate(equations)]
    return _mass_action("gene_dimer", {"M": 0, "P": 0, "D": 0}, *rows)


def mrna() -> Network:
    """Transcription and translation (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(mrna().species)
        {'M': 0, 'P': 0}
    """
    rates: dict = {"0 -> M": 2, "M -> 0": "theta", "M -> M + P": "gamma", "P -> 0": 1}
    reactions = [Reaction(*row) for row in rates.items()]
    return Network({"M": 0, "P": 0}, {"theta": 0.25, "gamma": 10}, reactions, name="mrna")


def quadratic_decay() -> Network:
    """Decay by pairs (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(quadratic_decay().species)
        {'X': 2000}
    """
    return _mass_action("quadratic_decay", {"X": 2000}, ("2 X -> X", "theta", 1))


def _toggle(name: str, values: dict[str, float], makes_a: str, makes_b: str) -> Network:
    reactions = [
        Reaction("0 -> A", propensity=makes_a),
        Reaction("A -> 0", 1),
        Reaction("0 -> B", propensity=makes_b),
        Reaction("B -> 0", 1),
    ]
    return Network({"A": 0, "B": 0}, values, reactions, name=name)


def hill_toggle() -> Network:
    """Two genes that repress each other through Hill terms (Wolf, 2014).

    Returns:
        A new `Network`.

    Example:
        >>> dict(hill_toggle().species)
        {'A': 0, 'B': 0}
    """
    values = {"b": 50, "beta": 2.5, "a": 16, "alpha": 1}
    return _toggle("hill_toggle", values, "b / (1 + B^beta)", "a / (1 + A^alpha)")


def toggle() -> Network:
    """A symmetric toggle switch with two modes (Anderson and Ehlert).

    Returns:
        A new `Network`.

    Example:
        >>> dict(toggle().species)
        {'A': 0, 'B': 0}
    """
    makes_a, makes_b = (f"production / (1 + repression * {other})" for other in "BA")
    return _toggle("toggle", {"production": 50, "repression": 2}, makes_a, makes_b)


def metastable_linear() -> Network:
    """A linear chain in which reactions 1 and 2 are fast (Wang, Plecháč and Aristoff).

    Returns:
        A new `Network`.

    Example:
        >>> dict(metastable_linear().species)
        {'A': 5, 'B': 10, 'C': 10}
    """
    rows = (
        ("0 -> A", "c1", 0.1),
        ("A -> B", "c2", 100),
        ("B -> A", "c3", 100),
        ("B -> C", "c4", 0.01),
        ("C -> 0", "c5", 0.01),
    )
    return _mass_action("metastable_linear", {"A": 5, "B": 10, "C": 10}, *rows)


def metastable_cubic() -> Network:
    """A closed network with fast cubic reactions, 4 and 5 (Wang, Plecháč and Aristoff).

    Returns:
        A new `Network`.

    Example:
        >>> dict(metastable_cubic().species)
        {'S1': 3, 'S2': 30, 'S3': 30, 'S4': 30}
    """
    equations = (
        "S1 -> S2",
        "S2 -> S1",
        "S1 -> S3",
        "S3 -> S1",
        "2 S2 + S3 -> 3 S4",
        "3 S4 -> 2 S2 + S3",
    )
    rows = [(equation, f"c{i + 1}", 0.1 if i < 4 else 2) for i, equation in enumerate(equations)]
    return _mass_action("metastable_cubic", {"S1": 3, "S2": 30, "S3": 30, "S4": 30}, *rows)


def lotka_volterra() -> Network:
    """Prey A and predators B (Anderson and Ehlert).

    Returns:
        A new `Network`.

    Example:
        >>> dict(lotka_volterra().species)
        {'A': 200, 'B': 100}
    """
    rows = ("A -> 2 A", "birth", 2), ("A + B -> 2 B", "predation", 0.01), ("B -> 0", "death", 2)
    return _mass_action("lotka_volterra", {"A": 200, "B": 100}, *rows)


def dimerization() -> Network:
    """A gene whose protein accumulates as a dimer (Anderson and Ehlert).

    Returns:
        A new `Network`.

    Example:
        >>> dict(dimerization().species)
        {'G': 1, 'M': 0, 'P': 0, 'D': 0}
    """
    equations = "G -> G + M", "M -> M + P", "2 P -> D", "M -> 0", "P -> 0"
    rows = zip(equations, ("k1", "k2", "k3", "k4", "k5"), (25, 100, 0.001, 0.1, 1), strict=True)
    return _mass_action("dimerization", {"G": 1, "M": 0, "P": 0, "D": 0}, *rows)


def fast_slow() -> Network:
    """A fast exchange with a slow leak (Anderson and Ehlert).

    Returns:
        A new `Network`.

    Example:
        >>> dict(fast_slow().species)
        {'A': 100, 'B': 100, 'C': 0}
    """
    rows = ("A -> B", "k1", 10), ("B -> A", "k2", 10), ("B -> C", "k3", 0.1)
    return _mass_action("fast_slow", {"A": 100, "B": 100, "C": 0}, *rows)


def telegraph() -> Network:
    """A gene that switches on and off, so that its transcript M comes in bursts.

    Returns:
        A new `Network`.

    Example:
        >>> dict(telegraph().species)
        {'Off': 1, 'On': 0, 'M': 0}
    """
    return _mass_action(
        "telegraph",
        {"Off": 1, "On": 0, "M": 0},
        ("Off -> On", "kon", 0.5),
        ("On -> Off", "koff", 1.5),
        ("On -> On + M", "transcription", 40),
        ("M -> 0", "decay", 1),
    )


def vilar() -> Network:
    """The circadian oscillator of Vilar, Kueh, Barkai and Leibler (2002).

    Returns:
        A new `Network`.

    Example:
        >>> dict(vilar().species)
        {'A': 0, 'C': 0, 'DA': 1, 'DAp': 0, 'DR': 1, 'DRp': 0, 'MA': 0, 'MR': 0, 'R': 0}
    """
    return _mass_action(
        "vilar",
        {"A": 0, "C": 0, "DA": 1, "DAp": 0, "DR": 1, "DRp": 0, "MA": 0, "MR": 0, "R": 0},
        ("A + R -> C", "gammaC", 2),
        ("A -> 0", "deltaA", 1),
        ("C -> R", "deltaA", 1),
        ("R -> 0", "deltaR", 0.2),
        ("A + DA -> DAp", "gammaA", 1),
        ("DAp -> A + DA", "thetaA", 50),
        ("DA -> DA + MA", "alphaA", 50),
        ("DAp -> DAp + MA", "alphaAp", 500),
        ("MA -> 0", "deltaMA", 10),
        ("MA -> A + MA", "betaA", 50),
        ("A + DR -> DRp", "gammaR", 1),
        ("DRp -> A + DR", "thetaR", 100),
        ("DR -> DR + MR", "alphaR", 0.01),
        ("DRp -> DRp + MR", "alphaRp", 50),
        ("MR -> 0", "deltaMR", 0.5),
        ("MR -> MR + R", "betaR", 5),
    )
