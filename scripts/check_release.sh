#!/bin/sh
# Install the committed state in each documented way, outside the checkout, and use it.
# With the argument "packages" it leaves out the make commands, which take longest.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
git clone --quiet "$root" "$work/clone"
cd "$work/clone"

if [ "${1:-}" != packages ]; then
    make install
    make demo
    make test
    make docs
fi

sed -n '/^```python/,/^```$/p' README.md | grep -v '^```' >"$work/example.py"
cp demos/primal.py "$work"

url="git+file://$work/clone"
outside=$PATH

use() (
    cd "$work"
    mpirun -n 2 python example.py
    mpirun -n 2 python primal.py --levels 2
)

install_the_built_wheel() {
    pip wheel --no-deps --wheel-dir "$work/dist" .
    pip uninstall --yes dolfinx_qodg
    pip install "$work"/dist/*.whl
    python -m zipfile --list "$work"/dist/*.whl | grep -E 'py.typed|square.msh'
}

# The third party's wheel. Its environment lends an interpreter to two that start empty.
DOLFINX=wheel sh scripts/install.sh "$work/pinned"
empty() {
    "$work/pinned/bin/python" -m venv "$work/$1"
    PATH="$work/$1/bin:$outside"
}

empty extra
pip install .
if pip list 2>/dev/null | grep -iE '^(fenics|dolfinx-solver|petsc|mpi)'; then
    echo "error: the package brought DOLFINx, PETSc or MPI without the extra." >&2
    exit 1
fi
pip install ".[dolfinx]"
install_the_built_wheel
use

empty from-git
pip install "$url" "dolfinx-solver-real==0.11.*"
use

# conda-forge's build, in which pip must find all that the package needs.
conda_forge() {
    PATH=$outside DOLFINX=conda ENVIRONMENT_FILE=$2 sh scripts/install.sh "$work/$1"
    PATH="$work/$1/bin:$outside"
    pip install --dry-run . | grep -E '^Would install dolfinx_qodg-[0-9.]+$'
}

conda_forge mpich environment.yml
install_the_built_wheel
use
pip uninstall --yes dolfinx_qodg
pip install "$url"
use

sed 's/- mpich=.*/- openmpi=5/; s/- h5py=.*/- h5py/' environment.yml >"$work/openmpi.yml"
conda_forge openmpi "$work/openmpi.yml"
install_the_built_wheel
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
mpirun --version | grep "Open MPI"
use
echo "Each build runs the package."
