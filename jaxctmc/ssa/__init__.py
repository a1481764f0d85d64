"""Pure JAX: random streams, the loop, and the steppers and recorders that methods share."""
