"""Run the experiments of all four works, and those on scale. The comparison with peers is `experiments.benchmark`."""

from . import anderson_ehlert, hashemi, scale, wang, wolf_gradients, wolf_hessians
from .common import run_parts

if __name__ == "__main__":
    modules = wolf_gradients, wolf_hessians, hashemi, wang, anderson_ehlert, scale
    run_parts({name: part for module in modules for name, part in module.PARTS.items()}, __doc__)
