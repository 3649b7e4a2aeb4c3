"""Lags, dead times, offsets and measured signals: a larger system from a PDE's model."""
