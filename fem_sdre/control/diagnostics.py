"""Diagnostics that say when not to trust a controller: of its basis, and of its parameters."""

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.estimator import Belief, Estimator
from fem_sdre.estimation.measurement import State
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, Stateful

UNDETERMINED = 0.1
"""A deviation above this share of its range leaves a parameter undetermined."""
_OUTSIDE = 0.1
"""The share of the state that may lie outside the POD space."""
_BEYOND = 1e-3
"""The share of its range by which a signal may pass it, as the peak of a sampled course does."""

_ISOLATED = 4.0
"""A node that leaves the basis by this many times more than any other has spiked."""


class BasisMonitor(Stateful):
    """Watches the projection error of the whole measured state, and the signals' ranges."""

    STATE = ("_peaks", "_rest")

    def __init__(self, config: Configuration, model: ReducedModel) -> None:
        self._log, self._noise, self._model = config.log, config.noise, model
        self._peaks: dict[str, float] = {}
        self._rest: Array | None = None
        setting = config.setting
        ranges = {setting.names[j]: model.trained.get(setting.names[j]) for j in setting.varying}
        ranges |= {name: (low, high) for name, low, high in setting.signals}
        self._ranges = [(n, setting.names.index(n), *ends) for n, ends in ranges.items() if ends]

    def see(self, state: State, centre: State | None, mu: Array, u: Array, now: float) -> Array:
        """Warns if the error is large, and returns what it adds to the outputs."""
        basis, layout = self._model.basis, self._model.basis.layout
        self._rest = rest = state.full - basis.lift(self._model.extend(state.reduced, mu, u))
        e = state.full - (basis.origin if centre is None or self._model.at_rest else centre.full)
        for field in [name for name, role in layout.fields.items() if role == DYNAMIC]:
            rows = layout.rows(layout.select(field)) if len(layout.fields) > 1 else slice(None)
            noise = self._noise[rows] ** 2
            sums = [e[rows] @ e[rows], rest[rows] @ rest[rows], noise.sum(), noise @ noise]
            size, outside, mean, square = basis.ranks.sum(np.array(sums))
            peak = max(self._peaks.get(field, 0.0), size)
            self._peaks = self._peaks | {field: peak}
            outside -= mean + 6 * (2 * square) ** 0.5 + 10 * square / (mean or 1.0)
            if outside <= _OUTSIDE**2 * size:
                continue
            # What is left of a state that has all but gone says nothing of the model.
            usual = basis.ranks.norm(basis.modes[rows] @ self._model.covariance_root)
            if size > max(1e-3 * peak, 1e-6 * usual**2):
                self._log.add(
                    "outside",
                    f"At t = {now:g} the state left the POD space: "
                    f"{(outside / size) ** 0.5:.0%} of it lies outside. Raise the rank or upsets, "
                    "or reduce again with this run's start among the starts.",
                )
        return basis.ranks.dot(basis.readout, rest)

    def see_known(self, mu: Array, now: float) -> None:
        """Warns of a signal or a known parameter outside the range that the model was made for."""
        for name, j, low, high in self._ranges:
            if not low - (slack := _BEYOND * (high - low or abs(high))) <= mu[j] <= high + slack:
                self._log.add(
                    f"range of {name}",
                    f"At t = {now:g}, {name!r} was {mu[j]:g}, outside the range from {low:g} to "
                    f"{high:g} that the reduced model covers. Reduce again with a wider one, as in "
                    f"signals={{{name!r}: (lower, upper)}}.",
                )

    def screened(self, values: Array, now: float) -> Array:
        """With NaN for a node that has spiked."""
        if self._rest is None or self._model.basis.ranks.size > 1:
            return values
        basis, layout = self._model.basis, self._model.basis.layout
        if not self._model.plain or np.isnan(values).any() or len(values) < 3 * self._model.rank:
            return values
        jumps = abs(values - basis.lift(basis.project(values)) - self._rest)
        worst = int(np.argmax(jumps))
        others = np.delete(jumps, worst)[np.delete(layout.kinds, worst) == layout.kinds[worst]]
        usual = np.linalg.norm(basis.modes[worst] @ self._model.covariance_root)
        if jumps[worst] <= max(_ISOLATED * others.max(), 8 * self._noise[worst], 0.01 * usual):
            return values
        where = ", ".join(f"{x:.4g}" for x in layout.nodes[worst])
        self._log.add(
            "node",
            f"The reading of node {worst} ({layout.labels[worst]} at {where}) spiked after "
            f"t = {now:g}. It is set aside for as long as it does so. Check it.",
        )
        return np.where(np.arange(len(values)) == worst, np.nan, values)


def spreads(setting: Setting, belief: Belief) -> Array:
    """The error to expect of each unknown parameter, as a share of its range. Where the bounds span
    more than a decade, that is the range of its logarithm, if it gives more."""
    cube, doubt = UnitCube(setting), belief.doubt[setting.unknown]
    ranges = setting.upper - setting.lower
    local = abs(cube.slopes(cube.point(belief.mean[setting.unknown])))
    return doubt / np.where(cube.wide, np.minimum(ranges, local), ranges)


def parameter_warnings(setting: Setting, estimator: Estimator) -> dict[str, str]:
    """Warnings about the present estimates, by kind."""
    undetermined, outside, belief = [], [], estimator.belief
    for j, spread in zip(setting.unknown, spreads(setting, belief), strict=True):
        name = setting.names[j]
        lower, upper = setting.bounds[name]
        if spread > UNDETERMINED:
            undetermined.append(name)
        elif belief.excess[j] > max(4 * belief.doubt[j], 0.02 * (upper - lower)):
            outside.append(name)
    found = {}
    if undetermined:
        found["undetermined"] = (
            f"The data did not determine {', '.join(undetermined)}: the uncertainty is more "
            "than a tenth of the range. More sensors, less noise or a larger state would help, "
            "and so would probing=0.02, which excites the plant for 2% more cost."
        )
    if outside:
        found["bounds"] = (
            f"The data put {', '.join(outside)} outside the bounds, and the estimate was held "
            "inside. Widen the bounds."
        )
    return found | estimator.doubts()
