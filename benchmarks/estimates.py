"""The online error bars, on parameters that enter nonlinearly and have bounds ten times wide."""

import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.measure import ROOT, Finding

sys.path.insert(0, str(ROOT / "tests"))
import hard_rigs


def online_coverage(runs: int = 200) -> Iterator[Finding]:
    """Each run has its own true parameters and noise."""
    for name, rig in hard_rigs.RIGS.items():
        controllers, errors, stds = rig.study(range(1000, 1000 + runs))
        scores, warned = abs(errors / stds), np.array([bool(c.warnings) for c in controllers])
        held, width = (scores < 1.96).mean(axis=0), 1 / np.sqrt(np.mean(scores**2, axis=0))
        detail = f"by parameter {held}; a bar is {width.round(2)} times the error"
        yield Finding(f"online estimates, {name}: coverage", held.min(), 0.9, detail)
        detail = f"{warned.sum()} of {runs} runs warned; the worst of all is {scores.max():.2f}"
        worst = scores[~warned].max(initial=0.0)
        yield Finding(f"online estimates, {name}: worst unwarned", worst, 5, detail, True)
