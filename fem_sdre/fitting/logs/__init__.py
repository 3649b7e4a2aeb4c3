"""Measured logs, and the files that people save them in."""
