"""The paper's comparison of four snapshot sets: Algorithm 2's errors and time against the rank."""

from paper import Report, panels

import fem_sdre as fs

RANKS = (2, 3, 4, 6, 8, 10, 13, 16, 19)
PAPER_POINTS = {"uncontrolled": 13, "sdre": 13, "lqr": 20, "lqr+adjoint": 21}

report = Report("snapshot_study", __doc__)
problem = fs.allen_cahn(cells=report.cells, grid="paper")
full = fs.run(problem, controller="full", known=True, keep_states=True)

figure, (state_error, cost_error, seconds) = panels(3, "Algorithm 2 against Algorithm 1")
sizes = {}
for (kind, points), marker in zip(PAPER_POINTS.items(), "os^v", strict=True):
    snapshots, rows = fs.collect_snapshots(problem, kind), {}
    for rank in (rank for rank in RANKS if rank <= len(snapshots.singular_values)):
        model = fs.reduce(problem, snapshots=snapshots, rank=rank)
        run = fs.run(problem, model=model, plant="reduced", known=True, keep_states=True)
        rows[rank] = [run.distance(full), abs(run.cost - full.cost), run.seconds["online"]]
    report.table(kind, ["E", "E_J", "seconds"], {f"rank {r}": row for r, row in rows.items()})
    sizes[kind] = [len(snapshots.singular_values), model.deim_points[0], points]
    for k, axes in enumerate((state_error, cost_error, seconds)):
        axes.semilogy(list(rows), [row[k] for row in rows.values()], marker=marker, label=kind)
        axes.set(xlabel="rank r", xticks=RANKS)

report.table("Sizes", ["directions", "DEIM points", "paper's DEIM points"], sizes)
report.table("Full order", ["seconds", "paper's"], {"Algorithm 1": [full.seconds["online"], 135]})
seconds.axhline(full.seconds["online"], color="k", linestyle="--", label="Algorithm 1")
state_error.set_title("State error $E(r)$")
cost_error.set_title("Cost error $E_J(r)$")
seconds.set_title("Online seconds")
seconds.legend()
report.save("study", figure)
