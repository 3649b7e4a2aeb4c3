"""Numbers that must not depend on the number of ranks. test_mpi.py runs this under mpirun."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from kinds import GENERAL, KINDS
from petsc4py import PETSc
from support import rod

import fem_sdre as fs


def petsc_gain(n=50):
    A = PETSc.Mat().createAIJ((n, n), nnz=3)
    for i in range(*A.getOwnershipRange()):
        for j, value in ((i - 1, 110.0), (i, -198.0), (i + 1, 90.0)):
            if 0 <= j < n:
                A[i, j] = value
    A.assemble()
    gain = fs.lqr_gain(A, np.linspace(0, 1, n), np.ones(n), 0.1).gain
    A.destroy()
    return float(gain[0] @ np.arange(n))


def answers(folder, serial_folder):
    problem, advection = fs.allen_cahn(16), replace(fs.advection(12), t_end=1, samples=())
    model = fs.reduce(problem)
    model.save(folder / "model")
    runs = {
        "full": fs.run(problem, controller="full", known=True),
        "reduced": fs.run(problem, model=model, out=folder / "out"),
        "saved": fs.run(problem, model=serial_folder / "model", plant="reduced"),
        "noise": fs.run(problem, model=model, sensor_noise=0.002, seed=3),
        "regressor noise": fs.run(problem, model=model, regressor_noise=0.03, seed=3),
        "sensors": fs.run(problem, model=model, sensors=5, sensor_noise=0.002),
        "advection full": fs.run(advection, controller="full", regression="strong"),
        "advection rows": fs.run(advection, deim="rows", snapshots="lqr+adjoint"),
        "fewer nodes than ranks": fs.run(rod(3, t_end=0.2), controller="full"),
    }
    for kind in ("flux_rod", "quadrilaterals", "hexahedra", "bracket"):
        runs[kind] = fs.run(replace(KINDS[kind](), t_end=0.25), controller="full")
    for kind, make in GENERAL.items():
        problem = replace(make(), t_end=6 * make().dt)
        runs[kind] = fs.run(problem, out=folder / kind)
        runs[f"{kind} full"] = fs.run(problem, controller="full", known=True)
        runs[f"{kind} sensors"] = fs.run(problem, sensors=4, sensor_noise=1e-3, process_noise=1e-3)
    return {name: run.cost for name, run in runs.items()} | {"petsc": petsc_gain()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.SdreWarning)
    found = answers(*map(Path, sys.argv[1:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
