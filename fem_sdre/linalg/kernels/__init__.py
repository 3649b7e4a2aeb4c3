"""Optional C kernels, compiled on first use and cached on disk.

They speed up the dense Newton-Kleinman steps and the projection W^T A V. They need a C compiler and
a processor with AVX2, and FEM_SDRE_KERNELS=0 turns them off. Each caller also works without them.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fem_sdre.support import Ranks
from fem_sdre.support.native import AVX2, FLAGS, has_avx2, load

LANES = 4
"""The doubles in one SIMD vector. The kernels' arrays are padded to whole vectors."""
_SOURCES = ("product.c", "newton.c", "projection.c")
_agreed = True


def library() -> Any:
    """The compiled kernels as a ctypes library, or None if they are unavailable or turned off."""
    return _loaded() if _agreed and os.environ.get("FEM_SDRE_KERNELS") != "0" else None


def agree(ranks: Ranks) -> None:
    """Ranks that repeat a calculation must round alike, so all use the kernels or none does."""
    global _agreed
    if ranks.size > 1:
        ranks.on_first(lambda: library() is None)  # the others then find them compiled
        _agreed &= len(set(ranks.everyones(library() is None))) == 1


@cache
def _loaded() -> Any:
    if not has_avx2():  # the tiles are sized for its registers, and BLAS wins without them
        return None
    flags = *FLAGS, *AVX2, "-ffp-contract=fast"
    with suppress(OSError, RuntimeError):  # as without a home folder
        source = "".join((Path(__file__).parent / n).read_text() for n in _SOURCES)
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fem_sdre")
        return load(folder / "kernels", source, lambda: source, flags)
    return None


def padded(count: int) -> int:
    """`count`, rounded up to a multiple of `LANES`."""
    return -(-count // LANES) * LANES
