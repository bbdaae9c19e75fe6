"""Reads the Markdown pages: their code blocks, links and commands.

Two conventions tell the tests what to do with a block. Both stand in the paragraph just before it:

- "Save this as `study.toml`", or any other "as `NAME.py`" or "as `NAME.txt`", writes the block to that file.
- The comment <!-- run --> runs a shell block outside the tutorials, and <!-- not run --> leaves any block out.
"""

import re
import shlex
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import click

from polfed_mpi.cli.main import command

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text() for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
}
_FENCED = re.compile(r"^( *)```(\S*)[^\n]*\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)


@dataclass
class Block:
    language: str
    code: str
    introduction: str

    @property
    def file_name(self):
        named = re.search(r"\bas\s+`([\w-]+\.(py|toml|txt))`", self.introduction)
        languages = {"py": "python", "toml": "toml", "txt": "text"}
        return named[1] if named and languages[named[2]] == self.language else None


def blocks(page):
    found, end = [], 0
    for match in _FENCED.finditer(PAGES[page]):
        indent, language, code = match.groups()
        introduction = PAGES[page][end : match.start()].strip().rpartition("\n\n")[2]
        found.append(Block(language, re.sub(f"(?m)^{indent}", "", code), introduction))
        end = match.end()
    return found


def prose(page):
    return _FENCED.sub("", PAGES[page])


def links(page):
    """Each link within the repository, as the file and the anchor."""
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]*`", "", prose(page))):
        yield ((ROOT / page).parent / name if name else ROOT / page).resolve(), anchor


def commands(script):
    """The words of each call of a subcommand, up to a pipe, a redirection or the like."""
    for line in re.findall(rf"polfed-mpi ((?:{'|'.join(command.commands)})\b.*)", script.replace("\\\n", " ")):
        words = shlex.shlex(line, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        yield list(takewhile(lambda word: word.strip("|&;<>()") or not word, words))


def parse(words):
    """Raises if the program would refuse these words before it starts to work."""
    with suppress(click.exceptions.Exit):  # after --help
        command.commands[words[0]].make_context(words[0], words[1:])
