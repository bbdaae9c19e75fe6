"""The reference pages leave nothing public out."""

import inspect
import re
import runpy
from pathlib import Path

import pytest
from manual import PAGES, ROOT

import polfed_mpi as pm
from polfed_mpi.bench.roster import ROSTERS
from polfed_mpi.cli.main import command
from polfed_mpi.parallel.blas import BLAS_ENVIRONMENT

SHOWN = runpy.run_path(str(ROOT / "docs/public_names.py"))
PUBLIC = {
    name: (thing, methods) for section in SHOWN["SECTIONS"] for name, thing, methods in SHOWN["public_names"](section)
}


def described_under(heading, thing):
    """The names that start the entries of one section of a docstring. An entry may have several, as in "L, W: ..."."""
    section = re.search(rf"^{heading}:\n((?: .*\n|\n)*)", (inspect.getdoc(thing) or "") + "\n", re.MULTILINE)
    entries = re.findall(r"^    (\*{0,2}\w+(?:, \w+)*)(?: \(.*?\))?:\s+\S", section[1] if section else "", re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def assert_arguments_are_described(function):
    assert inspect.getdoc(function), function
    assert described_under("Args", function) == set(inspect.signature(function).parameters) - {"self"}, function


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_documented_with_its_arguments_and_members(name):
    thing, methods = PUBLIC[name]
    if not inspect.isclass(thing):
        assert_arguments_are_described(thing)
        return
    assert thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")  # which a dataclass makes up
    for method in filter(inspect.isfunction, (getattr(thing, each) for each in methods)):
        assert_arguments_are_described(method)
    if name not in SHOWN["RETURNED"]:
        members = {each for each in (*vars(thing), *getattr(thing, "__annotations__", ())) if each[0] != "_"}
        assert members <= {*methods, *described_under("Attributes", thing)}


def test_the_python_page_has_every_public_module():
    modules = {f"polfed_mpi.{name}" for name in pm.__all__ if inspect.ismodule(getattr(pm, name))}
    on_the_page = re.findall(r"<!-- docstrings: (\S+) -->", PAGES["docs/reference/python.md"])
    assert set(on_the_page) == set(SHOWN["SECTIONS"]) == {"polfed_mpi", "returned", *modules}


def test_the_command_line_page_has_every_command_contender_and_variable():
    page = PAGES["docs/reference/command-line.md"]
    assert re.search(r":commands: (.*)", page)[1].split(", ") == list(command.commands)
    source = "".join(path.read_text() for path in Path(pm.__file__).parent.rglob("*.py"))
    contenders = [name for roster in ROSTERS.values() for name in roster]
    names = {*command.commands, *contenders, *BLAS_ENVIRONMENT, *re.findall(r"POLFED_MPI_\w+", source)}
    assert not {name for name in names if f"`{name}`" not in page}
