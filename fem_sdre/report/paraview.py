"""The state as a time series that ParaView opens."""

from pathlib import Path
from xml.etree import ElementTree

from fem_sdre.core.atomic import replacing
from fem_sdre.core.backend import dolfinx
from fem_sdre.core.ranks import Array
from fem_sdre.full.space import Space

FRAMES = "fields"
"""The subfolder for the files that fields.pvd lists."""


class FieldWriter:
    """Writes fields.xdmf, or fields.pvd where the field or the mesh has degree 2."""

    def __init__(self, folder: Path, space: Space) -> None:
        self._space, mesh = space, space.mesh
        degree = space.functions.element.basix_element.degree
        if degree == mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            self._path, self._tidy = folder / "fields.xdmf", _inline_mesh
            self._file = dolfinx.io.XDMFFile(mesh.comm, self._path, "w")
            self._file.write_mesh(mesh)
        else:
            self._path, self._tidy = folder / FRAMES / "fields.pvd", _move_up
            space.ranks.on_first(lambda: self._path.parent.mkdir(exist_ok=True))
            self._file = dolfinx.io.VTKFile(mesh.comm, self._path, "w")

    def write(self, state: Array, time: float) -> None:
        self._file.write_function(self._space.load(state), time)

    def close(self) -> None:
        self._file.close()
        self._space.ranks.on_first(lambda: self._tidy(self._path))


def _inline_mesh(path: Path) -> None:
    """DOLFINx's frames point to the mesh by an XInclude, which crashes VTK's XDMF 2 reader."""
    tree = ElementTree.parse(path)
    (domain,) = tree.getroot()
    mesh = domain[0]
    for frame in domain.findall(".//Grid[Time]"):
        frame[:1] = list(mesh)
    domain.remove(mesh)
    _save(tree, path)


def _move_up(path: Path) -> None:
    tree = ElementTree.parse(path)
    for frame in tree.iter("DataSet"):
        frame.set("file", f"{FRAMES}/{frame.get('file')}")
    _save(tree, path.parents[1] / path.name)
    path.unlink()


def _save(tree: "ElementTree.ElementTree[ElementTree.Element]", path: Path) -> None:
    with replacing(path) as stream:
        tree.write(stream, encoding="utf-8", xml_declaration=True)
