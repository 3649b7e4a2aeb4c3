"""The pictures hold the fields' values where they say, at a bounded size, on any ranks."""

import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from report.drawn import embedded, few_bins, on_any_ranks, ramp, reactor, still, whirl, without_page
from support import ROOT, python, rod, unit_mesh

import fem_sdre as fs
from fem_sdre.report.page import report_figure


def pictures(problem, **options):
    return fs.run(problem, controller="none", **options).scene.pictures


def shown(result, field=None):
    axes = Figure().subplots()
    fs.plot_state(result, axes, field)
    return axes


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_sheets_cover_the_domain_and_hold_the_state(shape, degree):
    found = pictures(still(unit_mesh(shape, 3), degree=degree))["y"]
    cuts = [number for picture in found for number in picture.sheet.cut or ()]
    assert cuts == pytest.approx([2, 0.5, 1, 0.5, 0, 0.5] if shape.endswith("hedron") else [])
    for picture in found:
        assert abs(picture.sheet.areas).sum() == pytest.approx(1)
        assert picture.start == pytest.approx(ramp(picture.sheet.points.T))
        assert not picture.target.any() and 0 < picture.end.mean() < picture.start.mean()


@pytest.mark.parametrize(
    ("shape", "cells"), [("interval", 400), ("triangle", 40), ("tetrahedron", 12)]
)
def test_a_fine_mesh_is_merged_to_the_bins(shape, cells):
    with few_bins():
        found = pictures(still(unit_mesh(shape, cells)))["y"]
    for picture in found:
        points = picture.sheet.points
        assert len(points) == (51 if shape == "interval" else 81)
        assert picture.start == pytest.approx(ramp(points.T))
        assert shape == "interval" or abs(picture.sheet.areas).sum() == pytest.approx(1)


def test_a_line_has_its_boundary_data_and_the_input_there():
    ends = {"dirichlet": [fs.Dirichlet(fs.Point(0), 2)], "bounds": {}}
    problem = rod(6, degree=2, actuators=[fs.Actuator(fs.Point(1), dirichlet=3)], t_end=0.1, **ends)
    result = fs.run(problem, controller="lqr", hold="input")
    x, y = shown(result).lines[0].get_data()
    assert x == pytest.approx(np.linspace(0, 1, 13))
    assert y[1:-1] == pytest.approx(result.final_state[np.argsort(result.nodes[:, 0])])
    assert (y[0], y[-1]) == pytest.approx((2, 3 * result.inputs[-1, 0])) and y[-1]


def test_a_solid_in_two_pieces_is_cut_through_one():
    corners = np.vstack([np.zeros(3), np.eye(3)])
    mesh = embedded("tetrahedron", np.vstack([corners, corners + 3]), [range(4), range(4, 8)])
    found = pictures(still(mesh, outputs=[fs.Norm()]))["y"]
    assert [abs(picture.sheet.areas).sum() for picture in found] == pytest.approx([0.75**2 / 2] * 3)


@pytest.mark.parametrize(("shape", "cells"), [("triangle", 4), ("tetrahedron", 3)])
def test_a_rigid_rotation_has_the_vorticity_two(shape, cells):
    result = fs.run(whirl(shape, cells), controller="none")
    (turns,) = result.scene.pictures["vorticity"]
    assert np.r_[turns.start, turns.target, turns.end] == pytest.approx(2, rel=1e-5)
    x = turns.sheet.points
    for field, values in {
        None: np.hypot(x[:, 0], x[:, 1]),
        "u[1]": x[:, 0],
        "vorticity": 2,
    }.items():
        drawn = np.asarray(shown(result, field).collections[0].get_array())
        assert drawn == pytest.approx(values, abs=1e-4)
    with pytest.raises(fs.InputError, match="vorticity"):
        shown(result, "speed")


def test_a_surface_and_a_curve_are_drawn(tmp_path):
    points = np.array([(0, 0, 0), (1, 0, 0.2), (0, 1, 0.2), (1, 1, 0)], dtype=float)
    meshes = {
        2: embedded("triangle", points, [(0, 1, 2), (1, 3, 2)]),
        3: embedded("interval", points[:, :2].copy(), [(0, 1), (1, 3), (3, 2)]),
    }
    for count, mesh in meshes.items():
        regions = {"actuators": [fs.Boundary()], "outputs": [fs.Norm()]}
        result = fs.run(still(mesh, **regions), controller="none", out=tmp_path)
        (picture,) = result.scene.pictures["y"]
        assert (len(picture.sheet.cells), picture.sheet.axes) == (count, (0, 1))
        assert picture.start == pytest.approx(ramp(picture.sheet.points.T))


@pytest.mark.parametrize("plant", ["full", "reduced"])
@without_page()
def test_frames_follow_the_state_and_its_moving_target(tmp_path, plant):
    result = fs.run(reactor(), plant=plant, known=True, keep_states=True, out=tmp_path)
    (b,), own = result.scene.pictures["b"], result.node_fields == "b"
    order = np.argsort(result.nodes[own, 0])
    assert b.frames == pytest.approx(result.states[:, own][:, order], abs=1e-6)
    assert b.target == pytest.approx(result.target_state[own][order])
    aimed = (b.frames - b.errors)[:, 18]
    assert aimed == pytest.approx(np.where(result.times < 1, 0.5, 0.6), abs=1e-4)


@without_page()
def test_frames_are_few_and_taken_only_for_the_files(tmp_path):
    problem = rod(4, dt=0.001, t_end=1.001)
    times = fs.run(problem, controller="none", out=tmp_path).scene.times
    assert 300 < len(times) <= 402 and (times[0], times[-1]) == pytest.approx((0, 1.001))
    scene = fs.run(replace(problem, t_end=0.01), controller="none").scene
    assert scene.pictures["y"][0].frames.size == len(scene.marks) == 0


@pytest.mark.slow
def test_three_ranks_draw_the_serial_pictures(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [ROOT, ROOT / "tests"])))
    done = python(ROOT / "tests" / "report" / "drawn.py", tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    shared = pickle.loads((tmp_path / "results.pickle").read_bytes())
    assert report_figure(shared["reactor"]).axes[0].lines[0].get_ydata()[0] > 0
    for name, serial in on_any_ranks(tmp_path / "serial").items():
        ours, theirs = shared[name].scene, serial.scene
        for field, own in ours.pictures.items():
            for one, other in zip(own, theirs.pictures[field], strict=True):
                for part in ("start", "target", "end", "frames"):
                    assert np.allclose(getattr(one, part), getattr(other, part), atol=1e-4), name
        for one, other in zip(ours.marks, theirs.marks, strict=True):
            centres = [np.sort(mark.shapes[0].mean(axis=1), axis=0) for mark in (one, other)]
            assert centres[0] == pytest.approx(centres[1]), name


def test_a_colour_bar_stays_within_the_users_axes():
    figure = Figure()
    axes, _ = figure.subplots(1, 2)
    right = axes.get_position().x1
    fs.plot_state(fs.run(still(unit_mesh("triangle", 3)), controller="none"), axes)
    assert axes.get_position().x1 < figure.axes[2].get_position().x0 < right
