"""Run the experiments of all four works, those on scale, and the coverage of the intervals.

The comparisons with peers are `experiments.benchmark`, `.large`, `.dynamics`, `.leaping`,
`.inference` and `.master_equation`."""

import importlib

from .common import run_parts

PAPERS = "wolf_gradients", "wolf_hessians", "hashemi", "wang", "anderson_ehlert"
OTHERS = "scale", "coverage", "differential", "leaping", "inference", "far_starts", "genes"

if __name__ == "__main__":
    modules = [importlib.import_module(f"{__package__}.{name}") for name in PAPERS + OTHERS]
    run_parts({name: part for module in modules for name, part in module.PARTS.items()}, __doc__)
