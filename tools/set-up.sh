#!/bin/sh
# Sets up .venv for the Makefile.
#   set-up.sh say            says where FEniCSx comes from
#   set-up.sh fenics         makes .venv, from conda-forge or for the wheels
#   set-up.sh package [dev]  installs this checkout in it, with those extras
# FENICS=conda or FENICS=wheels overrides the choice, which is conda-forge wherever it can be.
set -eu
venv="$(pwd)/.venv"
export PIP_ROOT_USER_ACTION=ignore
conda=$(sh tools/find-conda.sh) || conda=

fail() {
    echo "$1" >&2
    exit 1
}

if [ -d "$venv/conda-meta" ]; then
    route=conda
elif [ -f "$venv/pyvenv.cfg" ]; then
    route=wheels
elif [ -n "$conda" ]; then
    route=${FENICS:-conda}
else
    route=${FENICS:-wheels}
fi
case ${FENICS:-$route} in
    conda | wheels) ;;
    *) fail "FENICS must be conda or wheels, not $FENICS." ;;
esac
[ "${FENICS:-$route}" = "$route" ] || fail ".venv was set up with FENICS=$route. Remove it first."

from_conda() {
    [ -n "$conda" ] || fail "Found no micromamba, mamba or conda on PATH."
    set -- --yes --quiet --prefix "$venv" --override-channels --channel conda-forge
    [ -d "$venv/conda-meta" ] || "$conda" create "$@"
    # Other platforms have other builds, and take what environment.yml admits.
    [ "$(uname -sm)" != "Linux x86_64" ] || grep -v '^#' constraints-conda.txt >"$venv/conda-meta/pinned"
    sed -n '/^dependencies:/,$s/^  - \([^ ]*\).*/\1/p' environment.yml >"$venv/wanted.txt"
    "$conda" install "$@" --file "$venv/wanted.txt"
}

case $1-$route in
    say-conda) echo "FEniCSx in .venv: conda-forge's build." ;;
    say-wheels) echo "FEniCSx in .venv: a third party's wheels." ;;
    fenics-conda) from_conda ;;
    fenics-wheels)
        [ -x "$venv/bin/pip" ] || { python=$(sh tools/find-python.sh) && "$python" -m venv "$venv"; }
        ;;
    package-conda)
        "$venv/bin/python" tools/pip_constraints.py >"$venv/constraints.txt"
        "$venv/bin/python" -m pip install --quiet -c "$venv/constraints.txt" -e ".${2:+[$2]}"
        ;;
    package-wheels) "$venv/bin/pip" install --quiet -c constraints.txt -e ".[wheels${2:+,$2}]" ;;
    *) fail "Unknown step $1." ;;
esac
