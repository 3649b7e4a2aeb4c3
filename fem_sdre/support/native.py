"""Compiles C source into a shared library at run time.

The compiler is $CC, or else that of the conda environment, or else cc.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

FLAGS = "-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-w", "-fPIC"
AVX2 = "-mavx2", "-mfma"


@cache
def has_avx2() -> bool:
    with suppress(OSError):
        return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split())
    return False


def conda_compiler() -> str | None:
    """The C compiler of this conda environment, which is on PATH only once that is activated."""
    own = Path(sys.prefix, "bin", "cc")
    return (
        shlex.quote(str(own)) if own.exists() and Path(sys.prefix, "conda-meta").is_dir() else None
    )


def build(path: Path, source: Callable[[], str], flags: Sequence[str]) -> None:
    """Compiles `source()` into the library `path`, unless that exists.

    The file appears by an atomic rename, so concurrent builds need no lock.
    """
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, new = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source())
        compiler = shlex.split(os.environ.get("CC") or conda_compiler() or "cc")
        line = [*compiler, *flags, "-shared", str(code), "-o", str(new), "-lm"]
        subprocess.run(line, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        new.replace(path)
