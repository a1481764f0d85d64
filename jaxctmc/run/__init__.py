"""The host's side of a simulation: scheduling blocks of paths, stopping rules, checkpoints and
caches.
"""
