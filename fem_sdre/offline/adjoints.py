"""Adjoint snapshots, which enrich the POD basis for control (Alla and Pacifico, 2024)."""

from contextlib import closing

import numpy as np

from fem_sdre.full.model import FullModel
from fem_sdre.offline.samples import Sample
from fem_sdre.offline.store import Store
from fem_sdre.support import Array


def add_adjoints(model: FullModel, store: Store, sample: Sample, start: Array) -> None:
    """Stores the solution of -M p' = A^T p - M x with p(T) = 0, where x follows the sample's linear
    closed loop from `start`. Both are integrated by at most 30 implicit Euler steps."""
    target, K, count = sample.target, sample.gain, min(30, model.setting.steps)
    shift = count / model.setting.t_end
    B = model.input_operator(target.state, target)
    A = model.operator(target.state, target)
    with closing(model.pencil(max(store.tolerance / 10, 1e-10))) as pencil:
        with closing(A.transposed()) as AT:
            pencil.freeze(AT)
        response = pencil.solve(shift, B)
        response = response @ np.linalg.inv(np.eye(len(K)) + model.ranks.sum(K @ response))
        states = [start]
        for _ in range(count - 1):
            free = pencil.solve(shift, shift * model.mass(states[-1]))
            states.append(free - response @ model.ranks.sum(K @ free))
        pencil.freeze(A)
        p = 0 * start
        while states:
            p = pencil.solve(shift, model.mass(shift * p - states.pop()))
            store.add(p)
