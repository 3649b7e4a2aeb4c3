"""The Allen-Cahn and the advection test problem, which are built into the command.

They are Tests 1 and 2 of Alla and Pacifico, "A POD approach to identify and control PDEs online
through State Dependent Riccati equations", arXiv:2402.08186.
"""

from itertools import product
from typing import Any

import numpy as np
import ufl

from fem_sdre.mesh.tagged import square
from fem_sdre.problem import terms
from fem_sdre.problem.regions import Box
from fem_sdre.problem.statement import Problem
from fem_sdre.problem.terms import Term
from fem_sdre.support import InputError, require_choice
from fem_sdre.support.checks import finite, whole

_DIFFUSION = Term("diffusion", lambda u, v: -ufl.inner(ufl.grad(u), ufl.grad(v)))
_DIFFUSION_SAMPLES = (0.1, 0.2154, 0.4642)


def allen_cahn(cells: int = 100, amplitude: float = 0.2, grid: str = "unit") -> Problem:
    """The paper's Test 1: y' = 0.5 lap y + 11 y - 11 y^3 + B u, all three parameters unknown.

    `amplitude` is the height of the initial state. ``grid="paper"`` gives the paper's finite
    differences, whose zero boundary lies one cell outside the unit square.
    """
    return Problem(
        terms=[
            _DIFFUSION,
            Term("growth", lambda u, v: u * v),
            Term("cubic", lambda u, v: u * v, coefficient=lambda y: y**2),
        ],
        parameters={"diffusion": 0.5, "growth": 11.0, "cubic": -11.0},
        bounds={"diffusion": (0.1, 1.0), "growth": (0.0, 15.0), "cubic": (-15.0, 0.0)},
        samples=[
            {"diffusion": diffusion, "growth": growth}
            for diffusion, growth in product(_DIFFUSION_SAMPLES, (0.0, 7.5, 15.0))
        ],
        **_shared(cells, amplitude, grid),
    )


def advection(
    cells: int = 100, amplitude: float = 0.2, grid: str = "unit", upwind: bool = False
) -> Problem:
    """The paper's Test 2: y' = 0.2 lap y + y (y_1 + y_2) + 5.5 y exp(-0.1 y) + B u.

    The arguments are those of `allen_cahn`. `upwind` stabilises the advection term.
    """
    if upwind not in (True, False):
        raise InputError(f"upwind must be True or False, not {upwind!r}.")
    transport = terms.upwind("advection", (1.0, 1.0), coefficient=lambda y: y)
    return Problem(
        terms=[
            _DIFFUSION,
            *(transport if upwind else transport[:1]),
            Term("source", lambda u, v: u * v, coefficient=lambda y: ufl.exp(-0.1 * y)),
        ],
        parameters={"diffusion": 0.2, "advection": 1.0, "source": 5.5},
        bounds={"diffusion": (0.1, 1.0), "advection": (0.0, 1.0), "source": (0.0, 6.0)},
        samples=[
            {"diffusion": diffusion, "source": float(source)}
            for diffusion, source in product(_DIFFUSION_SAMPLES, range(7))
        ],
        **_shared(cells, amplitude, grid),
    )


def _shared(cells: int, amplitude: float, grid: str) -> dict[str, Any]:
    """The arguments of `Problem` that both tests have in common."""
    require_choice("grid", grid, ("unit", "paper"))
    cells, height = whole("cells", cells, least=2), finite("amplitude", amplitude)
    paper = grid == "paper"
    near, middle, far = (0.1, 0.3), (0.4, 0.6), (0.7, 0.9)

    def box(x: tuple[float, float], y: tuple[float, float]) -> Box:
        return Box((x[0], y[0]), (x[1], y[1]))

    return {
        "mesh": square(-1 / cells, 1 + 1 / cells, cells + 2) if paper else square(0, 1, cells),
        "lumped": paper,
        "actuators": [box(near, near) | box(far, far) | box(near, far) | box(far, near)],
        "outputs": [box(near, middle), box(middle, near), box(middle, far), box(far, middle)],
        "control_weight": 0.05,
        "initial": lambda x: height * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
        "dt": 0.025,
        "t_end": 3.0,
    }
