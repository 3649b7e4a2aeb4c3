"""XDMF files as meshio, old DOLFIN and ParaView write them."""

import bz2
import gzip
import zlib

import h5py
import numpy as np
import pytest
from mesh.mesh_files import chain, grid, item, measure, quietly, read, xdmf, xdmf_grid

import fem_sdre as fs

POINTS, CELLS, NUMBER = grid(2)
SQUARE, TOP = xdmf_grid(POINTS, "Triangle", CELLS), chain(NUMBER[:, -1])


def opened(folder, content, **keywords):
    return quietly(read, folder, content, "a.xdmf", **keywords)


def test_attributes_keep_their_groups_apart(tmp_path):
    tags = {"material": [1] * 2 + [2] * 6, "k": [2.0] * 4 + [5.0] * 4, "fibre": np.ones((8, 3))}
    mesh = opened(tmp_path, xdmf(xdmf_grid(POINTS, "Triangle", CELLS, **tags)))
    sizes = {"material:1": 0.25, "material:2": 0.75, "k:2": 0.5, "k:5": 0.5}
    assert {g.name: measure(mesh, fs.Group(g.name)) for g in mesh.groups} == pytest.approx(sizes)
    assert measure(mesh, fs.Group(1)) == pytest.approx(0.25)
    with pytest.raises(fs.InputError, match="several groups"):
        measure(mesh, fs.Group(2))


def test_a_group_for_every_cell(tmp_path):
    points, cells, _ = grid(100)
    mesh = opened(tmp_path, xdmf(xdmf_grid(points, "Triangle", cells, n=np.arange(len(cells)))))
    assert [g.tag for g in mesh.groups] == list(range(len(cells)))
    corners = mesh.mesh.geometry.dofmaps[0][np.concatenate([g.entities for g in mesh.groups])]
    assert np.allclose(mesh.mesh.geometry.x[corners, :2].sum(axis=1), points[cells].sum(axis=1))


@pytest.mark.parametrize("own_nodes", [False, True])
def test_facets_in_a_second_file(tmp_path, own_nodes):
    points, lines = (POINTS[NUMBER[:, -1]], chain([0, 1, 2])) if own_nodes else (POINTS, TOP)
    facets = tmp_path / "facets.xdmf"
    facets.write_text(xdmf(xdmf_grid(points, "Polyline", lines, name_to_read=[4, 4])))
    assert measure(opened(tmp_path, xdmf(SQUARE), facets=facets), fs.Group(4)) == pytest.approx(1)
    facets.write_text(xdmf(xdmf_grid(points + 0.1, "Polyline", lines, name_to_read=[4, 4])))
    with pytest.raises(fs.InputError, match="facets.xdmf.*do not each match"):
        opened(tmp_path, xdmf(SQUARE), facets=facets)


@pytest.mark.parametrize(
    "geometry", [POINTS, '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>']
)
def test_the_facet_grid_of_old_dolfin(tmp_path, geometry):
    marks = xdmf_grid(geometry, "PolyLine", TOP, f=np.array([3, 2**64 - 1], dtype=np.uint64))
    assert measure(opened(tmp_path, xdmf(SQUARE, marks)), fs.Group(3)) == pytest.approx(0.5)


@pytest.mark.parametrize("collection, area, nodes", [("Spatial", 3, 21), ("Temporal", 1, 9)])
def test_collections(tmp_path, collection, area, nodes):
    pieces = [xdmf_grid(POINTS + [k, 0], "Triangle", CELLS, m=[7] * 8) for k in range(3)]
    mesh = opened(tmp_path, xdmf(*pieces, collection=collection))
    assert len(mesh.mesh.geometry.x) == nodes
    assert measure(mesh, fs.Group(7)) == pytest.approx(area)


def test_a_second_mesh_is_reported(tmp_path):
    with pytest.warns(fs.SdreWarning, match="Only the first"):
        read(tmp_path, xdmf(SQUARE, xdmf_grid(POINTS + 5, "Triangle", CELLS)), "a.xdmf")


def test_mixed_polygons_and_polylines(tmp_path):
    mixed = [*np.column_stack([[3] * 8, [3] * 8, CELLS]).ravel(), 2, 3, *NUMBER[0]]
    mesh = opened(tmp_path, xdmf(xdmf_grid(POINTS, "Mixed", mixed, m=[1] * 8 + [2])))
    assert [measure(mesh, fs.Group(tag)) for tag in (1, 2)] == pytest.approx([1, 1])


