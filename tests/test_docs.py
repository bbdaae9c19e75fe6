"""The examples, commands and links of the README, of docs/ and of the docstrings.

One page alone: pytest tests/test_docs.py -k how-to/models
"""

import doctest
import re
import shlex
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from launch import MPIRUN, PROGRAM, run
from manual import PAGES, ROOT, blocks, commands, links, parse, prose

import polfed_mpi as pm
from polfed_mpi.studies.study_file import read_study

PACKAGE = Path(pm.__file__).parent
NOT_RUN = ("sbatch", "pip", "jupyter")


def as_python(script):
    """A statement that runs a shell script, with the program and the launcher under test."""
    lines = script.replace("\\\n", " ").splitlines()
    kept = "\n".join(line for line in lines if not line.startswith(NOT_RUN))
    if find_spec("mpi4py") is None:
        kept = re.sub(r"mpirun -n \d+ ", "", kept)
    words = {"mpirun": shlex.join(MPIRUN), "polfed-mpi": shlex.quote(PROGRAM), "python": shlex.quote(sys.executable)}
    kept = re.sub(rf"(?<!\S)({'|'.join(words)})(?!\S)", lambda word: words[word[0]], kept)
    # Once this process has started MPI, its own environment would mislead the launcher; os.environ is from before.
    return f"__import__('subprocess').run(['sh', '-exc', {kept!r}], env=__import__('os').environ, check=True)"


def program_of(page):
    """All that the page's reader would do, in its order."""
    steps = []
    for block in blocks(page):
        if "<!-- not run -->" in block.introduction:
            continue
        if block.file_name:
            steps.append(f"__import__('pathlib').Path({block.file_name!r}).write_text({block.code!r})")
        if block.language == "python":
            steps.append(block.code)
        elif block.language == "sh" and ("tutorials/" in page or "<!-- run -->" in block.introduction):
            steps.append(as_python(block.code))
    return "\n".join(steps)


def needs_quspin(page):
    return re.search(r"(?m)^(from|import) quspin", program_of(page))


def case_of(page):
    return pytest.param(page, id=page + "-quspin" * bool(needs_quspin(page)))


@pytest.mark.slow
@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if program_of(page)])
def test_the_examples_run(page, tmp_path):
    if needs_quspin(page) and find_spec("quspin") is None:
        pytest.skip("needs QuSpin, which `make test-pip` installs")
    finished = run("env", "MPLBACKEND=agg", sys.executable, "-c", program_of(page), cwd=tmp_path, timeout=300)
    print(finished.stdout)  # pytest -s shows it, to be copied into the page
    assert finished.returncode == 0, finished.stderr


def modules_with_examples():
    paths = (path.relative_to(PACKAGE.parent) for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text())
    return [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]


@pytest.mark.parametrize("module", modules_with_examples())
def test_the_docstrings_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testmod(import_module(module), globs={"pm": pm, "np": np}, optionflags=flags, verbose=False)
    assert outcome.attempted and not outcome.failed


def commands_of(page):
    return [words for block in blocks(page) if block.language == "sh" for words in commands(block.code)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands_of(page)])
def test_the_commands_are_accepted(page):
    """Most would take minutes or hours to run."""
    for words in commands_of(page):
        parse(words)


def test_the_commands_are_found():
    assert sum(len(commands_of(page)) for page in PAGES) > 20


def test_every_study_file_is_valid(tmp_path):
    (tmp_path / "example.toml").write_text(
        next(block.code for block in blocks("docs/how-to/studies.md") if block.language == "toml")
    )
    assert all(read_study(path).points for path in [tmp_path / "example.toml", *ROOT.glob("jobs/*.toml")])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(str(target.relative_to(ROOT))), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, target


def test_the_index_lists_every_page():
    listed = {target for target, _ in links("docs/index.md")}
    pages = {*ROOT.glob("docs/*/*.md"), *ROOT.glob("docs/*/*.ipynb")}
    assert pages and not pages - listed


def test_the_citation_has_this_version():
    assert f"\nversion: {pm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
