"""Compiles C source into a shared library at run time, and caches it on disk.

The compiler is $CC, or else that of the conda environment, or else cc. A library's file name holds
three hashes: of all that its code depends on, of the compiler, and of its own contents. The last
shows damage before the library is loaded, which could crash the process.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

FLAGS = "-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-w", "-fPIC"
AVX2 = "-mavx2", "-mfma"
MOST_SECONDS = 20
"""The processor time after which a compiler is stopped. No optional library is worth more."""
_SEARCH_PATHS = "CPATH", "C_INCLUDE_PATH", "LIBRARY_PATH"


@cache
def processor() -> tuple[str, ...]:
    """The architecture, and the instruction sets that Linux reports."""
    found = None
    with suppress(OSError):
        found = re.search(r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.M)
    return platform.machine(), *sorted(found[1].split() if found else ())


def has_avx2() -> bool:
    return {"avx2", "fma"} <= set(processor())


def conda_compiler() -> str | None:
    """The C compiler of this conda environment, which is on PATH only once that is activated."""
    own = Path(sys.prefix, "bin", "cc")
    return (
        shlex.quote(str(own)) if own.exists() and Path(sys.prefix, "conda-meta").is_dir() else None
    )


def compiler() -> list[str]:
    """The compiler's command, with any flags that $CC gives it."""
    return shlex.split(os.environ.get("CC", "").strip() or conda_compiler() or "cc")


def digest(content: object) -> str:
    """A short hash of bytes, or of anything else's `repr`."""
    data = content if isinstance(content, bytes) else repr(content).encode()
    return hashlib.sha256(data).hexdigest()[:20]


def load(
    stem: Path, recipe: object, source: Callable[[], str | None], flags: Sequence[str]
) -> ctypes.CDLL | None:
    """The library of the C code `source()`, which is built unless the cache has it undamaged.

    Its path starts with `stem`. `recipe` must hold all that the source depends on. The result is
    None if the library cannot be built, if that takes too long, or if there is no source. The last
    two are remembered.
    """
    with suppress(OSError, ValueError):
        program, *own_flags = compiler()
        paths = [os.environ.get(name) for name in _SEARCH_PATHS]
        key = digest((recipe, flags, own_flags, paths, processor(), platform.libc_ver()))
        family = f"{stem.name}_{key}"
        name = stem.with_name(f"{family}_{digest(_identity(program))}")
        path = _intact(stem.parent.glob(f"{name.name}_*.so"))
        if path is None and not name.with_suffix(".skipped").exists():
            # Where the compiler has gone, another's work on this kind of processor will do.
            path = _build(name, source, flags) or _intact(stem.parent.glob(f"{family}_*.so"))
        return None if path is None else ctypes.CDLL(str(path))
    return None


def _identity(program: str) -> tuple[object, ...]:
    """What tells one compiler from another, and from its own next version."""
    if (found := shutil.which(program)) is None:
        return (program,)
    status = os.stat(found)
    return os.path.realpath(found), status.st_size, int(status.st_mtime)


def _intact(paths: Iterable[Path]) -> Path | None:
    """The first library whose contents match its name. Damaged ones are removed on the way."""
    for path in sorted(paths):
        with suppress(OSError):
            if path.stem.endswith(digest(path.read_bytes())):
                return path
            path.unlink()
    return None


def _build(name: Path, source: Callable[[], str | None], flags: Sequence[str]) -> Path | None:
    """The file appears by an atomic rename, so concurrent builds need no lock."""
    name.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=name.parent) as folder:
        if (text := source()) is None:
            name.with_suffix(".skipped").touch()
            return None
        code, new = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(text)
        limited = "/bin/sh", "-c", f'ulimit -c 0; ulimit -t {MOST_SECONDS}; exec "$@"', "sh"
        line = [*limited, *compiler(), *flags, "-shared", str(code), "-o", str(new), "-lm"]
        before = time.monotonic()  # a child's processor time is counted too roughly
        if subprocess.run(line, capture_output=True, stdin=subprocess.DEVNULL).returncode == 0:
            return new.replace(f"{name}_{digest(new.read_bytes())}.so")
        if time.monotonic() - before > 0.9 * MOST_SECONDS:
            name.with_suffix(".skipped").touch()
    return None
