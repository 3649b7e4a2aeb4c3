"""Just-in-time compilation of UFL forms and expressions by FFCx.

`form_cache` mends what is damaged in the cache. Any other failure becomes an error that says what
to check.
"""

import os
from collections.abc import Callable
from typing import Any

from dolfinx import fem, jit
from ufl.corealg.dag_traverser import DAGTraverser

from fem_sdre.full.form_cache import guarded
from fem_sdre.support import Array, InputError, Ranks, native

_FLAGS = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno", "-w"]}
_FLAG_VARIABLES = "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"


def _options() -> dict[str, Any]:
    """FFCx's cache key holds the flags that it is given, but not those that the environment adds.
    So these enter as the value of an unused macro, with the processor if they are tuned to it."""
    added = native.compiler()[1:] + [os.environ.get(name, "") for name in _FLAG_VARIABLES]
    if not any(added):
        return _FLAGS
    tuned = any("native" in flags or "-xHost" in flags for flags in added)
    macro = f"-DFEM_SDRE_BUILD={native.digest((added, tuned and native.processor()))}"
    return {name: [*flags, macro] for name, flags in _FLAGS.items()}


def _compile(build: Callable[[dict[str, Any]], Any], comm: Any, label: str) -> Any:
    try:
        with guarded():
            return build(_options())
    except Exception as error:
        reason = Ranks(comm).everyones(str(error).strip()[:400])[0]
    raise InputError(
        f"The form of {label} could not be compiled: {reason}. Check its UFL, that a C compiler "
        f"is installed, and that the cache {jit.get_options()['cache_dir']} is writable."
    )


def compile_form(form: Any, label: str) -> Any:
    comm = form.ufl_domain().ufl_cargo().comm
    return _compile(lambda options: fem.form(form, jit_options=options), comm, label)


def compile_expression(expression: Any, points: Array, mesh: Any, label: str) -> Any:
    def build(options: dict[str, Any]) -> Any:
        return fem.Expression(expression, points, comm=mesh.comm, jit_options=options)

    return _compile(build, mesh.comm, label)


def release_expressions(traverser: Any = DAGTraverser) -> None:
    """Under Python 3.13.0 to 3.13.2, functools.singledispatchmethod keeps each of UFL's traversers
    alive, and with it a mesh and its communicators. This empties those caches."""
    getattr(vars(traverser).get("process"), "_method_cache", {}).clear()
    for subclass in traverser.__subclasses__():
        release_expressions(subclass)
