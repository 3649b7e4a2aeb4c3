"""What a basis needs beyond the problem's own start: other shapes, signs and inputs."""

from contextlib import closing

import numpy as np

from fem_sdre.dynamics.model import Target
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes, usual_count
from fem_sdre.offline.samples import Sample
from fem_sdre.offline.store import Store
from fem_sdre.support.ranks import Array

_MIXES = 3
"""Runs from random shapes. They show where the plant carries a shape, and what it makes of it."""


def default_disturbance(model: FullModel, target: Target) -> Array:
    """For a start at the target: smooth, and a hundredth of each field, or of one if that is 0."""
    shift, layout = np.zeros(len(target.state)), model.space.layout
    for field, shapes in smooth_shapes(model, 3).items():
        values = abs(target.state[layout.rows(layout.select(field))])
        height = max(model.ranks.everyones(values.max(initial=0.0))) or 1.0
        shift += 0.01 * height * shapes @ 0.5 ** np.arange(shapes.shape[1])
    return shift


def input_sizes(model: FullModel, moves: Array, shift: Array, used: Array) -> Array:
    """Half of each input as `used`. One that was hardly used gets the size that, in a few steps,
    moves the state by a tenth of `shift`. `moves` has each input's effect in one step."""
    sizes = np.array([model.norm(x) for x in moves.T])
    return np.maximum(used / 2, 0.03 * model.norm(shift) / np.where(sizes > 0, sizes, np.inf))


class Upsets:
    """`shapes` are smooth, and their sum with random weights is as large as each field's peak."""

    def __init__(self, model: FullModel, store: Store, count: int | None) -> None:
        self._model, self._store, self.count = model, store, count or usual_count(model)
        blocks = []
        for field, shapes in smooth_shapes(model, self.count).items():
            size = np.linalg.norm([store.lengths(x)[field] for x in shapes.T])
            blocks.append(shapes * (store.peaks[field] or 1e-2 * store.bulks[field]) / size)
        self.shapes = np.hstack(blocks)

    def add_adjoints(self, nominal: Target, samples: list[Sample]) -> None:
        """The left unstable modes, and the fields that the gains measure. With them in the basis,
        the reduced gain sees what the full one does. The shapes go in with them."""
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
        """The start with the other sign, and random shapes of half its size."""
        weights = np.random.default_rng(0).standard_normal((_MIXES, self.shapes.shape[1]))
        return [-start, *(0.5 * self.shapes @ row for row in weights)]
