"""A serial copy of the distributed full-order model on each rank.

With it, the ranks can simulate different snapshot runs at the same time.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np

from fem_sdre.full.model import FullModel
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.mesh.whole import whole_copy
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array
from fem_sdre.support.lockstep import alone

_SAME = 1e-9


class SerialCopy:
    """This rank's serial `model`. `rows` has the position in it of each of this rank's rows of the
    distributed model, `shared`."""

    def __init__(self, shared: FullModel, model: FullModel) -> None:
        self.model, self._ranks = model, shared.ranks
        keys = model.space.layout.keys
        order = np.argsort(keys)
        self.rows = order[np.searchsorted(keys[order], shared.space.layout.keys) % len(keys)]
        self._all = self._ranks.stack(self.rows)
        model.setting = shared.setting

    def whole(self, part: Array) -> Array:
        """Gathers a distributed array, in the order of the serial model's rows."""
        parts = self._ranks.stack(part)
        whole = np.zeros((len(self.model.guess), *parts.shape[1:]))
        whole[self._all] = parts
        return whole

    def agrees(self, shared: FullModel, x: Array, mu: Array, u: Array) -> bool:
        """Whether the rows match one to one, and both models give the same M x and F, on all
        ranks."""
        whole, matched = self.whole(x), len(np.unique(self._all)) == len(self.model.guess)
        pairs = [(shared.mass(x), self.model.mass(whole))]
        pairs += [(shared.rate(x, mu, u), self.model.rate(whole, mu, u))]
        close = [abs(self.whole(a) - b).max() <= _SAME * abs(b).max() for a, b in pairs]
        return all(self._ranks.everyones(matched and all(close)))


@contextmanager
def serial_copy_of(problem: Problem, shared: FullModel, x: Array) -> Iterator[SerialCopy | None]:
    """Yields the copy, or None unless it gives the `shared` model's equations at x. It cannot where
    the user's forms hold data on the distributed mesh, or where two nodes lie in one place."""
    with ExitStack() as stack:
        mesh, model = whole_copy(as_tagged(problem.mesh)), None
        with suppress(Exception), alone():
            model = stack.enter_context(FullModel(replace(problem, mesh=mesh)))
        if all(shared.ranks.everyones(model is not None)) and model is not None:
            serial = SerialCopy(shared, model)
            if serial.agrees(shared, x, shared.typical, np.ones(shared.setting.inputs)):
                yield serial
                return
    yield None
