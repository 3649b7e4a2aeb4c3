#!/bin/sh
# Installs the last commit as a user would, from a wheel and from a git URL, and runs it.
set -eu
root=$(pwd)
python="$root/.venv/bin/python"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$root" "$work/source"
cd "$work"
"$python" -m build --wheel --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(ls "$work"/dist/*.whl)

install() {
    rm -rf env
    "$python" -m venv env
    env/bin/pip install --quiet "$1"
}

has_reference_cost() {
    "$python" -c 'import json, sys; assert abs(json.load(sys.stdin)["cost"] / 0.11362 - 1) < 3e-3'
}

has_systems_cost() {
    "$python" -c 'import json, sys; assert abs(json.load(sys.stdin)["cost"] / 2.8017 - 1) < 3e-3'
}

cp source/scenarios/ginzburg_landau.py system.py
for requirement in "${wheel}[wheels]" "fem-sdre[wheels] @ git+file://$work/source"; do
    install "$requirement"
    env/bin/fem-sdre run allen-cahn --json --out results | has_reference_cost
    env/bin/fem-sdre run system.py --set cells=100 --set dt=0.2 --json | has_systems_cost
    env/bin/mpirun -n 2 env/bin/fem-sdre run system.py --set cells=100 --set dt=0.2 --json |
        has_systems_cost
    test "$(env/bin/fem-sdre --version)" = "$("$python" -m fem_sdre --version)"
    echo "ok, on one rank and on two: $requirement"
done

install "$wheel"
test -f env/lib/python*/site-packages/fem_sdre/py.typed
diff -r source/fem_sdre/core/kernels env/lib/python*/site-packages/fem_sdre/core/kernels
status=0
env/bin/fem-sdre run allen-cahn 2>message || status=$?
test "$status" = 2
grep -q "conda install" message
echo "ok: without FEniCSx, the command says how to get it"
