"""The paper's Test 2: identify and control nonlinear advection, with and without 3% noise.

The initial height is 1. The printed 0.2 gives costs far from the paper's: see docs/paper.md.
"""

from paper import Report, identify

import fem_sdre as fs

PAPER = {
    "uncontrolled": (10.3886, None),
    "Algorithm 1": (2.6136, 207.3),
    "Algorithm 4": (2.7384, 205.7),
    "Algorithm 3": (2.792, 50.8),
    "Algorithm 4 estimates": (0.2, 1, 5.5),
    "Algorithm 3 estimates": (0.2012, 0.9972, 5.433),
    "Algorithm 4, noisy estimates": (0.1996, 1.0013, 5.5149),
    "Algorithm 3, noisy estimates": (0.2006, 1.0024, 5.4664),
}

report = Report("paper_test_2", __doc__)
identify(report, fs.advection(cells=report.cells, amplitude=1, grid="paper"), PAPER)
