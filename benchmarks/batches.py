"""The cure from two noisy thermocouples, on a plant that shares no code with the product."""

import runpy
from collections.abc import Iterator

import numpy as np

import fem_sdre as fs
from benchmarks.measure import ROOT, Finding

SEEDS, UNKNOWN = 20, 0.2


def cure_seeds() -> Iterator[Finding]:
    """The first four plants lie at the corners of the bounds, and the others anywhere in them."""
    scenario = runpy.run_path(str(ROOT / "scenarios" / "cure.py"))
    cure = runpy.run_path(str(ROOT / "tests" / "batches.py"))["cure"]
    problem, heater = scenario["problem"](), scenario["HEATER"]
    model = fs.reduce(problem, **heater)
    errors = np.random.default_rng(0).uniform(-1, 1, (SEEDS, 2))
    errors[:4] = (-1, -1), (-1, 1), (1, -1), (1, 1)
    breaches, extra = [], []
    for seed, row in enumerate(1 + UNKNOWN * errors):
        truth = {"conductivity": 0.45 * row[0], "heat": 2.4e8 * row[1]}
        cost, hottest, _ = cure(fs.Controller(model, **heater), **truth, seed=seed)
        told = cure(fs.Controller(model, **heater, known=truth), **truth, seed=seed)[0]
        breaches.append(hottest - 440)
        extra.append(100 * (cost / told - 1))
    kept = np.sum(np.array(breaches) < 1)
    detail = "the peaks lay " + ", ".join(f"{breach:+.2f}" for breach in breaches) + " K from 440"
    yield Finding(f"cure: of {SEEDS} batches, those with a breach under 1 K", kept, 19, detail)
    detail = f"{np.mean(extra):.2g}% in the mean"
    yield Finding("cure: the most % more cost than with known values", max(extra), 10, detail, True)
