"""The RADI iteration for one sparse Riccati equation (Benner, Bujanovic, Kuerschner and Saak,
2018).

Its residual stays R R^T for a thin R, so that no small equation grows with the rank of X, and
stiffness does not hide the residual in round-off. A step finds W with

    (A - B K^T)^T W = E^T W S - R J,

and adds W Y^-1 W^T to X, where S^T Y + Y S = W^T B B^T W + J^T J. Here K is E^T X B, S is the shift
in real form, and J is the identity, padded with zeros for a complex shift. Most shifts are residual
Hamiltonian shifts.
"""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.dense.solvers import WarmRiccati
from fem_sdre.riccati.pencil import Pencil, real_columns
from fem_sdre.riccati.spectra.rightmost import Modes
from fem_sdre.support import Array, RiccatiError
from fem_sdre.support.noise import uniform

_RESIDUAL, _CHANGE = 3e-9, 1e-7
"""The iteration ends at this relative residual and this relative change of the gain."""
_BALANCED = 30.0
"""The residual may be this many times larger in balanced units, where only the gain counts."""
_NEGLIGIBLE = 1e-15  # a residual this small ends the iteration, whatever the last step was
_ACCURACY = 1e-6  # the largest true residual, beyond its round-off, that is returned
_SKETCH = 12  # random vectors, which give the true residual to about a fifth
_RECENT = 12
"""The next shift is chosen from this many of the latest columns of X, or one step's if that is
more."""
_REUSE = 0.5
"""A factorised shift is reused if a step there leaves at most this share of the error at the wanted
shift. A new factorisation costs ten steps."""
_STALLED = 0.9  # a step that leaves this share of the residual has not helped it
_RATES = 60  # candidates for a real shift: enough for ten decades
_MOST_SHIFTS = 12  # factorisations kept at once
_APART = 0.03
"""The least relative distance from a shift to an unstable eigenvalue. Any nearer, Woodbury's
formula loses digits."""


