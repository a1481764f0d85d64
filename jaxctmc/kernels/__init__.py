"""Pure JAX: random streams, the steps, recorders and the one loop."""
