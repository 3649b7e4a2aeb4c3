#!/bin/sh
# Saved models must drive a Controller on the oldest Python, NumPy and SciPy that pyproject.toml
# admits, with nothing else installed, and give the inputs that they give in .venv.
set -eu
root=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

oldest() {
    sed -n "s/^ *$1>=\([0-9.]*\).*/\1/p" pyproject.toml | grep .
}
version=$(oldest 'requires-python = "')
numpy=$(oldest '"numpy')
scipy=$(oldest '"scipy')

if conda=$(sh tools/find-conda.sh); then
    "$conda" create --yes --quiet --prefix "$work/env" --override-channels --channel conda-forge \
        "python=$version" pip
else
    for python in "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python; do
        "$python" -m venv "$work/env" 2>/dev/null && break
    done
    [ -x "$work/env/bin/python" ] || { echo "Found no Python $version, and no conda." >&2; exit 1; }
fi

git clone --quiet "$root" "$work/source"
cd "$work"
export PIP_ROOT_USER_ACTION=ignore
env/bin/python -m pip install --quiet "numpy==$numpy" "scipy==$scipy"
env/bin/python -m pip install --quiet --no-deps ./source

"$root/.venv/bin/fem-sdre" reduce allen-cahn --set cells=30 --snapshots sampled --out new.npz >/dev/null
set -- source/tools/drive_models.py new.npz source/tests/fixtures/*-v[0-9].npz
"$root/.venv/bin/python" "$@" --write inputs.npz
env/bin/python "$@" --check inputs.npz
env/bin/python source/scenarios/own_plant.py new.npz 2>/dev/null |
    awk '$1 == "decay" { held = $2 < 0.05 } END { exit !held }'
echo "ok: saved models control a plant on Python $version, NumPy $numpy and SciPy $scipy alone"
