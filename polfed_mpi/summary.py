"""The small tables that objects show in a notebook."""

import html
from collections.abc import Mapping
from typing import Any

_LONGEST_TEXT = 200


def html_table(title: str, facts: Mapping[str, Any]) -> str:
    """Names and values may come from users or files, so all is escaped. A fact that is None is left out."""
    rows = "".join(
        f'<tr><th style="text-align:left">{_text(name)}</th><td style="text-align:left">{_text(value)}</td></tr>'
        for name, value in facts.items()
        if value is not None
    )
    return f"<table><caption>{_text(title)}</caption>{rows}</table>"


def _text(value: Any) -> str:
    text = str(value).encode(errors="backslashreplace").decode()
    # MathJax would typeset what lies between two dollar signs of one text node.
    return html.escape(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…").replace(
        "$", "<span>$</span>"
    )
