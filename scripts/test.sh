#!/bin/sh
# Run the tests with the `python` and `mpirun` on the PATH: on one rank, then on three.
set -eu
cd "$(dirname "$0")/.."
export OPENBLAS_NUM_THREADS=1
python -m pytest -q -n 2 --dist worksteal "$@"
mpirun -n 3 python -m pytest -q "$@"
