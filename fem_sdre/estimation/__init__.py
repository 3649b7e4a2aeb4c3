"""Estimates of state and parameters: the extended Kalman filter, and the paper's regression."""
