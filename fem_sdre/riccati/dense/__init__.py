"""Riccati and Lyapunov equations with dense matrices. NumPy and SciPy only."""

from fem_sdre.riccati.dense.solvers import WarmRiccati as WarmRiccati  # release 1.1's pickles
