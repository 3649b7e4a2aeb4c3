"""Snapshots, POD and DEIM: a full model in, a reduced one out."""
