"""Just-in-time compilation of UFL forms and expressions by FFCx.

It recovers from the files that a killed compiler leaves in the cache, and turns any other failure
into an error that says what to check.
"""

import fcntl
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx import fem, jit
from ufl.corealg.dag_traverser import DAGTraverser

from fem_sdre.support import Array, InputError, Ranks

_FLAGS = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno", "-w"]}


@contextmanager
def _cache_lock(kind: int) -> Iterator[bool]:
    """Takes a shared or exclusive lock on FFCx's cache, and yields whether it is held. Running
    compilers share the lock, and it ends with its process."""
    with ExitStack() as stack:
        held = False
        with suppress(OSError):  # some file systems have no locks
            folder = jit.get_options()["cache_dir"]
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(open(folder / "fem_sdre.lock", "a+")), kind)
            held = True
        yield held


def _clear_claim(error: Exception) -> bool:
    """FFCx claims a form by creating its C file. This waits until no compiler runs, and removes the
    claim if it is unfinished, since its compiler was then killed. Returns whether `error` was about
    a claim."""
    found = re.search(r"timed out.*remove (.+\.c)\)", str(error))
    if found is None:
        return False
    with _cache_lock(fcntl.LOCK_EX) as alone:
        if alone and not Path(found[1] + ".cached").exists():
            Path(found[1]).unlink(missing_ok=True)
    return True


def _compile(build: Callable[[dict[str, Any]], Any], comm: Any, label: str) -> Any:
    ranks = Ranks(comm)
    for timeout in (1, 120):
        try:
            with _cache_lock(fcntl.LOCK_SH):
                return build(_FLAGS | {"timeout": timeout})
        except Exception as error:
            failure = error
        if not ranks.on_first(partial(_clear_claim, failure)):
            break
    reason = ranks.everyones(str(failure).strip()[:400])[0]
    raise InputError(
        f"The form of {label} could not be compiled: {reason}. Check its UFL, that a C compiler "
        "is installed, and that the cache ~/.cache/fenics is writable."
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
