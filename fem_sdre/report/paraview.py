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
    """Writes fields.xdmf, or fields.pvd where a field or the mesh has degree 2. Each field is an
    array of its own, at the highest degree among them."""

    def __init__(self, folder: Path, space: Space) -> None:
        self._space, mesh, elements = space, space.mesh, space.elements
        self._finest = max(elements.scalars, key=lambda scalar: scalar.element.basix_element.degree)
        degree, self._fields = self._finest.element.basix_element.degree, []
        for name in dict.fromkeys(elements.fields):
            kinds = space.layout.select(name)
            element = (
                ("Lagrange", degree, (len(kinds),)) if len(kinds) > 1 else ("Lagrange", degree)
            )
            functions = dolfinx.fem.functionspace(mesh, element)
            self._fields.append((dolfinx.fem.Function(functions, name=name), kinds))
        if degree == mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            self._path, self._tidy = folder / "fields.xdmf", _inline_mesh
            self._file = dolfinx.io.XDMFFile(mesh.comm, self._path, "w")
            self._file.write_mesh(mesh)
        else:
            self._path, self._tidy = folder / FRAMES / "fields.pvd", _move_up
            space.ranks.on_first(lambda: self._path.parent.mkdir(exist_ok=True))
            self._file = dolfinx.io.VTKFile(mesh.comm, self._path, "w")

    def write(self, state: Array, w: Array, time: float) -> None:
        values, elements = self._space.load(state, w).x.array, self._space.elements
        for field, kinds in self._fields:
            for k, kind in enumerate(kinds):
                own = dolfinx.fem.Function(elements.scalars[kind])
                own.x.array[:] = values[elements.dofs[kind]]
                if elements.scalars[kind] is not self._finest:
                    coarse, own = own, dolfinx.fem.Function(self._finest)
                    own.interpolate(coarse)
                at = len(kinds) * field.function_space.dofmap.list + k
                field.x.array[at] = own.x.array[self._finest.dofmap.list]
        if self._path.suffix == ".pvd":
            self._file.write_function([field for field, _ in self._fields], time)
        else:
            for field, _ in self._fields:
                self._file.write_function(field, time)

    def close(self) -> None:
        self._file.close()
        self._space.ranks.on_first(lambda: self._tidy(self._path))


def _inline_mesh(path: Path) -> None:
    """DOLFINx's frames point to the mesh by an XInclude, which crashes VTK's XDMF 2 reader."""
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
    tree = ElementTree.parse(path)
    for frame in tree.iter("DataSet"):
        frame.set("file", f"{FRAMES}/{frame.get('file')}")
    _save(tree, path.parents[1] / path.name)
    path.unlink()


def _save(tree: "ElementTree.ElementTree[ElementTree.Element]", path: Path) -> None:
    with replacing(path) as stream:
        tree.write(stream, encoding="utf-8", xml_declaration=True)
