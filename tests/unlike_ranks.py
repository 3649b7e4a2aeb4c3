"""Prints some answers. Under mpirun, the second rank's LAPACK picks other signs, and rounds
otherwise, as on another processor."""

import json
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.linalg


def signs(count):
    return (-1.0) ** np.arange(count)


def other_vectors(values, vectors, *rest):
    if values.ndim == 2:  # a Schur form
        values = values * np.outer(signs(len(values)), signs(len(values)))
    return values, vectors * signs(vectors.shape[1]), *rest


def other_factors(left, *rest):
    *middle, right = rest
    if not isinstance(right, np.ndarray) or right.ndim < 2:
        return left, *rest
    return left * signs(left.shape[1]), *middle, right * signs(len(right))[:, None]


def unlike(function, change):
    def other(matrix, *arguments, **options):
        found = function(matrix * (1 + 2e-16), *arguments, **options)
        return change(*found) if isinstance(found, tuple) and matrix.ndim == 2 else found

    return other


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 1:
    for module in (np.linalg, scipy.linalg):
        module.eigh = unlike(module.eigh, other_vectors)
        module.svd = unlike(module.svd, other_factors)
        module.eigvals = lambda A, eigvals=module.eigvals: eigvals(A)[::-1]
    np.linalg.eig = unlike(np.linalg.eig, other_vectors)
    np.linalg.qr = unlike(np.linalg.qr, other_factors)
    scipy.linalg.schur = unlike(scipy.linalg.schur, other_vectors)


def answers():
    from on_ranks import petsc_gain
    from riccati.vibrations import beam
    from support import rod

    import fem_sdre as fs

    flow = replace(fs.advection(12), t_end=0.5, samples=())
    return {
        "full": fs.run(flow, controller="full", known=True).cost,
        "reduced": fs.run(rod(t_end=0.5), known=True).cost,
        "norm": fs.run(rod(t_end=0.2, outputs=[fs.Norm()]), controller="full", known=True).cost,
        "beam": fs.run(beam(30, 0)).cost,
        "symmetric": fs.inspect(rod()).eigenvalues.real.sum(),
        "unsymmetric": fs.inspect(flow).eigenvalues.real.sum(),
        "radi": petsc_gain(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = answers()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
