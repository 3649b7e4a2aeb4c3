"""What the report's page, the animation and the terminal's table say."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import ufl
from PIL import Image
from report.drawn import bracket, reactor, still, whirl, without_page
from support import rod, unit_mesh

import fem_sdre as fs
from fem_sdre.report import animation, page, signals, terminal
from fem_sdre.report.page import report_figure
from fem_sdre.report.verdict import plus_minus


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    options = {"sensors": {"a": [0.3], "b": [0.6, 0.7]}, "sensor_noise": 1e-3, "max_input": 9}
    result = fs.run(reactor(control_weight=1e-5), out=tmp_path_factory.mktemp("held"), **options)
    return pickle.loads(pickle.dumps(result))


@pytest.fixture
def marks(tmp_path):
    """A problem's marks by role and label."""

    @without_page()
    def find(problem):
        scene = fs.run(problem, controller="none", out=tmp_path).scene
        return {(mark.role, mark.label): mark.shapes for mark in scene.marks}

    return find


def panel(figure, title):
    (found,) = (axes for axes in figure.axes if axes.get_title().startswith(title))
    return found


def curves(axes):
    return [np.asarray(line.get_ydata()) for line in axes.lines]


def head(figure):
    return " ".join(text.get_text() for text in figure.subfigs[0].texts)


def box_around(shape):
    return np.array([shape.min(axis=(0, 1)), shape.max(axis=(0, 1))]).ravel()


def test_outputs_stand_against_setpoints_and_inputs_against_limits(held):
    figure = report_figure(held)
    output, setpoint = curves(panel(figure, "Output 1 of b"))
    assert output == pytest.approx(held.outputs[:, 0]) and set(setpoint) == {0.5, 0.6}
    share = np.mean(abs(held.inputs) == 9)
    inputs, aimed, *limits = curves(panel(figure, f"Input, {100 * share:.2g}% of the time"))
    assert inputs[:-1] == pytest.approx(held.inputs[:, 0]) and share > 0
    assert aimed == pytest.approx(held.target_inputs[:, 0])
    assert [limit[0] for limit in limits] == [-9, 9]
    total, effort = curves(panel(figure, "Cost so far"))
    assert total[-1] == held.cost and 0 < effort[-1] < held.cost
    assert f"output 1 ends {held.outputs[-1, 0] - 0.6:+.2g} from its setpoint" in head(figure)
    assert "3 sensor(s) with noise 0.001" in head(figure)


def test_an_estimate_has_its_band_and_the_truth(held):
    axes, (mean, std) = panel(report_figure(held), "rate = "), held.parameters["rate"]
    truth, estimate = curves(axes)[:2]
    assert set(truth) == {2} and estimate[-1] == mean
    band = axes.collections[0].get_paths()[0].vertices
    assert sorted(band[band[:, 0] == 4, 1]) == pytest.approx([mean - 1.96 * std, mean + 1.96 * std])


def test_each_field_on_a_line_has_its_profiles_its_history_and_its_own_marks(held):
    figure = report_figure(held)
    for name, places, numbers in (("a", [[0.3]], 1), ("b", [[0.9], [0.6, 0.7]], 1)):
        (picture,) = held.scene.pictures[name]
        (profiles,) = (axes for axes in figure.axes if axes.get_title() == name)
        assert np.array_equal(curves(profiles)[:3], [picture.start, picture.end, picture.target])
        assert [list(line.get_xdata()) for line in profiles.lines[3:]] == places
        assert (len(profiles.collections), len(profiles.texts)) == (name == "a", numbers)
        history = panel(figure, f"{name} over time").collections[0].get_array()
        assert np.array_equal(history.T, picture.frames)


@without_page()
def test_a_flow_has_a_row_for_its_vorticity_and_each_component(tmp_path):
    result = fs.run(whirl(), controller="none", out=tmp_path)
    figure, scene = report_figure(result), result.scene
    starts = [axes.get_title() for axes in figure.axes if axes.get_title().endswith("start")]
    assert starts == [f"{name}: start" for name in ("vorticity", "u[0]", "u[1]", "p")]
    assert [text.get_text() for text in panel(figure, "u[1]: target").texts] == ["1", "1,2"]
    assert not panel(figure, "p: target").texts
    (picture,) = scene.pictures["u[0]"]
    for title, values in {"end, t": picture.end, "end - ": picture.end - picture.target}.items():
        assert np.array_equal(panel(figure, f"u[0]: {title}").collections[0].get_array(), values)


def test_a_solid_has_three_slices_and_its_regions_in_space(tmp_path):
    lid = fs.Box((0, 0, 1), (1, 1, 1))
    problem = still(unit_mesh("hexahedron", 2), actuators=[lid])
    result = fs.run(problem, controller="none", out=tmp_path)
    figure, (actuator, output) = report_figure(result), result.scene.marks
    assert all(panel(figure, f"y at $x_{k}$ = 0.5: start") for k in (1, 2, 3))
    assert [len(panel(figure, role).collections) for role in ("Actuators", "Outputs")] == [2, 2]
    assert actuator.shapes[0].shape == (8, 3, 3) and (actuator.shapes[0][..., 2] == 1).all()
    assert box_around(output.shapes[0]) == pytest.approx([0.6] * 3 + [1] * 3)
    assert len(result.scene.hull) == 48


