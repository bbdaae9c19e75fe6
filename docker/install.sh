#!/usr/bin/env bash
# The steps that the Dockerfile and the Apptainer definition share. Run from a copy of the project's root.
#   stack         Debian's MPI, PETSc and SLEPc, which the finished image keeps
#   dependencies  a compiler, and an environment with the packages from PyPI
#   package       polfed-mpi and its two kernels, in that environment
set -euo pipefail
export VENV=/opt/polfed-mpi DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1
install() {
    local log
    log=$(apt-get install -y -qq --no-install-recommends -o Dpkg::Options::=--force-unsafe-io "$@" 2>&1) ||
        { echo "$log" >&2 && return 1; }
}

case ${1:-} in
    stack)
        # Debian's Open MPI brings a compiler for AMD's graphics cards, 200 MB that it loads only for such a card.
        printf 'path-exclude=%s\n' '/usr/lib/*/libLLVM-17*' '/usr/lib/*/libamd_comgr*' '/usr/lib/*/libz3*' \
            '/usr/share/doc/*' >/etc/dpkg/dpkg.cfg.d/polfed-mpi
        echo 'path-include=/usr/share/doc/*/copyright' >>/etc/dpkg/dpkg.cfg.d/polfed-mpi
        apt-get update -qq
        install python3-petsc4py-real python3-slepc4py-real python3-mpi4py python3-numpy \
            openmpi-bin libopenblas0-pthread libgomp1 ca-certificates '?name(^libmumps-ptscotch-[0-9])'
        rm -rf /var/lib/apt/lists/* /var/cache/apt/*.bin /var/cache/apt/archives/*.deb
        ;;
    dependencies)
        apt-get update -qq
        install python3-venv python3-dev gcc libc6-dev
        python3 -m venv --system-site-packages $VENV
        # petsc4py is compiled against Debian's numpy, so pip must not replace it.
        python3 -c 'import numpy, pathlib, tomllib
wanted = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]["dependencies"]
print(*wanted, f"numpy=={numpy.__version__}", sep="\n")' >/tmp/requirements.txt
        $VENV/bin/pip install --quiet --disable-pip-version-check --no-compile -r /tmp/requirements.txt
        find $VENV -type d -name tests -prune -exec rm -r {} +
        # The image's user cannot write bytecode, and would else compile it at every start.
        $VENV/bin/python -m compileall -q -j 0 $VENV/lib
        ;;
    package) EDITABLE=no bash scripts/setup.sh ;;
    *) echo "install.sh: say stack, dependencies or package" >&2 && exit 2 ;;
esac
