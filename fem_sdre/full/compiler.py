"""Form compilation, with an error that says what to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from fem_sdre.errors import InputError
from fem_sdre.ranks import Array

_JIT = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno"], "timeout": 120}


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(
            f"The form of {label} could not be compiled: {str(error).strip()[:400]}. Check its "
            "UFL, that a C compiler is installed, and that the cache ~/.cache/fenics is writable."
        ) from None


def compile_form(form: Any, label: str) -> Any:
    with _explained(label):
        return fem.form(form, jit_options=_JIT)


def compile_expression(expression: Any, points: Array, mesh: Any, label: str) -> Any:
    with _explained(label):
        return fem.Expression(expression, points, comm=mesh.comm, jit_options=_JIT)
