#!/usr/bin/env bash
# Builds the sdist, and from it this Linux machine's wheel with libgomp inside, into the folder $1. Needs no Docker,
# but the wheel needs as new a glibc as this machine has. Run it through `make wheel`.
set -euo pipefail
project=$(dirname "$0")/.. scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/tools"
export PATH=$scratch/tools/bin:$PATH
quietly() { "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log" >&2 && exit 1; }; }
quietly pip install build auditwheel patchelf
quietly python -m build --outdir "$scratch/built" "$project"
quietly auditwheel repair --wheel-dir "$1" "$scratch"/built/*.whl
cp "$scratch"/built/*.tar.gz "$1"
ls "$1"
