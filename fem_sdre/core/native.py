"""Optional C code, which is compiled on first use. Each caller also has a way without it."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fem_sdre.core.ranks import Ranks

FLAGS = "-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-w", "-fPIC"
AVX2 = "-mavx2", "-mfma"
LANES = 4
"""Numbers in one of the kernels' vectors. Their arrays are padded to whole vectors."""
_SOURCES = ("product.c", "newton.c", "projection.c")
_agreed = True


@cache
def has_avx2() -> bool:
    with suppress(OSError):
        return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split())
    return False


def environments_compiler() -> str | None:
    """The C compiler of this conda environment, which is on PATH only once that is activated."""
    own = Path(sys.prefix, "bin", "cc")
    return (
        shlex.quote(str(own)) if own.exists() and Path(sys.prefix, "conda-meta").is_dir() else None
    )


def build(path: Path, source: Callable[[], str], flags: Sequence[str]) -> None:
    """Unless the library is there. It appears whole, so it needs no lock."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, new = Path(folder, "code.c"), Path(folder, "code.so")
        code.write_text(source())
        compiler = shlex.split(os.environ.get("CC") or environments_compiler() or "cc")
        line = [*compiler, *flags, "-shared", str(code), "-o", str(new), "-lm"]
        subprocess.run(line, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        new.replace(path)


def kernels() -> Any:
    """The library of `_SOURCES`, or None."""
    return _loaded() if _agreed and os.environ.get("FEM_SDRE_KERNELS") != "0" else None


def agree(ranks: Ranks) -> None:
    """Ranks that repeat a calculation must round alike, so all use the kernels or none does."""
    global _agreed
    if ranks.size > 1:
        ranks.on_first(lambda: kernels() is None)  # the others then find them compiled
        _agreed &= len(set(ranks.everyones(kernels() is None))) == 1


@cache
def _loaded() -> Any:
    if not has_avx2():  # the tiles are sized for its registers, and BLAS wins without them
        return None
    flags = *FLAGS, *AVX2, "-ffp-contract=fast"
    with suppress(OSError, RuntimeError, ValueError, subprocess.CalledProcessError):
        source = "".join((Path(__file__).parent / "kernels" / n).read_text() for n in _SOURCES)
        name = hashlib.sha1(repr((source, flags)).encode()).hexdigest()
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fem_sdre")
        build(folder / f"kernels_{name}.so", lambda: source, flags)
        return ctypes.CDLL(str(folder / f"kernels_{name}.so"))
    return None


def padded(count: int) -> int:
    return -(-count // LANES) * LANES
