"""ParRep's settings, and the labels of its metastable sets.

A set is a region in which all the labels keep their values.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.stationary import fast_reactions
from jaxctmc.network.network import Network
from jaxctmc.network.observables import Of
from jaxctmc.network.quantities import parse_observables
from jaxctmc.network.stoichiometry import conservation_laws, weighted_sum
from jaxctmc.symbolic.expression import Expr
from jaxctmc.tasks.method import Task


def _one_by_one(network: Network, sets: Of) -> Of:
    """A function that returns several numbers, as one function for each."""
    if not callable(sets):
        return sets
    counts = {name: jnp.ones(()) for name in network.species}
    values = {name: jnp.ones(()) for name in network.parameters}
    try:
        shape = np.shape(sets(counts, values))
    except KeyError:  # Parsing it names the key.
        return sets

    def component(i: int) -> Callable:
        return lambda x, p: sets(x, p)[i]

    return [component(i) for i in range(shape[0])] if shape else sets


def given_labels(task: Task) -> dict[str, Expr] | None:
    if task.settings.sets is None:
        return None
    sets = _one_by_one(task.network, task.settings.sets)
    found = parse_observables(task.problem.model, sets).observables
    return {observable.label: observable.expression for observable in found}


def conserved_labels(task: Task, rates: Callable[[], np.ndarray]) -> dict[str, Expr]:
    """The sums that the fast reactions conserve. `rates` runs the pilot that finds them."""
    model, given = task.problem.model, task.settings.fast
    fast = fast_reactions(rates()) if given is None else model.reaction_indices(given)
    labels = [weighted_sum(conservation_law) for conservation_law in conservation_laws(model, fast)]
    if not labels:
        raise ModelError(
            "The fast reactions conserve nothing, so they define no metastable sets. Give sets=."
        )
    return {repr(label): label for label in labels}


@dataclasses.dataclass(frozen=True)
class ParRep:
    """Parallel replica dynamics, for a steady state with metastable sets.

    Once a path has stayed in a set for long, replicas of it race to leave, and their times add up
    (Wang, Plecháč and Aristoff, doi:10.1137/16M1108716).

    Args:
        name: `parrep`, which races in time, or `embedded-parrep`, which races in steps.
        sets: Formulas or functions of the state, whose level sets are the metastable sets.
        fast: Or reactions, whose conserved sums define them. With neither, a pilot finds these.
        replicas: How many race.
        decorrelation: How long the path stays before they start, as a time or in steps. By
            default it is 30 steps or their time, and is raised until its bias is negligible.
        dephasing: How long they run before the race, likewise.
        resampling: What becomes of one that leaves before that: `fleming-viot` or `rejection`.
        horizon: The time to simulate, if that is to be fixed.
        keep_visits: Whether the result lists the sets visited, as `.visits`.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.ParRep(fast=[1, 2], replicas=16)
        >>> net = jc.models.metastable_linear()
        >>> round(float(jc.stationary(net, "A + B", method=method, rtol=0.1, seed=1).value), -1)
        20.0
    """

    name: str = "embedded-parrep"
    sets: Any = None
    fast: Sequence[str | int] | None = None
    replicas: int = 128
    decorrelation: float | None = None
    dephasing: float | None = None
    resampling: str = "fleming-viot"
    horizon: float | None = None
    keep_visits: bool = False
