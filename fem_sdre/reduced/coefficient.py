"""Evaluates a nonlinear integrand or coefficient at the DEIM points, from the reduced state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_sdre.dynamics.expression import Evaluator, Tree, evaluator, has_guarded_root
from fem_sdre.support import Array

_STEP = 1e-6
_FINER, _BENT = (1e-2, 1e-4, 1e-6, 1e-8), 0.1
"""Beside a root of zero, these shares of the step are tried until the forward and the backward
difference agree to within the second number."""


@dataclass(frozen=True, eq=False)
class Coefficient:
    """c(y; mu) - c(origin; `reference`) at a set of points.

    `modes` is (components, points, coordinates): those values and derivatives of the modes that c
    needs. `origin` has the same of the origin, and `scales` their usual sizes. `data` is (arrays,
    points).
    """

    tree: Tree
    modes: Array
    data: Array
    origin: Array
    scales: Array
    reference: Array

    @cached_property
    def _evaluate(self) -> Evaluator:
        return evaluator(self.tree)

    @cached_property
    def _steep(self) -> bool:
        return has_guarded_root(self.tree)

    @cached_property
    def has_parameters(self) -> bool:
        return "'parameter'" in repr(self.tree)

    @cached_property
    def at_origin(self) -> Array:
        with np.errstate(all="ignore"):
            value = self._evaluate(self.origin, self.data, self.reference)
        return np.broadcast_to(value, self.origin.shape[1])

    def __call__(self, x: Array, mu: Array) -> Array:
        """For a state, or as (points, states) for columns of states and of parameters."""
        if x.ndim == 1:
            return self._evaluate(self.modes @ x + self.origin, self.data, mu) - self.at_origin
        with np.errstate(all="ignore"):
            state = self.modes @ x + self.origin[..., None]
            return self._evaluate(state, self.data[..., None], mu) - self.at_origin[:, None]

    def derivative(self, states: Array, weights: Array, mu: Array) -> Array:
        """(points, coordinates): a weighted sum over the columns of `states`, by central
        differences in each component. It is zero where c has none."""
        count, state = len(self.modes), self.modes @ states + self.origin[..., None]
        h = _STEP * np.maximum(abs(state).max(axis=(1, 2), initial=0.0), self.scales)
        h[h == 0] = 1e-12
        steps = np.concatenate([np.diag(h), np.diag(-h)], axis=1)[:, :, None, None]
        with np.errstate(all="ignore"):
            ahead, behind = self._beside(state, steps, mu)
            changes = ahead - behind
            if self._steep:
                changes = self._refined(state, steps, mu, ahead, behind)
            if len(weights) > 1:  # one state outside the domain must not hide the others
                changes[~np.isfinite(changes)] = 0
            slopes = changes @ weights / (2 * h[:, None])
        slopes[~np.isfinite(slopes)] = 0
        if count == 1:
            return slopes[0][:, None] * self.modes[0]
        return np.einsum("kq,kqc->qc", slopes, self.modes)

    def _beside(self, state: Array, steps: Array, mu: Array) -> tuple[Array, Array]:
        """The values a step ahead and behind in each component."""
        values = self._evaluate(state[:, None] + steps, self.data[..., None], mu)
        values = np.broadcast_to(values, (2 * len(state), *state.shape[1:]))
        return values[: len(state)], values[len(state) :]

    def _refined(self, state: Array, steps: Array, mu: Array, ahead: Array, behind: Array) -> Array:
        """The central differences. Where a step spans a kink, they are scaled up from a shorter
        step that does not, if there is one."""
        here = self._evaluate(state, self.data[..., None], mu)
        changes = ahead - behind
        kinked = abs(ahead + behind - 2 * here) > _BENT * abs(changes)
        for share in _FINER:
            if not kinked.any():
                break
            ahead, behind = self._beside(state, share * steps, mu)
            straight = kinked & (abs(ahead + behind - 2 * here) <= _BENT * abs(ahead - behind))
            changes[straight] = (ahead - behind)[straight] / share
            kinked &= ~straight
        return changes

    def scaled(self, scales: Array) -> "Coefficient":
        return replace(self, scales=scales)

    def at(self, points: Array) -> "Coefficient":
        chosen = {
            name: getattr(self, name)[:, points].copy() for name in ("modes", "data", "origin")
        }
        return replace(self, **chosen)
