"""Measured logs and their files, and the fit of a problem to them."""
