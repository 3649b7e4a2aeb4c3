"""ParaView's files hold each field of a system under its name."""

from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from report.drawn import reactor, spin, still, whirl, without_page
from support import unit_mesh
from ufl import grad, inner

import fem_sdre as fs


def last_xdmf_frame(folder):
    frame = ElementTree.parse(folder / "fields.xdmf").findall(".//Grid[Time]")[-1]
    items = {part.get("Name", part.tag): part.find("DataItem") for part in frame}
    with h5py.File(folder / "fields.h5") as file:
        return {k: file[v.text.split(":")[1]][:] for k, v in items.items() if v is not None}


@without_page()
def test_two_scalar_fields_of_a_reduced_plant(tmp_path):
    result = fs.run(reactor(t_end=0.3), plant="reduced", known=True, out=tmp_path)
    frame = last_xdmf_frame(tmp_path)
    order = np.argsort(frame["Geometry"][:, 0])
    for name in "ab":
        assert frame[name][order, 0] == pytest.approx(result.scene.pictures[name][0].end)
    assert frame["a"][order[0], 0] == 1


@without_page()
def test_a_vector_field_of_degree_one(tmp_path):
    walls = (lambda x: -x[1], lambda x: x[0])
    problem = replace(
        still(unit_mesh("triangle", 3)),
        fields={"w": fs.Field(vector=True)},
        terms=[fs.Term("diffusion", lambda y, v: -inner(grad(y.w), grad(v.w)))],
        parameters={"diffusion": 1},
        dirichlet=[fs.Dirichlet(fs.Boundary(), walls)],
        actuators=[fs.Actuator(fs.Box((0, 0), (1, 1)), (1, 0))],
        initial={"w": walls},
    )
    result = fs.run(problem, controller="none", out=tmp_path)
    frame = last_xdmf_frame(tmp_path)
    assert np.allclose(frame["w"][:, :2].T, spin(frame["Geometry"].T))
    assert list(result.scene.pictures) == ["w[0]", "w[1]"]  # without a pressure it is no flow


@without_page()
def test_a_flow_with_fields_of_two_degrees(tmp_path):
    push = fs.Term("push", lambda y, v: 3 * v.u[0])
    flow = whirl()
    flow = replace(flow, terms=[*flow.terms, push], parameters={**flow.parameters, "push": 1})
    fs.run(flow, controller="none", out=tmp_path)
    index = tmp_path / ElementTree.parse(tmp_path / "fields.pvd").findall(".//DataSet")[-1].get(
        "file"
    )
    piece = ElementTree.parse(
        index.parent / ElementTree.parse(index).find(".//Piece").get("Source")
    )

    def values(path):
        return np.array(piece.find(path).text.split(), dtype=float)

    x = values(".//Points/DataArray").reshape(-1, 3).T
    assert np.allclose(values(".//DataArray[@Name='u']").reshape(-1, 3).T, spin(x), atol=1e-6)
    assert np.ptp(values(".//DataArray[@Name='p']") - 3 * x[0]) < 1e-5 and x.shape == (3, 81)
