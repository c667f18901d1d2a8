"""What a fitted model shows of itself, as plain text and as HTML."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

MAX_ROWS = 50
_MAX_LINES = 8
_WIDTH = 100
_LABEL_WIDTH = 56
_FIXED = {"r_hat": ".3f", "ess_bulk": ",.0f", "df": ".1f", "fit_time": ".3g", "p_value": ".2g"}
_FIXED |= dict.fromkeys(("elpd", "elpd_diff", "se_diff", "reused"), ".2f")


@dataclass
class Report:
    """A title, named facts of one or several lines each, a table, and notes below it."""

    title: str
    facts: Mapping[str, str | list[str]]
    table: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    def _facts(self) -> dict[str, list[str]]:
        facts = {}
        for name, value in self.facts.items():
            lines = [value] if isinstance(value, str) else value
            if len(lines) > _MAX_LINES:
                lines = [*lines[: _MAX_LINES - 1], f"and {len(lines) - _MAX_LINES + 1} more"]
            if lines:
                facts[name] = [_printable(line) for line in lines]
        return facts

    def _cells(self) -> list[list[str]]:
        """Return the table as text, row by row, with its header and its labels."""
        columns = [[name, *(_number(v, name) for v in self.table[name])] for name in self.table]
        labels = ["", *map(_printable, self.table.index)]
        return [list(row) for row in zip(labels, *columns, strict=True)]

    def text(self) -> str:
        """Lay the report out for a terminal."""
        facts, cells = self._facts(), self._cells()
        margin = max(map(len, facts), default=0) + 2
        lines = [self.title]
        for name, values in facts.items():
            for i, value in enumerate(values):
                lines += _wrap(value, ("" if i else name).ljust(margin), " " * (margin + 2))
        lines.append("")
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        indent = min(widths[0], _LABEL_WIDTH)
        for label, *numbers in cells:
            if len(label) > indent:
                lines.append(label)
                label = ""
            padded = (each.rjust(width) for each, width in zip(numbers, widths[1:], strict=True))
            lines.append("  ".join([label.ljust(indent), *padded]).rstrip())
        if self.notes:
            lines += ["", *(line for note in self.notes for line in _wrap(_printable(note)))]
        return "\n".join(lines)

    def html(self) -> str:
        """Lay the report out for a notebook, with every piece of text escaped."""
        left = 'style="text-align: left; vertical-align: top"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(name)}</th>"
            f"<td {left}>{'<br>'.join(map(html.escape, values))}</td></tr>"
            for name, values in self._facts().items()
        )
        header, *rows = ([html.escape(each) for each in row] for row in self._cells())
        right = 'style="text-align: right"'
        head = "".join(f"<th {right}>{each}</th>" for each in header)
        body = "".join(
            f"<tr><th {left}>{label}</th>{''.join(f'<td {right}>{n}</td>' for n in numbers)}</tr>"
            for label, *numbers in rows
        )
        notes = "".join(f"<p>{html.escape(_printable(note))}</p>" for note in self.notes)
        # These classes keep a notebook from typesetting a label such as "$5-$9".
        return (
            '<div class="skmixed-report tex2jax_ignore mathjax_ignore">'
            f'<p><strong>{html.escape(self.title)}</strong></p><table style="margin-left: 0">'
            f'{facts}</table><table style="margin-left: 0"><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )


def _wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=rest, **options)


def _printable(value: Any) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _number(value: float, column: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if np.isnan(value):
        return ""
    if column in _FIXED:
        return format(value, _FIXED[column])
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e8 else f"{value:#.4g}" if value else "0"


def prior_lines(described: Mapping[str, Any]) -> list[str]:
    """Write a `prior_` with one line for each distinct prior of each parameter."""
    lines = []
    for parameter, value in described.items():
        if not isinstance(value, Mapping):
            lines += [] if value is None else [f"{parameter}: {value!r}"]
            continue
        sharing: dict[str, list[str]] = {}
        for key, prior in value.items():
            sharing.setdefault(repr(prior), []).append(str(key))
        shown = [
            f"{parameter}: {prior} on {', '.join(keys[:3])}"
            + f" and {len(keys) - 3} more" * (len(keys) > 3)
            for prior, keys in sharing.items()
        ]
        if len(shown) > 3:
            shown[2:] = [f"{parameter}: {len(shown) - 2} more, listed in prior_"]
        lines += shown
    return lines
