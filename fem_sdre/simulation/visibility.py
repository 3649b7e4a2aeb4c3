"""How well a problem's own sensors see the modes that do not decay."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from fem_sdre.dynamics import Target
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.replicated import from_first
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.survey import Eigenspace
from fem_sdre.support import Array

_UNSEEN = 1e-3
"""A sensor misses a mode if it reads less than this share of what it reads of the mode that suits
it best. One on a nodal line reads about so much from the mesh's error alone."""
_CANCELLED = 1e-3
"""That best reading counts as at least this share of what a field of the same peak could give."""


class Visibility(NamedTuple):
    """What the sensors make of the mode with the eigenvalue `value`, scaled so that its peak is 1.

    `readings` has the size of each sensor's reading, after its lag: from 0 to 1 for a point. The
    mode is `sensed` if some reading is more than the mesh's error. At the peak `threshold`, one
    sample of all sensors together shows it as one standard deviation of their noise. That is 0 if a
    sensor without noise sees it, and infinite if none sees it.
    """

    value: complex
    sensed: bool
    readings: dict[str, float]
    threshold: float


def visibilities(
    model: FullModel, pencil: Pencil, target: Target, spaces: Sequence[Eigenspace]
) -> tuple[Visibility, ...]:
    """One for each copy of an eigenvalue that does not decay, and one for a conjugate pair. The
    copies are the eigenvectors that the sensors see best, next best, and so on."""
    channels, ranks, mu = model.setting.sensors, model.ranks, target.parameters
    if not channels or all(space.modes[0].value.real < 0 for space in spaces):
        return ()
    H = model.sensors()(target.state, target.input, mu).state
    H = H.toarray() if issparse(H) else H
    lags = np.array([model.setting.value(channel.lag, mu) for channel in channels])
    noise = np.array([channel.noise or 0.0 for channel in channels])

    def read(X: Array) -> Array:
        return sum(ranks.everyones(H @ X), np.zeros(1))

    def peaks(X: Array) -> Array:
        own = abs(X[pencil.masses > 0]).max(axis=0, initial=0.0)
        return np.max(ranks.everyones(own), axis=0)

    def in_scale(X: Array) -> Array:
        """The readings of modes whose peak is 1 when each field has its typical size."""
        return read(X) / peaks(X / pencil.scales[:, None])

    shapes = [space.shapes(pencil) for space in spaces]
    most = ranks.sum(abs(H) @ pencil.scales)
    best = np.clip(abs(np.hstack([*map(in_scale, shapes)])).max(axis=1), _CANCELLED * most, most)
    best = np.where(best > 0, best, 1.0)[:, None]
    found = []
    for space, X in zip(spaces, shapes, strict=True):
        X = X @ from_first(ranks, _best_first, read(X) / best)
        clear, sizes = abs(in_scale(X)) > _UNSEEN * best, abs(read(X)) / peaks(X)
        values = [m.value for m in space.modes if m.value.real >= 0 and m.value.imag >= 0]
        for copy, value in enumerate(values):
            k = min(copy, X.shape[1] - 1)  # a defective eigenvalue has fewer eigenvectors
            size, seeing = sizes[:, k] / abs(1 + value * lags), clear[:, k]
            with np.errstate(divide="ignore"):
                threshold = float(1 / np.linalg.norm(size[seeing] / noise[seeing]))
            readings = {c.name: float(own) for c, own in zip(channels, size, strict=True)}
            found.append(Visibility(value, bool(seeing.any()), readings, threshold))
    return tuple(sorted(found, key=lambda mode: (-mode.value.real, -mode.value.imag)))


def _best_first(readings: Array) -> Array:
    """The right singular vectors, as columns."""
    return np.linalg.svd(np.linalg.qr(readings, mode="r"))[2].conj().T
