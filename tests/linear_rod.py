"""y' = 0.15 y'' + growth y + B u on (0, 1), with lags and dead times, and a plant for it that
shares no code with the product: a sine series, stepped exactly on a grid of fine ticks."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import expm
from support import DIFFUSION, GROWTH, rod

import fem_sdre as fs

WAVES, DT, TICKS = np.pi * np.arange(1, 41), 0.04, 200


@dataclass(frozen=True)
class LinearRod:
    """`delays` has a dead time for each of the `patches`, and `late` for each of the `points`."""

    growth: float = 3.0
    patches: tuple = ((0.15, 0.4),)
    points: tuple = (0.3, 0.7)
    lag: float = 0.0
    delays: tuple = (0.0,)
    sensor_lag: float = 0.0
    late: tuple = (0.0, 0.0)
    noise: float = 1e-3
    setpoint: float | None = None
    weight: float = 0.02

    def problem(self, **changes):
        held = fs.Output(fs.Point(0.3), setpoint=self.setpoint)
        arguments = {
            "terms": [DIFFUSION, GROWTH],
            "parameters": {"diffusion": 0.15, "growth": self.growth},
            "bounds": {},
            "actuators": [
                fs.Actuator(fs.Box(*ends), lag=self.lag, delay=delay)
                for ends, delay in zip(self.patches, self.delays, strict=True)
            ],
            "sensors": {
                f"at {x}": fs.Sensor(fs.Point(x), noise=self.noise, lag=self.sensor_lag, delay=late)
                for x, late in zip(self.points, self.late, strict=True)
            },
            "outputs": [fs.Norm()] if self.setpoint is None else [fs.Norm(), held],
            "control_weight": self.weight,
            "scheme": "second-order",
            "dt": DT,
        }
        return rod(80, **arguments | changes)

    @cache  # noqa: B019
    def model(self):
        return fs.reduce(self.problem())

    def swing(self, controller, steps=500, **changes):
        """The first mode's amplitude over the last fifth of a run, or infinity if it ran away."""
        first = self.drive(controller, steps, **changes)
        return np.ptp(first[-steps // 5 :]) / 2 if len(first) > steps else np.inf

    def growth_rate(self, controller, figure="gain", value=1.0):
        """Of the first mode's envelope, over the second half of a run with that gain or delay."""
        first = abs(self.drive(controller, 160, **{figure.removeprefix("lower_"): value}))
        half, quarter = len(first) // 2, len(first) // 4
        return np.log(first[-quarter:].max() / first[half:-quarter].max()) / (quarter * DT)

    def drive(self, controller, steps, gain=1.0, delay=0.0, height=0.3):
        """The first mode at each sample, from a bump of that height until it passes 100. The
        actuators are `gain` times as strong as stated, and later by the `delay`."""
        whole = controller.sensors is None
        points = self.model().nodes[:, 0] if whole else np.array(self.points)
        n, m, p = len(WAVES), len(self.patches), 0 if whole else len(points)
        sines = np.sin(np.outer(points, WAVES))
        M = np.zeros((n + p + 2 * m,) * 2)  # modes, sensors, actuators, commands
        M[:n, :n] = np.diag(self.growth - 0.15 * WAVES**2)
        left, right = (np.cos(np.outer(WAVES, ends)) for ends in np.transpose(self.patches))
        M[:n, n + p : -m] = gain * 2 * (left - right) / WAVES[:, None]
        M[n : n + p, : n + p] = np.hstack([sines[:p], -np.eye(p)]) / (self.sensor_lag or 1e-7)
        M[n + p : -m, n + p :] = np.hstack([-np.eye(m), np.eye(m)]) / (self.lag or 1e-7)
        flow = cache(lambda ticks: expm(M * (ticks * DT / TICKS)))
        waits = np.rint((np.array(self.delays) + delay) * TICKS / DT).astype(int)
        lates = np.rint(np.array(self.late) * TICKS / DT).astype(int)
        events = sorted({0, TICKS, *(waits % TICKS), *(-lates % TICKS)})
        z, random = np.zeros(len(M)), np.random.default_rng(0)
        z[0], z[n : n + p] = height, height * sines[:p, 0]
        seen, commands, first = {0: z[n : n + p]}, [], [height]
        for k in range(steps):
            past = [seen[max(k * TICKS - late, 0)][i] for i, late in enumerate(lates[:p])]
            y = sines @ z[:n] if whole else np.array(past)
            commands.append(
                controller.step(y + (not whole) * self.noise * random.normal(size=len(y)))
            )
            for a, b in zip(events, events[1:], strict=False):
                given = (k * TICKS + a - waits) // TICKS
                u = [commands[i][j] if i >= 0 else 0.0 for j, i in enumerate(given)]
                z = flow(b - a) @ np.append(z[:-m], u)
                seen[k * TICKS + b] = z[n : n + p]
            first.append(z[0])
            if abs(z[0]) > 100:
                break
        return np.array(first)
