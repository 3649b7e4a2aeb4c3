"""Predictors for implicit steps: polynomial extrapolation, and Prony's linear prediction.

They guess the next of a sequence of states, so that Newton's method has little left to do.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_sdre.dynamics.model import Model
from fem_sdre.support import Array

_CUBIC, _DEPTH = 4, 6
"""The backward differences that a polynomial uses, and those that a fitted recurrence does."""
_LARGE = 2000
"""With fewer unknowns, a Newton iteration costs less than the fit that would spare it."""


class Cubic:
    """The polynomial through the last states. `last` is the newest, or None."""

    def __init__(self) -> None:
        self._recent: list[Array] = []
        self.last: Array | None = None

    def add(self, x: Array) -> None:
        self._recent, self.last = [x, *self._recent[: _CUBIC - 1]], x

    def guess(self) -> Array | None:
        match self._recent:
            case [a, b, c, d]:
                return 4 * (a + c) - 6 * b - d
            case [a, b, *_]:
                return 2 * a - b
        return None


class Recurrence:
    """Prony's method: the weights that best gave the newest state from those before it, applied
    once more. That is exact for a few decaying or oscillating modes, and gains two to four digits
    on the polynomial. Under noisy inputs it loses, so it is used only while it wins."""

    def __init__(self, model: Model) -> None:
        self._model, self._rows, self._trusted = model, 0, False
        self._differences = np.empty((_DEPTH, len(model.guess)))
        self._fitted: Array | None = None
        self.last: Array | None = None

    @np.errstate(all="ignore")
    def add(self, x: Array) -> None:
        model, old, self.last = self._model, self._differences[: self._rows], x
        weights = self._fit(old, x - old.sum(axis=0)) if self._rows >= _CUBIC else None
        new, miss = x, None if self._fitted is None else model.sizes(x - self._fitted)
        for order, row in enumerate(old):
            row[:], new = new, new - row
            if order == _CUBIC - 1 and miss is not None:  # this is what the polynomial missed
                self._trusted = bool((miss <= model.sizes(new)).all())
        if self._rows < _DEPTH:
            self._differences[self._rows] = new
            self._rows += 1
        self._fitted = None if weights is None else (1 + weights) @ old

    def _fit(self, old: Array, rest: Array) -> Array | None:
        """On differences and not states, since these are far less alike."""
        products = self._model.ranks.sum(np.column_stack([old @ old.T, old @ rest]))
        sizes = np.sqrt(products.diagonal())
        if not (np.isfinite(products).all() and sizes.min() > 1e-140):
            return None
        gram = products[:, :-1] / np.outer(sizes, sizes) + 1e-13 * np.eye(len(sizes))
        return np.linalg.solve(gram, products[:, -1] / sizes) / sizes

    def guess(self) -> Array | None:
        if self._rows < 2:
            return None
        rows, sizes = self._differences[: _CUBIC if self._rows >= _CUBIC else 2], self._model.sizes
        fitted = self._fitted if self._trusted else None
        if fitted is not None and (sizes(fitted - rows[0]) <= 2 * sizes(rows[1])).all():
            return fitted
        return rows.sum(axis=0)


Extrapolation = Cubic | Recurrence


def extrapolation_for(model: Model) -> Callable[[], Extrapolation]:
    return partial(Recurrence, model) if model.ranks.sum(len(model.guess)) >= _LARGE else Cubic
