"""The paper's Test 1: identify and control Allen-Cahn, with and without 3% noise."""

from paper import Report, identify

import fem_sdre as fs

PAPER = {
    "uncontrolled": (0.82285, None),
    "Algorithm 1": (0.10924, 130.22),
    "Algorithm 4": (0.11724, 129.59),
    "Algorithm 3": (0.11724, 2.26),
    "Algorithm 4 estimates": (0.5, 11, -10.9998),
    "Algorithm 3 estimates": (0.5, 11, -10.9997),
    "Algorithm 4, noisy estimates": (0.4999, 10.9959, -11.0647),
    "Algorithm 3, noisy estimates": (0.4999, 10.9962, -10.9769),
}

report = Report("paper_test_1", __doc__)
identify(report, fs.allen_cahn(cells=report.cells, grid="paper"), PAPER)
