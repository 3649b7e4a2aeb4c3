"""The exact sampled form of a linear system whose inputs and outputs have dead times.

The present sample is at time 0. The *history* h = (u[-1], u[-2], ...) has the earlier commands,
each of which was held for a sample. Whatever acts before time 0 is linear in h, also where a dead
time is no whole number of samples (Astrom and Wittenmark's modified z-transform).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from fem_sdre.dynamics import CONTINUOUS, Schedule
from fem_sdre.dynamics.zero_order_hold import discretised
from fem_sdre.support import Array


class LinearSystem(NamedTuple):
    """x' = A x + B u and y = C x + D u. In a sampled system, x' is the next state."""

    A: Array
    B: Array
    C: Array
    D: Array


def linearised(model: Any, sensors: Any, x: Array, mu: Array, u: Array) -> LinearSystem:
    """A dense model with its measurement function. Without one, it gives the PDE's whole state."""
    A, B = model.jacobian(x, mu, u), model.inputs(x, mu, u)
    if sensors is None:
        C = np.eye(getattr(model, "rows", len(x)), len(x))
        return LinearSystem(A, B, C, np.zeros((len(C), len(u))))
    reading = sensors(x, u, mu)
    return LinearSystem(A, B, reading.state, reading.inputs)


class Sampler:
    """For samples every `dt`, inputs with these `delays`, and a history that is long enough for all
    that has acted in the time `past`. Systems move by `substeps` of the `scheme` in a sample."""

    def __init__(self, dt: float, scheme: str, substeps: int, delays: Array, past: float) -> None:
        self._dt, self._scheme, self._substeps = dt, scheme, substeps
        self._inputs = m = len(delays)
        count = math.ceil((past + delays.max()) / dt - 1e-7)
        self.size = count * m
        self._times = np.array([-np.inf, *(dt * np.arange(1 - count, 0))])
        self._places = Schedule(self._times, np.arange(self.size).reshape(count, m)[::-1], delays)

    def schedule(self, history: Array) -> Schedule:
        return self._places._replace(commands=history[self._places.commands])

    def shift(self) -> tuple[Array, Array]:
        """The derivatives of the next history in this one, and in the present command."""
        return np.eye(self.size, k=-self._inputs), np.eye(self.size, self._inputs)

    def acting(self, time: float) -> Array:
        """The derivative in h of the inputs that act just before that time."""
        return np.eye(self.size)[self._places.pieces(time - self._dt, time)[-1][0]]

    def flow(self, A: Array, B: Array, t0: float, t1: float) -> tuple[Array, Array]:
        """The derivatives of the state at t1 in the state at t0, and in h."""
        n = len(A)
        Phi, G, steps = np.eye(n), np.zeros((n, self.size)), {}
        M = np.block([[A, B], [np.zeros((self._inputs, n + self._inputs))]])
        for places, a, b in self._places.pieces(t0, t1) if t1 > t0 else ():
            if (samples := round((b - a) / self._dt, 9)) not in steps:
                steps[samples] = self._step(M, samples)
            S = steps[samples]
            Phi, G = S[:n, :n] @ Phi, S[:n, :n] @ G
            G[:, places] += S[:n, n:]
        return Phi, G

    def _step(self, M: Array, samples: float) -> Array:
        if self._scheme == CONTINUOUS:
            return expm(samples * self._dt * M)
        count = max(math.ceil(samples), 1) * self._substeps
        return discretised(M, 0 * M, samples * self._dt, self._scheme, count)[0]


def sampled_plant(plant: LinearSystem, sampler: Sampler, dt: float, late: Array) -> LinearSystem:
    """From the commands to the readings, which are `late` by these times. Its state is the plant's
    own as the oldest of the last readings saw it, and the history."""
    (A, B, C, D), (shift, push), n = plant, sampler.shift(), len(plant.A)
    start, rows = -late.max() - dt, np.zeros((len(C), n + sampler.size))
    for delay in np.unique(late):
        own = late == delay
        rows[own] = C[own] @ np.hstack(sampler.flow(A, B, start, -delay))
        rows[own, n:] += D[own] @ sampler.acting(-delay)
    step = np.block([[*sampler.flow(A, B, start, start + dt)], [np.zeros((len(shift), n)), shift]])
    return LinearSystem(step, np.pad(push, ((n, 0), (0, 0))), rows, 0 * D)


def in_series(plant: LinearSystem, controller: LinearSystem) -> LinearSystem:
    """The loop L, cut at the plant's inputs, for negative feedback. The plant has no D."""
    zeros = np.zeros((len(plant.A), len(controller.A)))
    A = np.block([[plant.A, zeros], [controller.B @ plant.C, controller.A]])
    B = np.pad(plant.B, ((0, len(controller.A)), (0, 0)))
    C = -np.hstack([controller.D @ plant.C, controller.C])
    return LinearSystem(A, B, C, np.zeros((len(C), len(C))))
