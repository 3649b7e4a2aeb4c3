"""Beams and strings as problems, and their optimal gains from the closed form of their modes."""

import numpy as np
from support import unit_mesh
from ufl import grad, inner

import fem_sdre as fs

PATCH, EFFORT = (0.11, 0.37), 0.1


def stiffness(y, v):
    return inner(grad(y), grad(v))


def beam(cells, damping, **changes):
    """A pinned beam with structural damping: the deflection q, its rate p and the moment m."""
    fields = {"p": fs.Field(), "q": fs.Field(), "m": fs.Field(capacity=0)}
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "fields": fields,
        "terms": [
            fs.Term("EI", lambda y, v: stiffness(y.m, v.p)),
            fs.Term("one", lambda y, v: y.p * v.q - y.m * v.m - stiffness(y.q, v.m)),
            fs.Term("damping", lambda y, v: -stiffness(y.p, v.p)),
        ],
        "parameters": {"EI": 1, "one": 1, "damping": damping},
        "dirichlet": [fs.Dirichlet(fs.Boundary(), 0, field=name) for name in fields],
        "actuators": [fs.Actuator(fs.Box(*PATCH), field="p")],
        "outputs": [fs.Norm()],
        "control_weight": EFFORT,
        "disturbance": {"q": lambda x: 0.1 * np.sin(np.pi * x[0]) ** 3},
        "scheme": "second-order",
        "dt": 0.01,
        "t_end": 0.1,
    }
    return fs.Problem(**arguments | changes)


def string(cells, damping=0.0, speed=1.0, time=1.0, **changes):
    """A string with the deflection q and its rate p. One old unit of p is `speed` new ones, and
    one of time is `time`."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "fields": {"p": fs.Field(), "q": fs.Field()},
        "terms": [
            fs.Term("rate", lambda y, v: y.p * v.q),
            fs.Term("tension", lambda y, v: -stiffness(y.q, v.p)),
            fs.Term("damping", lambda y, v: -y.p * v.p),
        ],
        "parameters": {
            "rate": 1 / (speed * time),
            "tension": speed / time,
            "damping": damping / time,
        },
        "dirichlet": [fs.Boundary()],
        "actuators": [fs.Actuator(fs.Box(*PATCH), field="p")],
        "outputs": [fs.Norm(field="q"), fs.Norm(field="p", weight=speed**-2)],
        "control_weight": EFFORT * (time / speed) ** 2,
        "initial": {"q": lambda x: np.sin(np.pi * x[0])},
        "scheme": "second-order",
        "dt": 0.05 * time,
        "t_end": 4.25 * time,
    }
    return fs.Problem(**arguments | changes)


def sines(cells, x):
    """The eigenvectors of linear elements at the nodes x, of unit mass, and their eigenvalues."""
    angles = np.pi * np.arange(1, cells) / cells
    masses = (2 + np.cos(angles)) / 6
    values = 2 * (cells * np.sin(angles / 2)) ** 2 / masses
    return np.sin(np.outer(x, cells * angles)) / masses**0.5, values


def modal_gain(squares, dampings, b):
    """The gains on p_k and on q_k for q_k'' + dampings q_k' + squares q_k = b u, at the cost
    |p|^2 + |q|^2 + EFFORT u^2. No mode is overdamped. It solves no Riccati equation.

    The closed loop's poles are the stable roots of the return difference 1 + G(-s)^T G(s) / EFFORT,
    which Aberth's iteration finds. With one input, they fix the gain.
    """
    gains, reached = np.zeros((2, len(b))), abs(b) > 1e-12
    squares, dampings, b = squares[reached], dampings[reached], b[reached] / EFFORT**0.5
    n, own = len(b), -dampings / 2 + 1j * np.sqrt(squares - dampings**2 / 4)
    pulls = b**2 * (1 + 1 / squares) / 4
    shifts = np.tile(-pulls / (np.sqrt(own.real**2 + pulls) - own.real), 2)
    own = np.r_[own, own.conj()]
    # The return difference is a function of z = s^2. Each root is kept as its move from own^2.
    apart, moves = own[:, None] ** 2 - own**2, shifts * (2 * own + shifts)
    for _ in range(200):
        gaps, weight = apart + moves[:, None], 1 - own**2 - moves
        inverse = 1 / (gaps[:, :n] * gaps[:, n:])
        slopes = -(1 / gaps[:, :n] + 1 / gaps[:, n:]) * inverse
        f, slope = 1 + weight * (inverse @ b**2), weight * (slopes @ b**2) - inverse @ b**2
        others = gaps - moves
        np.fill_diagonal(others, np.inf)
        step = f / (slope + f * (1 / gaps - 1 / others).sum(axis=1))
        moves = moves - step
        if abs(step / moves).max() < 1e-12:
            break
    assert abs(step / moves).max() < 1e-12
    shifts = moves / (own - np.sqrt(own**2 + moves))
    # The ratio of the characteristic polynomials has the residue b (k_p s + k_q) at a mode's pole.
    gaps, k = own[:n, None] - own, np.arange(n)
    closed = gaps - shifts
    gaps[k, k] = gaps[k, n + k] = 1
    residues = (closed / gaps).prod(axis=1) / b
    on_p = residues.imag / own[:n].imag
    gains[:, reached] = on_p, residues.real - on_p * own[:n].real
    return gains / EFFORT**0.5
