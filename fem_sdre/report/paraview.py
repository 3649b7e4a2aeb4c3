"""Writes the state as a time series for ParaView, in the XDMF or the VTK format."""

from pathlib import Path
from xml.etree import ElementTree

from fem_sdre.full.dolfinx_export import DolfinxExport
from fem_sdre.full.space import Space
from fem_sdre.support import Array
from fem_sdre.support.atomic import replacing
from fem_sdre.support.backend import dolfinx

FRAMES = "fields"
"""The subfolder for the files that fields.pvd lists."""


class FieldWriter:
    """Writes fields.xdmf, or fields.pvd if a field or the mesh has a degree above 1.

    Each field is a separate array, and all are written at the highest degree among them.
    """

    def __init__(self, folder: Path, space: Space) -> None:
        self._space, self._export, mesh = space, DolfinxExport(space, uniform=True), space.mesh
        degree = max(scalar.element.basix_element.degree for scalar in space.elements.scalars)
        if degree == mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            self._path, self._postprocess = folder / "fields.xdmf", _inline_mesh
            self._file = dolfinx.io.XDMFFile(mesh.comm, self._path, "w")
            self._file.write_mesh(mesh)
        else:
            self._path, self._postprocess = folder / FRAMES / "fields.pvd", _move_up
            space.ranks.on_first(lambda: self._path.parent.mkdir(exist_ok=True))
            self._file = dolfinx.io.VTKFile(mesh.comm, self._path, "w")

    def write(self, state: Array, w: Array, time: float) -> None:
        fields = list(self._export.filled(state, w).values())
        for group in [fields] if self._path.suffix == ".pvd" else fields:
            self._file.write_function(group, time)

    def close(self) -> None:
        self._file.close()
        self._space.ranks.on_first(lambda: self._postprocess(self._path))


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