def test_a_mixed_hexahedron_of_second_order(tmp_path):
    ring = np.array([(0, 0), (2, 0), (2, 2), (0, 2)])
    low, middle, high = (np.column_stack([ring, [z] * 4]) for z in range(3))
    edges = [(layer + np.roll(layer, -1, axis=0)) / 2 for layer in (low, high)]
    faces = 1 + np.kron(np.eye(3), [[-1], [1]])
    points = np.vstack([low, high, *edges, middle, faces, [1, 1, 1]])
    mesh = opened(tmp_path, xdmf(xdmf_grid(points, "Mixed", [50, *range(27)])))
    assert measure(mesh) == pytest.approx(8)


def test_raw_binary_data(tmp_path):
    POINTS.astype(">f8").tofile(tmp_path / "x.bin")
    raw = '<DataItem Dimensions="9 2" Format="Binary" Precision="8" Endian="Big">x.bin</DataItem>'
    assert measure(opened(tmp_path, xdmf(SQUARE.replace(item(POINTS), raw)))) == pytest.approx(1)


@pytest.mark.parametrize(
    "key, message", [("huge", "has the shape"), ("absent", "no array"), ("", "no array")]
)
def test_hdf5_data_that_is_not_there(tmp_path, key, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("huge", (10**12, 2), float, chunks=(64, 2))
    link = f'<DataItem Format="HDF">a.h5:/{key}</DataItem>'
    with pytest.raises(fs.InputError, match=message):
        opened(tmp_path, xdmf(SQUARE.replace(item(POINTS), link)))


def test_entities_that_multiply_are_refused(tmp_path):
    entities = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(10))
    with pytest.raises(fs.InputError, match="amplification"):
        opened(tmp_path, f'<!DOCTYPE Xdmf [<!ENTITY e0 "1 2 3 ">{entities}]><Xdmf>&e10;</Xdmf>')


def test_facets_may_come_before_the_cells(tmp_path):
    marks = xdmf_grid(POINTS[NUMBER[0]], "Polyline", chain([0, 1, 2]), f=[3, 3])
    mesh = opened(tmp_path, xdmf(marks, SQUARE))
    assert [measure(mesh, region) for region in (None, fs.Group(3))] == pytest.approx([1, 1])


def test_references_that_multiply_are_refused(tmp_path):
    points, cells, _ = grid(50)
    again = '<Grid><Topology Reference="/Xdmf/Domain/Grid/Topology"/></Grid>'
    with pytest.raises(fs.InputError, match="same data over"):
        opened(tmp_path, xdmf(xdmf_grid(points, "Triangle", cells), again * 5000))


def test_two_files_with_attributes_of_one_name(tmp_path):
    facets = tmp_path / "facets.xdmf"
    facets.write_text(xdmf(xdmf_grid(POINTS, "Polyline", TOP[:1], f=[1])))
    own = xdmf_grid(POINTS, "Polyline", chain(NUMBER[0]), f=[1, 1])
    mesh = opened(tmp_path, xdmf(SQUARE, own), facets=facets)
    assert [measure(mesh, fs.Group(name)) for name in ("f:1", "f':1")] == pytest.approx([1, 0.5])


def compressed(folder, content, attributes):
    (folder / "x.bin").write_bytes(content)
    raw = f'<DataItem Dimensions="9 2" Format="Binary" Precision="8" {attributes}>x.bin</DataItem>'
    return opened(folder, xdmf(SQUARE.replace(item(POINTS), raw)))


@pytest.mark.parametrize(("name", "module"), [("Zlib", zlib), ("Zlib", gzip), ("BZip2", bz2)])
def test_compressed_binary_data(tmp_path, name, module):
    content, attribute = module.compress(POINTS.tobytes()), f'Compression="{name}"'
    found = compressed(tmp_path, content, attribute).mesh.geometry.x[:, :2]
    assert sorted(found.tolist()) == sorted(POINTS.tolist())
    for damaged, message in ((content[:-3], "cut short"), (POINTS.tobytes(), f"not valid {name}")):
        with pytest.raises(fs.InputError, match=message):
            compressed(tmp_path, damaged, attribute)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ('Compression="LZ4"', "LZ4 is not supported"),
        ('Compression="BZip2" Seek="8"', "both Seek and Compression"),
        ('Compression="BZip2"', "expands over"),
    ],
)
def test_compressed_data_that_is_refused(tmp_path, attributes, message):
    with pytest.raises(fs.InputError, match=message):
        compressed(tmp_path, bz2.compress(bytes(2**24 + 2**20)), attributes)
