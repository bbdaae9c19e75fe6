"""The package's layers."""

import ast
from pathlib import Path

import pytest

import polfed_mpi

PACKAGE = Path(polfed_mpi.__file__).parent
LAYERS = [
    "parallel", "backends", "readers", "models", "files", "filtering", "solvers", "observables", "planning",
    "storage", "analysis", "studies", "bench", "cli",
]  # fmt: skip


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    imported = {
        name.split(".")[0]
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(PACKAGE).parts)
        for name in ([node.module] if node.module else [alias.name for alias in node.names])
    }
    assert imported and not imported & {"api", *LAYERS[LAYERS.index(layer) :]}


def test_every_package_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
