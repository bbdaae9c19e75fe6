#!/usr/bin/env bash
# Makes $VENV a working environment for polfed-mpi. Run it through `make setup`.
set -euo pipefail
cd "$(dirname "$0")/.."
VENV=${VENV:-.venv}
SCALAR=${SCALAR:-}
PYTHON=${PYTHON:-}
INDICES=${INDICES:-}
EDITABLE=${EDITABLE:-yes}

source scripts/apt.sh

case $SCALAR in
    "" | real | complex) ;;
    *) fail "SCALAR must be real or complex, not '$SCALAR'" ;;
esac

case $INDICES in
    "" | 32 | 64) ;;
    *) fail "INDICES must be 32 or 64, not '$INDICES'" ;;
esac

# Prints the folders that hold the MPI stack of the Python $1, if it has one of the wanted types.
stack_folders() {
    "$1" - "$SCALAR" "$INDICES" 2>/dev/null <<'EOF'
import os, sys
import mpi4py, numpy, petsc4py, slepc4py
from petsc4py import PETSc
from slepc4py import SLEPc
if sys.argv[1] not in ("", "complex" if numpy.dtype(PETSc.ScalarType).kind == "c" else "real"):
    sys.exit(1)
if sys.argv[2] not in ("", str(8 * numpy.dtype(PETSc.IntType).itemsize)):
    sys.exit(1)
for module in (petsc4py, slepc4py, mpi4py, numpy):
    print(os.path.dirname(module.__path__[0]))
EOF
}

# Debian keeps each build of PETSc and SLEPc in a folder that is not on Python's path.
debian_folder() { dpkg -L "$1" | grep -m1 '/lib/python3/dist-packages$'; }

use_debian_stack() {
    local scalar=${SCALAR:-real}
    [[ $INDICES != 64 ]] || scalar=64-$scalar
    apt_install "python3-petsc4py-$scalar" "python3-slepc4py-$scalar" python3-mpi4py python3-numpy \
        openmpi-bin libopenblas0-pthread python3-venv python3-dev gcc libc6-dev
    # PETSc's own MUMPS lacks the SCOTCH ordering, which makes shift-invert half as fast again.
    local mumps
    mumps=$(dpkg-query -W -f '${db:Status-Abbrev}${Package}\n' 'libmumps-[0-9]*' | sed -n 's/^ii *libmumps-//p' | tail -n 1)
    [[ -z $mumps || $INDICES == 64 ]] || apt_install "libmumps-ptscotch-$mumps"
    python=/usr/bin/python3
    folders=$(for name in petsc4py slepc4py; do
        debian_folder "$(dpkg-query -W -f '${Depends}' "python3-$name-$scalar" | grep -o "python3-$name-${scalar}[0-9.]\+" ||
            echo "python3-$name-$scalar")"
    done)
}

create_environment() {
    local python folders=
    for python in ${PYTHON:+"$PYTHON"} python3 python; do
        folders=$(stack_folders "$python") && break
        [[ -z $PYTHON ]] || fail "$PYTHON cannot import a ${INDICES:+$INDICES-bit }${SCALAR:+$SCALAR }petsc4py, slepc4py and mpi4py"
    done
    if [[ -z $folders ]]; then
        use_debian_stack
    elif [[ $("$python" -c 'import sys; print(sys.base_prefix)') == /usr ]] && ! "$python" -c 'import ensurepip' 2>/dev/null; then
        apt_install python3-venv python3-dev gcc libc6-dev
    fi
    [[ ! -e $VENV || -f $VENV/pyvenv.cfg ]] || fail "$VENV exists and is not a virtual environment"
    "$python" -m venv --system-site-packages "$VENV"
    # A .pth file makes the stack importable with no variable set.
    echo "$folders" >"$("$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/polfed_mpi_stack.pth"
    stack_folders "$VENV/bin/python" >/dev/null || fail "petsc4py or slepc4py does not import in $VENV"
}

stamp=$VENV/.polfed-mpi-installed
wanted=$({ pwd; echo "$EDITABLE"; cat pyproject.toml setup.py; find polfed_mpi -name '_*.[ch]' | sort | xargs cat; } | cksum)
if [[ -n $PYTHON ]] || ! stack_folders "$VENV/bin/python" >/dev/null; then
    create_environment
    rm -f "$stamp"
fi
all_compiled() { find polfed_mpi -name '_*.c' | while read -r source; do [[ -e ${source%.c}.so ]] || exit 1; done; }
if [[ $(cat "$stamp" 2>/dev/null) != "$wanted" || $EDITABLE == no ]] || ! all_compiled; then
    echo "setup: installing polfed-mpi in $VENV"
    rm -f polfed_mpi/filtering/_kernel.*.so # of release 0.1.0, which Python would prefer to the new one
    # petsc4py is compiled against this numpy, so pip must not replace it.
    numpy=$("$VENV/bin/python" -c 'import numpy; print(numpy.__version__)')
    if [[ $EDITABLE == no ]]; then package=(.); else package=(--editable '.[dev]'); fi
    "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check "${package[@]}" "numpy==$numpy"
    echo "$wanted" >"$stamp"
fi
