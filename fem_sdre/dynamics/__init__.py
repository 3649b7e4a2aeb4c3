"""Dynamical systems: their interface, their integrators and their steady states."""
