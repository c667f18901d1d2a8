"""The colours, figures and lettering that every plot shares."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skmixed._extras import require
from skmixed._formula.messages import listing

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow is too pale.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, "#E69F00", "#56B4E9", "#000000")
GREY, PALE = "0.6", "#A9CFE5"
# Keywords for any text that comes from the user: "$5-$9" is not mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_PANELS = 24


def _figure(width: float, height: float) -> Any:
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.08)
    return figure


def axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    """Return the user's axes, or those of a new figure of so many inches."""
    return _given(ax, 1)[0] if ax is not None else _plain(_figure(width, height).subplots())


def panels(
    ax: Any, count: int, columns: int = 3, width: float = 3.4, height: float = 2.7
) -> list[Any]:
    """Return `count` axes: the user's, or a new grid whose panels measure so many inches."""
    if count > MAX_PANELS:
        raise ValueError(
            f"That would take {count} panels, and the limit is {MAX_PANELS}: ask for fewer."
        )
    columns = n_columns(count, columns)
    rows = math.ceil(count / columns)
    if ax is not None:
        if count == 1 or np.size(ax) > 1:
            return _given(ax, count)
        return _divided(_given(ax, 1)[0], count, rows, columns)
    figure = _figure(max(width * columns, 5.6), max(height * rows + 0.4, 3.2))
    return [_plain(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def n_columns(count: int, most: int) -> int:
    """Return the width of the most even grid that is at most `most` panels wide."""
    return math.ceil(count / math.ceil(count / most))


def _divided(ax: Any, count: int, rows: int, columns: int) -> list[Any]:
    """Fill one axes' place with a grid of panels."""
    ax.set_axis_off()
    x_step, y_step = 1 / (columns - 0.2), 1 / (rows - 0.45)
    corners = [(c * x_step, (rows - 1 - r) * y_step) for r in range(rows) for c in range(columns)]
    return [_plain(ax.inset_axes([*at, 0.8 * x_step, 0.55 * y_step])) for at in corners[:count]]


def chosen(parameter: str, given: Any, valid: list[Any]) -> list[Any]:
    """Return the names that the user chose, one or several; for None, all that are valid."""
    names = valid if given is None else [given] if np.ndim(given) == 0 else list(given)
    if not names or any(name not in valid for name in names):
        raise ValueError(f"{parameter} must be among {listing(valid, 30)}; got {given!r}.")
    return list(dict.fromkeys(names))


def key(**appearance: Any) -> Any:
    """Return a line that is only for a legend."""
    return require("matplotlib.lines", "plot", "Plotting").Line2D([], [], **appearance)


def returned(drawn: Sequence[Any]) -> Any:
    """Return one panel as itself, and several as a flat array."""
    return drawn[0] if len(drawn) == 1 else np.array(drawn, dtype=object)


def _given(ax: Any, count: int) -> list[Any]:
    kind = require("matplotlib.axes", "plot", "Plotting").Axes
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, kind) for each in given):
        raise ValueError(f"ax must be matplotlib Axes, as from pyplot.subplots(); got {ax!r}.")
    if len(given) != count:
        raise ValueError(
            f"This plot has {count} panel(s), and ax holds {len(given)}. Pass one Axes for each "
            "panel, choose other panels, or leave ax=None."
        )
    return given


def _plain(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(text: Any, width: int = 36, most: int = 3) -> str:
    """Break a label at its spaces or punctuation. Past `most` lines, its middle is left out."""
    text = str(text)
    lines = [""]
    for piece in re.findall(rf"[^\s,|~:]{{0,{width - 1}}}.", text, re.DOTALL):
        if len((lines[-1] + piece).rstrip()) > width:
            lines[-1:] = [lines[-1].rstrip(), ""]
        lines[-1] += piece
    if len(lines) > most:
        lines = [*lines[: most - 1], "…" + text[1 - width :]]
    return "\n".join(lines)


def label(ax: Any, x: Any = None, y: Any = None, title: Any = None, width: int = 36) -> None:
    """Set an axes' labels and title, as typed and in lines of at most `width` characters."""
    if x is not None:
        ax.set_xlabel(wrapped(x, width), **AS_TYPED)
    if y is not None:
        ax.set_ylabel(wrapped(y, min(width, 36)), **AS_TYPED)
    if title is not None:
        ax.set_title(wrapped(title, width), fontsize="medium", **AS_TYPED)


def rows_height(labels: Iterable[Any], inches: float = 0.26) -> float:
    """Return the height that keeps these labels apart on a vertical axis."""
    lines = [wrapped(each).count("\n") + 1 for each in labels]
    return len(lines) * max(inches, 0.17 * max(lines) + 0.06)


def label_rows(ax: Any, labels: Iterable[Any], at: Any = None) -> None:
    """Name the rows at heights 0, 1, ..., or `at`, the first on top."""
    texts = [wrapped(each) for each in labels]
    at = np.arange(len(texts)) if at is None else at
    ax.set_yticks(at, texts, **AS_TYPED)
    ax.set_ylim(np.max(at) + 0.7, np.min(at) - 0.7)
    ax.tick_params(axis="y", length=0)


def legend(drawn: Any, handles: Sequence[Any], labels: Iterable[Any], *, own: bool = False) -> None:
    """Add a legend above one axes; or above a figure's panels, if the figure is our `own`."""
    drawn = list(np.ravel(np.array(drawn, dtype=object)))
    texts = [wrapped(each) for each in labels]
    figure = drawn[0].figure
    longest = max(len(line) for text in texts for line in text.split("\n"))
    inches = figure.bbox.width / figure.dpi * (1 if own else drawn[0].get_position().width)
    columns = int(np.clip(inches // (0.075 * longest + 0.7), 1, len(texts)))
    options = {"ncols": columns, "frameon": False, "fontsize": "small"}
    # The real labels go in afterwards: matplotlib drops one that starts with an underscore.
    blanks = [" "] * len(texts)
    if own:
        box = figure.legend(handles, blanks, loc="outside upper center", **options)
    elif len(drawn) == 1 and not drawn[0].get_title():
        box = drawn[0].legend(
            handles, blanks, loc="lower center", bbox_to_anchor=(0.5, 1), **options
        )
    else:
        box = drawn[0].legend(
            handles, blanks, loc="best", **options | {"ncols": 1, "frameon": True}
        )
    for each, text in zip(box.get_texts(), texts, strict=True):
        each.set(text=text, **AS_TYPED)


def reference_line(ax: Any, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a quiet line at a value that the data are judged against."""
    line = ax.axhline if x is None else ax.axvline
    line(y if x is None else x, color=GREY, linewidth=0.8, zorder=0)
