"""Stochastic simulation algorithms (SSA), in pure JAX.

The algorithms are `direct` and `next_reaction`, `thinning` and `pdmp` for propensities that vary
between jumps, `rssa` and `tau_leap`. `base` has what they share. `process` composes one with a
system and a recorder, and `loop` runs that over many paths. `interpreter` runs the direct method
without compiling the model.

A *lane* is one place in a vector of paths that step together. A *burst* is a run of steps between
two rounds of output, events and refilling of lanes.
"""
