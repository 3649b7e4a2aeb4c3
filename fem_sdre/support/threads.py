"""Limits BLAS and OpenMP to one thread while the package works, through threadpoolctl."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _libraries(petsc_loaded: bool) -> list[Any]:
    """The controllers of the loaded thread pools.

    The search is slow, so it is cached, and repeated only after PETSc has loaded its own BLAS.
    """
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)

    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved model must run with NumPy and SciPy alone
        return []
    return ThreadpoolController().lib_controllers


@contextmanager
def single_thread() -> Iterator[None]:
    """Limits each thread pool to one thread within the block.

    MPI ranks already fill the cores, and small dense products are slower on several threads.
    """
    counts = [(lib, lib.get_num_threads()) for lib in _libraries("petsc4py.PETSc" in sys.modules)]
    counts = [(library, count) for library, count in counts if count != 1]
    for library, _ in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
