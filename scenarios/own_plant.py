"""Control a plant that shares no code with fem_sdre, through nine noisy point sensors.

The plant is Allen-Cahn by explicit finite differences on its own grid, with other parameter values
than the built-in problem. The first line needs FEniCSx; the second only NumPy and SciPy.

    fem-sdre reduce allen-cahn --snapshots sampled --out allen-cahn.npz
    python scenarios/own_plant.py allen-cahn.npz
"""

import argparse

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import fem_sdre as fs

TRUTH = {"diffusion": 0.45, "growth": 10.5, "cubic": -9.0}
SENSORS = np.array([(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)])
NOISE = 0.002


class Plant:
    def __init__(self, cells: int) -> None:
        self.x, self.h = np.linspace(0, 1, cells + 1), 1 / cells
        self.y = 0.2 * np.outer(np.sin(np.pi * self.x), np.sin(np.pi * self.x))
        distance = np.minimum(abs(self.x - 0.2), abs(self.x - 0.8))
        covered = np.clip((0.1 - distance) / self.h + 0.5, 0, 1)
        self.patches = np.outer(covered, covered)[1:-1, 1:-1]
        self.random = np.random.default_rng(0)

    def measure(self) -> np.ndarray:
        exact = RegularGridInterpolator((self.x, self.x), self.y)(SENSORS)
        return exact + NOISE * self.random.standard_normal(len(exact))

    def advance(self, u: float, duration: float) -> None:
        steps = int(duration * 5 * TRUTH["diffusion"] / self.h**2) + 1
        y, inner = self.y, self.y[1:-1, 1:-1]
        for _ in range(steps):
            laplacian = (
                y[2:, 1:-1] + y[:-2, 1:-1] + y[1:-1, 2:] + y[1:-1, :-2] - 4 * inner
            ) / self.h**2
            reaction = (TRUTH["growth"] + TRUTH["cubic"] * inner * inner) * inner
            inner += (
                duration / steps * (TRUTH["diffusion"] * laplacian + reaction + u * self.patches)
            )


def control(model_file: str, cells: int = 45) -> tuple[float, fs.Controller]:
    """The plant's final norm over its initial one, and the controller."""
    plant = Plant(cells)
    controller = fs.Controller(fs.load_model(model_file), sensors=SENSORS, sensor_noise=NOISE)
    start = np.linalg.norm(plant.y)
    for _ in range(120):
        (u,) = controller.step(plant.measure())
        plant.advance(u, controller.dt)
    return float(np.linalg.norm(plant.y) / start), controller


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", help="the file that 'fem-sdre reduce' wrote")
    parser.add_argument("--cells", type=int, default=45, help="of the plant's grid; default 45")
    arguments = parser.parse_args()
    decay, controller = control(arguments.model, arguments.cells)
    print(f"decay {decay:.4f}")
    for name, (mean, std) in controller.parameters.items():
        print(f"{name:10} {mean:8.3f} +- {std:.3f}   (true {TRUTH[name]})")
