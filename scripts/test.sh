#!/bin/sh
# Run the tests with the `python` and `mpirun` on the PATH: on one rank, then on three.
set -eu
cd "$(dirname "$0")/.."
export OPENBLAS_NUM_THREADS=1
# The tests may have more ranks than cores. With these a rank of MPICH sleeps while it waits.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=30
python -m pytest -q -n 2 --dist worksteal "$@"
mpirun -n 3 python -m pytest -q "$@"
