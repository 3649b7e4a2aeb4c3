"""Seams and broken cells are noticed in any mesh, and sound meshes pass in silence."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh.mesh_files import gmsh, grid, quietly, read
from support import rod, unit_mesh

import fem_sdre as fs
from fem_sdre.mesh.tagged import as_tagged

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def two_blocks(shape, cells, shift, scale=1.0):
    """A unit block of two cells a side, and another that is moved along x."""
    a, b = unit_mesh(shape, 2), unit_mesh(shape, cells)
    x = np.vstack([a.geometry.x, b.geometry.x + [shift, 0, 0]])[:, : a.geometry.dim] * scale
    nodes = np.vstack([a.geometry.dofmaps[0], b.geometry.dofmaps[0] + len(a.geometry.x)])
    return dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, nodes, a.ufl_domain().ufl_coordinate_element(), x
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_blocks_that_touch_or_overlap_and_blocks_apart(shape, scale):
    for cells, shift in ((2, 1), (3, 1 + 1e-7), (3, 0.6)):
        with pytest.warns(fs.SdreWarning, match="touch or overlap"):
            tagged = as_tagged(two_blocks(shape, cells, shift, scale))
        assert len(quietly(as_tagged, tagged.mesh).warnings) == 1
    quietly(as_tagged, two_blocks(shape, 3, 1.001, scale))


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_thin_cells_are_sound(shape):
    mesh = unit_mesh(shape, 3)
    mesh.geometry.x[:, 1] = 1e-3 * mesh.geometry.x[:, 1] ** 6
    quietly(as_tagged, mesh)


def test_a_pipe_that_ends_on_the_middle_of_another(tmp_path):
    content = gmsh([(0, 0), (2, 0), (1, 0), (1, 1)], [(1, 1, 0, [(0, 1), (2, 3)])])
    with pytest.warns(fs.SdreWarning, match=r"touch or overlap at \(1, 0\)"):
        read(tmp_path, content)


def test_single_precision_is_refused():
    with pytest.raises(fs.InputError, match="float32.*float64"):
        rod(mesh=dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32))


def test_broken_cells(tmp_path):
    points, cells, number = grid(2)
    for extra, message in ((number[0], "zero area"), ([0, 1, 1], "same node twice")):
        with pytest.raises(fs.InputError, match=message):
            read(tmp_path, gmsh(points, [(2, 1, 1, [*cells, extra])]))
    with pytest.warns(fs.SdreWarning, match="inside out"):
        read(tmp_path, gmsh(points, [(2, 1, 1, [(0, 6, 2, 8)])]))


@pytest.mark.parametrize("shape", ["interval", "triangle", "tetrahedron"])
def test_a_node_that_has_passed_its_neighbours(shape):
    mesh = unit_mesh(shape, 4)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[np.isclose(x, 0.5).all(axis=1), 0] = 0.9
    with pytest.warns(fs.SdreWarning, match="Neighbouring cells.*overlap"):
        as_tagged(mesh)
