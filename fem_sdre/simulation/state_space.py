"""Exports the linearisation at the target as state-space matrices for SciPy and python-control."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from fem_sdre.dynamics import Channel, Model, Sensors, SteadyStates, Target
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.rig.chain import Chain
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel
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

    The rows of the problem's sensors follow those of the outputs in C and D, and `sensors` has each
    one's row by name. The states of lags follow the PDE's in x: first the actuators', and then the
    sensors'. Dead times are not in the matrices, nor in the gain: they are `input_delays`, and
    `output_delays` for the rows of C.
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
    sensors: dict[str, int] | None = None
    input_delays: Array | None = None
    output_delays: Array | None = None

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
        core = StateSpace(*dynamics, *costs, None, target.state.copy(), target.input.copy())
        sensors = ReducedSensors(source) if setting.sensors else None
        return _with_rig(core, source, sensors, target, lambda rows: rows)


def _with_rig(
    core: StateSpace,
    model: Model,
    sensors: Sensors | None,
    target: Target,
    whole: Callable[[Array], Array],
) -> StateSpace:
    """With the gain, the sensors and the lags. `whole` gathers the rows of a distributed array."""
    setting, mu, n, m = model.setting, target.parameters, len(core.B), len(core.R)
    values, H, D = np.zeros(0), np.zeros((0, n)), np.zeros((0, m))
    if sensors is not None:
        values, rows, _, D = sensors(target.state, target.input, mu)
        H = whole(rows.T).T
    channels = setting.actuators or [Channel("")] * m
    acts, senses = (Chain(setting, c, False, np.ones(len(c))) for c in (channels, setting.sensors))
    outputs = np.zeros((len(core.C), senses.size))
    C = np.block(
        [[core.C, core.D @ acts.C, outputs], [senses.D @ H, senses.D @ D @ acts.C, senses.C]]
    )
    found = replace(
        core,
        C=C,
        D=np.vstack([core.D, senses.D @ D]) @ acts.D,
        gain=_gain(model, target, whole, senses.size),
        sensors={channel.name: k for k, channel in enumerate(setting.sensors, len(core.C))},
        input_delays=np.array([channel.delay for channel in channels]),
        output_delays=np.array([0.0] * len(core.C) + [c.delay for c in setting.sensors]),
    )
    if not (extra := acts.size + senses.size):
        return found
    (Aq, Bq), (As, Bs) = acts.matrices(mu), senses.matrices(mu)
    blocks: list[list[Any]] = [
        [core.A, core.B @ acts.C, None],
        [None, Aq, None],
        [Bs @ H, Bs @ D @ acts.C, As],
    ]
    sparse = scipy.sparse.issparse(core.A)
    return replace(
        found,
        A=_assembled(blocks, sparse),
        B=np.vstack([core.B @ acts.D, Bq, Bs @ D @ acts.D]),
        E=_assembled([[core.E, None], [None, np.eye(extra)]], sparse),
        Q=_assembled([[core.Q, None], [None, np.zeros((extra, extra))]], sparse),
        state=np.concatenate([core.state, acts.rest @ target.input, senses.rest @ values]),
    )


def _assembled(blocks: list[list[Any]], sparse: bool) -> Any:
    rows = [
        [part if part is None else scipy.sparse.coo_array(part) for part in row] for row in blocks
    ]
    matrix = scipy.sparse.block_array(rows, format="csr")
    return matrix if sparse else matrix.toarray()


def _gain(
    model: Model, target: Target, whole: Callable[[Array], Array], unused: int
) -> Array | None:
    """The LQR gain, with zeros for so many `unused` states. Or None, with a warning if there are
    inputs."""
    if not model.setting.inputs:
        return None
    lagged, rows = rigged(model)[0], len(target.state)
    if isinstance(lagged, RigModel):
        target = replace(
            target, state=lagged.settled(target.state, target.parameters, target.input)
        )
    try:
        with closing(lagged.gain_solver()) as solver:
            K = solver.gain(target.state, target).T
        q = K[:0]
        if isinstance(lagged, RigModel):  # in the inputs' own units
            q = lagged.parts(K)[1] * lagged.actuators.rest.sum(axis=1)[:, None]
        return np.vstack([whole(K[:rows]), q, np.zeros((unused, K.shape[1]))]).T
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
        A, E = whole(model.holding(model.jacobian(*at))), whole(model.mass_matrix(*at))
        B, (C, D) = stack(model.inputs(*at)), model.observation(*at)
        C = stack(C.T).T
        root = scipy.sparse.csr_array(np.sqrt(costs.weights)[:, None] * C)
        Q = (root.T @ root).tocsr() if costs.W is None else whole(costs.W) + root.T @ root
        if not sparse:
            mass = splu(E.tocsc())
            A, B, E, Q = mass.solve(A.toarray()), mass.solve(B), np.eye(size), Q.toarray()
        R = model.setting.control_weight.copy()
        where = stack(target.state), target.input.copy(), stack(layout.nodes), stack(layout.labels)
        core = StateSpace(A, B, C, D, E, Q, R, None, *where)
        return _with_rig(core, model, model.stated_sensors, target, stack)
