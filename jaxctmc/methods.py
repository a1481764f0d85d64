"""Methods with settings. Wherever `method=` takes a name, it takes one of these too."""

import dataclasses
from collections.abc import Sequence
from typing import Any

__all__ = ["BatchMeans", "Conditional", "Difference", "Exact", "Hybrid", "ParRep", "Pathwise"]


@dataclasses.dataclass(frozen=True)
class Difference:
    """Finite differences by the coupling `name`: `irn`, `crn`, `crp`, `cfd`, or for Hessians `cfd2`.

    `step` is the distance between the two points, as a fraction of the parameter unless
    `relative` is false; by default 0.02, and 0.1 for a Hessian. The bias is of order step^2 if
    `centred`, else of order step. `sampler` runs `cfd` and `cfd2`: `direct` or `next-reaction`.
    """

    name: str = "cfd"
    step: float | None = None
    relative: bool = True
    centred: bool = True
    sampler: str = "direct"


@dataclasses.dataclass(frozen=True)
class Pathwise:
    """`pathwise` (Dynkin's formula) or `rpd` (an average over `window` on either side; by default 5% of the time).

    `force` runs it although one reaction may switch another off, where it is wrong.
    """

    name: str = "pathwise"
    window: float | None = None
    force: bool = False


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """`hybrid` or `rpd-hybrid`. The approximate process has the floor `delta` and the cap `cap` (M; by default 1e12)."""

    name: str = "hybrid"
    window: float | None = None
    delta: float = 1.0
    cap: float | None = None


@dataclasses.dataclass(frozen=True)
class BatchMeans:
    """Steady states by simulation: `batch-means`, or with gradients `lr`, `clr`, `elr` or `celr`.

    `chains` run side by side. `batch` is the length of a batch in time; by default it follows the mixing time.
    """

    name: str = "batch-means"
    chains: int = 256
    batch: float | None = None


@dataclasses.dataclass(frozen=True)
class Exact:
    """The stationary law by a sparse solve, on at most `max_states` states, with at most `boundary_mass` at the cut."""

    max_states: int = 500_000
    boundary_mass: float = 1e-9
    name: str = dataclasses.field(default="exact", init=False)


@dataclasses.dataclass(frozen=True)
class ParRep:
    """Parallel replica dynamics: `parrep` or `embedded-parrep`.

    Metastable sets are the level sets of `sets` (formulas or functions of the state), or of what
    the reactions in `fast` conserve; with neither, a pilot finds the fast reactions.
    `decorrelation` and `dephasing` are times for `parrep` and steps for `embedded-parrep`; by
    default, 30 steps or the time that they take. `resampling` is `fleming-viot` or `rejection`.
    `horizon` fixes the simulated time. `keep_visits` keeps the sets visited, as `.visits`.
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


@dataclasses.dataclass(frozen=True)
class Conditional:
    """Conditional Monte Carlo with `m` branches over the last stretch `h`. What is left out is optimised."""

    m: int | None = None
    h: float | None = None
    name: str = dataclasses.field(default="conditional", init=False)
