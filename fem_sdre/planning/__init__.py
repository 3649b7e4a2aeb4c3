"""Constrained optimal control of a dense model, by sequential quadratic programming."""
