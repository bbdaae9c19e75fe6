"""The examples, commands and links of the README and of docs/."""

import re
import shlex
import sys
from pathlib import Path

import click
import pytest
from launch import MPIRUN, PROGRAM, run

import polfed_mpi as pm
from polfed_mpi.cli.main import command
from polfed_mpi.studies.study_file import read_study

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text() for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", PAGES[page], re.DOTALL)


def run_python(code, folder):
    finished = run(sys.executable, "-c", code, cwd=folder)
    assert finished.returncode == 0, finished.stderr


def run_shell(code, folder):
    if "mpirun" in code:
        pytest.importorskip("mpi4py")
    words = {"mpirun": shlex.join(MPIRUN), "polfed-mpi": shlex.quote(PROGRAM)}
    finished = run("sh", "-ec", re.sub("|".join(words), lambda word: words[word[0]], code), cwd=folder)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page] and "tutorial" not in page])
def test_the_python_examples_run(page, tmp_path):
    examples = [code for language, code in blocks(page) if language == "python" and "quspin" not in code]
    run_python("\n".join(examples), tmp_path)
    if page == "docs/how-to/models.md":  # its command, on a shorter chain
        (tmp_path / "mine.py").write_text(examples[0].partition("\npairs = ")[0])
        run_shell(blocks(page)[-1][1].replace("-L 16", "-L 10"), tmp_path)


def test_the_tutorial_runs_word_for_word(tmp_path):
    for language, code in blocks("docs/tutorials/first-steps.md"):
        if language == "toml":
            (tmp_path / "study.toml").write_text(code)
        else:
            {"sh": run_shell, "python": run_python}[language](code, tmp_path)
    assert all((tmp_path / name).exists() for name in ("study/summary.csv", "study/figures/against_W.png", "larger.h5"))


def test_every_command_in_the_docs_is_accepted():
    """Most would take minutes or hours to run."""
    scripts = "\n".join(code for page in PAGES for language, code in blocks(page) if language == "sh")
    lines = re.findall(rf"polfed-mpi ((?:{'|'.join(command.commands)})\b.*)", scripts.replace("\\\n", " "))
    assert len(lines) > 20
    for name, *arguments in (shlex.split(line, comments=True) for line in lines):
        command.commands[name].make_context(name, arguments)


def test_every_option_is_documented():
    text = "".join(PAGES.values())
    options = [each for sub in command.commands.values() for each in sub.params if isinstance(each, click.Option)]
    assert not {each.opts[0] for each in options if not any(name in text for name in each.opts)}


def test_every_study_file_is_valid(tmp_path):
    (tmp_path / "example.toml").write_text(
        next(code for kind, code in blocks("docs/how-to/studies.md") if kind == "toml")
    )
    assert all(read_study(path).points() for path in [tmp_path / "example.toml", *ROOT.glob("jobs/*.toml")])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page_and_the_citation_has_this_version():
    assert all(f"({page})" in PAGES["README.md"] for page in PAGES if page != "README.md")
    assert f"\nversion: {pm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
