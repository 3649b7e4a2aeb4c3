"""Writes the state as a time series for ParaView, in the XDMF or the VTK format.

DOLFINx does not cope with a full disk: HDF5 then aborts the process, and XML files are cut short in
silence. So room for HDF5's data is reserved before they are written, and each XML file is checked.
"""

import os
from pathlib import Path
from xml.etree import ElementTree

from fem_sdre.full.dolfinx_export import DolfinxExport
from fem_sdre.full.space import Space
from fem_sdre.support import Array, InputError
from fem_sdre.support.atomic import replacing, reserve, writing
from fem_sdre.support.backend import dolfinx

FRAMES = "fields"
"""The subfolder for the files that fields.pvd lists."""
_FILE_OVERHEAD, _ARRAY_OVERHEAD = 2**15, 2**10
"""Upper bounds on the bytes of HDF5's own records, for a file and for each array in it."""


class FieldWriter:
    """Writes fields.xdmf, or fields.pvd if a field or the mesh has a degree above 1.

    Each field is a separate array, and all are written at the highest degree among them.
    """

    def __init__(self, folder: Path, space: Space) -> None:
        self._space, self._export, mesh = space, DolfinxExport(space, uniform=True), space.mesh
        self._ranks, self._frames, self._reserved = space.ranks, 0, _FILE_OVERHEAD
        degree = max(scalar.element.basix_element.degree for scalar in space.elements.scalars)
        if degree == mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            self._path, self._postprocess = folder / "fields.xdmf", _inline_mesh
            self._nodes = mesh.geometry.index_map().size_global
            cells = mesh.topology.index_map(mesh.topology.dim).size_global
            self._ranks.on_first(self._create_index)
            self._reserve(3 * self._nodes + cells * mesh.ufl_cell().num_vertices)
            self._file = dolfinx.io.XDMFFile(mesh.comm, self._path, "w")
        else:
            self._path, self._postprocess = folder / FRAMES / "fields.pvd", _move_up
            self._ranks.on_first(self._create_index)
            self._file = dolfinx.io.VTKFile(mesh.comm, self._path, "w")

    def _create_index(self) -> None:
        with writing(self._path):
            self._path.parent.mkdir(exist_ok=True)
            self._path.touch()

    def _reserve(self, numbers: int, arrays: int = 0) -> None:
        """Makes room in the HDF5 file for more. HDF5 gives back what is unused when it closes."""
        self._reserved += 8 * numbers + _ARRAY_OVERHEAD * arrays
        self._ranks.on_first(lambda: reserve(self._path.with_suffix(".h5"), self._reserved))

    def write(self, state: Array, w: Array, time: float) -> None:
        """Adds a frame. If there is no room for it, every rank raises an `InputError`."""
        fields, rank = list(self._export.filled(state, w).values()), self._ranks.rank
        if self._path.suffix == ".pvd":
            self._file.write_function(fields, time)
            names = [f"fields_p{rank}_{self._frames:06}.vtu"]
            names += [f"fields{self._frames:06}.pvtu"] * (rank == 0)
        else:
            width = sum(3 if field.ufl_shape else 1 for field in fields)
            self._reserve(width * self._nodes, len(fields))
            if not self._frames:
                self._file.write_mesh(self._space.mesh)
            for field in fields:
                self._file.write_function(field, time)
            names = [self._path.name] * (rank == 0)
        with self._ranks.together():
            for name in names:
                _require_whole(self._path.with_name(name))
        self._frames += 1

    def close(self) -> None:
        self._file.close()
        self._ranks.on_first(self._finish_index)

    def _finish_index(self) -> None:
        if self._frames:
            _require_whole(self._path)
            self._postprocess(self._path)


def _require_whole(path: Path) -> None:
    """Raises unless the XML file has its closing tag. A file without it is of no use, and goes."""
    with writing(path), open(path, "ab+") as stream:
        stream.seek(max(stream.tell() - 16, 0))
        if stream.read().rstrip().endswith((b"</Xdmf>", b"</VTKFile>")):
            return
        path.unlink()
        stream.write(bytes(os.fstat(stream.fileno()).st_blksize))  # to learn the system's reason
    raise InputError(f"Cannot write {path}: it was cut short.")


def _inline_mesh(path: Path) -> None:
    """Copies the mesh into each frame, and joins the fields in one time series.

    DOLFINx's frames point to the mesh by an XInclude, which crashes VTK's XDMF 2 reader.
    """
    tree = ElementTree.parse(path)
    (domain,) = tree.getroot()
    mesh = domain[0]
    series, *others = domain[1:]
    for frame, *more in zip(series, *others, strict=True):  # one series, with all fields
        frame[:1] = list(mesh)
        frame.extend(attribute for other in more for attribute in other.findall("Attribute"))
    domain[:] = [series]
    _save(tree, path)


def _move_up(path: Path) -> None:
    """Moves the .pvd index out of the folder of the frames, and adjusts its paths."""
    tree = ElementTree.parse(path)
    for frame in tree.iter("DataSet"):
        frame.set("file", f"{FRAMES}/{frame.get('file')}")
    _save(tree, path.parents[1] / path.name)
    path.unlink()


def _save(tree: "ElementTree.ElementTree[ElementTree.Element]", path: Path) -> None:
    with replacing(path) as stream:
        tree.write(stream, encoding="utf-8", xml_declaration=True)
