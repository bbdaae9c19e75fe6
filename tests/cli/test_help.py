"""What --help says."""

import inspect
import re
import sys

import click
import pytest
from click.testing import CliRunner
from launch import run
from manual import commands, parse

from polfed_mpi.cli.main import command
from polfed_mpi.models.registry import NAMED_MODELS

SENTENCES = r"[A-Z]\S* \S+ .*[^.]\."


def help_of(*words, width=80):
    finished = CliRunner().invoke(command, [*words, "--help"], prog_name="polfed-mpi", terminal_width=width)
    assert finished.exit_code == 0
    return finished.output


@pytest.mark.parametrize("name", ["", *command.commands])
def test_the_help_ends_with_examples_that_are_accepted(name):
    examples = list(commands(re.split(r"\n *Examples?:\n", help_of(*name.split()))[1]))
    assert examples
    for words in examples:
        assert words[0] == name or not name
        parse(words)


def test_no_summary_is_cut_short_on_a_narrow_terminal():
    listed = "".join(help_of(width=50).split())
    for name, subcommand in command.commands.items():
        summary = inspect.getdoc(subcommand.callback).partition("\n")[0]
        assert re.fullmatch(SENTENCES, summary) and name + summary.replace(" ", "") in listed


@pytest.mark.parametrize("name", command.commands)
def test_each_option_has_a_sentence_and_a_default(name):
    shown = help_of(name, width=1000)
    for option in (each for each in command.commands[name].params if isinstance(each, click.Option)):
        assert re.fullmatch(rf"{SENTENCES}(  \[default: .*\])?", option.help), option.name
        assert option.help in shown
        needs_none = option.is_flag or option.required or option.multiple or option.help.startswith("In place of")
        assert needs_none or option.name == "L" or option.show_default or "[default: " in option.help, option.name


def test_the_help_names_every_model():
    assert set(NAMED_MODELS) <= {word.strip(",") for word in help_of("solve", width=1000).split()}


def test_help_starts_neither_mpi_nor_petsc():
    program = (
        "import sys\nfrom polfed_mpi.cli.main import command, main\n"
        "for words in [[], *([name] for name in command.commands)]:\n"
        "    command.main([*words, '--help'], 'polfed-mpi', standalone_mode=False)\n"
        "main()"
    )
    finished = run(sys.executable, "-X", "importtime", "-c", program, "--help")
    assert finished.returncode == 0 and finished.stdout.count("Usage: polfed-mpi") == len(command.commands) + 2
    assert "click" in finished.stderr
    # Nor numpy, whose BLAS would load before `main` has limited its threads.
    assert not any(name in finished.stderr for name in ("mpi4py", "petsc4py", "scipy", "numpy"))
