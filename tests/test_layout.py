"""The package's layers."""

import ast
import graphlib
from collections import defaultdict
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


def imported_files(path):
    """The package's own files that this one imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                inner = module / alias.name
                target = inner if inner.is_dir() or inner.with_suffix(".py").exists() else module
                yield target / "__init__.py" if target.is_dir() else target.with_suffix(".py")


def test_nothing_imports_in_a_circle_at_any_depth():
    """Within each folder, a subfolder counts as one thing, beside the folder's own files."""
    needs = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        for other in imported_files(path):
            mine, theirs = (file.relative_to(PACKAGE).parts for file in (path, other))
            depth = next((i for i, (a, b) in enumerate(zip(mine, theirs, strict=False)) if a != b), 0)
            if mine != theirs and theirs[depth] != "__init__.py":
                needs["/".join(mine[: depth + 1])].add("/".join(theirs[: depth + 1]))
    assert "solvers/steps" in needs["solvers/methods"]
    graphlib.TopologicalSorter(needs).prepare()


def test_one_name_means_one_class():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path.relative_to(PACKAGE)))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
