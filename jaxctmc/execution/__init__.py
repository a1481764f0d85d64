"""Blocks of paths onto threads, devices or a cluster."""