def test_groups_are_outlined(marks):
    found = marks(bracket())
    (edge,), (chip,) = found["actuator", "1"], found["output", "1"]
    assert box_around(edge) == pytest.approx([0, 0, 2, 0])
    assert box_around(chip) == pytest.approx([0.2, 0.2, 0.6, 0.6])
    assert np.linalg.norm(chip[:, 1] - chip[:, 0], axis=1).sum() == pytest.approx(1.6)


def test_an_actuator_is_drawn_where_it_acts(marks):
    whole, nodes = fs.Box(0, 1), fs.Point(0) | fs.Box(0.99, 1.5)
    actuators = [
        fs.Actuator(whole, lambda y, x: ufl.exp(-(((x[0] - 0.3) / 0.1) ** 2))),
        fs.Actuator(fs.Box(0.51, 0.73), lambda y: y),
        fs.Actuator(nodes, dirichlet=1),
    ]
    found = marks(rod(100, actuators=actuators, outputs=[fs.Norm(fs.Box(0.1, 0.2))], t_end=0.025))
    assert box_around(*found["actuator", "1"]) == pytest.approx([0.15, 0.45], abs=0.011)
    assert box_around(*found["actuator", "2"]) == pytest.approx([0.51, 0.73])
    assert [shape.max() for shape in found["actuator", "3"]] == [0, 1]
    assert box_around(*found["output", "norm"]) == pytest.approx([0.1, 0.2])


def test_a_long_outline_is_merged(marks):
    mesh = unit_mesh("interval", 5000)
    problem = still(mesh, actuators=[fs.Actuator(fs.Box(0, 1), lambda y, x: x[0])], t_end=0.025)
    (shape,) = marks(problem)["actuator", "1"]
    assert len(shape) == 400 and box_around(shape) == pytest.approx([0.1, 1], abs=1e-3)


def test_a_long_history_keeps_its_extremes():
    values = np.sin(np.arange(1_000_003) / 1e4)
    values[[77, 654_321]] = 5, -7
    kept = signals.thinned(values)
    assert len(kept) <= 4002 and {0, 77, 654_321, 1_000_002} <= set(kept)


def test_a_failed_run_is_drawn_up_to_its_failure(tmp_path, monkeypatch):
    pages = []
    monkeypatch.setattr(
        page, "report_figure", lambda *a: pages.append(report_figure(*a)) or pages[0]
    )
    with pytest.raises(fs.NumericalError):
        fs.run(
            rod(parameters={"diffusion": 0.5, "growth": 6, "cubic": 6}),
            controller="none",
            out=tmp_path,
        )
    assert "The run failed after t = " in head(pages[0]) and "Newton" in head(pages[0])
    (distance,) = curves(panel(pages[0], "Distance"))
    assert distance[-1] > 3 * distance[0] and (tmp_path / "report.png").exists()


def test_warnings_are_on_the_page(held):
    assert "Warning: Mind $the gap." in head(
        report_figure(replace(held, warnings=("Mind $the gap.",)))
    )


@pytest.mark.parametrize("shape", ["interval", "triangle"])
@without_page()
def test_the_animation_shows_the_field_change(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(animation, "_MOST_FRAMES", 3)
    fs.run(still(unit_mesh(shape, 4), t_end=0.5), controller="none", out=tmp_path, animate=True)
    with Image.open(tmp_path / "animation.gif") as film:
        assert film.n_frames == 3
        first = np.array(film.convert("RGB"), dtype=float)
        film.seek(2)
        changed = abs(np.array(film.convert("RGB")) - first).max(axis=2) > 30
    assert changed[40:280].mean() > 0.005


@without_page()
def test_an_animation_needs_a_folder_and_leaves_with_its_result(cli, tmp_path):
    status, _, err = cli("run", "allen-cahn", "--animate")
    assert status == 2 and "give out" in err
    (tmp_path / "animation.gif").write_bytes(b"of an earlier run")
    fs.run(rod(4, t_end=0.05), controller="none", out=tmp_path)
    assert not (tmp_path / "animation.gif").exists()


def test_the_table_has_setpoints_and_limits(held, capsys):
    terminal.print_result(held, reactor().values(4))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    end, share = held.outputs[-1, 0], np.mean(abs(held.inputs) == 9)
    assert f"1 0.6 {end:.6g} {end - 0.6:+.2g}" in lines
    assert f"at a limit input 1 for {100 * share:.2g}% of the time" in lines


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (199547.08, 8847.8, "199500 ± 8800"),
        (-0.0166712, 2.04e-5, "-0.016671 ± 2e-05"),
        (3, 0, "3 ± 0"),
    ],
)
def test_an_estimate_has_the_digits_that_its_band_allows(value, spread, text):
    assert plus_minus(value, spread) == text


@without_page()
def test_actuators_on_one_region_share_a_label(tmp_path):
    patch, other = fs.Box((0.1, 0.1), (0.4, 0.4)), fs.Point((0.8, 0.2))
    problem = still(unit_mesh("triangle", 4), actuators=[patch, other, fs.Actuator(patch, 2)])
    figure = report_figure(fs.run(problem, controller="none", out=tmp_path))
    assert [text.get_text() for text in panel(figure, "y: target").texts] == ["1,3", "2", "1"]


def test_a_first_estimate_far_off_leaves_the_band_visible(held):
    means = held.means.copy()
    means[1] = 1000
    low, high = panel(report_figure(replace(held, means=means)), "rate = ").get_ylim()
    assert 0 < low < 2 < high < 5
