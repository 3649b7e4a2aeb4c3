"""Saving, loading and refusing reduced models."""

import json
import os
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from kinds import GENERAL
from support import CUBIC, DIFFUSION, GROWTH, ROOT, relative, rod

import fem_sdre as fs

FIXTURES = ROOT / "tests" / "fixtures"
VERSION_1 = FIXTURES / "rod-v1.npz"
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    problem = rod(actuators=[fs.Actuator(fs.Box(0.1, 0.4), lambda y, x: 1 + x[0] * y)])
    model, path = fs.reduce(problem, deim="rows"), tmp_path_factory.mktemp("a") / "a model"
    model.save(path)
    return problem, model, path


def rewritten(path, folder, header=(), **arrays):
    contents = dict(np.load(path))
    text = json.dumps(json.loads(contents["header"].tobytes()) | dict(header))
    np.savez(folder / "b.npz", **contents | {"header": np.frombuffer(text.encode(), "u1")} | arrays)
    return folder / "b.npz"


def test_a_saved_model_gives_the_same_run(saved):
    problem, model, path = saved
    assert fs.run(problem, model=path).cost == fs.run(problem, model=model).cost
    assert os.listdir(path.parent) == [path.name]


@seeded
@given(st.integers(0, 2**32 - 1))
def test_a_round_trip_keeps_every_operator(saved, seed):
    _, model, path = saved
    loaded, x = fs.load_model(path), np.random.default_rng(seed).standard_normal(model.rank)
    at = x, model.reference, np.ones(1)
    for method in ("rate", "jacobian", "sensitivities", "inputs", "outputs"):
        assert np.array_equal(getattr(loaded, method)(*at), getattr(model, method)(*at))


@seeded
@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_refused_or_harmless(saved, share, cut):
    _, model, path = saved
    content, damaged = bytearray(path.read_bytes()), path.parent.parent / "damaged"
    at = int(share * len(content))
    content[at] ^= 0x55
    damaged.write_bytes(content[:at] if cut else content)
    try:
        loaded = fs.load_model(damaged)
    except fs.InputError as error:
        assert "truncated or damaged" in str(error)
    else:
        assert not cut
        at = model.probe, model.reference, np.ones(1)
        assert np.array_equal(loaded.rate(*at), model.rate(*at))


def test_the_file_holds_no_true_value_of_an_unknown_parameter(saved):
    header = json.loads(np.load(saved[2])["header"].tobytes())
    assert (header["version"], header["known"]) == (3, {"diffusion": 0.5})


def test_a_newer_format_is_refused(saved, tmp_path):
    with pytest.raises(fs.InputError, match="version 4.*newer.*Upgrade"):
        fs.load_model(rewritten(saved[2], tmp_path, {"version": 4}))


def test_loading_runs_no_code(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "a.pickle").write_bytes(pickle.dumps(Marker()))
    changes = (
        {"B": np.array([Marker()])},
        {"header": {"nonlinear": [{"owner": 0, "tree": ["eval", 1]}]}},
    )
    for make in (
        lambda: tmp_path / "a.pickle",
        *(lambda c=c: rewritten(saved[2], tmp_path, **c) for c in changes),
    ):
        with pytest.raises(fs.InputError, match="not a fem_sdre model"):
            fs.load_model(make())
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    _, model, path = saved
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(fs.InputError, match="No space left"):
        model.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh": rod(30).mesh}, "another mesh"),
        ({"lumped": True}, "another mass matrix"),
        ({"terms": [GROWTH, DIFFUSION, CUBIC]}, "with the terms diffusion, growth, cubic"),
        ({"terms": [DIFFUSION, GROWTH, replace(CUBIC, coefficient=abs)]}, "different term 'cubic'"),
        ({"actuators": [fs.Box(0.1, 0.4)]}, "different actuator"),
        ({"outputs": [fs.Box(0.5, 0.7)]}, "different output"),
    ],
)
def test_a_model_of_another_problem_is_refused(saved, changes, message):
    with pytest.raises(fs.InputError, match=message):
        fs.run(replace(saved[0], **changes), model=saved[2])


def test_the_weight_and_the_times_are_the_problems(saved):
    other = replace(saved[0], control_weight=0.2, dt=0.02, t_end=1)
    exact = fs.run(other, controller="full", known=True)
    assert fs.run(other, model=saved[2], known=True).cost == pytest.approx(exact.cost, rel=1e-4)


