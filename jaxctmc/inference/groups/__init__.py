"""Maximum likelihood for many groups of cells at once, such as genes.

`distributions` solves one model at many sets of values, on boxes of a few sizes. `likelihood`
weighs those by each group's cells, and `fitting` runs all their searches together.
"""
