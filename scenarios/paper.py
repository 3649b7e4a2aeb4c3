"""What the scripts for the paper's figures share: their options, tables and plots."""

import argparse
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

import fem_sdre as fs

Rows = Mapping[str, Sequence[float | None]]


class Report:
    """Reads the command line. Only the first rank prints and saves."""

    def __init__(self, name: str, about: str | None) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--cells", type=int, default=100, help="along each side; default 100")
        parser.add_argument("--out", type=Path, default=Path("results", name), metavar="DIR")
        arguments = parser.parse_args()
        self.cells: int = arguments.cells
        self._folder, self._speaks = arguments.out, MPI.COMM_WORLD.rank == 0
        self._tables: dict[str, dict[str, dict[str, float | None]]] = {}
        self._folder.mkdir(parents=True, exist_ok=True)

    def table(self, title: str, columns: Sequence[str], rows: Rows) -> None:
        """Print it, and add it to tables.json."""
        self._tables[title] = {k: dict(zip(columns, row, strict=True)) for k, row in rows.items()}
        if self._speaks:
            table = Table("", *columns, title=title, box=box.SIMPLE_HEAD)
            for name, row in rows.items():
                table.add_row(name, *("" if value is None else f"{value:.6g}" for value in row))
            Console(width=100).print(table)
            (self._folder / "tables.json").write_text(json.dumps(self._tables, indent=2))

    def save(self, name: str, figure: Figure) -> None:
        if self._speaks:
            figure.savefig(self._folder / f"{name}.png", dpi=110)
            print(f"Saved {self._folder / name}.png")


def panels(count: int, title: str) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(4.2 * count, 3.8), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, count)


def states_and_inputs(
    title: str, states: Mapping[str, fs.Result], inputs: Mapping[str, fs.Result]
) -> Figure:
    figure, (*fields, last) = panels(len(states) + 1, title)
    for axes, (name, result) in zip(fields, states.items(), strict=True):
        fs.plot_state(result, axes)
        axes.set_title(f"{name}, t = {result.times[-1]:g}")
    for (name, result), style in zip(inputs.items(), ("-", "--", ":"), strict=False):
        last.plot(result.times[:-1], result.inputs[:, 0], style, label=name)
    last.set(title="Input", xlabel="t")
    last.legend()
    return figure


def identify(report: Report, problem: fs.Problem, paper: Rows) -> None:
    """Algorithms 1, 3 and 4, with and without noise. `paper` has its figures, by our row names."""
    model, names = fs.reduce(problem), list(problem.parameters)
    free, known = fs.run(problem, controller="none"), fs.run(problem, controller="full", known=True)
    runs = {"uncontrolled": free, "Algorithm 1": known}
    report.save("control", states_and_inputs("Parameters known", runs, {"Algorithm 1": known}))
    estimates = {"true": [problem.parameters[name] for name in names]}
    for noise, tag, title in ((0.0, "", "No noise"), (0.03, ", noisy", "3% regressor noise")):
        strong = {"regression": "strong", "regressor_noise": noise}
        learnt = {
            "Algorithm 4": fs.run(problem, controller="full", **strong),
            "Algorithm 3": fs.run(problem, model=model, plant="reduced", **strong),
        }
        suffix = "_noisy" if noise else ""
        report.save(
            f"states{suffix}", states_and_inputs(title, learnt, {"Algorithm 1": known} | learnt)
        )
        bands = "estimates, with 95% bands at the paper's nominal noise level of 1"
        figure, row = panels(len(names), f"{title}: {bands}")
        for axes, name in zip(row, names, strict=True):
            axes.axhline(problem.parameters[name], color="k", linestyle="--", lw=1, label="true")
            for label, result in learnt.items():
                fs.plot_estimate(result, name, axes, label)
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        report.save(f"estimates{suffix}", figure)
        for label, result in learnt.items():
            runs[label + tag] = result
            estimates[label + tag] = list(result.means[-1])
            estimates[f"  the paper's {label}{tag}"] = paper[f"{label}{tag} estimates"]
    report.table("Parameters", names, estimates)
    rows = {}
    for label, result in runs.items():
        cost, seconds = paper.get(label, (None, None))
        rows[label] = [result.cost, cost, round(result.seconds["online"], 2), seconds]
    report.table(
        "Costs and online times", ["cost", "paper's cost", "seconds", "paper's seconds"], rows
    )
