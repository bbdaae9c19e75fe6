"""How a subcommand and its options are declared, so that each --help has whole sentences, sections and examples."""

import inspect
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Option(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class Subcommand(click.Command):
    def get_short_help_str(self, limit: int = 0) -> str:
        """The whole first line, which click would cut at the terminal's edge."""
        return inspect.cleandoc(self.help or "").partition("\n")[0]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=24)


def examples(*lines: str) -> str:
    """The end of a --help. Its first character keeps click from wrapping the lines."""
    return "\n  ".join([f"\b\nExample{'s' * (len(lines) > 1)}:", *lines])


def subcommand(*example_lines: str) -> Callable[[Callable[..., None]], click.Command]:
    return click.command(cls=Subcommand, epilog=examples(*example_lines))


def option(usage: str, help: str, *, name: str | None = None, section: str = "Options", **settings: Any) -> Decorator:
    """`usage` is written as --help shows it, such as "-o --output FILE". Without a value it declares a switch."""
    flags = [word for word in usage.split() if word.startswith("-")]
    metavar = " ".join(usage.split()[len(flags) :]) or None
    if metavar is None and "type" not in settings:
        settings["is_flag"] = True
    settings["show_default"] = bool(settings.get("default"))
    names = flags if name is None else [*flags, name]
    return click.option(*names, cls=Option, section=section, help=help, metavar=metavar, **settings)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate
