"""Exports the linearisation at the target as state-space matrices for SciPy and python-control."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fem_sdre.dynamics import Model, SteadyStates, Target
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, InputError, RiccatiError, WarningLog
from fem_sdre.support.threads import single_thread

_MOST_DENSE = 12_000
"""The most unknowns for dense matrices. Each matrix then takes about a gigabyte."""


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """The linear system E x' = A x + B u with the mean outputs C x + D u. It unpacks as A, B, C, D.

    x and u are the deviations from the target, which is `state` and `input`. E is the identity
    unless the matrices are sparse. The running cost is x^T Q x + u^T R u, and the LQR law is u =
    -`gain` x. If there is no such law, `gain` is None and a warning is given. For a full model, x
    holds the values of the fields `node_fields` at `nodes`.
    """

    A: Any
    B: Array
    C: Array
    D: Array
    E: Any
    Q: Any
    R: Array
    gain: Array | None
    state: Array
    input: Array
    nodes: Array | None = None
    node_fields: Array | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.A, self.B, self.C, self.D))

    def __repr__(self) -> str:
        return f"StateSpace(states={len(self.B)}, inputs={len(self.R)}, outputs={len(self.C)})"


def state_space(
    source: Any, *, sparse: bool = False, parameters: Mapping[str, float] | None = None
) -> StateSpace:
    """Linearise a `Problem`, or a `ReducedModel`, at its target at t = 0.

    sparse: for a problem, keep the mass matrix as E, and A, E and Q as SciPy sparse arrays.
    parameters: values in place of the problem's. An unknown one is the problem's true value, or
        failing that, and for a reduced model, the middle of its bounds.

    A reduced model needs only NumPy and SciPy. Under MPI every rank gets the whole matrices.
    """
    with single_thread():
        if not isinstance(source, ReducedModel):
            from fem_sdre.problem.collective import collective  # needs FEniCSx

            return collective(_full)(source, sparse, parameters)
        if sparse:
            raise InputError("A reduced model's matrices are dense. Leave out sparse.")
        setting, r = source.setting, source.rank
        target = SteadyStates(source).at(setting.chosen(parameters), setting.setpoints_at(0.0))
        at = target.state, target.parameters, target.input
        dynamics = source.jacobian(*at), source.inputs(*at), *source.observation(*at), np.eye(r)
        costs = source.weights(target)[:r, :r], source.effort(target.parameters).copy()
        gain = _gain(source, target, lambda K: K)
        return StateSpace(*dynamics, *costs, gain, target.state.copy(), target.input.copy())


def _gain(model: Model, target: Target, whole: Callable[[Array], Array]) -> Array | None:
    """The LQR gain, or None with a warning. `whole` gathers the rows of a distributed array."""
    try:
        with closing(model.gain_solver()) as solver:
            return whole(solver.gain(target.state, target).T).T
    except RiccatiError as error:
        WarningLog(speak=model.ranks.rank == 0).add("gain", f"There is no LQR gain. {error}")
        return None


def _full(problem: Any, sparse: bool, parameters: Mapping[str, float] | None) -> StateSpace:
    from fem_sdre.full.model import FullModel
    from fem_sdre.linalg.sparse import Sparse, local_rows  # these need FEniCSx
    from fem_sdre.problem.statement import require_problem
    from fem_sdre.simulation.inspection import first_target

    with FullModel(require_problem(problem)) as model:
        size, stack, costs = model.space.unknowns, model.ranks.stack, model.costs
        if not sparse and (model.constrained or size > _MOST_DENSE):
            why = "a field without capacity" if model.constrained else f"{size} unknowns"
            raise InputError(
                f"With {why} there are no dense matrices of x' = A x + B u. Give sparse=True for "
                "E x' = A x + B u, or linearise the model that fs.reduce returns."
            )

        def whole(matrix: Sparse) -> Any:
            return scipy.sparse.vstack(model.ranks.everyones(local_rows(matrix.mat)), format="csr")

        target, layout = first_target(problem, model, parameters), model.space.layout
        at = target.state, target.parameters, target.input
        A, E = whole(model.holding(model.jacobian(*at))), whole(model.M)
        B, (C, D) = stack(model.inputs(*at)), model.observation(*at)
        C = stack(C.T).T
        root = scipy.sparse.csr_array(np.sqrt(costs.weights)[:, None] * C)
        Q = (root.T @ root).tocsr() if costs.W is None else whole(costs.W) + root.T @ root
        if not sparse:
            mass = splu(E.tocsc())
            A, B, E, Q = mass.solve(A.toarray()), mass.solve(B), np.eye(size), Q.toarray()
        R, gain = model.setting.control_weight.copy(), _gain(model, target, stack)
        where = stack(target.state), target.input.copy(), stack(layout.nodes), stack(layout.labels)
        return StateSpace(A, B, C, D, E, Q, R, gain, *where)
