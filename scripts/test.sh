#!/bin/sh
# Run the tests with the `python` and `mpirun` on the PATH: on one rank, then on three.
set -eu
cd "$(dirname "$0")/.."
export OPENBLAS_NUM_THREADS=1
# The tests may have more ranks than cores. With these a rank of MPICH sleeps while it waits.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=30
python -m pytest -q -n 2 --dist worksteal "$@"

# Three ranks often wait for each other, so two jobs take half of the tests each.
log=$(mktemp)
trap 'rm -f "$log"' EXIT
mpirun -n 3 python -m pytest -q --part 2/2 "$@" >"$log" 2>&1 </dev/null &
second=$!
status=0
mpirun -n 3 python -m pytest -q --part 1/2 "$@" || status=$?
wait $second || status=$?
cat "$log"
exit $status
