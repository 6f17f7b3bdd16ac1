#!/bin/sh
# Make a folder an environment with DOLFINx and all else that the package needs to run.
#
#     sh scripts/install.sh FOLDER
#
# DOLFINX=conda takes conda-forge's build, and DOLFINX=wheel a third party's, for the interpreter
# PYTHON if that is given. By default a folder keeps its kind, and a new one prefers conda-forge.
# ENVIRONMENT_FILE names a file in place of environment.yml.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
case $1 in
/*) folder=$1 ;;
*) folder=$PWD/$1 ;;
esac

fail() {
    echo "error: $*" >&2
    exit 1
}

package_manager() {
    for name in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        command -v "$name" && return
    done
}

from_conda_forge() {
    manager=$(package_manager) || fail "found no micromamba, mamba or conda: install one of them."
    if [ -d "$folder/conda-meta" ]; then action=update; else action=create; fi
    echo "Installing conda-forge's DOLFINx with $(basename "$manager")."
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true CONDA_CHANNEL_PRIORITY=strict \
        "$manager" env $action --quiet --prefix "$folder" \
        --file "${ENVIRONMENT_FILE:-$root/environment.yml}" ||
        fail "$manager could not install environment.yml. DOLFINX=wheel does without it."
    # A conda environment has no script that activates it, so it gets those of Python's venv.
    "$folder/bin/python" -c 'import sys, venv
builder = venv.EnvBuilder()
builder.setup_scripts(builder.ensure_directories(sys.prefix))'
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

is_complete() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

create_venv() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
        set -- python3 python3.12 python3.13 python3.14 python "$pyenv"/versions/3.*/bin/python3
    fi
    lacking=
    for python in "$@"; do
        is_recent "$python" || continue
        if is_complete "$python"; then
            "$python" -m venv "$folder"
            return
        fi
        lacking=$python
    done
    [ -z "$lacking" ] ||
        fail "$lacking lacks venv or its C headers: on Debian, install python3-venv and python3-dev."
    fail "found no Python 3.12 or newer: install one, or name it with make PYTHON=/path/to/python."
}

from_wheel() {
    echo "Installing dolfinx-solver-real, a third party's wheel without hypre, as $1."
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "that wheel is for Linux x86-64 only: see docs/installation.md for other systems."
    command -v "${CC:-gcc}" >/dev/null ||
        fail "DOLFINx compiles its forms, and there is no C compiler: install gcc."
    "$folder/bin/python" -m pip --version >/dev/null 2>&1 || create_venv
    "$folder/bin/python" -m pip install --quiet --no-compile -r "$root/requirements-wheel.txt"
}

has_blank() {
    [ "${1#* }" != "$1" ]
}

case ${DOLFINX:-} in
conda) other=pyvenv.cfg ;;
wheel) other=conda-meta ;;
"") other= ;;
*) fail "DOLFINX must be conda or wheel, not $DOLFINX." ;;
esac
[ -z "$other" ] || [ ! -e "$folder/$other" ] ||
    fail "$1 holds the other build of DOLFINx: run make clean first."

if [ "${DOLFINX:-}" = conda ] || [ -d "$folder/conda-meta" ]; then
    from_conda_forge
elif [ "${DOLFINX:-}" = wheel ]; then
    from_wheel "DOLFINX=wheel asks for it"
elif [ -f "$folder/pyvenv.cfg" ]; then
    from_wheel "$1 was made for it"
elif [ -n "${PYTHON:-}" ]; then
    from_wheel "PYTHON names an interpreter"
elif ! package_manager >/dev/null; then
    from_wheel "there is no micromamba, mamba or conda to install conda-forge's"
elif has_blank "$folder"; then
    from_wheel "conda-forge's cannot compile in a path with a blank"
else
    from_conda_forge
fi
