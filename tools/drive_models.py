"""Drive a Controller from each saved model, to compare two installations by its inputs."""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import fem_sdre as fs


def inputs(path: Path, law: str, sensors: int | None) -> np.ndarray:
    """For twelve readings that shrink towards the controller's first estimate of the state."""
    model = fs.load_model(path)
    start = fs.Controller(model).state
    rows = slice(None) if sensors is None else np.linspace(1, len(start) - 2, sensors).astype(int)
    options = {} if sensors is None else {"sensors": model.nodes[rows], "sensor_noise": 1e-3}
    if sensors is not None:
        fields = model.node_fields[rows]
        options["sensors"] = {name: model.nodes[rows][fields == name] for name in fields}
        rows = np.concatenate([rows[fields == name] for name in options["sensors"]])
    controller = fs.Controller(model, law=law, **options)
    return np.array([controller.step(start[rows] * (1 + 1e-3 * 0.8**k)) for k in range(12)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--write", help="the file for the inputs")
    action.add_argument("--check", help="a file of inputs that these must match")
    given = parser.parse_args()
    warnings.simplefilter("ignore", fs.SdreWarning)
    cases = product(given.models, ("sdre", "optimal"), (None, 4))
    found = {f"{path.stem}, {law}, sensors={n}": inputs(path, law, n) for path, law, n in cases}
    if given.write:
        np.savez(given.write, **found)
        return
    for name, expected in np.load(given.check).items():
        error = np.linalg.norm(found[name] - expected) / np.linalg.norm(expected)
        if not error < 1e-4:
            raise SystemExit(f"{name}: the inputs differ by {error:.1e}.")


if __name__ == "__main__":
    main()
