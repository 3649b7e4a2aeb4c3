"""Estimates the error of a projected gain from the closed loop's impulse response.

X B is the first costate of the optimal trajectory after an impulse of the inputs. So the gain is
right once the basis holds that trajectory's states and costates, whatever the rank of X. With the
closed loop F and the Riccati residual R, the error of X B is, to first order,

    the integral of exp(F^T t) R exp(F t) B dt.

Cayley steps, as in the ADI iteration, evaluate it: forwards for the error of the states, and
backwards for that of the costates. These errors are also the columns that the basis needs next.
"""

from functools import cached_property

import numpy as np

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.low_rank.galerkin import Galerkin, Solution
from fem_sdre.riccati.pencil import Pencil, real_columns
from fem_sdre.support import Array

_MOST_STEPS = 120
"""The most steps in one pass. Each keeps two vectors for each input."""
_DIVERGED = 1e4
"""An error this many times the impulse shows a mode that the gain does not yet stabilise."""


class _Step:
    """A Cayley step z -> z - Re(conj(c) y), where (conj(s) E - F) y = E z.

    A complex shift s acts together with its conjugate. `P` is the inverse Gram matrix of the real
    and imaginary parts of exp(-conj(s) t), and c its first column. The integral of x x^T over the
    step is [Re y, Im y] P [Re y, Im y]^T.
    """

    def __init__(self, pencil: Pencil, shift: complex, loop: Array, B: Array, K: Array) -> None:
        self.shift, self._pencil, self._B, self._K = shift, pencil, B, K
        a, b = shift.real, shift.imag
        P = 4 * a * np.array([[1, -a / b], [-a / b, 1 + 2 * (a / b) ** 2]]) if b else [[2 * a]]
        self.P = np.kron(P, np.eye(B.shape[1]))
        self.c = self.P[:, : B.shape[1]]
        self.resolvent = np.linalg.inv(shift.conjugate() * np.eye(len(loop)) - loop)

    def _joined(self, parts: Array) -> Array:
        m = self._B.shape[1]
        return parts[:, :m] + 1j * parts[:, m:] if self.shift.imag else parts

    def _inner(self, F: Array, X: Array) -> Array:
        return self._joined(self._pencil.ranks.dot(F, real_columns(X)))

    @cached_property
    def _feedback(self) -> tuple[Array, Array]:
        """The Sherman-Morrison-Woodbury terms that turn solves with the frozen A into solves with
        A - B K, and with its adjoint."""
        states = self._pencil.solve_adjoint(self.shift, self._B)
        inverse = np.linalg.inv(np.eye(self._B.shape[1]) + self._inner(self._K, states))
        return states @ inverse, self._pencil.solve(self.shift, self._K) @ inverse.conj().T

    def forwards(self, load: Array, defects: Array) -> Array:
        y = self._pencil.solve_adjoint(self.shift, load + self._joined(defects))
        return real_columns(y - self._feedback[0] @ self._inner(self._K, y))

    def backwards(self, loads: Array) -> Array:
        p = self._pencil.solve(self.shift, self._joined(loads))
        return (p - self._feedback[1] @ self._inner(self._B, p)).real


class ImpulseResponse:
    """One forward and one backward pass along the impulse response, made on construction.

    It takes a step at each of `shifts`, and then more, until the share `tail` of the costate is
    left. The further steps may also use the shift `faster`, which `used_faster_shift` reports.

    `error` is the norm of the error of X B, and `first` roughly the first shift's part in it.
    `corrections` are the left vectors to add to the basis.
    """

    def __init__(
        self,
        space: Galerkin,
        A: Sparse,
        B: Array,
        solution: Solution,
        shifts: list[complex],
        faster: float,
        tail: float,
    ) -> None:
        self._space, self._A, self._solution, pencil = space, A, solution, space.pencil
        self._K, loop = space.gain(solution).T, solution.closed_loop
        choices = [_Step(pencil, shift, loop, B, self._K) for shift in (*shifts, faster)]
        chosen, parts = from_first(pencil.ranks, self._plan, choices, len(shifts), tail)
        self._steps = [choices[k] for k in chosen]
        self.used_faster_shift = any(step.shift not in shifts for step in self._steps)
        G, self._ends = np.hstack(parts), np.cumsum([part.shape[1] for part in parts])[:-1]
        states = self._state_errors(B, G)
        G = G[:, : states.shape[1]]
        inside = space.E_inverse @ space.dot(pencil.E @ states)
        states -= space.states(inside)
        costates = self._costate_errors(space.residual(A, solution, G + inside), states)
        states *= np.sqrt(np.concatenate([step.P.diagonal() for step in self._steps]))
        # No factor turns a state's error into the gain's, so both kinds weigh the same.
        size = np.linalg.norm(pencil.state_lengths(states)) or 1.0
        states *= pencil.norm(costates) / size
        self.corrections = np.hstack([costates, states / pencil.metric])

    def _plan(self, choices: list[_Step], due: int, tail: float) -> tuple[list[int], list[Array]]:
        """Choose the steps on the projected system: the first `due` choices, and then greedily
        those that lower the cost to go the most. Returns their indices and their y."""
        solution, steps, parts = self._solution, [], []
        z, enough = solution.B, tail * np.linalg.norm(solution.XB)
        for count in range(_MOST_STEPS):
            if count >= due and np.linalg.norm(solution.N @ z) <= enough:
                break
            tried = [choices[count]] if count < due else choices
            ys = [real_columns(step.resolvent @ z) for step in tried]
            ends = [z - y @ step.c for y, step in zip(ys, tried, strict=True)]
            best = int(np.argmin([np.vdot(end, solution.Z @ end) for end in ends]))
            z = ends[best]
            steps.append(count if count < due else best)
            parts.append(ys[best])
        return steps, parts

    def _state_errors(self, B: Array, G: Array) -> Array:
        """The forward pass: the errors of the states U G. It stops early if it diverges."""
        space, solution, E = self._space, self._solution, self._space.pencil.E
        defects = self._A @ space.states(G) - B @ (solution.K @ G)
        defects -= E @ space.states(solution.closed_loop @ G)
        load = B - E @ space.states(solution.B)
        limit = _DIVERGED * space.pencil.input_lengths(B).max()
        for k, part in enumerate(np.hsplit(defects, self._ends)):
            part[:] = self._steps[k].forwards(load, part)
            load -= E @ (part @ self._steps[k].c)
            if k < len(self._ends) and space.pencil.input_lengths(load).max() > limit:
                defects = defects[:, : self._ends[k]]
                self._steps, self._ends = self._steps[: k + 1], self._ends[:k]
                break
        return defects

    def _costate_errors(self, loads: Array, states: Array) -> Array:
        """The backward pass, which also sets `error` and `first`.

        `loads` is R times the states' part in the basis, and `states` is their part outside it.
        """
        space, pencil = self._space, self._space.pencil
        moved = self._solution.N @ (space.E_inverse @ space.dot(self._A @ states))
        loads += space.cost(states) + pencil.E.transposed_times(space.times(moved))
        loads -= self._K @ space.ranks.dot(self._K, states)
        parts, errors = np.hsplit(loads, self._ends), [0 * self._K]
        for step, part in zip(self._steps[::-1], parts[::-1], strict=True):
            later = pencil.E.transposed_times(errors[-1]) @ step.c.T
            errors.append(errors[-1] + step.backwards(part @ step.P - later))
        first = self._steps[0].backwards(parts[0] @ self._steps[0].P)
        first *= self._steps.count(self._steps[0])
        self.error = pencil.norm(errors[-1])
        self.first = pencil.norm(first)
        return np.hstack(errors[1:])
