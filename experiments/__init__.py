"""Benchmarks, and the tables and figures of the four works.

`python -m experiments --help` lists them.
"""
