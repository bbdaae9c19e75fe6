#!/usr/bin/env bash
# What the image's test stage runs: the tests of whatever is compiled, or comes from Debian.
set -euo pipefail
tests=$(dirname "$0")/tests
on_two_ranks() { timeout 600 mpirun -n 2 --oversubscribe "$@"; }

on_two_ranks polfed-mpi doctor
on_two_ranks polfed-mpi solve -L 12 -W 3 --nev 20 --method polfed -q -o chain.h5
on_two_ranks polfed-mpi solve --model kicked-ising -L 10 -W 2 --nev 20 --method polfed -q -o circuit.h5
python - <<'PYTHON'
import h5py
chain, circuit = (dict(h5py.File(name).attrs) for name in ("chain.h5", "circuit.h5"))
assert chain["backend"] == "petsc", chain
for result in (chain, circuit):
    assert result["complete"] and result["ranks"] == 2 and result["kernel"] in ("portable", "avx2", "avx512"), result
PYTHON
# The test left out needs a compiler.
python -m pytest -q -p no:cacheprovider -k "not avx512_code_on_narrower" \
    "$tests"/{filtering,models/circuits/test_gate_kernel.py,test_released.py}
on_two_ranks python -m pytest -q -p no:cacheprovider --capture=sys "$tests/backends/test_seam.py"
