"""A network's limit at large counts: the rate equations, and the linear noise around them.

All of it runs on the host, so nothing is compiled. Arrays are (jet, row, lane). A lane is one set
of values for the constants. A jet is a value followed by its derivatives; see `tape`.
"""
