"""Writes files atomically, by renaming a temporary file, so that no reader sees a partial one."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fem_sdre.support.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an error of the system, such as a full disk, into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def reserve(path: Path, size: int) -> None:
    """Lengthens the file to `size` bytes of real disk, so that no write within them can fail."""
    with writing(path), open(path, "ab") as stream:
        if (missing := size - stream.tell()) > 0:
            try:
                os.posix_fallocate(stream.fileno(), stream.tell(), missing)
            except (AttributeError, OSError):  # not every system has it, and a write tells why
                stream.write(bytes(max(size - stream.seek(0, os.SEEK_END), 0)))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a binary stream whose contents replace `path` if the block ends without an error."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with writing(path):
            with open(temporary, "xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def require_folder(folder: Path) -> None:
    """Create `folder`, and make sure that files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        why = "a file has that name" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write in the folder {folder}: {why}. Choose another.") from None


def require_file(path: Path) -> None:
    """Make sure that `path` can be written."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    require_folder(path.parent)
