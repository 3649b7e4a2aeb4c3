#!/bin/sh
# Installs the last commit as a user would, and runs it: under conda with either MPI, and with the
# wheels from a built wheel and from a git URL.
set -eu
root=$(pwd)
python="$root/.venv/bin/python"
plain=$(sh tools/find-python.sh)
conda=$(sh tools/find-conda.sh) || conda=
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$root" "$work/source"
cd "$work"
"$python" -m build --wheel --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(ls "$work"/dist/*.whl)
cp source/scenarios/ginzburg_landau.py system.py
export PIP_ROOT_USER_ACTION=ignore
# Open MPI refuses the root user, and counts a core with two threads as one slot.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

with_pip() {
    rm -rf env
    "$plain" -m venv env
    env/bin/pip install --quiet "$1"
}

with_conda() {
    rm -rf env
    sed "s/- mpich/- $1/" source/environment.yml >environment.yml
    "$conda" env create --yes --quiet --prefix "$work/env" --file environment.yml
    env/bin/pip install --quiet --no-deps ./source
}

has_cost() {
    "$python" -c "import json, sys; assert abs(json.load(sys.stdin)['cost'] / $1 - 1) < 3e-3"
}

# With an empty cache, so that this installation's compiler builds the forms.
require_runs() {
    export XDG_CACHE_HOME="$work/env/cache"
    env/bin/fem-sdre run allen-cahn --json --out results | has_cost 0.11362
    env/bin/fem-sdre run system.py --set cells=100 --set dt=0.2 --json | has_cost 2.8017
    env/bin/mpirun -n 2 env/bin/fem-sdre run system.py --set cells=100 --set dt=0.2 --json |
        has_cost 2.8017
    test "$(env/bin/fem-sdre --version)" = "$("$python" -m fem_sdre --version)"
    echo "ok, on one rank and on two: $1"
}

if [ -n "$conda" ]; then
    for mpi in mpich openmpi; do
        with_conda "$mpi"
        # Without the machine's own tools on PATH: the environment must find its own compiler.
        (PATH=/nonexistent XDG_CACHE_HOME="$work/env/cache" env/bin/fem-sdre run allen-cahn \
            --set cells=8 --json >/dev/null)
        (require_runs "conda-forge with $mpi")
    done
elif [ -n "${CI:-}" ]; then
    echo "CI must check the conda route, but found no micromamba, mamba or conda on PATH." >&2
    exit 1
else
    echo "skipped: the conda route, since no micromamba, mamba or conda is on PATH"
fi

for requirement in "${wheel}[wheels]" "fem-sdre[wheels] @ git+file://$work/source"; do
    with_pip "$requirement"
    (require_runs "$requirement")
done

with_pip "$wheel"
installed=$(echo env/lib/python*/site-packages/fem_sdre)
diff -r --exclude __pycache__ source/fem_sdre "$installed"
status=0
env/bin/fem-sdre run allen-cahn 2>message || status=$?
test "$status" = 2
grep -q "conda install" message
echo "ok: without FEniCSx, the command says how to get it"
