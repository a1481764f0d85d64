"""The labels of the metastable sets: a set is where all of them keep their values."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxctmc.algorithms.common.time_scales import fast_reactions
from jaxctmc.algorithms.method import Task
from jaxctmc.errors import ModelError
from jaxctmc.network.asking import asked
from jaxctmc.network.network import Network
from jaxctmc.network.observables import Of
from jaxctmc.network.structure import conservation_laws, weighted_sum
from jaxctmc.symbolic.expression import Expr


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
    found = asked(task.problem.model, _one_by_one(task.network, task.settings.sets)).observables
    return {observable.label: observable.expression for observable in found}


def conserved_labels(task: Task, rates: Callable[[], np.ndarray]) -> dict[str, Expr]:
    """The sums that the fast reactions conserve. `rates` runs the pilot that finds them."""
    model, given = task.problem.model, task.settings.fast
    fast = fast_reactions(rates()) if given is None else model.reaction_indices(given)
    labels = [weighted_sum(law) for law in conservation_laws(model, fast)]
    if not labels:
        raise ModelError(
            "The fast reactions conserve nothing, so they define no metastable sets. Give sets=."
        )
    return {repr(label): label for label in labels}
