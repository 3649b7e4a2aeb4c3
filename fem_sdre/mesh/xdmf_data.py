"""Reads the DataItem arrays of an XDMF file, which are inline XML, HDF5 or binary.

Limits on compression and on reuse keep a small file from claiming a huge amount of memory.
"""

import bz2
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fem_sdre.mesh.gmsh_sections import numbers_in
from fem_sdre.support import Array, InputError

_COMPRESSION = 1100
"""The largest ratio of an array's size to its stored size. Deflate cannot reach it."""
_REUSE = 64
"""How often, on average, a large file may refer to each of its numbers."""


class DataItems:
    """Resolves references within the XML tree `root`, and reads each array only once."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder
        self._arrays: dict[object, Array] = {}
        self._allowance = 2**22

    def follow(self, element: Element) -> Element:
        """What an element refers to or includes, or else the element itself."""
        for _ in range(16):
            path = element.get("Reference")
            if element.tag == "include":
                if element.get("href"):
                    raise InputError("XDMF that includes other files is not supported.")
                path = re.sub(r"^xpointer\((.*)\)$", r"\1", element.get("xpointer", ""))
            if path is None:
                return element
            path = (element.text or "").strip() if path == "XML" else path
            found = self._root.find(re.sub(r"^/Xdmf/|^(?=//)", "./", path).replace("///", "//"))
            if found is None:
                raise InputError(f"The XDMF reference {path!r} could not be followed.")
            element = found
        raise ValueError("its references do not end")

    def values(self, parent: Element) -> list[Array]:
        """The arrays of the DataItem children of `parent`."""
        items = parent.findall("DataItem")
        if not items:
            raise ValueError(f"its {parent.tag} has no DataItem")
        return [self._read(self.follow(item)) for item in items]

    def _read(self, item: Element) -> Array:
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        kind = item.get("ItemType", "Uniform")
        if kind.lower() != "uniform" or storage not in ("XML", "HDF", "BINARY"):
            raise InputError(
                f"XDMF data of the kind {kind} in the format {storage} is not supported. "
                "Write plain arrays, as HDF or XML."
            )
        key = text if storage == "HDF" else item
        if key not in self._arrays:
            if storage == "HDF":
                self._arrays[key] = self._hdf(text)
            else:
                values = numbers_in(text) if storage == "XML" else self._raw(item, text)
                self._arrays[key] = values.reshape(_shape(item))
            self._allowance += _REUSE * self._arrays[key].size
        self._allowance -= self._arrays[key].size
        if self._allowance < 0:
            raise InputError(f"It uses the same data over {_REUSE} times, which is not supported.")
        return self._arrays[key]

    def _file(self, name: str) -> Path:
        path = self._folder / name.strip()
        if not path.is_file():
            raise InputError(f"Its data file {path} is missing. Keep the files together.")
        return path

    def _raw(self, item: Element, name: str) -> Array:
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        code = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number]
        size = 1 if "char" in number else int(item.get("Precision", "4"))
        order = {"big": ">", "little": "<", "native": "="}[item.get("Endian", "Native").lower()]
        content, count = self._file(name).read_bytes(), int(np.prod(_shape(item)))
        seek, compression = int(item.get("Seek", "0")), item.get("Compression", "Raw")
        if compression.lower() != "raw":
            if seek:
                raise InputError(f"Its data file {name} has both Seek and Compression. Use one.")
            content = _decompressed(content, compression, name)
        return np.frombuffer(content, f"{order}{code}{size}", count, seek)

    def _hdf(self, text: str) -> Array:
        import h5py  # slow to load, and most meshes do without it

        name, _, key = text.rpartition(":")
        path = self._file(name)
        try:
            with h5py.File(path, "r") as file:
                data = file.get(key)
                if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "fiub":
                    raise InputError(f"Its data file {path} has no array of numbers at {key!r}.")
                if data.is_virtual or data.external:
                    raise InputError(f"{text} is stored in other files, which is not supported.")
                stored = min(data.id.get_storage_size(), Path(data.file.filename).stat().st_size)
                size = max(data.nbytes, np.prod(data.chunks or 0, dtype=float))
                if size > _COMPRESSION * stored + 2**24:
                    raise InputError(f"{text} has the shape {data.shape}, but {stored} bytes.")
                return np.asarray(data[()])
        except (OSError, RuntimeError) as error:
            raise InputError(f"HDF5 cannot read its data file {path}: {error}") from None


def _decompressed(content: bytes, compression: str, name: str) -> bytes:
    """The contents of the data file `name`. Under Zlib, it may have zlib's header or gzip's."""
    streams = {"zlib": zlib.decompressobj(32 + zlib.MAX_WBITS), "bzip2": bz2.BZ2Decompressor()}
    stream: Any = streams.get(compression.lower())
    if stream is None:
        raise InputError(f"The compression {compression} is not supported. Use Zlib or BZip2.")
    most = _COMPRESSION * len(content) + 2**24
    try:
        data: bytes = stream.decompress(content, most)
    except (zlib.error, OSError) as error:
        raise InputError(f"Its data file {name} is not valid {compression}: {error}.") from None
    if not stream.eof:
        why = "is cut short" if len(data) < most else f"expands over {_COMPRESSION} times"
        raise InputError(f"Its compressed data file {name} {why}.")
    return data


def _shape(item: Element) -> list[int]:
    return [int(size) for size in item.get("Dimensions", "-1").split()]
