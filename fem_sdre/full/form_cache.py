"""Guards FFCx's cache of compiled forms and expressions against damage.

An entry has a C file, whose creation claims it, a library, and a marker that it is ready. FFCx
trusts them: a library that was cut short crashes the process, and the claim of a killed compiler
blocks the entry for ever. So a checksum is kept beside each library, and an entry that fails its
check is compiled again. Each process does this by itself, since ranks need not share a cache.
"""

import fcntl
import re
import struct
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial, wraps
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

from fem_sdre.support import InputError
from fem_sdre.support.atomic import replacing
from fem_sdre.support.native import digest

_CLAIM, _READY, _CHECKSUM = ".c", ".c.cached", ".checksum"
_LIBRARY = sysconfig.get_config_var("EXT_SUFFIX")
_GUARDED = ContextVar("guarded", default=False)


@contextmanager
def guarded() -> Iterator[None]:
    """Within the block, FFCx's cache is checked. Other code's forms are left alone."""
    token = _GUARDED.set(True)
    try:
        yield
    finally:
        _GUARDED.reset(token)


@contextmanager
def _lock(folder: Path, kind: int) -> Iterator[bool]:
    """Takes a shared or exclusive lock on the cache, and yields whether it is held. Running
    compilers share the lock, and it ends with its process."""
    with ExitStack() as stack:
        held = False
        with suppress(OSError):  # some file systems have no locks
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(open(folder / "fem_sdre.lock", "a+")), kind)
            held = True
        yield held


class _Entry:
    """The files in the cache that belong with the file `path`."""

    def __init__(self, path: str) -> None:
        stem = Path(path).with_name(Path(path).name.partition(".")[0])
        self._files = {end: Path(f"{stem}{end}") for end in (_LIBRARY, _CHECKSUM, _READY, _CLAIM)}

    def is_ready(self, patience: float = 0.0) -> bool:
        deadline = time.monotonic() + patience
        while not self._files[_READY].exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        return self._files[_READY].exists()

    def seal(self) -> None:
        """Records the library's checksum, if the cache can be written."""
        with suppress(OSError, InputError), replacing(self._files[_CHECKSUM]) as stream:
            stream.write(digest(self._files[_LIBRARY].read_bytes()).encode())

    def is_sound(self) -> bool:
        """Whether it can be loaded. A library without a checksum must at least be whole."""
        with suppress(OSError):
            if self.is_ready() and self._files[_CLAIM].exists():
                library = self._files[_LIBRARY].read_bytes()
                if self._files[_CHECKSUM].exists():
                    return self._files[_CHECKSUM].read_bytes() == digest(library).encode()
                if _is_whole(library):
                    self.seal()
                    return True
        return False

    def remove(self) -> None:
        for path in self._files.values():
            path.unlink(missing_ok=True)


def _is_whole(library: bytes) -> bool:
    """Whether this is a 64-bit ELF file that reaches to the end of its last part, the table of
    sections."""
    if len(library) < 64 or not library.startswith(b"\x7fELF\x02"):
        return False
    start, size, count = struct.unpack_from("=Q10xHH", library, 40)
    return len(library) >= start + size * count


def _fetch(build: Callable[..., Any], folder: Path) -> Any:
    """Loads or compiles one entry. `build` takes the seconds to wait for another's claim."""
    for _ in range(3):
        try:
            with _lock(folder, fcntl.LOCK_SH):
                # With no time to wait, FFCx compiles a new entry, or names an old one unloaded.
                built = build(timeout=0)
                _Entry(built[1].__file__).seal()
                return built
        except FileExistsError as error:  # the marker has outlived its claim
            entry = _Entry(error.filename)
        except TimeoutError as error:
            if (named := re.search(r"remove (.+\.c)\)", str(error))) is None:
                raise
            entry = _Entry(named[1])
        if entry.is_ready(patience=1.0) and entry.is_sound():
            break
        with _lock(folder, fcntl.LOCK_EX) as alone:  # waits until no compiler runs
            if entry.is_sound() or not (alone or entry.is_ready()):
                break
            entry.remove()
    return build(timeout=120)


def _with_guard(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compile_objects)
    def checked(*arguments: Any, **options: Any) -> Any:
        build = partial(compile_objects, *arguments, **options)
        return _fetch(build, options["cache_dir"]) if _GUARDED.get() else build()

    return checked


# DOLFINx calls these on each rank between collective steps, and offers no other way in.
jit.compile_forms = _with_guard(jit.compile_forms)
jit.compile_expressions = _with_guard(jit.compile_expressions)
