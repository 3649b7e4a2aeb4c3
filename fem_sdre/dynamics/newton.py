"""Solves one implicit stage by simplified Newton, and by damped Newton where that fails."""

from contextlib import suppress

import numpy as np

from fem_sdre.dynamics.model import LinearSolver, Model
from fem_sdre.support import Array, NumericalError, Stateful

_ROUND_OFF = 1e-10
"""Corrections that stop shrinking below this relative size are noise, and no failure."""
_FINEST = 1e-13
"""No distance from a target is resolved more finely than this share of the state."""
_FASTEST, _AGEING = 1e-3, 1.2
"""Newton's rate of convergence is taken as no better than the first. A stage that ends after one
iteration goes by the last rate that was seen, which grows by the second each time."""
_SOLVED = 0.1
"""An iterative linear solver, which underrates its error, stops at this share of the tolerance."""
_SLOW = 0.2
"""Simplified Newton converges more slowly than this only if the Jacobian has changed much."""
_DESCENTS = 300
"""A line search may free only one point of a steep term in each iteration."""
_MOVED = 0.1
"""An entry that a correction changes by more than this share of itself may still change sign."""
_STALE = 1.3
"""A factorisation is stale once a capacity has changed by this factor at any point. One that holds
a latent heat which the point has left would make a large error look small."""
_CROSSINGS, _UPHILL = 5000, 20
"""The most Newton steps across a latent heat: if it is very narrow, each may free only one point.
So many that go uphill show that the stage minimises no energy."""
_FLAT, _TRIALS = 0.2, 60
"""A search across a latent heat ends once the slope has fallen to this share, or after so many
trials."""


def yardsticks(sizes: Array) -> Array:
    """The scale of each field's error. It has a floor, since a field that is all but zero may hold
    the others' round-off."""
    return np.maximum(sizes, max(1e-6 * sizes.max(), 1e-300))


