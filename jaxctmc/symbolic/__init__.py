"""Expressions, and what their form tells: derivatives, signs and the pieces of time."""
