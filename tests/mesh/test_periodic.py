"""Periodic links come out complete, however little the file lists."""

import numpy as np
import pytest
from mesh.mesh_files import FORMATS, chain, gmsh, grid, quietly, read
from support import rod

import fem_sdre as fs

TURN = np.array([[0.5, -(0.75**0.5)], [0.75**0.5, 0.5]])


def affine(matrix, shift):
    full = np.eye(4)
    full[:2, :2], full[:2, 3] = matrix, shift
    return full


def rows(points):
    return sorted(np.round(points, 9).tolist())


@pytest.mark.parametrize("version, binary", FORMATS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("listed", ["corners", "inner", "none"])
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("turned", [False, True])
def test_a_side_is_paired_whole(tmp_path, version, binary, order, listed, stated, turned):
    points, cells, number = grid(3, order)
    copy, original, matrix, shift = number[-1], number[0], np.eye(2), [1, 0]
    if turned:  # a sixth of a ring
        angle, matrix, shift = points[:, 0] * np.pi / 3, TURN, [0, 0]
        points = (1 + points[:, 1:]) * np.column_stack([np.cos(angle), np.sin(angle)])
    pairs, full = np.column_stack([copy, original]), affine(matrix, shift) if stated else None
    some = {"corners": pairs[::order], "inner": pairs[::order][1:-1], "none": []}[listed]
    links = [(0, 3, 1, full, pairs[0]), (0, 4, 2, full, pairs[-1]), (1, 2, 1, full, some)]
    parts = [(2, 1, 1, cells)]
    if version == "2.2" and listed == "none" and not stated:
        parts += [(1, 1, 2, chain(original, order)), (1, 2, 3, chain(copy, order))]
    homes = [(0, k + 1, [node]) for k, node in enumerate([*original[[0, -1]], *copy[[0, -1]]])]
    homes += [(1, 1, original[1:-1]), (1, 2, copy[1:-1])]
    content = gmsh(points, parts, version, binary, links, homes, {(1, 1): [1, -2], (1, 2): [3, -4]})
    link = quietly(read, tmp_path, content).periodic[-1]
    assert rows(np.hstack([link.copies, link.originals])) == rows(points[pairs].reshape(-1, 4))
    assert np.allclose(link.matrix, matrix) and np.allclose(link.shift, shift)


@pytest.mark.parametrize("bits", [32, 64])
def test_the_periodic_face_of_a_public_cube(data, bits):
    mesh = quietly(fs.read_mesh, data / "meshes" / f"petsc_gmsh-3d-binary-{bits}.msh")
    x, faces = mesh.mesh.geometry.x, 0
    for link in mesh.periodic:
        assert np.allclose(link.copies, link.originals @ link.matrix.T + link.shift)
        flat = np.ptp(link.copies, axis=0) < 1e-9
        if flat.sum() == 1:
            faces += 1
            assert rows(link.copies) == rows(x[abs(x - link.copies[0])[:, flat][:, 0] < 1e-9])
    assert faces == 1


def test_the_ends_of_a_rod(tmp_path):
    x, links = np.linspace(0, 2, 5)[:, None], [(0, 2, 1, None, [4, 0])]
    (link,) = read(tmp_path, gmsh(x, [(1, 1, 1, chain(range(5)))], links=links)).periodic
    found = link.copies, link.originals, link.matrix, link.shift
    assert [array.tolist() for array in found] == [[[2]], [[0]], [[1]], [2]]


def test_a_link_outside_the_mesh_is_dropped(tmp_path):
    points, cells, _ = grid(1)
    links = [(0, 5, 6, None, [4, 0]), (1, 5, 6, None, [[4, 0], [99, 1]])]
    content = gmsh([*points, (5, 5)], [(2, 1, 1, cells)], links=links)
    assert quietly(read, tmp_path, content).periodic == ()


def test_sides_that_no_map_pairs_are_reported(tmp_path):
    points, cells, number = grid(3)
    points[number[-1, 1], 1] += 0.1
    links = [(1, 2, 1, None, np.column_stack([number[-1], number[0]]))]
    with pytest.warns(fs.SdreWarning, match="curve 2 a periodic copy of 1.*not joined"):
        assert read(tmp_path, gmsh(points, [(2, 1, 1, cells)], links=links)).periodic == ()


def test_parts_that_are_only_meshed_alike_are_not_joined(tmp_path):
    parts = [(1, 1, 1, chain([0, 1, 2])), (1, 2, 1, chain([2, 3, 4]))]
    links = [(0, 3, 2, None, [4, 2]), (1, 2, 1, None, [[2, 0], [3, 1], [4, 2]])]
    with pytest.warns(fs.SdreWarning, match="mesh them alike"):
        assert read(tmp_path, gmsh(np.arange(5)[:, None], parts, links=links)).periodic == ()


@pytest.mark.parametrize(("periodic", "rates"), [(None, [1, 5, 5]), ([], [2, 5, 5])])
def test_a_problem_joins_the_files_sides_unless_told_not_to(tmp_path, periodic, rates):
    points, cells, number = grid(10, 1)
    link = 1, 2, 1, affine(np.eye(2), [1, 0]), np.column_stack([number[-1], number[0]])
    mesh = quietly(read, tmp_path, gmsh(points, [(2, 1, 1, cells)], "2.2", False, [link]))
    patch = [fs.Box((0.1, 0.1), (0.4, 0.3))]
    problem = rod(mesh=mesh, degree=2, periodic=periodic, actuators=patch, outputs=patch)
    found = fs.inspect(problem, parameters={"diffusion": 1, "growth": 0}).eigenvalues
    rates = sorted([*rates, 4] if periodic is None else rates)
    assert found[: len(rates)] == pytest.approx(-(np.pi**2) * np.array(rates), rel=2e-3)
