#!/usr/bin/env bash
# Tests what pip alone installs, in empty environments outside the checkout.
#   wheel    (`make test-pip`)      the wheel: without MPI and PETSc, beside QuSpin, and then on MPICH's wheel
#   sources  (`make install-test`)  the sdist, and the git URL of what is committed
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/apt.sh
project=$PWD python=$(realpath --no-symlinks "${VENV:-.venv}/bin/python") scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH POLFED_MPI_BACKEND PYTHONDONTWRITEBYTECODE
cd "$scratch"
bin=$scratch/environment/bin

install() { "$bin/pip" install --quiet --disable-pip-version-check --no-compile "$@"; }
tests() { "$bin/pytest" -q -p no:cacheprovider "$@"; }

install_and_solve() {
    "$python" -m venv --clear environment
    install "$1"
    timeout 300 "$bin/polfed-mpi" solve -L 14 -W 3 --nev 50 --threads 2 -q --overwrite -o out.h5
    "$bin/python" - "$1" <<'PYTHON'
import sys, importlib.util, h5py, numpy, polfed_mpi
result = h5py.File("out.h5").attrs
assert polfed_mpi.__file__.startswith(sys.prefix)
assert not importlib.util.find_spec("mpi4py") and not importlib.util.find_spec("petsc4py")
assert result["complete"] and result["backend"] == "embedded" and result["kernel"] in ("portable", "avx2", "avx512")
print(f"ok: {sys.argv[1]} solves, with the {result['kernel']} kernel and numpy {numpy.__version__}")
PYTHON
}

PYTHON=$python bash "$project/scripts/wheel.sh" dist

case ${1:-} in
    sources)
        install_and_solve dist/*.tar.gz
        install_and_solve "git+file://$project"
        ;;
    wheel)
        install_and_solve dist/*.whl
        "$bin/python" "$project/tests/self_contained.py"
        install --upgrade pip # older ones fail on a dependency of QuSpin
        install pytest pytest-timeout pytest-xdist quspin
        "$bin/python" -c 'import quspin.basis, quspin.operators' # or its tests would skip
        tests -n 2 --dist worksteal \
            "$project"/tests/{solvers,backends,test_released.py,models/test_quspin.py,models/test_sources.py} \
            "$project"/tests/studies/test_workers.py::test_workers_give_the_ensemble_of_ranks_and_take_shares
        tests "$project/tests/test_docs.py" -k quspin

        install "$(echo dist/*.whl)[mpi]" mpich
        export MPIRUN=$bin/mpiexec
        tests -n 2 "$project"/tests/backends/test_{choice,launchers}.py -k "mpich or extension or systems or first"
        RANK_TESTS="test_seam or test_solvers" tests "$project/tests/test_parallel.py" -k "2_ranks or exception"
        ;;
    *) fail "say wheel or sources" ;;
esac
