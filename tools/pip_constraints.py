"""Print constraints.txt, with conda's own version of each package that conda installed.

Given these, pip adds the test tools to a conda environment and replaces nothing in it.
"""

import re
from importlib.metadata import distributions
from pathlib import Path


def normalised(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


lines = (Path(__file__).parents[1] / "constraints.txt").read_text().splitlines()
pins = (line.split("==") for line in lines if not line.startswith("#"))
versions = {normalised(name): version for name, version in pins}
for package in distributions():
    if (package.read_text("INSTALLER") or "").strip() == "conda":
        versions[normalised(package.name)] = package.version
print(*(f"{name}=={version}" for name, version in versions.items()), sep="\n")
