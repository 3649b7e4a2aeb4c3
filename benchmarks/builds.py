"""conda-forge's build of FEniCSx against the wheels, both with this checkout's code."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import BUILT_IN, ROOT, Finding, command, require
from benchmarks.release import step_times


def _install_wheels(folder: Path) -> str:
    """Returns the new environment's Python."""
    plain = subprocess.check_output(["sh", ROOT / "tools" / "find-python.sh"], text=True).strip()
    subprocess.run([plain, "-m", "venv", folder], check=True)
    install = [folder / "bin" / "pip", "install", "--quiet", "-c", ROOT / "constraints.txt"]
    subprocess.run([*install, "-e", f"{ROOT}[wheels]"], check=True, capture_output=True)
    return str(folder / "bin" / "python")


def conda_forge() -> Iterator[Finding]:
    if not Path(sys.prefix, "conda-meta").is_dir():
        raise SystemExit("This benchmark runs in a .venv from conda-forge: set FENICS=conda.")
    with tempfile.TemporaryDirectory() as folder:
        pythons = sys.executable, _install_wheels(Path(folder))
        for name, make in BUILT_IN.items():
            runs = [[command(name, python=python) for python in pythons] for _ in range(5)]
            require(abs(runs[0][0]["cost"] / runs[0][1]["cost"] - 1) < 1e-6, f"the cost of {name}")
            ours, theirs = (min(run["wall"] for run in own) for own in zip(*runs, strict=True))
            what, detail = f"default command, {name}", f"{ours:.1f} s against {theirs:.1f} s"
            yield Finding(f"{what}: time over the wheels'", ours / theirs, 1.15, detail, True)

            steps = [[step_times(make, python=python)[0] for python in pythons] for _ in range(3)]
            ours, theirs = (1e3 * min(own) for own in zip(*steps, strict=True))
            what, detail = f"Controller.step, {name}", f"{ours:.2f} ms against {theirs:.2f} ms"
            yield Finding(f"{what}: median over the wheels'", ours / theirs, 1.15, detail, True)
