"""A controller's state: a step keeps all of it or none, and a pickle holds it as plain data."""

import copy
import io
import json
import pickle
import warnings
from functools import cache

import numpy as np
import plate
import pytest
from rigs import BISTABLE
from support import ROOT

import fem_sdre as fs
from fem_sdre.control.compensator import Compensator
from fem_sdre.support import pickling

OPTIONS = {
    "sensors": {"sensors": 5, "sensor_noise": 0.003, "forgetting": 0.99, "probing": 0.02},
    "optimal": {"sensors": 5, "sensor_noise": 0.003, "law": "optimal", "max_input": 9},
    "field": {"sensor_noise": 0.003},
    "exact": {},
    "euler": {"sensors": 5, "sensor_noise": 0.003, "scheme": "euler"},
}
each = pytest.mark.parametrize("kind", OPTIONS)


class Course:
    """A function of time that raises its `error`, while it has one."""

    error = None

    def __init__(self, start):
        self.start = start

    def __call__(self, time):
        if self.error:
            raise self.error
        return self.start + 0.1 * time


@cache
def model():
    outputs = [fs.Output(fs.Box(0.2, 0.4), setpoint=0.3), fs.Norm()]
    return fs.reduce(BISTABLE.problem(outputs=outputs), rank=12)


def controller(kind, **more):
    return fs.Controller(model(), **OPTIONS[kind] | more)


def inputs(controller, steps=30, before=lambda controller, y: controller):
    """Against a plant with an upset, and a sensor that spikes and then sticks."""
    c, random, found = BISTABLE.bump(), np.random.default_rng(0), []
    points = (model().nodes if controller.sensors is None else controller.sensors)[:, 0]
    for step in range(steps):
        y = BISTABLE.read(c, points)[:, 0] + 0.003 * random.standard_normal(len(points))
        y[2] = 0.2 if step > 20 else y[2] + (step == 8)
        controller = before(controller, y)
        found.append(controller.step(y))
        c = BISTABLE.advance(c - 0.4 * (step == 14) * BISTABLE.bump(), found[-1][:, None])
    return np.array(found), controller.parameters, controller.warnings


def require_same(one, other):
    assert np.array_equal(one[0], other[0]) and one[1:] == other[1:]


@each
@pytest.mark.parametrize("failing", ["setpoint", "parameter"])
def test_a_users_function_that_raises_leaves_the_controller_as_it_was(kind, failing):
    courses = {"setpoint": Course(0.3), "parameter": Course(2.0)}
    options = {"setpoints": courses["setpoint"], "known": {"cubic": courses["parameter"]}}
    options["first_input"] = "prior"

    def fail_first(controller, y):
        state, courses[failing].error = controller.state, OSError("the recipe is locked")
        with pytest.raises(fs.InputError, match="the recipe is locked"):
            controller.step(y)
        courses[failing].error = None
        assert np.array_equal(controller.state, state)
        return controller

    require_same(
        inputs(controller(kind, **options), before=fail_first), inputs(controller(kind, **options))
    )


@each
def test_so_does_an_interrupt_when_all_the_work_is_done(kind, monkeypatch):
    decide = Compensator.decide

    def interrupted(self):
        decide(self)
        raise KeyboardInterrupt

    def fail_first(controller, y):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Compensator, "decide", interrupted)
            controller.step(y + 0.5)
        return controller

    require_same(inputs(controller(kind), before=fail_first), inputs(controller(kind)))


def test_a_step_can_be_repeated_after_a_warning_that_was_made_an_error():
    class Retrying(fs.Controller):
        raised = 0

        def step(self, y):
            with warnings.catch_warnings(action="error", category=fs.SdreWarning):
                try:
                    return super().step(y)
                except fs.SdreWarning:
                    self.raised += 1
                    return self.step(y)

    strict = Retrying(model(), **OPTIONS["sensors"])
    require_same(inputs(strict), inputs(controller("sensors")))
    assert strict.raised


@each
def test_a_controller_that_is_pickled_before_every_step_gives_the_same_inputs(kind):
    def again(controller, y):
        return pickle.loads(pickle.dumps(controller))

    require_same(inputs(controller(kind), before=again), inputs(controller(kind)))


class Laboratory:
    """Its controller calls it back, so the two are unpickled in a circle."""

    def __init__(self):
        self.level = 0.3
        self.controller = controller("optimal", setpoints=self.recipe, known={"cubic": self.recipe})

    def recipe(self, time):
        return self.level


def test_unpickling_calls_no_function_of_the_users():
    first = Laboratory()
    inputs(first.controller, 3)
    second = pickle.loads(pickle.dumps(first))
    require_same(inputs(first.controller, 3), inputs(second.controller, 3))


def test_attributes_that_a_user_adds_are_kept():
    first = controller("exact")
    first.label = "furnace 2"
    assert pickle.loads(pickle.dumps(first)).label == "furnace 2"


def test_copies_go_their_own_ways():
    first = controller("optimal")
    copies = copy.copy(first), copy.deepcopy(first)
    found = inputs(first, 12)
    for other in copies:
        require_same(inputs(other, 12), found)


def names_in(saved):
    found = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found.update([name] if module.startswith("fem_sdre") else [])
            return super().find_class(module, name)

    Watching(io.BytesIO(saved)).load()
    return found


@each
def test_a_pickled_controller_names_only_public_classes(kind):
    used = controller(kind)
    inputs(used, 12)
    assert names_in(pickle.dumps(used)) == {"Controller", "ReducedModel"}


def test_so_does_a_pickled_result(tmp_path):
    assert names_in(pickle.dumps(fs.run(plate.problem(), out=tmp_path))) == {"Result"}


def schema(value):
    """The fields of each kind of record in a state."""
    found = {}
    if isinstance(value, dict):
        found |= {value[None]: [*value][1:]} if None in value else {}
        value = [*value.values()]
    for entry in value if isinstance(value, list | tuple) else ():
        found |= schema(entry)
    return found


def test_the_records_are_those_of_their_version(tmp_path):
    """A change here needs a higher version, a migration, and a new fixture beside the old."""
    used = [*map(controller, OPTIONS), controller("sensors", refit=True)]
    for each in used:
        inputs(each, 12)
    models = [fs.load_model(path) for path in (ROOT / "tests" / "fixtures").glob("*-v[0-9].npz")]
    result = fs.run(plate.problem(), out=tmp_path)
    found = schema([each.__getstate__() for each in (*used, model(), *models, result)])
    then = json.loads(
        (ROOT / "tests" / "fixtures" / f"pickle-v{pickling.VERSION}.json").read_text()
    )
    assert found.items() <= then.items() and len(found) > 40


def test_a_newer_version_is_refused():
    state = controller("exact").__getstate__() | {"version": pickling.VERSION + 1}
    with pytest.raises(fs.InputError, match="Upgrade fem_sdre"):
        fs.Controller.__new__(fs.Controller).__setstate__(state)
