# From the project's root:
#   docker build -f docker/Dockerfile -t polfed-mpi .
#   docker run --rm -v "$PWD:/data" --user "$(id -u)" polfed-mpi mpirun -n 2 polfed-mpi solve -L 16 -W 3 -o out.h5
ARG BASE=docker.io/library/debian:13-slim

FROM ${BASE} AS stack
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        python3-petsc4py-real python3-slepc4py-real python3-mpi4py python3-numpy \
        openmpi-bin libopenblas0-pthread libgomp1 ca-certificates >/dev/null \
    && rm -rf /var/lib/apt/lists/*

FROM stack AS build
COPY pyproject.toml setup.py MANIFEST.in README.md LICENSE /src/
COPY scripts /src/scripts
COPY polfed_mpi /src/polfed_mpi
RUN VENV=/opt/polfed-mpi EDITABLE=no bash /src/scripts/setup.sh

FROM stack AS installed
COPY --from=build /opt/polfed-mpi /opt/polfed-mpi
RUN useradd --create-home --uid 1000 polfed && install -d -o polfed /data
# With --user there is no home for matplotlib's cache.
ENV PATH=/opt/polfed-mpi/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data

# `docker run` on this stage runs the small tests on 2 ranks, against the installed package.
FROM installed AS test
RUN pip install --quiet --no-cache-dir pytest pytest-timeout
COPY pyproject.toml /suite/
COPY tests /suite/tests
USER polfed
CMD ["sh", "-c", "polfed-mpi doctor && timeout 900 mpirun -n 2 --oversubscribe python -m pytest -q -p no:cacheprovider --capture=sys /suite/tests --ignore /suite/tests/solvers/test_oracles.py"]

# Last, so that a plain `docker build` makes this one.
FROM installed AS runtime
USER polfed
CMD ["polfed-mpi", "--help"]
