"""The paper's control of Allen-Cahn with known parameters: Algorithms 1 and 2 against none."""

from paper import Report, states_and_inputs

import fem_sdre as fs

report = Report("allen_cahn_control", __doc__)
problem = fs.allen_cahn(cells=report.cells, grid="paper")

free = fs.run(problem, controller="none")
controlled = {
    "Algorithm 1": fs.run(problem, controller="full", known=True),
    "Algorithm 2": fs.run(problem, plant="reduced", known=True),
    "LQR": fs.run(problem, controller="lqr"),
}
runs, paper = {"uncontrolled": free} | controlled, {"uncontrolled": 0.82285, "Algorithm 1": 0.10924}
report.table(
    "Costs",
    ["cost", "paper's cost", "decay"],
    {name: [run.cost, paper.get(name), run.decay] for name, run in runs.items()},
)
states = {name: runs[name] for name in paper}
report.save("control", states_and_inputs("Allen-Cahn, parameters known", states, controlled))
