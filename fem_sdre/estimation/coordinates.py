"""The coordinates of a search: each unknown parameter runs from 0 to 1 between its bounds."""

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.support import Array


class UnitCube:
    """A parameter whose bounds exclude zero is on a logarithmic scale, and any other on a linear
    one. The `candidates` are the latter, and `zero` has their coordinates at the value 0. Those
    that are `wide` span more than a decade."""

    def __init__(self, setting: Setting) -> None:
        self.names = [setting.names[j] for j in setting.unknown]
        self._lower, self._upper = lower, upper = setting.lower, setting.upper
        self.candidates = (lower <= 0) & (upper >= 0)
        self._decades = np.log(np.divide(upper, lower, np.ones(len(lower)), where=~self.candidates))
        self.zero = np.where(self.candidates, lower / (lower - upper), 0.5)
        self.wide = abs(self._decades) > np.log(10.01)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, z: Array) -> Array:
        """The parameters at a point, or at each of some rows of points."""
        linear = (z - self.zero) * (self._upper - self._lower)
        found = np.where(self.candidates, linear, self._lower * np.exp(z * self._decades))
        return np.clip(found, self._lower, self._upper)

    def point(self, values: Array) -> Array:
        """The reverse of `values`."""
        z, scaled = (values - self._lower) / (self._upper - self._lower), ~self.candidates
        z[scaled] = np.log(values[scaled] / self._lower[scaled]) / self._decades[scaled]
        return z

    def theta(self, z: Array) -> Array:
        """The filter's coordinates, which are linear, and -1 and 1 at the bounds."""
        return 2 * (self.values(z) - self._lower) / (self._upper - self._lower) - 1

    def at_theta(self, theta: Array) -> Array:
        """The reverse of `theta`."""
        return self.point(self._lower + (theta + 1) / 2 * (self._upper - self._lower))

    def theta_slopes(self, theta: Array) -> Array:
        """The derivative of each coordinate in its theta."""
        return (self._upper - self._lower) / 2 / self.slopes(self.at_theta(theta))

    def slopes(self, z: Array) -> Array:
        """The derivative of each parameter in its coordinate."""
        return np.where(self.candidates, self._upper - self._lower, self.values(z) * self._decades)
