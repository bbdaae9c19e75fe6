"""Builds the manual: `make docs`, or `sphinx-build -W docs build/docs` after `pip install ".[docs]"`.

The pages are plain Markdown that also reads well without Sphinx. What only the site needs is added here.
"""

import inspect
import re
import sys
from pathlib import Path

import polfed_mpi
from polfed_mpi.cli.solve import solve

sys.path.insert(0, str(Path(__file__).parent))
from public_names import public_names

project, release = "polfed-mpi", polfed_mpi.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = False
smartquotes = False  # it would turn the two hyphens of an option into a dash

myst_heading_anchors = 4
nb_execution_mode, nb_execution_timeout = "force", 300
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True

default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_numpy_docstring = napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"


def add_navigation(app, page, source):
    """Each section of the index becomes a part of the sidebar, with the pages of its table."""
    if page != "index":
        return
    source[0] = source[0].replace("(../CHANGELOG.md)", "(changelog.md)")
    for section in source[0].split("\n## ")[1:]:
        title = section.partition("\n")[0]
        entries = [f"{text} <{path}>" for text, path in re.findall(r"^\| \[(.*?)\]\((.*?)\)", section, re.MULTILINE)]
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}\n", *entries, "```\n"])


def add_docstrings(app, page, source):
    """Puts the public names of a module in the place of the comment <!-- docstrings: MODULE -->."""

    def directives(match):
        lines = []
        for name, thing, members in public_names(match[1]):
            if inspect.isclass(thing):  # users receive these, and do not call them
                lines += [f".. autoclass:: {name}()", *[f"   :members: {', '.join(members)}"] * bool(members), ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        return "\n".join(["```{eval-rst}", *lines, "```"])

    source[0] = re.sub(r"<!-- docstrings: (\S+) -->", directives, source[0])


def keep_colons_as_prose(app, kind, name, thing, options, lines):
    """Under "Returns:" and in a property's first line, napoleon would take all that precedes a colon for a type."""
    lines[:] = [":returns:" if line == "Returns:" else line for line in lines]
    if kind == "property" and lines:
        lines[0] = f": {lines[0]}"


def show_examples_as_code(app, context, lines):
    if lines:
        title, *examples = (line.removeprefix("| ") for line in lines)
        lines[:] = [f".. rubric:: {title.rstrip(':')}", "", ".. code-block:: sh", "", *examples]


def list_shared_options_once(app, context, lines):
    """The options that a command has in common with `solve` are only named."""
    if context.command is solve:
        return
    of_solve = {(tuple(each.opts), each.help) for each in solve.params}
    shared = [
        each.opts[-1] for each in context.command.params if (tuple(each.opts), getattr(each, "help", "")) in of_solve
    ]
    entries = re.split(r"(?m)^(?=\.\. option::)", "\n".join(lines))
    own = [entry for entry in entries if entry and not set(shared) & set(entry.partition("\n")[0].split())]
    links = ", ".join(f":option:`{flag} <polfed-mpi solve {flag}>`" for flag in shared)
    lines[:] = [*"".join(own).splitlines(), *["", f"These are the same as for `solve`: {links}.", ""] * bool(shared)]


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("source-read", add_docstrings)
    app.connect("autodoc-process-docstring", keep_colons_as_prose, priority=400)  # before napoleon
    app.connect("sphinx-click-process-epilog", show_examples_as_code)
    app.connect("sphinx-click-process-options", list_shared_options_once)
