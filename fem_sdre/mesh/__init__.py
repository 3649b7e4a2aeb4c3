"""Mesh files, their groups, and the grid as plain arrays."""
