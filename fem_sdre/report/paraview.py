"""The state as a time series that ParaView opens."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import dolfinx.io

from fem_sdre.core.ranks import Array
from fem_sdre.full.space import Space


class FieldWriter:
    """Writes fields.xdmf, or fields.pvd where the degrees of the field and the mesh differ."""

    def __init__(self, folder: Path, space: Space) -> None:
        self._space, mesh = space, space.mesh
        degree = space.functions.element.basix_element.degree
        if degree == mesh.ufl_domain().ufl_coordinate_element().degree == 1:
            self._file = dolfinx.io.XDMFFile(mesh.comm, folder / "fields.xdmf", "w")
            self._file.write_mesh(mesh)
        else:
            self._file = dolfinx.io.VTKFile(mesh.comm, folder / "fields.pvd", "w")

    def write(self, state: Array, time: float) -> None:
        self._file.write_function(self._space.load(state), time)

    def close(self) -> None:
        self._file.close()
