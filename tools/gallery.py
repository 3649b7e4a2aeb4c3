"""Redraws the pictures in docs/images, or those that are named.

    python tools/gallery.py [NAME ...] [--cache DIR]

With --cache, each run's result is kept there, and is used again in place of the run.
"""

import argparse
import io
import pickle
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import fem_sdre as fs
from fem_sdre.cli.loading import BUILT_IN, load_problem
from fem_sdre.report import fields, maps, signals
from fem_sdre.report.page import report_figure

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
LARGEST = 60_000


class Entry(NamedTuple):
    """`options` are those of the gallery's command. The plant is also run without control, up to
    `free_until` if it runs away."""

    options: dict[str, Any] = {}
    field: str = "y"
    free_until: float | None = None


GALLERY = {
    "allen-cahn": Entry(),
    "advection": Entry(),
    "two_patches": Entry(),
    "bracket": Entry(free_until=0.6),
    "reactor": Entry(),
    "steel_plate": Entry({"min_input": 0}),
    "large_state": Entry(),
    "bratu": Entry(free_until=0.046),
    "rod": Entry(),
    "burgers": Entry(free_until=6),
    "brusselator": Entry({"controller": "optimal"}, "a"),
    "ginzburg_landau": Entry(field="p"),
    "kuramoto_sivashinsky": Entry(),
    "cylinder": Entry(field="vorticity"),
}
NAMES = ["tube", *GALLERY, "channel_cylinder"]
TUTORIAL = {
    "sensors": [0.15, 0.27, 0.4],
    "sensor_noise": 0.5,
    "min_input": 0,
    "max_input": 80,
    "first_input": "prior",
}


def simulate(problem: fs.Problem, cache: Path | None, **options: Any) -> fs.Result:
    if cache is not None and cache.exists():
        return pickle.loads(cache.read_bytes())
    with tempfile.TemporaryDirectory() as folder:  # only a run with files takes frames and marks
        result = fs.run(problem, out=folder, **options)
    if cache is not None:
        cache.parent.mkdir(parents=True, exist_ok=True)
        cache.write_bytes(pickle.dumps(result))
    return result


def load(name: str) -> fs.Problem:
    return load_problem(name if name in BUILT_IN else str(ROOT / "scenarios" / f"{name}.py"), [])


def both_runs(name: str, cache: Path | None) -> dict[str, fs.Result]:
    problem = load(name)
    entry, files = GALLERY[name], [cache and cache / f"{name}{end}" for end in ("-free", "")]
    free = replace(problem, t_end=entry.free_until or problem.t_end)
    return {
        "Without control": simulate(free, files[0], controller="none"),
        "With control": simulate(problem, files[1], **entry.options),
    }


def draw_ends(panels: Any, runs: dict[str, fs.Result], field: str) -> None:
    """The last states, on one scale."""
    pictures = [result.scene.pictures[field][0] for result in runs.values()]
    scale = maps.Scale.for_maps([(picture, picture.end) for picture in pictures])
    for axes, (title, result), picture in zip(panels, runs.items(), pictures, strict=True):
        drawn = maps.draw_map(axes, picture.sheet, picture.end, scale)
        axes.set_title(f"{title}, t = {result.times[-1]:g}")
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10], min_n_ticks=1)
        if result.scene.dimension == 2 and title == "With control":
            maps.mark_map(axes, picture.sheet, result.scene.marks_of(picture), labelled=False)
    maps.colour_bar(panels[-1], drawn, scale.clipped)


def draw_histories(panels: Any, runs: dict[str, fs.Result], field: str) -> None:
    """Over time and space, on one scale."""
    pictures = [result.scene.pictures[field][0] for result in runs.values()]
    scale = maps.Scale.of(*(picture.frames for picture in pictures))
    for axes, (title, result), picture in zip(panels, runs.items(), pictures, strict=True):
        drawn = fields.over_time(axes, result.scene, picture, scale.style)
        axes.set_title(f"{title}: {field}")
    maps.colour_bar(panels[-1], drawn)


def draw_entry(runs: dict[str, fs.Result], field: str) -> Figure:
    figure, controlled = Figure(figsize=(9, 2.5), layout="constrained"), runs["With control"]
    *panels, last = figure.subplots(1, 3)
    if not np.isnan(controlled.context.setpoints).all():
        draw_ends(panels[:1], {"With control": controlled}, field)
        signals.draw_outputs(panels[1], controlled, field)
        signals.draw_inputs(last, controlled)
        return figure
    if controlled.scene.dimension == 1:
        draw_histories(panels, runs, field)
    else:
        draw_ends(panels, runs, field)
    for (title, result), colour in zip(runs.items(), ("0.5", "C0"), strict=True):
        last.semilogy(result.times, result.norms, color=colour, label=title.lower())
    last.set(title="Distance from the target", xlabel="t")
    last.yaxis.set_major_formatter("{x:g}")
    last.yaxis.set_minor_formatter("")
    last.legend(framealpha=0.6)
    return figure


def draw_channel() -> Figure:
    """One step from the target stays there."""
    problem = load("channel_cylinder")
    result = fs.run(replace(problem, disturbance=None, t_end=problem.dt), controller="none")
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    axes = figure.subplots()
    fs.plot_state(result, axes, "vorticity")
    axes.set_title("The steady vorticity")
    return figure


def draw_wake(runs: dict[str, fs.Result]) -> Figure:
    figure = Figure(figsize=(9, 1.95), layout="constrained")
    panels = figure.subplots(1, 2)
    draw_ends(panels, runs, "vorticity")
    for axes, title in zip(panels, ("Without control", "With control"), strict=True):
        axes.set(xlim=(-2, 20), ylim=(-3.7, 3.7), xticks=[], yticks=[], xlabel="", ylabel="")
        axes.set_title(title, fontsize=12)
    panels[-1].child_axes[0].remove()
    return figure


def tutorial_report(cache: Path | None) -> Figure:
    page, names = (ROOT / "docs" / "tutorial.md").read_text(), dict[str, Any]()
    exec(re.findall(r"```python\n(# tube\.py\n.*?)```", page, re.S)[0], names)
    with matplotlib.rc_context({"font.size": 11}):
        return report_figure(simulate(names["problem"](), cache and cache / "tube", **TUTORIAL))


def save(figure: Figure, name: str, dpi: int = 96) -> None:
    """With as many colours as fit the size."""
    drawn, path = io.BytesIO(), IMAGES / f"{name.replace('_', '-')}.png"
    figure.savefig(drawn, format="png", dpi=dpi)
    image = Image.open(drawn).convert("RGB")
    for colours in (256, 128, 96, 64, 48):
        image.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)
        if path.stat().st_size <= LARGEST:
            print(f"{path.relative_to(ROOT)}: {path.stat().st_size // 1000} kB")
            return
    raise SystemExit(f"{path} is larger than {LARGEST} bytes. Draw it smaller.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--cache", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no picture {', '.join(sorted(unknown))}")
    matplotlib.rcParams["font.size"] = 8.5
    for name in arguments.names or NAMES:
        if name == "tube":
            save(tutorial_report(arguments.cache), name, dpi=72)
            continue
        if name == "channel_cylinder":
            save(draw_channel(), name)
            continue
        runs = both_runs(name, arguments.cache)
        for title, result in runs.items():
            print(f"{name}, {title.lower()}: {result}")
        save(draw_entry(runs, GALLERY[name].field), name)
        if name == "cylinder":
            save(draw_wake(runs), "wake", dpi=140)


if __name__ == "__main__":
    main()
