"""An .npz archive of numeric arrays with a JSON header, read without trusting it."""

import json
import math
import re
import zipfile
from typing import Any

import numpy as np

from fem_sdre.support import Array

_DENSEST = 1100
"""Deflate packs no more bytes than this into one."""
_MAY_BE_UNDEFINED = re.compile(r"[a-z_]+\d+_data\.npy")
"""A term's fixed data include those of the branches that are not taken at a point."""


def read_header(archive: zipfile.ZipFile, size: int) -> Any:
    """`size` is the file's, in bytes."""
    if sum(member.file_size for member in archive.infolist()) > _DENSEST * size:
        raise ValueError("it claims more data than it can hold")
    return json.loads(_member(archive, "header.npy").tobytes().decode())


def read_arrays(archive: zipfile.ZipFile) -> dict[str, Array]:
    return {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    formats = np.lib.format
    with archive.open(name) as stream:
        old = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = read(stream)
        size = archive.getinfo(name).file_size - stream.tell()
        if dtype.kind not in "fiu" or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} does not hold the numbers that it announces")
        if max(shape, default=0) > 2**31 or (not size and max(shape) > 8 * _total(archive)):
            raise ValueError(f"{name} has the shape {shape}")
        stream.seek(0)
        array = formats.read_array(stream, allow_pickle=False)
        stream.read(1)  # reaching the end verifies the checksum
    if not (_MAY_BE_UNDEFINED.fullmatch(name) or np.isfinite(array).all()):
        raise ValueError(f"{name} does not hold finite numbers")
    return array


def _total(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())
