"""The chemical master equation (CME), solved by finite state projection (FSP).

A `Subsystem` of a system gives a `Chain`, and a chain on a `StateSet` gives a `Generator`. Every
solver reads that: `stepping` over time, and `absorption` for steady states and passages. They
differ in how they choose the set: `expansion`, `stationary` and `passage`.
"""