def test_format_version_1_opens_and_controls():
    """The fixture must never be made again: it stands for the files that users hold."""
    model = fs.load_model(VERSION_1)
    assert model.setting.bounds == {"growth": (0, 10), "cubic": (-10, 0)}
    assert model.nodes.shape == (19, 1) and len(model.deim_points) == 2
    problem = rod(20, actuators=[fs.Actuator(fs.Box(0.1, 0.4), lambda y, x: 1 + x[0] * y)])
    result = fs.run(problem, model=model, sensors=[0.33, 0.5, 0.71], known=True)
    exact = fs.run(problem, controller="full", known=True, hold="input")
    assert result.cost == pytest.approx(exact.cost, rel=1e-4)


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    """Of files of the first and the present version, between them with every kind of part."""
    found = [dict(np.load(VERSION_1))]
    for kind in ("furnace", "film"):
        path = tmp_path_factory.mktemp("fuzz") / kind
        fs.reduce(GENERAL[kind](), rank=6).save(path)
        found.append(dict(np.load(path)))
    sensors = {
        "a": fs.Sensor(fs.Point(0.3), form=lambda y: y**3, lag="lag", delay=0.01, offset=1),
        "b": fs.Sensor(fs.Box(0.5, 0.8), noise=0.1),
    }
    rig = rod(
        12,
        sensors=sensors,
        signals={"g": (-0.1, 0.1)},
        capacity=fs.Capacity(lambda y: 1 + y**2),
        dirichlet=[fs.Dirichlet(fs.Boundary(), "g")],
        actuators=[fs.Actuator(fs.Box(0.1, 0.4), name="u", lag=0.02)],
        bounds={"lag": (0.01, 0.1)},
    )
    fs.reduce(rig, rank=6).save(path)
    return [*found, dict(np.load(path))]


ODD = [None, True, -1, 0, 2**70, 1e308, float("nan"), "", "y", [], {}, [[]], ["state", 10**9]]


def mutated_header(node, random):
    if isinstance(node, dict | list) and node and random.random() < 0.9:
        node = node.copy()
        key = [*(node if isinstance(node, dict) else range(len(node)))][random.integers(len(node))]
        if random.random() < 0.1:
            del node[key]
        else:
            node[key] = mutated_header(node[key], random)
        return node
    return ODD[random.integers(len(ODD))]


def mutated_array(array, random):
    spoilt = array.copy()
    if array.size:
        spoilt.flat[random.integers(array.size)] = random.choice([-7, 0, 2**14])
    variants = [array[1:], array.T, array.ravel(), array[None], 0 * array, array.sum(), spoilt]
    variants += [array.astype(kind) for kind in (int, np.float16, complex, "U3")]
    return [*variants, np.empty((0, 2**30))][random.integers(len(variants) + 1)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_mutated_file_opens_or_is_refused_in_bounded_memory(contents, tmp_path, seed):
    """The archive's checksums are right, so only the checks of the contents stand guard."""
    random, refused = np.random.default_rng(seed), 0
    for _ in range(120):
        arrays = dict(contents[seed])
        name = "header" if random.random() < 0.5 else random.choice([*arrays])
        if name == "header":
            header = mutated_header(json.loads(arrays[name].tobytes()), random)
            arrays[name] = np.frombuffer(json.dumps(header).encode(), "u1")
        else:
            arrays[name] = mutated_array(arrays[name], random)
        np.savez(tmp_path / "a.npz", **arrays)
        tracemalloc.start()
        try:
            fs.load_model(tmp_path / "a.npz")
        except fs.InputError:
            refused += 1
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 20e6
    assert refused > 50


@pytest.mark.parametrize("kind", ["furnace", "film"])
def test_format_version_2_gives_the_inputs_that_it_gave(kind, continuous_gain):
    """These fixtures, too, must never be made again."""
    then, problem = np.load(FIXTURES / f"{kind}-v2-inputs.npz"), GENERAL[kind]()
    known = {name: problem.parameters[name] for name in problem.bounds}
    controller = fs.Controller(fs.load_model(FIXTURES / f"{kind}-v2.npz"), known=known)
    inputs = np.array([controller.step(x) for x in then["states"]])
    assert relative(inputs, then["inputs"]) < 1e-5
