"""Reads and checks meshes with their physical groups, and describes grids as plain arrays."""
