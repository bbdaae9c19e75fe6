# VENV: where the environment goes. SCALAR: real or complex, INDICES: 32 or 64 (default: keep what is there).
# PYTHON: an interpreter that already imports petsc4py and slepc4py (default: search).
VENV ?= .venv
SCALAR ?=
INDICES ?=
PYTHON ?=
MPIRUN ?= mpirun

# Open MPI refuses root and more ranks than cores; containers and laptops need both.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

# Without its bytecode, each of the tests' many processes would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = MPIRUN="$(MPIRUN)" $(VENV)/bin/python -m pytest -q

.PHONY: setup demo test test-slow test-pip test-complex docs install-test wheel slurm-test container-test lint

setup:
	@VENV="$(VENV)" SCALAR="$(SCALAR)" INDICES="$(INDICES)" PYTHON="$(PYTHON)" bash scripts/setup.sh

demo: setup
	@mkdir -p build
	$(MPIRUN) -n 2 $(VENV)/bin/polfed-mpi solve --model xxz -L 16 -W 3 --seed 1 --nev 200 -o build/demo.h5 --overwrite

# Two tests at a time; then, with the cores to themselves, those that run under mpirun.
test: lint
	$(PYTEST) -m "not slow" -n 2 --dist worksteal --ignore tests/test_parallel.py
	$(PYTEST) -m "not slow" tests/test_parallel.py

# The rare and the costly cases, more than two ranks, the manual's examples, and the other ways to install.
test-slow: setup
	$(PYTEST) -m slow -n 2 --dist worksteal --ignore tests/test_parallel.py
	$(PYTEST) -m slow tests/test_parallel.py
	@$(MAKE) --no-print-directory test-pip test-complex docs

# The wheel in an empty environment: the solvers on the embedded back end, QuSpin, and a second MPI.
test-pip: setup
	VENV="$(VENV)" bash tests/install.sh wheel

# What passes scalars to PETSc, on a complex build in an environment of its own.
test-complex:
	@$(MAKE) --no-print-directory setup VENV=.venv-complex SCALAR=complex
	RANK_TESTS=backends MPIRUN="$(MPIRUN)" .venv-complex/bin/python -m pytest -q -n 2 --dist worksteal \
		-k "2_ranks or (not mpirun and (seam or test_sources or test_released or complex or real_vectors \
		or petscs_own or exports_open or plain_petsc or test_shift_invert))"

# -E, or a second build would forget the first one's warnings. numpy must stay the one that petsc4py was built for.
docs: setup
	$(VENV)/bin/python -c 'import furo, ipykernel, myst_nb, sphinx_click' 2>/dev/null || \
		$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[docs]' \
		"numpy==$$($(VENV)/bin/python -c 'import numpy; print(numpy.__version__)')"
	$(VENV)/bin/python -m sphinx -q -E -W --keep-going -d build/doctrees docs build/docs

install-test: setup
	VENV="$(VENV)" bash tests/install.sh sources

wheel: setup
	PYTHON="$(VENV)/bin/python" bash scripts/wheel.sh dist

# These two need root on Debian or Ubuntu, and install what they lack.
slurm-test: setup
	VENV="$(VENV)" bash tests/slurm.sh

container-test:
	bash docker/test.sh

lint: setup
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
