"""A 3D problem file, which release 1.0 can run too."""

from benchmarks.problems import cube as problem

__all__ = ["problem"]
