"""The default controller against the full one that knows all, on problems drawn at random."""

import numpy as np
import pytest
import ufl
from support import DIFFUSION, GROWTH, unit_mesh

import fem_sdre as fs

FAMILIES = {
    "bistable": lambda y, v: -(y**3) * v,
    "Fisher": lambda y, v: -(y**2) * v,
    "Burgers": lambda y, v: -y * y.dx(0) * v,
    "sine": lambda y, v: (ufl.sin(y) - y) * v,
    "conduction": lambda y, v: -0.1 * y**2 * ufl.inner(ufl.grad(y), ufl.grad(v)),
}
CELLS = {"interval": 30, "triangle": 7, "quadrilateral": 6, "tetrahedron": 4}
CAUSES = (
    "first input",
    "limits",
    "POD space",
    "did not determine",
    "gain jumped",
    "Holding the input",
)


def drawn(seed):
    """A problem, and the options of its run."""
    random = np.random.default_rng(seed)
    shape, family = (
        random.choice([*CELLS], p=[0.4, 0.25, 0.25, 0.1]),
        [*FAMILIES][seed % len(FAMILIES)],
    )
    mesh = unit_mesh(shape, CELLS[shape])
    others = mesh.topology.dim - 1

    def slab(left, right):
        return fs.Box((left, *[0] * others), (right, *[1] * others))

    ends = [[], [slab(0, 0)], [slab(0, 0), slab(1, 1)]][walls := random.integers(3)]
    k = random.uniform(0.15, 0.4)
    growth = k * np.pi**2 * ([0, 0.25, 1][walls] + random.uniform(-0.3, 0.6))
    truth = {"diffusion": k, "growth": growth, family: random.uniform(0.5, 1.5)}
    widths = {"growth": 1.0, family: 0.5}
    bounds = {
        n: (truth[n] - w * random.uniform(0.1, 1), truth[n] + w * random.uniform(0.1, 1))
        for n, w in widths.items()
    }
    outputs = [fs.Norm()]
    if random.random() < 0.4:
        outputs.append(fs.Output(slab(0.2, 0.5), setpoint=random.uniform(0.1, 0.4), weight=3))
    height, phase = random.uniform(0.2, 0.7), random.uniform(0, 2)
    problem = fs.Problem(
        mesh=mesh,
        terms=[DIFFUSION, GROWTH, fs.Term(family, FAMILIES[family])],
        parameters=truth,
        bounds=bounds,
        dirichlet=ends,
        degree=2 if others < 2 and random.random() < 0.3 else 1,
        actuators=[slab(a, a + 0.25) for a in random.uniform([0.05, 0.55], [0.2, 0.7])],
        outputs=outputs,
        control_weight=10 ** random.uniform(-2, -0.5),
        disturbance=lambda x: (
            height * np.sin(np.pi * x[0]) * (1 + 0.5 * np.cos(3 * x[0] + phase + x[1]))
        ),
        scheme=random.choice(["euler", "second-order"]),
        dt=0.04,
        t_end=2,
    )
    return problem, {"max_input": random.uniform(2, 6)} if random.random() < 0.4 else {}


@pytest.mark.parametrize(
    "seed", [s if s < 3 else pytest.param(s, marks=pytest.mark.slow) for s in range(40)]
)
def test_it_solves_what_the_full_controller_does_or_says_why_it_costs_more(seed):
    problem, options = drawn(seed)
    try:
        full = fs.run(problem, controller="full", known=True, **options)
    except (fs.InputError, fs.NumericalError) as error:
        pytest.skip(f"the full controller does not solve it: {error}")
    found = fs.run(problem, first_input="prior", **options)
    named = [message for message in found.warnings if any(cause in message for cause in CAUSES)]
    assert found.cost <= 1.05 * full.cost or named
