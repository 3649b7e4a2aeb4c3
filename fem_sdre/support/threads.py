"""Keeps BLAS to one thread while the package works."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _libraries(petsc_loaded: bool) -> list[Any]:
    """Finding them is slow, so it is repeated only once PETSc has brought its own."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)

    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved model must run with NumPy and SciPy alone
        return []
    return ThreadpoolController().lib_controllers


@contextmanager
def single_thread() -> Iterator[None]:
    """Ranks already fill the cores, and the small dense work is slower on several threads."""
    counts = [(lib, lib.get_num_threads()) for lib in _libraries("petsc4py.PETSc" in sys.modules)]
    counts = [(library, count) for library, count in counts if count != 1]
    for library, _ in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
