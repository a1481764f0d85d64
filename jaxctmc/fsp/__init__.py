"""The chemical master equation (CME) on finite sets of states, solved on the host with SciPy.

`expansion` and `uniformisation` are the finite state projection (FSP) over time. `stationary` and
`passage` solve for stationary distributions and absorption times on the truncations of `states`.
"""