class Radi:
    """The state of the iteration, for a balanced system. After `solve`, `K` is E^T X B.

    Multiplying the rows of `K` by `units` gives it in the caller's own units. Convergence is
    checked in both sets of units.
    """

    def __init__(self, pencil: Pencil, A: Sparse, B: Array, C: Array, units: Array) -> None:
        self._pencil, self._A, self._B, self._C = pencil, A, B, C
        self._dot, self._R, self.K = pencil.ranks.dot, C.T.copy(order="F"), 0 * B
        self._norms = [np.ones((len(B), 1)), units[:, None]]
        if np.ptp(pencil.ranks.stack(units)) == 0:
            del self._norms[0]
        self._slowest = pencil.shift
        self._factors: list[tuple[Array, Array]] = []
        self._recent: list[tuple[Array, Array, Array]] = []
        """For the last steps: B^T W, and E^T W and A^T W."""

    def solve(self, modes: Modes, conserved: Array, steps: int) -> float:
        """Iterate for at most `steps` steps. Returns the relative residual, in the caller's units.

        `modes` holds the unstable modes, and `conserved` is what their `require_reach` returned.
        """
        self._kept = self._pencil.E.transposed_times(conserved)
        self._mirror(modes)
        shifts: list[complex] = []
        change, last, filling = np.inf, np.inf, False
        for _ in range(steps):
            *balanced, own = (self._known_residual(units) for units in self._norms)
            left = float(np.max([own, *np.divide(balanced, _BALANCED)]))
            if left <= _NEGLIGIBLE or (left <= _RESIDUAL and change <= _CHANGE and not filling):
                return self._checked_residual()
            if not np.isfinite(left):
                break
            # Once the gain has converged, the two kinds of shift take turns whenever one stalls.
            filling = left > _RESIDUAL and change <= _CHANGE and filling != (left > _STALLED * last)
            wanted = self._least_damped_rate(shifts) if filling else self._hamiltonian_shift()
            shifts.append(self._usable(wanted or (shifts[-1] if shifts else self._pencil.shift)))
            change, last = self._step(shifts[-1]), left
        raise RiccatiError(
            f"The low-rank Riccati solver did not converge in {len(self._factors)} steps: the "
            f"relative residual is {left:.1e}. Many lightly damped modes can cause that."
        )

    def _mirror(self, modes: Modes) -> None:
        """Start from the solution of the Bernoulli equation, which mirrors the unstable eigenvalues
        in the imaginary axis. Its residual is C^T C."""
        ranks = self._pencil.ranks
        W, T = modes.growing(ranks)
        self._unstable = from_first(ranks, np.linalg.eigvals, T)
        if len(T):
            self._add(W, from_first(ranks, WarmRiccati().solve, T.T, self._dot(W, self._B), 0 * T))

    def _add(self, W: Array, P: Array) -> tuple[Array, Array]:
        """Add W P W^T to X. Returns E^T W, and the change of K."""
        EW = self._pencil.E.transposed_times(W)
        change = _times(EW, P @ self._dot(W, self._B))
        self.K = self.K + change
        self._factors.append((W, P))
        return EW, change

    def _step(self, shift: complex) -> float:
        """Take a step, a double one for a complex shift. Returns the gain's relative change."""
        pencil, B, p = self._pencil, self._B, self._R.shape[1]
        both = pencil.solve(shift, np.hstack([self._R, self.K]))
        seen = self._dot(B, real_columns(both))
        seen = seen[:, : both.shape[1]] + 1j * seen[:, both.shape[1] :] if shift.imag else seen
        mix = from_first(
            pencil.ranks, np.linalg.solve, np.eye(B.shape[1]) + seen[:, p:], seen[:, :p]
        )
        W = real_columns(both[:, :p] - _times(both[:, p:], mix))
        BW, J = real_columns(seen[:, :p] - seen[:, p:] @ mix), np.eye(p, W.shape[1])
        Y = BW.T @ BW + J.T @ J
        if shift.imag:
            S = np.kron([[shift.real, shift.imag], [-shift.imag, shift.real]], np.eye(p))
            P = from_first(pencil.ranks, lambda: np.linalg.inv(solve_continuous_lyapunov(S.T, Y)))
        else:
            P = 2 * shift.real * from_first(pencil.ranks, np.linalg.inv, Y)
        EW, change = self._add(W, P)
        self._R -= _times(EW, P[:, :p])
        self._recent.append((BW, EW, self._A.transposed_times(W)))
        while sum(part[0].shape[1] for part in self._recent[1:]) >= _RECENT:
            del self._recent[0]
        norm = pencil.ranks.norm
        return max(norm(units * change) / (norm(units * self.K) or 1.0) for units in self._norms)

    def _free(self, F: Array, units: Array) -> Array:
        """F without its part along the conserved quantities."""
        kept = units * self._kept
        if not kept.shape[1]:
            return F
        return F - kept @ np.linalg.solve(self._dot(kept, kept), self._dot(kept, F))

    def _size(self, units: Array) -> float:
        """|C^T C| + |K K^T|."""
        parts = units * self._C.T, units * self.K
        return float(sum(np.linalg.norm(self._dot(F, F)) for F in parts)) or 1.0

    def _known_residual(self, units: Array) -> float:
        """The relative norm of R R^T, without its block for the conserved quantities."""
        R = units * self._R
        free = self._free(R, units)
        square = (self._dot(R, R) * self._dot(free, free)).sum()
        return float(np.sqrt(abs(square))) / self._size(units)

    def _least_damped_rate(self, shifts: list[complex]) -> float:
        """The real rate that the steps so far have damped least, between the slowest pole and the
        residual's own rate. The residual lingers at fast rates, which X hardly shows."""
        pencil, used = self._pencil, np.array(shifts, complex)
        W = pencil.inverse_masses[:, None] * self._R
        fastest = np.linalg.norm(pencil.dual_lengths(self._A.transposed_times(W)))
        fastest /= np.linalg.norm(pencil.dual_lengths(self._R))
        rates = np.geomspace(self._slowest, max(fastest, self._slowest), _RATES)[:, None]
        left = (abs(rates - used) / abs(rates + used)) ** np.where(used.imag, 2, 1)
        return from_first(pencil.ranks, float, rates[left.prod(axis=1).argmax(), 0])

    def _hamiltonian_shift(self) -> complex | None:
        """The residual Hamiltonian shift: project the Hamiltonian on the latest columns, and mirror
        the stable eigenvalue whose eigenvector would change X the most."""
        parts, dot, ranks = self._recent, self._dot, self._pencil.ranks
        if not parts:
            return None
        BW, EW, AW = (np.vstack([F.T for F in kind]).T for kind in zip(*parts, strict=True))
        free = self._free(EW, self._norms[0])
        gram = dot(free, free)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        squares, U = from_first(ranks, np.linalg.eigh, gram / np.outer(lengths, lengths))
        U = U[:, squares > 1e-13] / np.sqrt(squares[squares > 1e-13]) / lengths[:, None]
        B, R = U.T @ BW.T, U.T @ dot(free, self._R)
        AT = U.T @ (dot(free, AW) @ U - dot(free, self.K) @ B.T)
        values, vectors = from_first(
            ranks, np.linalg.eig, np.block([[AT.T, B @ B.T], [R @ R.T, -AT]])
        )
        state, costate = np.split(vectors[:, values.real < 0], 2)
        overlap = abs((state.conj() * costate).sum(axis=0))
        lacks = (abs(costate) ** 2).sum(axis=0) / np.maximum(overlap, 1e-300)
        if not lacks.size:
            return None
        poles = -values[values.real < 0]
        self._slowest, best = float(abs(poles).min()), poles[lacks.argmax()]
        return complex(best.real, abs(best.imag)) if abs(best.imag) > best.real / 3 else abs(best)

    def _usable(self, wanted: complex) -> complex:
        """A shift near `wanted` that is factorised if possible, and off the unstable modes."""

        def clear(shift: complex) -> bool:
            return bool((abs(self._unstable - shift) > _APART * shift.real).all())

        def left(shift: complex) -> float:
            return abs(wanted - shift) / abs(wanted + shift.conjugate())

        known = [shift for shift in self._pencil.factorised if shift.real > 0 and clear(shift)]
        if known and left(nearest := min(known, key=left)) <= _REUSE:
            return nearest
        self._pencil.drop_solvers(keep=known[1 - _MOST_SHIFTS :])
        while not clear(wanted):
            wanted += _APART * wanted.real
        return wanted

    def _checked_residual(self) -> float:
        """Estimate the true residual from X itself, with random vectors. Raises if it is too large
        in either set of units."""
        pencil, A, E, norm = self._pencil, self._A, self._pencil.E, self._pencil.ranks.norm
        noise = np.array([uniform(pencil.keys, k, 6) - 0.5 for k in range(_SKETCH)]).T
        noise *= np.sqrt(12 / _SKETCH)
        if not self._factors:
            return 0.0
        W = np.hstack([W for W, _ in self._factors])
        ends = np.cumsum([len(P) for _, P in self._factors])[:-1]
        for units in self._norms:
            z = units * self._free(noise, units)
            parts = np.split(self._dot(W, np.hstack([E @ z, A @ z])), ends)
            small = np.vstack([P @ part for (_, P), part in zip(self._factors, parts, strict=True)])
            XEz, XAz = np.hsplit(_times(W, small), 2)
            F = A.transposed_times(XEz) + E.transposed_times(XAz)
            F += _times(self._C.T, self._dot(self._C.T, z)) - _times(self.K, self._dot(self.K, z))
            residual = norm(units * F) / self._size(units)
            if not residual <= _ACCURACY:
                noise_level = norm(units * pencil.round_off(XEz)) / self._size(units)
                if not residual <= 10 * noise_level:
                    raise RiccatiError(
                        f"Round-off leaves the low-rank Riccati solution with a relative residual "
                        f"of {residual:.1e}. A mode that the inputs barely reach can cause that."
                    )
        return residual


def _times(W: Array, G: Array) -> Array:
    """W G, with contiguous columns."""
    return (G.T @ W.T).T
