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

fresh() {
    sh scripts/create_venv.sh "$work/$1"
    PATH="$work/$1/bin:$PATH"
}

use() (
    cd "$work"
    mpirun -n 2 python example.py
    mpirun -n 2 python primal.py --levels 2
)

fresh from-wheel
pip install .
if pip list 2>/dev/null | grep -iE '^(fenics|dolfinx-solver|petsc|mpi)'; then
    echo "error: the package brought DOLFINx, PETSc or MPI without the extra." >&2
    exit 1
fi
pip install ".[dolfinx]"
pip wheel --no-deps --wheel-dir "$work/dist" .
pip install --force-reinstall --no-deps "$work"/dist/*.whl
python -m zipfile --list "$work"/dist/*.whl | grep -E 'py.typed|square.msh'
use

fresh from-git
pip install "git+file://$work/clone" "dolfinx-solver-real==0.11.*"
use
