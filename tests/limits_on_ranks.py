"""Costs and excesses that must not depend on the number of ranks. The first call saves a model."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import batches
import tank

import fem_sdre as fs


def answers(folder):
    place = fs.Box((0.63, 0.4), (0.97, 0.8)) | fs.Point((0.11, 0.07))
    limits = [fs.Limit(upper=1.1), fs.Limit(place, upper=1.0)]
    plate, inputs = batches.plate_problem(20, limits=limits, dt=0.1), batches.PLATE_INPUTS
    outputs = [fs.Output(fs.Box((0, 0), (1, 1)), setpoint=1)]
    steady = batches.plate_problem(8, limits=limits, outputs=outputs, dt=0.1)
    free = batches.plate_problem(8, limits=[], outputs=outputs, dt=0.1)
    if MPI.COMM_WORLD.size == 1:
        fs.reduce(plate, **inputs).save(folder / "model")
    runs = {
        "batch": fs.run(plate, **inputs, out=folder / "out"),
        "saved": fs.run(plate, **inputs, model=folder / "model", sensors=3),
        "steady": fs.run(steady, **inputs),
        "rate": fs.run(free, max_rate=10, controller="full"),
        "tanks": fs.run(tank.problem(), **tank.INPUTS),
    }
    return {name: [run.cost, *run.violation] for name, run in runs.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.SdreWarning)
    found = answers(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
