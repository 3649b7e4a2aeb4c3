"""Mesh files: public ones, the shipped ones, and damaged ones."""

import json
import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from mesh.mesh_files import measure
from support import DATA, DIFFUSION, GROWTH, ROOT, rod

import fem_sdre as fs

BRACKET = ROOT / "meshes" / "bracket.msh"
LISTING = DATA / "meshes" / "expected.json"
PUBLIC = json.loads(LISTING.read_text()) if LISTING.is_file() else [{"file": "absent"}]
REFUSED = {
    "skfem_mixedtriquad.msh": "mixed cells.*Mesh it again",
    "petsc_gmsh-qua-8node.msh": "8-node quadrilateral.*SecondOrderIncomplete",
}


@pytest.mark.parametrize("entry", PUBLIC, ids=lambda entry: entry["file"])
def test_public_meshes(data, entry):
    path = data / "meshes" / entry["file"]
    if path.name in REFUSED:
        with pytest.raises(fs.InputError, match=REFUSED[path.name]):
            fs.read_mesh(path)
        return
    mesh = fs.read_mesh(path)
    assert (mesh.mesh.topology.dim, mesh.mesh.geometry.dim) == (entry["tdim"], entry["gdim"])
    assert measure(mesh) == pytest.approx(entry["measure"], rel=1e-10)
    named = {group.name: group for group in mesh.groups if group.name}
    assert {name: [group.dim, group.tag] for name, group in named.items()} == entry["names"]
    assert all(len(group.entities) for group in named.values())


def test_overlapping_groups_both_keep_their_facets(data):
    mesh = fs.read_mesh(data / "meshes" / "skfem_tagged_gmsh4.msh")
    assert measure(mesh, fs.Group("tagged")) == measure(mesh, fs.Group("test")) > 0


def test_a_tag_of_both_cells_and_facets_must_be_told_apart(data):
    mesh = fs.read_mesh(data / "meshes" / "petsc_gmsh-3d-binary-64.msh")
    with pytest.raises(fs.InputError, match=r"Group\(1, dim=2\) or Group\(1, dim=3\)"):
        measure(mesh, fs.Group(1))
    assert measure(mesh, fs.Group(1, dim=3)) == pytest.approx(1)


@pytest.mark.parametrize("name", ["petsc_surfacesphere_bin.msh", "skfem_quadratic_tri.msh"])
def test_control_on_a_surface_and_on_curved_cells(data, name, tmp_path):
    mesh = fs.read_mesh(data / "meshes" / name)
    d = mesh.mesh.geometry.dim
    problem = rod(
        mesh=mesh,
        terms=[DIFFUSION, GROWTH, fs.Term("cubic", GROWTH.form, lambda y: y**2 + y.dx(0) ** 2)],
        parameters={"diffusion": 1, "growth": 0.5, "cubic": -1},
        bounds={"growth": (0, 1)},
        actuators=[fs.Box([0] * d, [2] * d)],
        outputs=[fs.Box([-2] * d, [2] * d)],
        control_weight=0.001,
        dirichlet=[],
        initial=lambda x: 0.2 + 0.1 * x[0],
        scheme="second-order",
        t_end=3,
    )
    result = fs.run(problem, sensors=4, substeps=4, out=tmp_path)
    assert result.decay < 0.1
    assert result.parameters["growth"].mean == pytest.approx(0.5, rel=0.01)


def test_the_groups_of_the_shipped_meshes():
    bracket, reactor = fs.read_mesh(BRACKET), fs.read_mesh(ROOT / "meshes" / "reactor.msh")
    assert measure(bracket, fs.Group("chip")) == pytest.approx(0.16)
    assert measure(bracket, fs.Group("bottom") | fs.Group(4)) == pytest.approx(3.6)
    assert measure(bracket, fs.Box((0.2, 0.2), (0.6, 0.2))) == pytest.approx(0.4)
    assert measure(reactor, fs.Group("jacket")) == pytest.approx(np.pi * 1.4, rel=0.01)
    assert measure(reactor, fs.Group("core")) == pytest.approx(np.pi * 0.25**2 * 0.7, rel=0.03)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_habits_change_nothing(tmp_path, encoding):
    path = tmp_path / "my meshes" / "a bracket.MSH"
    path.parent.mkdir()
    path.write_text(BRACKET.read_text(), encoding, newline="\r\n")
    ours, original = fs.read_mesh(path), fs.read_mesh(BRACKET)
    assert np.array_equal(ours.mesh.geometry.x, original.mesh.geometry.x)
    assert [group.name for group in ours.groups] == [group.name for group in original.groups]


def test_a_cell_in_two_groups_of_format_2_counts_once(tmp_path):
    nodes = "4\n10 0 0 0\n20 1 0 0\n30 1 1 0\n40 0 1 0"
    elements = "3\n1 2 2 1 1 10 20 30\n2 2 2 1 1 10 30 40\n3 2 2 2 1 10 20 30"
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{nodes}\n$EndNodes\n"
        f"$Elements\n{elements}\n$EndElements\n"
    )
    mesh = fs.read_mesh(tmp_path / "a.msh")
    assert [measure(mesh, region) for region in (None, fs.Group(1), fs.Group(2))] == pytest.approx(
        [1, 1, 0.5]
    )


def tagged_square(cell_type):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, cell_type)
    mesh.topology.create_connectivity(1, 2)
    tags = []
    for dim, tag, where in ((2, 3, lambda x: x[0] < 0.26), (1, 7, lambda x: x[1] > 0.99)):
        entities = dolfinx.mesh.locate_entities(mesh, dim, where)
        tags.append(dolfinx.mesh.meshtags(mesh, dim, entities, tag))
        tags[-1].name = f"tags{dim}"
    return mesh, tags


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_xdmf_with_hdf5_and_tags(tmp_path, shape):
    mesh, tags = tagged_square(dolfinx.mesh.to_type(shape))
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for entry in tags:
            file.write_meshtags(entry, mesh.geometry)
    read = fs.read_mesh(tmp_path / "m.xdmf")
    assert [measure(read, r) for r in (None, fs.Group(3), fs.Group(7))] == pytest.approx(
        [1, 0.25, 1]
    )
    (tmp_path / "m.h5").unlink()
    with pytest.raises(fs.InputError, match="m.h5 is missing"):
        fs.read_mesh(tmp_path / "m.xdmf")


def test_dolfinx_mesh_data_keeps_its_names():
    mesh, tags = tagged_square(dolfinx.mesh.CellType.triangle)
    mesh_data = MeshData(mesh, *tags, None, None, {"top": PhysicalGroup(1, 7)})
    assert measure(mesh_data, fs.Group("top")) == pytest.approx(1)
    assert measure(mesh_data, fs.Group(3)) == pytest.approx(0.25)


@pytest.mark.parametrize("share", [0, 0.001, 0.01, 0.3, 0.9, 0.999])
def test_a_truncated_file_is_refused(tmp_path, share):
    content = BRACKET.read_bytes()
    (tmp_path / "a.msh").write_bytes(content[: int(share * len(content))])
    with pytest.raises(fs.InputError, match="truncated"):
        fs.read_mesh(tmp_path / "a.msh")


def test_other_files_are_refused(tmp_path):
    shutil.copy(BRACKET, tmp_path / "a.vtk")
    shutil.copy(BRACKET, tmp_path / "a.xdmf")
    for name, message in (("a.vtk", "Convert"), ("a.xdmf", "format"), ("b.msh", "No such file")):
        with pytest.raises(fs.InputError, match=message):
            fs.read_mesh(tmp_path / name)
