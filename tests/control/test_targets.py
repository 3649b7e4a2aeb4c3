"""Which steady state is aimed at: its branch, its conserved amounts, and its inputs' limits."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy.optimize import lsq_linear, minimize
from support import DIFFUSION, GROWTH, rod

import fem_sdre as fs


@pytest.mark.parametrize("options", [{}, {"snapshots": "sampled"}, {"controller": "full"}], ids=str)
def test_the_target_stays_on_its_branch_though_the_first_estimate_is_beyond_a_fold(options):
    """2 y - y^3 + supply has three roots only while the supply is below 1.09."""
    problem = rod(
        20,
        terms=[
            DIFFUSION,
            fs.Term("one", lambda y, v: (2 * y - y**3) * v),
            fs.Term("supply", lambda y, v: v),
        ],
        parameters={"diffusion": 0.3, "one": 1, "supply": 0.4},
        bounds={"supply": (0, 3)},
        dirichlet=[],
        outputs=[fs.Norm()],
        steady=-0.2,
        initial=0.5,
        t_end=8,
    )
    result = fs.run(problem, first_input="prior", **options)
    assert result.final_state == pytest.approx(np.sort(np.roots([-1, 0, 2, 0.4]))[1], abs=5e-3)


def test_full_and_reduced_models_agree_on_the_least_input():
    """The plant's own stable bump nearly meets the setpoint, and zero is far from it."""
    problem = rod(
        terms=[DIFFUSION, GROWTH, fs.Term("transport", lambda y, v: -y * y.dx(0) * v)],
        parameters={"diffusion": 0.07, "growth": 1.3, "transport": 0.7},
        bounds={"growth": (1, 1.45)},
        actuators=[fs.Box(0.1, 0.35), fs.Box(0.6, 0.8)],
        outputs=[fs.Norm(), fs.Output(fs.Box(0.1, 0.4), setpoint=0.3)],
        control_weight=0.01,
    )
    x = np.linspace(0, 1, 81)[1:-1]
    B = np.transpose(
        [
            np.interp(abs(x - c), [h - 1 / 160, h + 1 / 160], [1, 0])
            for c, h in ((0.225, 0.125), (0.7, 0.1))
        ]
    )
    mean = np.interp(abs(x - 0.25), [0.15 - 1 / 160, 0.15 + 1 / 160], [1, 0]) / 24

    def steady(z):
        y = np.pad(z[2:], 1)
        rate = 448 * np.diff(y, 2) + 1.3 * z[2:] - 28 * z[2:] * (y[2:] - y[:-2]) + B @ z[:2]
        return np.append(rate, mean @ z[2:] - 0.3)

    starts = [np.r_[0, 0, a * np.sin(k * np.pi * x)] for a, k in ((0.1, 1), (1, 1), (0.5, 2))]
    found = [
        minimize(lambda z: z[:2] @ z[:2], z, constraints={"type": "eq", "fun": steady})
        for z in starts
    ]
    least = min((each for each in found if each.success), key=lambda each: each.fun).x[:2]
    for source in (problem, fs.reduce(problem)):
        assert fs.state_space(source, parameters={"growth": 1.3}).input == pytest.approx(
            least, abs=0.01
        )


def closed_rod(setpoint=None, mean=0.8, **changes):
    """Its actuator moves mass from one half to the other."""
    arguments = {
        "terms": [fs.Term("diffusion", DIFFUSION.form, lambda y: 1 + y**2)],
        "parameters": {"diffusion": 0.1},
        "bounds": {},
        "dirichlet": [],
        "actuators": [fs.Actuator(fs.Box(0, 1), lambda y, x: 1 - 2 * x[0])],
        "outputs": [fs.Output(fs.Point(0), setpoint=setpoint)],
        "initial": lambda x: mean + 0.3 * np.cos(np.pi * x[0]),
        "scheme": "second-order",
        "dt": 0.1,
        "t_end": 6,
    }
    return rod(20, **arguments | changes)


@pytest.mark.parametrize("steady", [{}, {"steady": 0.5}], ids=["no guess", "another amount"])
@pytest.mark.parametrize(
    "options", [{"controller": "full"}, {}, {"sensors": 3, "sensor_noise": 1e-4}], ids=str
)
def test_the_target_has_the_mass_of_the_start(steady, options):
    result = fs.run(closed_rod(**steady), **options)
    assert result.target_state == pytest.approx(0.8) and result.decay < 0.01 and not result.warnings


