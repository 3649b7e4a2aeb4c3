"""The filter and the laws need only a `System`: here a pendulum, which has no mesh and no basis."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

from fem_sdre.control.mpc.law import MpcLaw
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import Frozen
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.setting import Setting
from fem_sdre.dynamics.system import Reading
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.ekf import MultipleModelEkf
from fem_sdre.estimation.filter_equations import FilterEquations
from fem_sdre.estimation.process_noise import Truncation
from fem_sdre.support.ranks import SERIAL

GRAVITY, NOISE, B = 9.0, 0.002, np.array([[0.0], [1.0]])


class Pendulum:
    """Upside down: angle'' = gravity sin(angle) + u."""

    setting = Setting(("gravity",), {}, {"gravity": (4.0, 12.0)}, np.eye(1), 0.02, 5.0, gains=(-1,))
    ranks, guess, at_rest, bulk = SERIAL, np.zeros(2), True, 0.0
    Q, covariance_root, storage, coupling = np.eye(2), np.eye(2), None, None
    norm = staticmethod(np.linalg.norm)

    def start(self, target):
        return np.array([1.0, 0.0])

    def rate(self, x, mu, u):
        return np.array([x[1], mu[0] * np.sin(x[0]) + u[0]])

    def jacobian(self, x, mu, u):
        return np.array([[0, 1], [mu[0] * np.cos(x[0]), 0]])

    def sensitivities(self, x, mu, u):
        return B * np.sin(x[0])

    def extend(self, x, mu, u):
        return x

    def slopes(self, x, mu, u):
        return np.hstack([self.jacobian(x, mu, u), B]), x, None

    def gain_solver(self):
        def frozen(x, target):
            A = np.array([[0, 1], [target.parameters[0] * np.sinc(x[0] / np.pi), 0]])
            return Frozen(A, B, np.eye(3))

        def value(x, target):
            return solve_continuous_are(*frozen(x, target)[:2], self.Q, 1), B

        return SimpleNamespace(
            value=value, frozen=frozen, gain=lambda x, target: B.T @ value(x, target)[0]
        )


def height(x, u, mu):
    """A nonlinear sensor."""
    return Reading(np.sin(x[:1]), np.array([[np.cos(x[0]), 0]]), *np.zeros((2, 1, 1)))


@pytest.mark.parametrize("make", [RiccatiLaw, MpcLaw])
def test_a_pendulum_is_held_and_learnt_from_uneven_samples(make):
    model, random = Pendulum(), np.random.default_rng(0)
    system = ContinuousSystem(model, 1e-4, height)
    config = Configuration(setting=model.setting, noise=np.array([NOISE]))
    equations = FilterEquations(system, config, lambda e: NOISE**2 * np.eye(1), NOISE, Truncation())
    ekf = MultipleModelEkf(system, equations, Truncation())
    ekf.start()
    law, selector = make(config, system), TargetSelector(config, model)

    x, u, now = np.array([0.9, 0.1]), None, 0.0
    while now < 5:
        ekf.update(np.sin(x[:1]) + NOISE * random.standard_normal(1), u, None, now)
        selector.see(ekf.belief, ekf.state)
        u, K = law.feedback(ekf.state, selector, now)
        u, step = u if K is None else u - K @ ekf.state, random.uniform(0.01, 0.03)
        swing = solve_ivp(
            lambda t, x, u: [x[1], GRAVITY * np.sin(x[0]) + u[0]], (0, step), x, args=[u], rtol=1e-9
        )
        x, now = swing.y[:, -1], now + step
    assert abs(x).max() < 0.05
    assert abs(ekf.belief.mean[0] - GRAVITY) < 3 * ekf.belief.std[0] < 1
