#!/bin/sh
# Print a Python that the DOLFINx wheels support: $PYTHON, one on PATH, or one of pyenv's.
pyenv="${PYENV_ROOT:-$HOME/.pyenv}/versions"
for python in ${PYTHON:+"$PYTHON"} python3.13 "$pyenv"/3.13*/bin/python python3.12 \
    "$pyenv"/3.12*/bin/python python3 python3.14 "$pyenv"/*/bin/python; do
    if "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
        echo "$python"
        exit 0
    fi
done
echo "Found no Python 3.12 or newer with venv support, on PATH or under pyenv." >&2
echo "Install one and name it, as in 'make run PYTHON=python3.12', or put micromamba, mamba or conda on PATH." >&2
exit 1