class StageSolver(Stateful):
    """Solves M (x - base) = dt (F(x, mu, u) + `load`), where u = held - K x.

    The Jacobian's factorisation is kept from stage to stage, and the Woodbury formula adds the
    feedback to it. A stage that this cannot solve is done again by damped Newton. `tolerance` is
    relative to the distance from `centre`.

    A nonlinear stage may have several roots. Simplified Newton converges only to one whose Jacobian
    is like the factorised one. So a `cautious` solver factorises at the last state, and never at an
    extrapolated guess, which may lie on another branch. `damped` and `slow` say how the last stage
    was solved.

    If M varies, the equation is stored(base, x) = `carried` + dt (F + `load`).
    """

    STATE = ("_dt", "_solver", "_wasted", "_peak", "_rate")

    def __init__(self, model: Model, tolerance: float, cautious: bool = False) -> None:
        self._model, self._dt, self.tolerance = model, 0.0, tolerance
        self._solver: LinearSolver | None = None
        self._response = np.empty(0)
        self._wasted, self._peak, self._rate = 0, np.zeros(1), 0.5
        self._cautious, self.damped, self.slow = cautious, False, False
        self.centre: Array | None = None
        self.load: Array | float = 0.0
        self._storage, self._capacities = model.storage, np.empty(0)

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None

    def resize(self, dt: float) -> bool:
        """Set dt, and say whether it is a new one."""
        if changed := dt != self._dt:
            self.close()
        self._dt = dt
        return changed

    def solve(
        self,
        base: Array,
        guesses: tuple[Array, Array],
        mu: Array,
        held: Array,
        K: Array | None,
        carried: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The stage and its input. The `guesses` are for simplified and for damped Newton."""
        self._base, self._mu, self._held, self._K = base, mu, held, K
        self.slow, self._carried, self._obstacle = False, carried, ""
        with np.errstate(all="ignore"):
            if self._storage is None:
                x = self._frozen_newton(guesses[0], guesses[self._cautious])
            else:
                x = self._varying_newton(*guesses)
            self.damped = x is None
            if x is None:
                x = self._damped_newton(guesses[1])
        return x, self._input(x)

    def _input(self, x: Array) -> Array:
        return self._held if self._K is None else self._held - self._model.ranks.sum(self._K @ x)

    def _defect(self, x: Array) -> Array:
        rate = self._model.rate(x, self._mu, self._input(x)) + self.load
        if self._storage is None:
            return self._model.mass(self._base - x) + self._dt * rate
        try:
            stored = self._storage.stored(self._base, x, self._mu, self._input(x))
        except NumericalError as error:  # a shorter correction may stay where the capacity is sound
            stored, self._obstacle = np.nan * x, str(error)
        return self._carried - stored + self._dt * rate

    def _factorise(self, x: Array) -> None:
        self.close()
        model, u = self._model, self._input(x)
        if self._storage is None:
            self._solver = model.linearise(x, self._mu, u, self._dt)
        else:
            self._solver = self._storage.linearise(self._base, x, self._mu, u, self._dt)
            self._capacities = self._storage.capacities(x, self._mu, u)
        self._response, self._wasted, self._rate = np.empty(0), 0, 0.5

    def _feedback_response(self, x: Array) -> Array | None:
        if self._K is None:
            return None
        if self._response.ndim == 1:
            assert self._solver is not None
            B = self._model.inputs(x, self._mu, self._input(x))
            self._response = self._solver.solve(self._dt * B)
        coupling = self._model.ranks.sum(self._K @ self._response)
        if len(coupling) == 1:
            return self._response / (1 + coupling)
        return self._response @ np.linalg.inv(np.eye(len(coupling)) + coupling)

    def _correction(self, defect: Array, response: Array | None, enough: float = 0.0) -> Array:
        assert self._solver is not None
        step = self._solver.solve(defect, enough)
        if response is None:
            return step
        return step - response.dot(self._model.ranks.sum(self._K @ step))

    def _limits(self, x: Array) -> tuple[Array, Array]:
        """For each field: the error to reach, and the error that round-off may leave."""
        model = self._model
        sizes = yardsticks(model.sizes(x) + model.bulk)
        wanted = self.tolerance * sizes
        if self.centre is not None:
            distances = yardsticks(model.sizes(x - self.centre))
            wanted = np.maximum(self.tolerance * distances, _FINEST * sizes)
        # Terms that cancel, as in exp(y) - 1, keep their round-off while the state decays.
        return wanted, _ROUND_OFF * np.maximum(sizes, 1e-3 * self._peak)

    def _frozen_newton(self, x: Array, anchor: Array) -> Array | None:
        try:
            if self._solver is None or self._wasted > self._model.factorisation_cost:
                self._factorise(anchor)
            response, last = self._feedback_response(x), np.inf
            assert self._solver is not None
            enough = 0.0 if self._solver.direct else _SOLVED * self._limits(x)[0].min()
            for iteration in range(20):
                step = self._correction(self._defect(x), response, enough)
                x, errors = x + step, self._model.sizes(step)
                if not iteration:
                    wanted, noise = self._limits(x)
                size = max(float((errors / wanted).max()), _SOLVED if enough else 0.0)
                rate = max(size / last, _FASTEST) if iteration else self._rate
                self._rate = min(rate * (2.0 if iteration else _AGEING), 0.5)
                if not (rate < 0.7 and size < np.inf):
                    return x if (errors <= noise).all() and noise.max() < np.inf else None
                self.slow |= bool(iteration and rate > _SLOW and size > 1)
                if size * rate / (1 - rate) <= 1 and (size <= 1 or self._settled(x, step, wanted)):
                    self._wasted += max(iteration - 1, 0)
                    self._peak = np.maximum(self._peak, noise / _ROUND_OFF)
                    return x if wanted.max() < np.inf else None
                last = size
        except (NumericalError, np.linalg.LinAlgError):
            pass  # damped Newton tries again, and reports what stops it
        return None

    def _settled(self, x: Array, step: Array, wanted: Array) -> bool:
        """The rate of convergence is that of the large entries. A small entry may diverge unseen
        behind them, so if it has just moved by much of its size, it must meet the tolerance."""
        if not self._cautious:
            return True
        return bool((self._model.sizes(step * (abs(step) > _MOVED * abs(x))) <= wanted).all())

    def _is_stale(self, x: Array) -> bool:
        assert self._storage is not None
        capacities = self._storage.capacities(x, self._mu, self._input(x))
        if capacities is self._capacities:
            return False
        ratios = capacities / self._capacities
        alike = (ratios < _STALE) & (ratios > 1 / _STALE)
        return bool(self._model.ranks.sum(float(not alike.all())))

    def _varying_newton(self, guess: Array, last: Array) -> Array | None:
        """Simplified Newton while the capacities stay near the factorised ones, and else Newton's
        method with a line search."""
        assert self._storage is not None
        with suppress(NumericalError, np.linalg.LinAlgError):
            if stale := self._solver is None or self._is_stale(guess):
                self._factorise(last)
            found = None if stale and self._is_stale(guess) else self._frozen_newton(guess, last)
            if not self._storage.nonlinear or (found is not None and not self._is_stale(found)):
                return found
            self.slow = self._model.degree > 1
            return self._across_peaks(last if found is None else found)
        return None

    def _across_peaks(self, x: Array) -> Array | None:
        """Newton steps, each cut short where it would overshoot. Under diffusion the stage
        minimises a convex energy, so they converge whatever the capacity."""
        model, defect, was_small = self._model, self._defect(x), False
        uphill = 0
        for _ in range(_CROSSINGS):
            if uphill > _UPHILL or not model.ranks.norm(defect) < np.inf:
                break
            self._factorise(x)
            step = self._correction(defect, self._feedback_response(x))
            uphill += model.ranks.dot(step, defect) < 0
            errors, (wanted, noise) = model.sizes(step), self._limits(x)
            small = bool((errors <= (np.maximum(wanted, noise) if was_small else wanted)).all())
            if small and (was_small or not self._is_stale(x + step)):
                return x + step
            if was_small := bool((errors <= np.maximum(wanted, noise)).all()):
                length, defect = 1.0, self._defect(x + step)
            else:
                length, defect = self._line_search(x, step, defect)
            if not length > (_ROUND_OFF if self._obstacle else 0.0):
                break
            x = x + length * step
        return None

    def _line_search(self, x: Array, step: Array, defect: Array) -> tuple[float, Array]:
        """The share of the step at which the defect is about perpendicular to it, and the defect
        there. It alternates between the secant and bisection."""
        dot = self._model.ranks.dot
        first = dot(step, defect)
        low, high, ahead, behind, length = 0.0, 1.0, 1.0, -np.inf, 1.0
        for trial in range(_TRIALS):
            found = self._defect(x + length * step)
            slope = dot(step, found) / first
            if abs(slope) <= _FLAT or (length == 1 and (slope > 0 or first < 0 < abs(slope))):
                return length, found
            if slope > 0:
                low, ahead, defect = length, slope, found
            else:
                high, behind = length, slope
            share = ahead / (ahead - behind) if trial % 2 == 0 and behind > -np.inf else 0.5
            length = low + share * (high - low)
        return low, defect

    def _descent(self, x: Array) -> Array | None:
        """Newton steps that end where the defect is perpendicular to them: a last resort.

        If the terms only dissipate, the stage minimises a convex energy, and this is an exact line
        search on it. That converges even where a slope is infinite, as at a root of zero.
        """
        model = self._model
        for _ in range(_DESCENTS):
            self._factorise(x)
            defect = self._defect(x)
            step = self._correction(defect, self._feedback_response(x))
            limits = np.maximum(*self._limits(x))
            if (model.sizes(step) <= limits).all() and limits.max() < np.inf:
                return x + step
            if not model.ranks.dot(step, defect) > 0:
                break
            low, high, length = 0.0, 1.0, 1.0
            for _ in range(40):
                if model.ranks.dot(step, self._defect(x + length * step)) >= 0:
                    low = length
                else:
                    high = length
                if low >= 0.99 * high:
                    break
                length = (low + high) / 2
            if not low:
                break
            x = x + low * step
        return None

    def _damped_newton(self, x: Array) -> Array:
        """Each step is shortened until the next correction is smaller (Deuflhard's test)."""
        start, model, why = x, self._model, "50 iterations were not enough"
        try:
            for _ in range(50):
                self._factorise(x)
                response = self._feedback_response(x)
                step = self._correction(self._defect(x), response)
                errors, limits = model.sizes(step), np.maximum(*self._limits(x))
                if (errors <= limits).all() and limits.max() < np.inf:
                    return x + step
                sticks = yardsticks(model.sizes(x) + errors)
                size = np.linalg.norm(errors / sticks)
                for length in 0.5 ** np.arange(14):
                    defect = self._defect(x + length * step)
                    if model.ranks.norm(defect) < np.inf:
                        following = model.sizes(self._correction(defect, response))
                        if np.linalg.norm(following / sticks) < size:
                            x = x + length * step
                            break
                else:
                    why = "no step lowers the residual"
                    break
        except (NumericalError, np.linalg.LinAlgError) as error:
            why = str(error)
        with suppress(NumericalError, np.linalg.LinAlgError):
            if not self._obstacle and (found := self._descent(start)) is not None:
                return found
        self.close()
        why = self._obstacle or why
        raise NumericalError(
            f"Newton's method diverged in the implicit step ({why}). The solution may blow up "
            "here: try a smaller dt, a smaller initial state or stronger actuation."
        )
