"""Symbolic expressions: parsing, evaluation, derivatives, signs, bounds and time dependence."""
