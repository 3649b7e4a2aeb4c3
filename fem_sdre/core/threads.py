"""Keeps BLAS to one thread while the package works."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _controller(petsc_loaded: bool) -> Any:
    """Finding the libraries is slow, so it is repeated only once PETSc has brought its own."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)

    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a saved model must run with NumPy and SciPy alone
        return None
    return ThreadpoolController()


@contextmanager
def single_thread() -> Iterator[None]:
    """Ranks already fill the cores, and the small dense work is slower on several threads."""
    controller = _controller("petsc4py.PETSc" in sys.modules)
    if controller is None:
        yield
    else:
        with controller.limit(limits=1):
            yield
