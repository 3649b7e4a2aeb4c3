"""The semi-discrete equations M(x, mu) x' = F(x, mu, u), as protocols that every model obeys."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from fem_sdre.dynamics.limits import Inequalities
from fem_sdre.dynamics.setting import Setting
from fem_sdre.support import Array, Ranks

Progress = Callable[[str, int, int], None]
"""Told the name of a stage, how much of it is done, and its total."""
Parameters = Callable[[float], Array]
"""All parameters at a time."""


def no_progress(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True, eq=False)
class Target:
    """A steady state and the input that holds it, at those `parameters`."""

    state: Array
    input: Array
    parameters: Array
    zero: bool = False
    """Whether both the state and the input are zero."""


class LinearSolver(Protocol):
    """A factorised or preconditioned matrix."""

    direct: bool

    def solve(self, rhs: Array, enough: float = 0.0) -> Array:
        """Solve for a vector, or for each column of a matrix. Unless it is `direct`, the answer
        may be rough, and an error of the length `enough` will do."""

    def close(self) -> None: ...


def _same(array: Array) -> Array:
    return array


class Frozen(NamedTuple):
    """The small linear system g' = A g + B u that SDRE freezes at one state. `weights` is its
    running cost, as a quadratic form in (g, u).

    `coordinates` gives g from a distance to the target, and `lifted` turns a gain on g into one on
    this rank's rows of the state. `conserved` has the columns w for which no input changes w g, if
    they are known.
    """

    A: Array
    B: Array
    weights: Array
    coordinates: Callable[[Array], Array] = _same
    lifted: Callable[[Array], Array] = _same
    conserved: Array | None = None
    new_coordinates: bool = False
    """Whether g has another meaning than in the last such system."""

    def without(self, inputs: Array) -> "Frozen":
        """With those inputs, a mask, left unused."""
        used = np.r_[np.ones(len(self.A)), ~inputs]
        weights = self.weights * np.outer(used, used) + np.diag(
            (1 - used) * self.weights.diagonal()
        )
        return self._replace(B=self.B * ~inputs, weights=weights)


class GainSolver(Protocol):
    """Solves the state-dependent Riccati equations of one model."""

    def gain(self, x: Array, target: Target) -> Array:
        """K = R^-1 B^T X M, where X solves the Riccati equation of A(x) and B(x) about `target`.

        A(x) is the mean of F's Jacobian on the line from the target to x. About a zero target, a
        term with a coefficient is factored by that coefficient.
        """

    def frozen(self, x: Array, target: Target) -> Frozen:
        """A(x), B(x) and the cost, projected on a basis that suits them if the model is large."""

    def close(self) -> None: ...


class Storage(Protocol):
    """A mass matrix M(x, mu) that varies. The input u matters only where it sets Dirichlet data.

    Time steps use `stored` in place of M (x1 - x0). That is the change of the enthalpy if there is
    one, so a step conserves energy however far it moves.
    """

    nonlinear: bool
    """Whether M depends on x."""

    def capacities(self, x: Array, mu: Array, u: Array, /) -> Array:
        """Their values at this rank's quadrature points. Either every rank gets an array that it
        has had before, or none does."""

    def times(self, x: Array, mu: Array, u: Array, X: Array, /) -> Array:
        """M(x, mu) X, for a vector or for columns."""

    def stored(self, x0: Array, x1: Array, mu: Array, u: Array, /) -> Array:
        """The integral of M(x, mu) dx along the straight line from x0 to x1. It raises a
        `NumericalError` if a capacity is not positive."""

    def tangent(self, x0: Array, x1: Array, mu: Array, u: Array, D0: Array, D1: Array, /) -> Array:
        """The derivatives of `stored` as x0 and x1 move along the columns of D0 and D1."""

    def sensitivities(self, x0: Array, x1: Array, mu: Array, u: Array, /) -> Array:
        """The derivatives of `stored` in the unknown parameters, as columns."""

    def inputs(self, x0: Array, x1: Array, mu: Array, u: Array, /) -> Array:
        """The derivatives of `stored` in u, as columns."""

    def linearise(self, x0: Array, x1: Array, mu: Array, u: Array, dt: float, /) -> LinearSolver:
        """A solver for the derivative of `stored` - dt F(x1) in x1."""


class Model(Protocol):
    """A semi-discrete PDE. Its states are NumPy arrays that hold this rank's rows."""

    setting: Setting
    ranks: Ranks
    guess: Array
    """Where the search for a steady state starts."""
    at_rest: bool
    """Whether the guess is zero, and zero is steady at any parameters."""
    bulk: float
    """The size of what is added to a state to make the field: it sets the round-off."""
    degree: float
    """Of F as a polynomial in the state, or infinite."""
    factorisation_cost: int
    """What `linearise` costs, in Newton iterations."""
    coupling: Array | None
    """What x' gains, through the mass matrix, from the rate of each parameter of the boundary data.
    None if there is none."""

    @property
    def storage(self) -> Storage | None:
        """None if M is constant."""

    def start(self, target: Target) -> Array:
        """The initial state of a plant with that target."""

    def mass(self, x: Array) -> Array:
        """M x. If M varies, this is a constant reference for it, which serves as a metric."""

    def norm(self, e: Array) -> float:
        """In L2, over the fields with a capacity."""

    def sizes(self, x: Array) -> Array:
        """A length for each of the groups of rows that may differ in their units."""

    def rate(self, x: Array, mu: Array, u: Array) -> Array:
        """F."""

    def sensitivities(self, x: Array, mu: Array, u: Array) -> Array:
        """The derivatives of F in the unknown parameters, as columns."""

    def inputs(self, x: Array, mu: Array, u: Array) -> Array:
        """The derivatives of F in u, as columns."""

    def outputs(self, x: Array, mu: Array, u: Array) -> Array:
        """The means over the output regions."""

    def observation(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives of `outputs` in x and in u."""

    def excess(self, x: Array, mu: Array, u: Array) -> list[Array]:
        """For each limit, how far the field is beyond it at each of this rank's points."""

    def loss(self, e: Array, du: Array, target: Target) -> float:
        """The running cost of the state, at these distances of state and input from the target."""

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> LinearSolver:
        """A solver for M(x, mu) - dt J, with J the derivative of F in x."""

    def gain_solver(self) -> GainSolver:
        """A Riccati solver that starts each equation from the last."""


class DenseGainSolver(GainSolver, Protocol):
    def value(self, x: Array, target: Target) -> tuple[Array, Array]:
        """The Riccati solution X, and B with the weight R folded in."""


class DenseModel(Model, Protocol):
    """A model with M = I that is small enough for dense matrices, as the filter and the optimal
    law need. Its `rate` also takes columns of states, parameters and inputs."""

    Q: Array
    """The weight of the running cost, on the distance of the extended state from its target."""
    covariance_root: Array
    """A square root of the covariance of a typical disturbance of the state."""

    @property
    def inequalities(self) -> list[Inequalities]:
        """One for each limit."""

    def extend(self, x: Array, mu: Array, u: Array) -> Array:
        """The extended state: x, and what else the cost and the sensors may depend on."""

    def jacobian(self, x: Array, mu: Array, u: Array) -> Array:
        """The derivative of F in x."""

    def slopes(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array, Array | None]:
        """The derivative of F in (x, u); the extended state; and its derivative in (x, u), or None
        if it is just x."""

    def gain_solver(self) -> DenseGainSolver: ...


@cache
def line_rule(degree: float) -> tuple[Array, Array]:
    """Gauss points on [0, 1] and their weights, for the Jacobian of an F of that degree. They are
    exact up to degree 8, and beyond it give a factorisation that is close to exact."""
    points, weights = np.polynomial.legendre.leggauss(max(int(min(degree, 8) + 1) // 2, 1))
    return (points + 1) / 2, weights / 2


def coupled_move(model: Model, before: Array, after: Array) -> Array | float:
    """How far the `coupling` moves the state as the parameters change. Also for columns of them."""
    if model.coupling is None:
        return 0.0
    return model.coupling @ (after - before)[[j for j, _ in model.setting.boundary]]


def parameter_step(setting: Setting, j: int, mu: Array) -> float:
    """For a central difference in the unknown parameter j."""
    lower, upper = setting.bounds[setting.names[j]]
    return 1e-5 * min(upper - lower, abs(mu[j]) or np.inf) + 1e-9 * abs(mu[j])
