# From the project's root:
#   docker build -f docker/Dockerfile -t polfed-mpi .
#   docker run --rm -v "$PWD:/data" --user "$(id -u)" polfed-mpi mpirun -n 2 polfed-mpi solve -L 16 -W 3 -o out.h5
ARG BASE=docker.io/library/debian:13-slim

FROM ${BASE} AS stack
COPY docker/install.sh /src/docker/
RUN bash /src/docker/install.sh stack

# The sources come last, so that a change to them repeats only the last step.
FROM stack AS build
WORKDIR /src
COPY pyproject.toml ./
RUN bash docker/install.sh dependencies
COPY setup.py MANIFEST.in README.md LICENSE ./
COPY scripts scripts
COPY polfed_mpi polfed_mpi
RUN bash docker/install.sh package

FROM stack AS installed
RUN useradd --create-home --uid 1000 polfed && install -d -o polfed /data
# With --user there is no home for matplotlib's cache.
ENV PATH=/opt/polfed-mpi/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
COPY --from=build /opt/polfed-mpi /opt/polfed-mpi

# `docker run` on this stage tests the installed package.
FROM installed AS test
RUN pip install --quiet --no-cache-dir pytest pytest-timeout
COPY pyproject.toml docker/suite.sh /suite/
COPY tests /suite/tests
USER polfed
CMD ["bash", "/suite/suite.sh"]

# Last, so that a plain `docker build` makes this one.
FROM installed AS runtime
USER polfed
CMD ["polfed-mpi", "--help"]
