"""Writes small mesh files, and measures what is read from them."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fem_sdre as fs
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.coverage import Coverage

FORMATS = [(version, binary) for version in ("2.2", "4.1") for binary in (False, True)]
CODES = {(0, 1): 15, (1, 2): 1, (1, 3): 8, (2, 3): 2, (2, 4): 3, (2, 6): 9, (3, 4): 4, (3, 8): 5}


def measure(mesh, region=None):
    mesh, one = as_tagged(mesh), 1.0
    dx = ufl.dx(mesh.mesh, degree=4)
    if region is not None:
        cover = Coverage(mesh).cover(region, "A region")
        if cover.facets is None:
            one = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.mesh, ("DG", 0)))
            one.x.array[:] = cover.shares
        else:
            dx = ufl.ds(1, domain=mesh.mesh, subdomain_data=[(1, cover.facets.ravel())])
    return mesh.mesh.comm.allreduce(
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * dx)), MPI.SUM
    )


def quietly(function, *arguments, **keywords):
    """The result of a call that must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", fs.SdreWarning)
        return function(*arguments, **keywords)


def grid(n, order=1):
    """The unit square in 2 n^2 triangles, and the numbers of its nodes by [i, j]."""
    m = order * n + 1
    number = np.arange(m * m).reshape(m, m)
    steps = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]]) * order
    if order == 2:
        steps = np.hstack([steps, (steps + np.roll(steps, -1, axis=1)) // 2])
    starts = np.array([(i, j) for i in range(n) for j in range(n)]) * order
    places = (starts[:, None, None] + steps).reshape(2 * n * n, -1, 2)
    points = np.indices((m, m)).reshape(2, -1).T / (m - 1)
    return points, number[places[..., 0], places[..., 1]], number


def chain(nodes, order=1):
    """The line elements along a row of nodes."""
    columns = [nodes[:-1:order], nodes[order::order]] + [nodes[1::2]] * (order - 1)
    return np.column_stack(columns)


def gmsh(points, parts, version="2.2", binary=False, links=(), homes=(), bounds=None, names=()):
    """The bytes of a file.

    A part is (dimension, entity, physical tag or 0, elements), and a link is (dimension, copy,
    original, 4 x 4 matrix or None, pairs). Version 4.1 also takes `homes`, each (dimension,
    entity, nodes), and the `bounds` of each (dimension, entity).
    """
    x = np.zeros((len(points), 3))
    x[:, : np.shape(points)[1]] = points
    parts = [(*part[:3], np.array(part[3]) + 1) for part in parts]
    links = [(*link[:4], np.array(link[4], dtype=int).ravel() + 1) for link in links]

    def row(*fields, binary=binary):
        """Fields alternate between a type and its values."""
        arrays = [np.ravel(v).astype(t) for t, v in zip(fields[::2], fields[1::2], strict=True)]
        if binary:
            return b"".join(array.tobytes() for array in arrays)
        return " ".join(str(v) for array in arrays for v in array.tolist()).encode() + b"\n"

    sections = {"MeshFormat": [f"{version} {int(binary)} 8\n".encode(), row("i4", 1) * binary]}
    if names:
        lines = [len(names), *(f'{dim} {tag} "{name}"' for dim, tag, name in names)]
        sections["PhysicalNames"] = [f"{line}\n".encode() for line in lines]
    if version == "2.2":
        sections |= _sections_22(row, binary, x, parts, links)
    else:
        sections |= _sections_41(row, x, parts, links, list(homes), bounds or {})
    return b"".join(
        b"$%b\n%b%b$End%b\n" % (name.encode(), b"".join(rows), b"\n" * binary, name.encode())
        for name, rows in sections.items()
        if name != "Periodic" or links
    )


def _sections_22(row, binary, x, parts, links):
    elements, periodic = [], [b"%d\n" % len(links)]
    for dim, entity, tag, cells in parts:
        for cell in cells:
            code, k = CODES[dim, len(cell)], len(elements) + 1
            head = [code, 1, 2, k] if binary else [k, code, 2]
            elements.append(row("i4", [*head, tag, entity, *cell]))
    for *head, matrix, pairs in links:
        periodic.append(row("i4", head, binary=False))
        if matrix is not None:
            periodic.append(b"Affine " + row("f8", matrix, binary=False))
        periodic.append(row("i4", len(pairs) // 2, "i4", pairs, binary=False))
    return {
        "Nodes": [b"%d\n" % len(x), *(row("i4", k + 1, "f8", p) for k, p in enumerate(x))],
        "Elements": [b"%d\n" % len(elements), *elements],
        "Periodic": periodic,
    }


def _sections_41(row, x, parts, links, homes, bounds):
    tags = dict.fromkeys([*bounds, *(home[:2] for home in homes)], 0)
    tags |= {part[:2]: part[2] for part in parts}
    entities = [row("u8", [sum(key[0] == dim for key in tags) for dim in range(4)])]
    for (dim, entity), tag in sorted(tags.items()):
        fields = ["i4", entity, "f8", [0] * (6 if dim else 3), "u8", bool(tag)]
        rim = bounds.get((dim, entity), [])
        fields += ["i4", [tag] * bool(tag)] + ["u8", len(rim), "i4", rim] * bool(dim)
        entities.append(row(*fields))
    rest = np.setdiff1d(np.arange(len(x)), [node for home in homes for node in home[2]])
    homes.append((*max(part[:2] for part in parts), rest))
    nodes = [row("u8", [len(homes), len(x), 1, len(x)])]
    for dim, entity, own in homes:
        own = np.array(own, dtype=int)
        nodes.append(row("i4", [dim, entity, 0], "u8", len(own), "u8", own + 1, "f8", x[own]))
    count = sum(len(part[3]) for part in parts)
    elements, labels = [row("u8", [len(parts), count, 1, count])], iter(range(1, count + 1))
    for dim, entity, _, cells in parts:
        elements.append(row("i4", [dim, entity, CODES[dim, cells.shape[1]]], "u8", len(cells)))
        elements += [row("u8", [next(labels), *cell]) for cell in cells]
    periodic = [row("u8", len(links))]
    for *head, matrix, pairs in links:
        affine = np.ravel([] if matrix is None else matrix)
        periodic.append(row("i4", head, "u8", len(affine), "f8", affine))
        periodic.append(row("u8", len(pairs) // 2, "u8", pairs))
    return {"Entities": entities, "Nodes": nodes, "Elements": elements, "Periodic": periodic}


def read(folder, content, name="a.msh", **keywords):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return fs.read_mesh(path, **keywords)


def item(values):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" Format="XML">{text}</DataItem>'


def xdmf_grid(points, kind, cells, **attributes):
    """`points` may be the XML of a geometry."""
    if not isinstance(points, str):
        points = f'<Geometry GeometryType="{"XYZ"[: len(points[0])]}">{item(points)}</Geometry>'
    tags = "".join(
        f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'
        for name, values in attributes.items()
    )
    return f'<Grid><Topology TopologyType="{kind}">{item(cells)}</Topology>{points}{tags}</Grid>'


def xdmf(*grids, collection=None):
    body = "".join(grids)
    if collection:
        body = f'<Grid GridType="Collection" CollectionType="{collection}">{body}</Grid>'
    return f"<Xdmf><Domain>{body}</Domain></Xdmf>"
