"""The classical margins of a sampled loop L, by the generalised Nyquist criterion.

All is read from T = L (I + L)^-1, which has no pole on the unit circle while the loop is stable.
A change of all inputs together sees the eigenvalues t of T, and a change of one input, with the
other loops closed, sees its diagonal entry. Either is the locus t = l / (1 + l) of a single loop l.
Where t is real, the gain 1 - 1 / t puts a pole on the circle. Where its real part is 1/2, |l| = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, rsf2csf, schur

from fem_sdre.control.margins.sampling import LinearSystem
from fem_sdre.support import Array

_LARGEST = 1e8
"""A gain margin above this is infinite, and one below its inverse's root is zero: round-off decides
where such a locus crosses the axis."""
_PER_DECADE, _EVEN, _REFINEMENTS = 16, 48, 2
_AROUND_A_POLE = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])


class Crossings(NamedTuple):
    """The margins of one loop, as in `Margins`. `delays` are in samples, by the phase at each
    crossover: first for all inputs together, and then, if there are several, for each alone."""

    spectral_radius: float
    gain: float
    lower_gain: float
    phase: float
    delays: Array


def spectral_radius(loop: LinearSystem) -> float:
    return float(abs(np.linalg.eigvals(loop.A - loop.B @ loop.C)).max())


class _Loci:
    """Evaluates T at many frequencies at once, by back substitution in its Schur form."""

    def __init__(self, loop: LinearSystem) -> None:
        A, (scales, _) = matrix_balance(loop.A - loop.B @ loop.C, permute=False, separate=True)
        self._U, Z = rsf2csf(*schur(A))
        self._B, self._C = Z.conj().T @ (loop.B / scales[:, None]), loop.C * scales @ Z
        self.poles = self._U.diagonal()

    def __call__(self, angles: Array) -> Array:
        """A row for each angle a sample: the eigenvalues, and with several inputs the diagonal."""
        (n, m), U = self._B.shape, self._U
        inverses = 1 / np.subtract.outer(np.repeat(np.exp(1j * angles), m), self.poles).T
        X = np.tile(self._B, len(angles))
        for i in reversed(range(n)):
            X[i] = (X[i] + U[i, i + 1 :] @ X[i + 1 :]) * inverses[i]
        T = (self._C @ X).reshape(m, len(angles), m).swapaxes(0, 1)
        return T[:, 0] if m == 1 else np.hstack([np.linalg.eigvals(T), T.diagonal(0, 1, 2)])

    def grid(self) -> Array:
        """From 0 to pi. It resolves each resonance, and the turns that a long dead time makes."""
        distances = np.maximum(1 - abs(self.poles), 1e-12)
        lowest = min(0.01 * max(abs(1 - self.poles).min(), 1e-10), 0.01)
        spread = np.geomspace(lowest, 1, int(-_PER_DECADE * np.log10(lowest)))
        sharp = distances < np.minimum(0.3 * np.angle(self.poles), 0.2)
        near = np.angle(self.poles[sharp]) + np.outer(_AROUND_A_POLE, distances[sharp])
        even = np.linspace(0, np.pi, _EVEN + 2 * len(self.poles))
        return np.unique(np.clip([*spread, *near.ravel(), *even], 0, np.pi))


def crossings(loop: LinearSystem) -> Crossings:
    """An unstable loop has no margins: its gains are 1, and its phase and delays 0."""
    loci, m = _Loci(loop), len(loop.C)
    radius, delays = float(abs(loci.poles).max()), np.full(1 + m * (m > 1), np.inf)
    if radius >= 1:
        return Crossings(radius, 1.0, 1.0, 0.0, np.zeros(len(delays)))
    angles = loci.grid()
    t = loci(angles)

    ends = t[[0, -1]].ravel()
    real = _zeros(loci, angles[1:-1], t[1:-1], np.imag)[1]
    real = np.append(real, ends[abs(ends.imag) <= 1e-6 * abs(ends)]).real
    gains = 1 - 1 / real[abs(real) > 1 / _LARGEST]
    lower = gains[(gains < 1) & (gains > _LARGEST**-0.5)].max(initial=0.0)

    at, unit, columns = _zeros(loci, angles, t, lambda t: t.real - 0.5)
    lags = np.angle(unit / (unit - 1))
    np.minimum.at(delays, np.maximum(columns - m + 1, 0), lags % (2 * np.pi) / at)
    phase = np.degrees(abs(lags).min(initial=np.inf))
    gain = gains[gains > 1].min(initial=np.inf)
    return Crossings(radius, float(gain), float(lower), float(phase), delays)


def _nearest(values: Array, columns: Array, wanted: Array) -> Array:
    """From each row of loci, the one that continues that of the column: the same diagonal entry, or
    the eigenvalue that is nearest to the one `wanted`."""
    rows, m = np.arange(len(values)), max(values.shape[1] // 2, 1)
    closest = abs(values[:, :m] - wanted[:, None]).argmin(axis=1)
    return values[rows, np.where(columns < m, closest, columns)]


def _zeros(
    loci: _Loci, angles: Array, t: Array, function: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """The angles at which a function of a locus changes its sign, by regula falsi. Also the loci's
    values there, and their columns."""
    rows, columns = np.indices(t[1:].shape).reshape(2, -1)
    ta = t[rows, columns]
    tb = _nearest(t[rows + 1], columns, ta)
    found = ((function(ta) > 0) != (function(tb) > 0)) & (abs(ta) > 1 / _LARGEST)
    a, b, ta, tb, columns = (v[found] for v in (angles[rows], angles[rows + 1], ta, tb, columns))
    for left in reversed(range(_REFINEMENTS + 1)):
        share = function(ta) / (function(ta) - function(tb))
        c, tc = a + share * (b - a), ta + share * (tb - ta)
        if not (left and len(c)):
            break
        tc = _nearest(loci(c), columns, tc)
        onward = (function(tc) > 0) == (function(ta) > 0)
        a, ta = np.where(onward, c, a), np.where(onward, tc, ta)
        b, tb = np.where(onward, b, c), np.where(onward, tb, tc)
    return c, tc, columns
