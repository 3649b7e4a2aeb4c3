"""One problem in other units is the same problem."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import DIFFUSION

import fem_sdre as fs

MODES = {
    "default": {},
    "full": {"controller": "full", "known": True},
    "sensors": {"sensors": [0.2, 0.45, 0.7, 0.85], "sensor_noise": 0.002, "max_input": 6},
    "setpoint": {},
}


def outcome(mode, length, time, state, push):
    """The cost and the parameters, in the original units. Each argument is what a unit becomes."""
    units = {"diffusion": length**2 / time, "reaction": state / time, "scale": state}
    values = {"diffusion": 0.3, "reaction": 3.0, "scale": 0.8}
    bounds = {"diffusion": (0.2, 0.5), "reaction": (2, 4.5)}

    def reaction(y, v, *, scale):
        return ufl.tanh(y / scale) * v

    setpoint = 0.4 * state if mode == "setpoint" else None
    problem = fs.Problem(
        mesh=dolfinx.mesh.create_interval(MPI.COMM_WORLD, 30, (0, length)),
        terms=[DIFFUSION, fs.Term("reaction", reaction)],
        parameters={n: mu * units[n] for n, mu in values.items()} | {"b": state / time / push},
        bounds={n: tuple(units[n] * np.array(ends)) for n, ends in bounds.items()},
        actuators=[fs.Actuator(fs.Box(0.1 * length, 0.4 * length), gain="b")],
        outputs=[
            fs.Output(fs.Box(0.5 * length, 0.8 * length), weight=state**-2, setpoint=setpoint),
            fs.Norm(weight=1 / (state**2 * length)),
        ],
        control_weight=0.05 / push**2,
        initial=lambda x: 0.9 * state * np.sin(np.pi * x[0] / length),
        dt=0.025 * time,
        t_end=1.5 * time,
    )
    scales = {"sensors": length, "sensor_noise": state, "max_input": push}
    options = {k: np.multiply(v, scales[k]) if k in scales else v for k, v in MODES[mode].items()}
    result = fs.run(problem, **options)
    assert result.warnings == ()
    return [result.cost / time, *(result.parameters[n].mean / units[n] for n in bounds)]


original = cache(outcome)
EXTREMES = [(6, 6, 6, 6), (-6, -6, -6, -6), (-6, 6, 6, -6), (6, -6, -6, 6)]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("powers", [*EXTREMES, *np.random.default_rng(0).uniform(-6, 6, (3, 4))])
def test_units_do_not_matter(mode, powers):
    found = outcome(mode, *10.0 ** np.array(powers))
    assert found == pytest.approx(original(mode, 1, 1, 1, 1), rel=1e-4)
