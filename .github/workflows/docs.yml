name: docs

on: [push, pull_request]

permissions:
  contents: read

jobs:
  # Without MPI or PETSc. The build runs the notebook, and fails on any warning, such as a broken link.
  site:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install ".[docs]"
      - run: sphinx-build -W --keep-going -d build/doctrees docs build/docs
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/docs
