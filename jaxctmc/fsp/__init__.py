"""Reachable states, generators and sparse solves."""
