"""A network's limit at large counts: the rate equations, and the linear noise approximation (LNA).

All of it runs on the host with NumPy and SciPy, so JAX compiles nothing. Arrays are (jet, row,
lane). A *lane* is one set of values for the constants. A *jet* is a value followed by its
derivatives; see `compiled_expressions`.

`solver` gives solutions to a tolerance. `fixed_points` takes rough steps from many starts at once,
and needs only NumPy.
"""
