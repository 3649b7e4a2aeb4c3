"""Stability margins of the sampled loop, linearised at its target."""
