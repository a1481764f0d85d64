"""Blocks of paths onto threads, devices or a cluster; the stopping loop; checkpoints."""
