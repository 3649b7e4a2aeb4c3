"""Returns freed memory to the system."""

import ctypes
from contextlib import suppress


def release() -> None:
    """glibc keeps the gaps that solvers leave in its heap, and large arrays do not fit in them.
    With another C library, nothing happens."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
