"""Run the experiments of all four works, those on scale, and the coverage of the intervals.

The comparisons with peers are `experiments.benchmark`, `.large`, `.dynamics` and `.leaping`."""

from . import (
    anderson_ehlert,
    coverage,
    hashemi,
    leaping,
    scale,
    wang,
    wolf_gradients,
    wolf_hessians,
)
from .common import run_parts

if __name__ == "__main__":
    modules = (
        wolf_gradients,
        wolf_hessians,
        hashemi,
        wang,
        anderson_ehlert,
        scale,
        coverage,
        leaping,
    )
    run_parts({name: part for module in modules for name, part in module.PARTS.items()}, __doc__)
