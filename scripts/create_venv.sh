#!/bin/sh
# Create a virtual environment that can take the DOLFINx wheel, or say what is missing.
set -eu
venv=$1

fail() {
    echo "error: $*" >&2
    exit 1
}

recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

complete() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux x86-64 only: see docs/installation.md for other systems."
command -v "${CC:-gcc}" >/dev/null ||
    fail "DOLFINx compiles its forms, and there is no C compiler: install gcc."
recent "$venv/bin/python" && "$venv/bin/python" -m pip --version >/dev/null 2>&1 && exit 0

if [ -n "${PYTHON:-}" ]; then
    set -- "$PYTHON"
else
    pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
    set -- python3 python3.12 python3.13 python3.14 python "$pyenv"/versions/3.*/bin/python3
fi
lacking=
for python in "$@"; do
    recent "$python" || continue
    complete "$python" && exec "$python" -m venv "$venv"
    lacking=$python
done
[ -z "$lacking" ] ||
    fail "$lacking lacks venv or its C headers: on Debian, install python3-venv and python3-dev."
fail "found no Python 3.12 or newer: install one, or name it with make PYTHON=/path/to/python."
