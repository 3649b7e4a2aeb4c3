"""Form compilation, with an error that says what to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem
from ufl.corealg.dag_traverser import DAGTraverser

from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array

_JIT = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno", "-w"], "timeout": 120}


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


def release_expressions(traverser: Any = DAGTraverser) -> None:
    """Under Python 3.13.0 to 3.13.2, functools.singledispatchmethod keeps each of UFL's traversers
    alive, and with it a mesh and its communicators. This empties those caches."""
    getattr(vars(traverser).get("process"), "_method_cache", {}).clear()
    for subclass in traverser.__subclasses__():
        release_expressions(subclass)
