"""Returns freed heap memory to the operating system, by glibc's malloc_trim."""

import ctypes
from contextlib import suppress


def release() -> None:
    """Trims the heap. With a C library other than glibc, it does nothing.

    glibc keeps the gaps that solvers leave in its heap, and large arrays do not fit in them.
    """
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
