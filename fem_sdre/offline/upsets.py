"""Basis enrichment for upsets: disturbances of other shapes and signs than the problem's start.

The basis gets smooth Laplacian eigenfunctions, short runs from random mixes of them, the left
unstable modes, and the functional gains (the Riesz representatives of the feedback).
"""

from contextlib import closing

import numpy as np

from fem_sdre.dynamics import Target
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes, usual_count
from fem_sdre.offline.samples import Sample
from fem_sdre.offline.store import Store
from fem_sdre.support import Array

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
    normal weights is about as large as each field's peak."""

    def __init__(self, model: FullModel, store: Store, count: int | None) -> None:
        self._model, self._store, self.count = model, store, count or usual_count(model)
        blocks = []
        for field, shapes in smooth_shapes(model, self.count).items():
            size = np.linalg.norm([store.lengths(x)[field] for x in shapes.T])
            blocks.append(shapes * (store.peaks[field] or 1e-2 * store.bulks[field]) / size)
        self.shapes = np.hstack(blocks)

    def add_adjoints(self, nominal: Target, samples: list[Sample]) -> None:
        """Stores the left unstable modes, the functional gains and the shapes. With the first two
        in the basis, the reduced gain sees what the full one does."""
        model, store = self._model, self._store
        order = sorted(samples, key=lambda sample: sample.rate)
        chosen = [order[k] for k in sorted({0, len(order) // 2, len(order) - 1})]
        at = nominal.state, nominal.parameters, nominal.input
        with closing(Constraints(model, *at)) as constraints:
            measured = constraints.represent(np.hstack([sample.gain.T for sample in chosen]))
            if model.constrained:
                self.shapes = constraints.represent(model.mass(self.shapes))
        for x in (*measured.T, *(x for sample in chosen for x in sample.unstable.T)):
            store.add(x, main=False, weight=3.0)
        for x in self.shapes.T:
            store.add(x, main=False)

    def shifts(self, start: Array) -> list[Array]:
        """The starts of the upset runs: `start` with the other sign, and random shapes of about
        half the peaks' size."""
        weights = np.random.default_rng(0).standard_normal((_MIXES, self.shapes.shape[1]))
        return [-start, *(0.5 * self.shapes @ row for row in weights)]
