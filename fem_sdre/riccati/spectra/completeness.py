"""A randomised test that a basis V holds every eigenvector to the right of a vertical line.

Solve (z E^T - A^T) v = b in the basis, for a random "probe" b, and call the residual r(z). An
eigenvector x with eigenvalue z has x^T r(z) = x^T b, which is a standard normal number. Once the
modes that were found are deflated, r is analytic to the right of the line. By the maximum
principle, it is largest on the boundary of the region that holds the eigenvalues. If it is small
there, a missing mode would need a small x^T b in every probe, which is unlikely.
"""

from contextlib import closing

import numpy as np
from scipy.linalg import rsf2csf

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse, local_rows
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array
from fem_sdre.support.noise import normal, uniform

SMALL = 0.01
"""Two probes with residuals below this miss a mode less than once in 10,000 searches."""
_CONSISTENT = 5.0  # a mass matrix's least eigenvalue is about this far below its row sums
_SKETCH = 16
"""The rows of a random sketch. It gives a norm to about a fifth, and unlike a Gram matrix loses no
digits to squaring."""
_PER_DECADE = 3
"""Points per decade on the boundary, besides those next to Ritz values, where the peaks are."""


def bounds(pencil: Pencil, AT: Sparse) -> tuple[float, float]:
    """Upper bounds on the real and the imaginary parts of all eigenvalues, by the theorems of
    Bendixson and Gershgorin. They are infinite if E or the constraints do not allow them."""
    dae = pencil.constraints
    if (dae and (dae.has_index_one or dae.oblique)) or not pencil.is_definite():
        return np.inf, np.inf
    free, found = pencil.masses > 0, []
    with (
        closing(AT.scaled(free * pencil.scales, free / pencil.scales)) as scaled,
        closing(scaled.transposed()) as part,
    ):
        for sign in (1.0, -1.0):
            rows = local_rows(part.mat) + sign * local_rows(scaled.mat)
            diagonal = rows.diagonal(part.mat.getOwnershipRange()[0]) if len(free) else 0.0
            sums = abs(rows).sum(axis=1) + 2 * np.minimum(diagonal, 0)
            found.append(max(pencil.ranks.everyones((sums * pencil.inverse_masses).max(initial=0))))
    return _CONSISTENT * found[0] / 2, _CONSISTENT * found[1] / 2


class CompletenessTest:
    """The probes, as `loads`, and their sketched residuals in a growing basis.

    `growth` and `frequency` bound the real and the imaginary parts of the eigenvalues.
    """

    def __init__(self, space: Subspace, AT: Sparse, growth: float, frequency: float) -> None:
        self._space, self._AT, self._growth, self._frequency = space, AT, growth, frequency
        self.loads = np.empty((len(space.columns), 0))
        pencil = space.pencil
        self._sketch = np.array([uniform(pencil.keys, k, 4) - 0.5 for k in range(_SKETCH)]).T
        self._sketch *= (np.sqrt(12 / _SKETCH * pencil.inverse_masses) * pencil.scales)[:, None]
        self._images = self._masses = np.empty((_SKETCH, 0))
        self.add()
        self.add()

    def add(self) -> None:
        """Add a probe. The probes must outnumber the eigenvectors of any one eigenvalue."""
        pencil = self._space.pencil
        noise = normal(pencil.keys, self.loads.shape[1], 2)
        load = (np.sqrt(pencil.masses) / pencil.scales * noise)[:, None]
        if pencil.constraints:
            load = pencil.constraints.without_gradient(load)
        self.loads = np.hstack([self.loads, load])

    def restart(self) -> None:
        """Sketch the basis anew, after it has been truncated."""
        V, E = self._space.columns, self._space.pencil.E
        self._images, self._masses = map(self._sketched, (self._AT @ V, E.transposed_times(V)))

    def _sketched(self, F: Array) -> Array:
        return self._space.ranks.dot(self._sketch, F)

    def follow(self, images: Array, masses: Array) -> None:
        """Extend the sketches, given A^T and E^T times the basis's new columns."""
        self._images = np.hstack([self._images, self._sketched(images)])
        self._masses = np.hstack([self._masses, self._sketched(masses)])

    def _edge(self, values: Array, line: float) -> Array:
        """Points on the upper half of the rectangle that holds the eigenvalues beyond `line`."""
        reach = abs(values - line) if len(values) else np.array([self._space.pencil.shift])
        low, far = max(reach.min(), 1e-14 * reach.max()), 3 * reach.max()
        width, height = (
            bound if bound < np.inf else far for bound in (self._growth - line, self._frequency)
        )
        high = max(width, height, 2 * low)
        steps = np.geomspace(low / 2, high, 2 + int(_PER_DECADE * np.log10(2 * high / low)))
        up = np.concatenate([[0, height], steps, values.imag[values.imag > 0]])
        up, along = up[up <= height], np.append(steps[steps < width], width)
        return line + np.unique(np.concatenate([1j * up, along + 1j * height, [width]]))

    def measure(self, c: Array, S: Array, U: Array, found: int, line: float) -> tuple[Array, ...]:
        """Returns points z on the boundary, and the largest norm of a probe's residual at each.

        E^T V c are the projected probes, and U S U^T is the Schur form of the Ritz matrix. Its
        first `found` Schur vectors are deflated.
        """
        loads = self._sketched(self.loads)
        points, sizes, self._Y, self._rates = from_first(
            self._space.ranks, self._solved, loads, c, S, U, found, line
        )
        return points, sizes

    def _solved(
        self, loads: Array, c: Array, S: Array, U: Array, found: int, line: float
    ) -> tuple[Array, ...]:
        """What `measure` returns, and the coordinates of v and z v, for the sketched `loads`."""
        count = loads.shape[1]
        R, Z = S[found:, found:], np.eye(len(S) - found)
        if R.size:
            R, Z = rsf2csf(R, Z, check_finite=False)
        points, Z = self._edge(R.diagonal(), line), U[:, found:] @ Z
        z, Y = np.repeat(points, count), np.tile(Z.conj().T @ c, len(points)) + 0j
        for i in reversed(range(len(R))):
            gap = z - R[i, i]
            Y[i] = (Y[i] + R[i, i + 1 :] @ Y[i + 1 :]) / np.where(
                gap == 0, 1e-14 * abs(R).max(), gap
            )
        Y = Z @ Y
        rates = np.tile(c, len(points)) + U @ S @ U.T @ Y
        residuals = self._images @ Y - self._masses @ rates + np.tile(loads, len(points))
        return points, np.linalg.norm(residuals, axis=0).reshape(-1, count).max(axis=1), Y, rates

    def residuals(self, index: int) -> Array:
        """The probes' residuals at the point with this index in the last `measure`."""
        space, count = self._space, self.loads.shape[1]
        V, own = space.columns[:, : len(self._Y)], slice(index * count, (index + 1) * count)
        v, rate = (V @ G[:, own].real + 1j * (V @ G[:, own].imag) for G in (self._Y, self._rates))
        return self.loads + self._AT @ v - space.pencil.E.transposed_times(rate)
