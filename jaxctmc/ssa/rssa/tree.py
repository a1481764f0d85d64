"""The search tree over propensity bounds: its shape, and the leaf of each reaction.

A *slot* holds a bound or a sum of bounds, and a *node* is `FAN` slots in a row. The leaves come
first, and the total last.

A *hub* is a factor that many propensities share. Those fill subtrees of their own, whose sums alone
are multiplied by it, as with partial propensities (Ramaswamy, González-Segredo and Sbalzarini,
2009). So a new interval for a hub costs a few sums, and not a bound for each reaction that reads
it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxctmc.ssa.native import count, get

State = TypeVar("State")

FAN = 8  # Slots in a node: the float64 numbers of one cache line.
MIN_HUB_READERS = 32  # With fewer, it is as quick to bound them one by one.
MIN_SUBTREE_FILL = 0.25  # Of a hub's first subtree, which limits the empty leaves.
NO_RATE = -1


class RaggedLists(NamedTuple):
    """A list of numbers for each of many owners, in two flat arrays, as in a CSR matrix."""

    starts: np.ndarray  # Owner i has the items from `starts[i]` to `starts[i + 1]`.
    items: np.ndarray

    @staticmethod
    def of(owners: np.ndarray, items: np.ndarray, size: int) -> "RaggedLists":
        """From pairs of an owner, below `size`, and an item. Each list rises, with no repeats."""
        width = np.max(items, initial=0) + 1
        pairs = np.unique(np.asarray(owners, np.int64) * width + np.asarray(items, np.int64))
        starts = np.searchsorted(pairs // width, np.arange(size + 1))
        return RaggedLists(starts.astype(np.uint32), (pairs % width).astype(np.uint32))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        owners = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return owners, self.items.astype(np.int64)

    def then(self, following: "RaggedLists") -> "RaggedLists":
        """For each owner, all that its items own in `following`."""
        owners, items = self.pairs()
        first = following.starts[items].astype(np.int64)
        lengths = following.starts[items + 1] - first
        within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        owned = following.items[np.repeat(first, lengths) + within]
        return RaggedLists.of(np.repeat(owners, lengths), owned, len(self.starts) - 1)

    def each(
        self, owner: jax.Array, step: Callable[[jax.Array, State], State], state: State
    ) -> State:
        """`for item in lists[owner]: state = step(item, state)`"""
        if not len(self.items):
            return state

        def one_step(i: jax.Array, state: State) -> State:
            return step(get(self.items, i), state)

        return count(get(self.starts, owner), get(self.starts, owner + 1), one_step, state)


class _Grouping(NamedTuple):
    height: int  # Of the hubs' subtrees.
    hubs: np.ndarray  # The hub of each propensity, or `one` if it has none.

    def cost(self, factors: np.ndarray, one: int) -> float:
        """The expected work of updates. A quantity changes about as often as it is read, and each
        change updates its readers.
        """
        size = factors.max() + 1
        readers = np.bincount(factors.ravel(), minlength=size)
        grouped = np.bincount(self.hubs, minlength=size)
        dependants = readers - grouped + np.ceil(grouped / FAN**self.height)
        return float(np.delete(readers * dependants, one).sum())


def _grouping(factors: np.ndarray, offsets: np.ndarray, one: int) -> _Grouping:
    readers = np.bincount(factors.ravel(), minlength=one + 1)
    readers[one] = 0
    most_read = np.argmax(np.where(offsets == 0, readers[factors], -1), axis=1)
    wanted = factors[np.arange(len(factors)), most_read]
    members = np.bincount(wanted)[wanted]
    groupings = []
    most_levels = int(np.log(max(len(factors), FAN) / MIN_SUBTREE_FILL) / np.log(FAN))
    for height in range(1, 1 + most_levels):
        is_hub = members >= max(MIN_HUB_READERS, MIN_SUBTREE_FILL * FAN**height)
        groupings.append(_Grouping(height, np.where(is_hub, wanted, one)))
    with_one = np.vstack([factors, np.full_like(factors[:1], one)])
    return min(groupings, key=lambda grouping: grouping.cost(with_one, one))


def _rounded_up(size: np.ndarray | int, unit: int) -> np.ndarray:
    return -(-np.asarray(size) // unit) * unit


class Tree:
    """The tree for some propensities, from the quantities and offsets of their factors, padded with
    `one`.
    """

    def __init__(self, factors: np.ndarray, offsets: np.ndarray, one: int) -> None:
        height, hubs = _grouping(factors, offsets, one)
        self.hub_height = height if (hubs != one).any() else 0
        hub_place = np.argmax((factors == hubs[:, None]) & (offsets == 0), axis=1)
        is_hub = (np.arange(factors.shape[1]) == hub_place[:, None]) & (hubs != one)[:, None]
        self.leaf_factors = np.where(is_hub, one, factors)

        # With the readers of a quantity side by side, few nodes hold them.
        own = np.where(self.leaf_factors == one, NO_RATE, factors).max(axis=1)
        order = np.lexsort((own, hubs))
        distinct, firsts, sizes = np.unique(hubs[order], return_index=True, return_counts=True)
        padded_sizes = _rounded_up(sizes, FAN ** max(self.hub_height, 1))
        shifts = np.cumsum(padded_sizes) - padded_sizes - firsts
        slots = np.arange(len(order)) + np.repeat(shifts, sizes)
        self.rates = np.full(padded_sizes.sum(), NO_RATE)  # The reaction at each leaf.
        self.rates[slots] = order

        self.sizes = [len(self.rates)]  # The slots of each level.
        while self.sizes[-1] > FAN or len(self.sizes) <= self.hub_height:
            self.sizes.append(int(_rounded_up(self.sizes[-1] // FAN, FAN)))
        *self.starts, self.total = (int(at) for at in np.cumsum([0, *self.sizes]))

        # Of each node: the slot of its sum, and the quantity whose upper end multiplies that.
        following = zip([*self.starts[1:], self.total], self.sizes, strict=True)
        self.parents = np.concatenate([at + np.arange(size // FAN) for at, size in following])
        self.multipliers = np.full(len(self.parents), one)
        if self.hub_height:
            of_subtrees = np.repeat(distinct, padded_sizes // FAN**self.hub_height)
            first = self.starts[self.hub_height - 1] // FAN
            self.multipliers[first : first + len(of_subtrees)] = of_subtrees

    def by_leaf(self, by_rate: np.ndarray, empty: int) -> np.ndarray:
        padding = np.full_like(by_rate[:1], empty)
        return np.concatenate([by_rate, padding])[self.rates]

    def dependants(self, quantities: int, one: int) -> tuple[RaggedLists, RaggedLists]:
        """For each quantity, the leaves and the nodes that depend on its upper end. Nodes are
        listed from the bottom up.
        """
        factors = self.by_leaf(self.leaf_factors, one)
        leaves, places = np.nonzero(factors != one)
        readers = RaggedLists.of(factors[leaves, places], leaves, quantities)

        multiplied = np.flatnonzero(self.multipliers != one)
        owners = np.concatenate([factors[leaves, places], self.multipliers[multiplied]])
        nodes = np.concatenate([leaves // FAN, multiplied])
        all_owners, all_nodes = [], []
        while len(nodes):
            owners, nodes = RaggedLists.of(owners, nodes, quantities).pairs()
            all_owners.append(owners)
            all_nodes.append(nodes)
            is_below_root = self.parents[nodes] < self.total
            owners, nodes = owners[is_below_root], self.parents[nodes[is_below_root]] // FAN
        owners, nodes = (np.concatenate([*parts, nodes]) for parts in (all_owners, all_nodes))
        return readers, RaggedLists.of(owners, nodes, quantities)
