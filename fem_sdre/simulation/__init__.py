"""The simulated plant, the closed loop and `run`."""