def test_two_species_share_one_amount():
    """a + 2 b is conserved, and at rest b = 3 a."""
    problem = closed_rod(
        fields={"a": fs.Field(), "b": fs.Field()},
        terms=[
            fs.Term("diffusion", lambda y, v: -y.a.dx(0) * v.a.dx(0) - y.b.dx(0) * v.b.dx(0)),
            fs.Term("exchange", lambda y, v: (3 * y.a - y.b) * (v.b - 2 * v.a)),
        ],
        parameters={"diffusion": 0.1, "exchange": 1},
        actuators=[fs.Actuator(fs.Box(0, 1), lambda y, x: ufl.cos(np.pi * x[0]), field="a")],
        outputs=[fs.Norm()],
        initial={"a": lambda x: 1 + x[0], "b": 1},
    )
    steady = fs.inspect(problem).steady
    assert steady["a"] == pytest.approx((0.5, 0.5)) and steady["b"] == pytest.approx((1.5, 1.5))


@pytest.mark.parametrize("law", ["sdre", "optimal"])
@pytest.mark.parametrize("sensors", [None, [0, 0.5, 1]])
def test_a_plant_with_another_mass_meets_its_setpoints(law, sensors):
    """Finite volumes and small explicit steps, with a mass of 1 where the model has 0.8."""
    model = fs.reduce(closed_rod(setpoint=0.9))
    controller = fs.Controller(model, law=law, sensors=sensors, sensor_noise=1e-3)
    x, y = (np.arange(25) + 0.5) / 25, np.ones(25)
    for setpoint in (1.15, 0.9):
        controller.setpoints = [setpoint]
        for _ in range(50):
            u = controller.step(np.interp(model.nodes[:, 0] if sensors is None else sensors, x, y))
            for _ in range(50):
                flux = np.pad(0.1 * np.diff(y + y**3 / 3) * 25, 1)
                y = y + 0.002 * (np.diff(flux) * 25 + u * (1 - 2 * x))
        assert y[0] == pytest.approx(setpoint, abs=0.01)
    assert controller.target.mean() == pytest.approx(1, abs=0.02)


def heaters(weights=(1, 1), **changes):
    """-y'' = u, whose steady gains follow from Green's function."""
    outputs = [
        fs.Output(fs.Point(x), setpoint=lambda t: 0.05 if t < 0.05 else 1, weight=weight)
        for x, weight in zip((0.25, 0.75), weights, strict=True)
    ]
    arguments = {"terms": [DIFFUSION], "parameters": {"diffusion": 1}, "bounds": {}, "initial": 0}
    return rod(actuators=[fs.Box(0, 0.2), fs.Box(0.8, 1)], outputs=outputs, **arguments | changes)


GAINS = np.array([[0.015, 0.005], [0.005, 0.015]])
LAWS = ["full", "reduced", "optimal"]


@pytest.mark.parametrize("controller", LAWS)
@pytest.mark.parametrize("weights", [(1, 50), (50, 1)])
def test_weights_count_when_a_limit_binds(controller, weights):
    roots = np.sqrt(weights)
    best = lsq_linear(roots[:, None] * GAINS, roots, (0, [np.inf, 20])).x
    result = fs.run(heaters(weights), controller=controller, min_input=0, max_input=[None, 20])
    assert result.outputs[-1] == pytest.approx(GAINS @ best, rel=5e-3)


@pytest.mark.parametrize("controller", LAWS)
def test_an_input_may_have_no_limit_or_equal_ones(controller):
    free = fs.run(heaters(), controller=controller, min_input=[-np.inf, 0], max_input=[np.inf, 60])
    assert free.outputs[-1] == pytest.approx(1, rel=1e-3)

    problem = heaters()
    problem = replace(problem, outputs=problem.outputs[:1])
    fixed = fs.run(problem, controller=controller, min_input=[None, 7], max_input=[None, 7])
    assert (fixed.inputs[:, 1] == 7).all() and fixed.outputs[-1] == pytest.approx(1, rel=1e-3)


def test_the_gain_does_not_count_on_an_input_that_is_fixed():
    both = rod(bounds={}, actuators=[fs.Box(0.1, 0.4), fs.Box(0.3, 0.7)])
    alone = fs.run(rod(bounds={}), hold="input").cost
    assert fs.run(both, max_input=[None, 0]).cost == pytest.approx(alone, rel=1e-4)


def test_setpoints_can_be_dropped_and_set_again():
    controller = fs.Controller(fs.reduce(heaters()), sensors=3)
    controller.setpoints = [None, None]
    controller.step(np.zeros(3))
    controller.setpoints = [0.5, None]
    assert controller.step(np.zeros(3))[0] > 1
    assert controller.setpoints == pytest.approx([0.5, np.nan], nan_ok=True)
