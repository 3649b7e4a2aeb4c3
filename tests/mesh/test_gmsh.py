"""Gmsh files as people save them."""

import json
import struct

import numpy as np
import pytest
from mesh.mesh_files import FORMATS, chain, gmsh, grid, measure, quietly, read
from support import ROOT, python

import fem_sdre as fs

POINTS, CELLS, NUMBER = grid(2)
RIM = chain([*NUMBER[:-1, 0], *NUMBER[-1, :-1], *NUMBER[:0:-1, -1], *NUMBER[0, ::-1]])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("end", [b"\r", b"\r\r\n"])
def test_any_end_of_line(tmp_path, version, end):
    content = gmsh(POINTS, [(2, 1, 1, CELLS)], version, names=[(2, 1, "all")])
    mesh = read(tmp_path, content.replace(b"\n", end))
    assert measure(mesh, fs.Group("all")) == pytest.approx(1)


@pytest.mark.parametrize("binary", [False, True])
def test_parametric_nodes(tmp_path, binary):
    nodes = b""
    for k, (x, y) in enumerate(POINTS.tolist()):
        fields = [k + 1, x, y, 0, k % 4, 1, *[0.5] * (k % 4 % 3)]
        text = " ".join(map(str, fields)).encode() + b"\n"
        nodes += struct.pack(f"<i3d2i{k % 4 % 3}d", *fields) if binary else text
    head, _, rest = gmsh(POINTS, [(2, 1, 1, CELLS)], binary=binary).partition(b"$Nodes")
    tail = rest.partition(b"$EndNodes")[2]
    content = b"%b$ParametricNodes\n9\n%b\n$EndParametricNodes%b" % (head, nodes, tail)
    assert measure(read(tmp_path, content)) == pytest.approx(1)


@pytest.mark.parametrize("version, binary", FORMATS)
@pytest.mark.parametrize("height", [0, 1])
def test_an_outline_alone_is_reported(tmp_path, version, binary, height):
    points = np.column_stack([POINTS, np.full(9, height)])
    content = gmsh(points, [(1, 1, 1, RIM)], version, binary, bounds={(2, 1): [1]})
    with pytest.warns(fs.SdreWarning, match="Physical Surface"):
        assert len(read(tmp_path, content).warnings) == 1


def test_a_ring_and_an_arc_are_sound(tmp_path):
    for version, cells in (("4.1", RIM), ("2.2", RIM[:5])):
        mesh = quietly(read, tmp_path, gmsh(POINTS, [(1, 1, 1, cells)], version))
        assert measure(mesh) == pytest.approx(len(cells) / 2)


def test_one_surface_of_two_without_a_group_is_reported(tmp_path):
    with pytest.warns(fs.SdreWarning, match="no cells in its surface 2"):
        read(tmp_path, gmsh(POINTS, [(2, 1, 1, CELLS[:4])], "4.1", bounds={(2, 2): []}))
    with pytest.warns(fs.SdreWarning, match="group 7 has elements that are not facets"):
        read(tmp_path, gmsh(POINTS, [(2, 1, 1, CELLS[:4]), (1, 1, 7, RIM)]))


def test_a_count_that_is_too_small_loses_no_cells_in_silence(tmp_path):
    content = gmsh(POINTS, [(2, 1, 1, CELLS)]).replace(b"$Elements\n8", b"$Elements\n7")
    with pytest.raises(fs.InputError, match="more elements than it announces"):
        read(tmp_path, content)


def test_cells_that_disagree_about_a_middle_node_are_refused(tmp_path):
    points, cells, _ = grid(1, order=2)
    cells[1][cells[1] == 4] = 9
    with pytest.raises(fs.InputError, match="disagree"):
        read(tmp_path, gmsh([*points, points[4]], [(2, 1, 1, cells)]))


@pytest.mark.parametrize("name", ["cylinder", "cylinder_fine"])
def test_the_shipped_wakes(name):
    mesh = quietly(fs.read_mesh, ROOT / "meshes" / f"{name}.msh")
    sizes = {"fluid": 600 - np.pi / 4, "inlet": 20, "outlet": 20, "sides": 60, "cylinder": np.pi}
    assert {key: measure(mesh, fs.Group(key)) for key in sizes} == pytest.approx(sizes, rel=2e-3)


def test_the_shipped_channel():
    mesh = quietly(fs.read_mesh, ROOT / "meshes" / "channel_cylinder.msh")
    sizes = {"inlet": 0.41, "outlet": 0.41, "walls": 4.4, "cylinder": 0.1 * np.pi}
    sizes["fluid"] = 2.2 * 0.41 - np.pi * 0.05**2
    assert {key: measure(mesh, fs.Group(key)) for key in sizes} == pytest.approx(sizes, rel=1e-6)


ON_RANKS = """
import json, sys, dolfinx, fem_sdre as fs
found = []
for path in sys.argv[1:]:
    tagged = fs.read_mesh(path)
    topology, comm = tagged.mesh.topology, tagged.mesh.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    ends = comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(topology)))
    alike = comm.allgather([len(tagged.warnings), len(tagged.periodic)])
    found.append([topology.index_map(0).size_global, ends, *alike[-1]])
if comm.rank == 0:
    print(json.dumps(found))
"""


def test_junctions_seams_and_links_on_two_ranks(tmp_path):
    random = np.random.default_rng(0)
    tree = [((k - 1) // 3, k) for k in range(1, 121)]
    book = [(0, 1, k) for k in range(2, 12)]
    links = [(1, 2, 1, None, np.column_stack([NUMBER[-1], NUMBER[0]]))]
    contents = [
        gmsh(random.random((121, 3)), [(1, 1, 1, tree)]),
        gmsh(random.random((12, 3)), [(2, 1, 1, book)]),
        gmsh([*POINTS, *POINTS + [1, 0]], [(2, 1, 1, [*CELLS, *CELLS + 9])]),
        gmsh(POINTS, [(2, 1, 1, CELLS)], links=links),
        gmsh([[0], [1]], [(1, 1, 1, [(0, 1)])]),
    ]
    paths = [tmp_path / f"{k}.msh" for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    done = python("-c", "from mpi4py import MPI" + ON_RANKS, *paths, ranks=2)
    assert done.returncode == 0, done.stderr
    right = [[121, 81, 0, 0], [12, 20, 0, 0], [18, 16, 1, 0], [9, 8, 0, 1], [2, 2, 0, 0]]
    assert json.loads(done.stdout) == right
