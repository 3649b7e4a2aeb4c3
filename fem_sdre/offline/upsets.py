"""Basis enrichment for upsets: disturbances of other shapes and signs than the problem's start.

The basis gets smooth Laplacian eigenfunctions, short runs from random mixes of them, the left
unstable modes, the functional gains (the Riesz representatives of the feedback), and where
needed a Krylov space of the inputs.
"""

from contextlib import closing

import numpy as np

from fem_sdre.dynamics import Target
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes, usual_count
from fem_sdre.offline.pod import MOST_MODES, numerical_rank
from fem_sdre.offline.samples import Sample
from fem_sdre.offline.store import Store
from fem_sdre.support import Array

_SHIFT = 8.0
"""The Krylov space's step lies midway, on a log scale, between dt and this fraction of a run."""

_MIXES = 3
"""The number of runs from random shapes. They show how the plant transports and deforms a shape."""


def default_disturbance(model: FullModel, target: Target) -> Array:
    """A smooth disturbance for a problem that starts at its target. Its size is a hundredth of each
    field's largest value, or 0.01 for a field that is zero."""
    shift, layout = np.zeros(len(target.state)), model.space.layout
    for field, shapes in smooth_shapes(model, 3).items():
        values = abs(target.state[layout.rows(layout.select(field))])
        height = max(model.ranks.everyones(values.max(initial=0.0))) or 1.0
        shift += 0.01 * height * shapes @ 0.5 ** np.arange(shapes.shape[1])
    return shift


def input_sizes(model: FullModel, moves: Array, shift: Array, used: Array) -> Array:
    """The amplitude of each random input: half of the largest that was `used`, and at least what
    moves the state by a tenth of `shift` in a few steps. `moves` has each input's effect in one
    step."""
    sizes = np.array([model.norm(x) for x in moves.T])
    return np.maximum(used / 2, 0.03 * model.norm(shift) / np.where(sizes > 0, sizes, np.inf))


class Upsets:
    """The smooth `shapes`, `count` for each field. They are scaled so that their sum with standard
    normal weights is about as large as each field's peak. All upsets together may add the
    `most` modes to a field."""

    def __init__(self, model: FullModel, store: Store, count: int | None) -> None:
        self._model, self._store, self.count = model, store, count or usual_count(model)
        self.most, blocks = 2 * self.count, []
        for field, shapes in smooth_shapes(model, self.count).items():
            size = np.linalg.norm([store.lengths(x)[field] for x in shapes.T])
            blocks.append(shapes * (store.peaks[field] or 1e-2 * store.bulks[field]) / size)
        self.shapes = np.hstack(blocks)

    def add_adjoints(self, nominal: Target, samples: list[Sample]) -> None:
        """Stores the left unstable modes, the functional gains and the shapes. With the first two
        in the basis, the reduced gain sees what the full one does."""
        model, store = self._model, self._store
        order = sorted(samples, key=lambda sample: sample.rate)
        chosen = [order[k] for k in sorted({0, len(order) // 2, len(order) - 1}) if order]
        at = nominal.state, nominal.parameters, nominal.input
        with closing(Constraints(model, *at)) as constraints:
            gains = [sample.gain.T for sample in chosen]
            measured = constraints.represent(np.hstack(gains)) if gains else self.shapes[:, :0]
            if model.constrained:
                self.shapes = constraints.represent(model.mass(self.shapes))
        for x in (*measured.T, *(x for sample in chosen for x in sample.unstable.T)):
            store.add(x, main=False, weight=3.0)
        for x in self.shapes.T:
            store.add(x, main=False)

    def add_input_moments(self, nominal: Target) -> None:
        """Stores a Krylov space of the inputs, if the problem has sensors and its snapshots need
        more modes than they get.

        The reduced model then matches moments of the response to the inputs (Grimme, 1997). A
        sensor beside an actuator reads mostly that response, and an error in it can hide the weak
        trace of a distant mode.
        """
        model, store, m = self._model, self._store, self._model.setting.inputs
        main = np.array([record.main for record in store.records])
        values = np.concatenate([pod.decomposition(main)[1] for pod in store.pods.values()])
        if model.stated_sensors is None or numerical_rank(values) <= MOST_MODES:
            return
        at = nominal.state, nominal.parameters, nominal.input
        step = np.sqrt(model.setting.dt * model.setting.t_end / _SHIFT)
        Q, MQ = np.zeros((2, len(nominal.state), 0))
        with closing(model.linearise(*at, step)) as solver:
            block = solver.solve(step * model.effects(*at)[:, :m])
            block -= store.lifts[:, :m] if store.lifts.shape[1] else 0.0
            while Q.shape[1] < self.most:
                for x in block.T:
                    for _ in range(2):
                        x = x - Q @ model.ranks.dot(MQ, x)
                    x = x / (abs(model.ranks.dot(x, model.mass(x))) ** 0.5 or 1.0)
                    Q, MQ = np.column_stack([Q, x]), np.column_stack([MQ, model.mass(x)])
                    store.add(x, main=False, weight=1e3)  # so that no rank cuts it off
                block = solver.solve(MQ[:, -m:])
        self.most += Q.shape[1]

    def shifts(self, start: Array) -> list[Array]:
        """The starts of the upset runs: `start` with the other sign, and random shapes of about
        half the peaks' size."""
        weights = np.random.default_rng(0).standard_normal((_MIXES, self.shapes.shape[1]))
        return [-start, *(0.5 * self.shapes @ row for row in weights)]
