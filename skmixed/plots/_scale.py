"""A search's score along one number of its priors."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skmixed._formula.messages import listing
from skmixed.metrics._ranking import SMALL_LEAD
from skmixed.model_selection import PriorSearchCV
from skmixed.model_selection._candidates import read_candidates
from skmixed.model_selection._names import brief, grid_names, varied_keys
from skmixed.plots import _style as style
from skmixed.plots._standings import gap_axis, read_search

_DASHES = ("-", "--", ":")
_MOST_LINES = len(style.COLOURS) * len(_DASHES)


def plot_prior_scale(search: PriorSearchCV, param: str | None = None, ax: Any = None) -> Any:
    """Draw the score against the priors' scale, to show how wide a range does as well as the best.

    Candidates that differ only in that number are joined by a line. One that has no such number, as
    with ``scale="auto"``, is a level line. A cross marks a candidate that is clearly worse.

    Parameters
    ----------
    search : PriorSearchCV
        A fitted search, over a grid or a list of priors.
    param : str, optional
        The number on the horizontal axis, as in "scale" or "prior__nu". By default, the one that
        takes most values.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib Axes
        The axes.
    """
    table, own = read_search(search, "plot_prior_scale"), ax is None
    cross = style.key(marker="x", linestyle="", color="0.3")
    candidates = read_candidates(search.priors, search.param)
    if set(candidates) != set(table.index):
        raise ValueError("The search's priors have changed since it was fitted: fit it again.")
    leaves = {name: _leaves(params) for name, params in candidates.items()}
    key = _chosen(param, list(leaves.values()))
    x = {name: float(each[key]) for name, each in leaves.items() if _is_number(each.get(key))}
    lines = _lines({name: leaves[name] for name in x}, key)
    levels = [name for name in table.index if name not in x]
    if len(lines) + len(levels) > _MOST_LINES:
        raise ValueError(
            f"Along {key!r}, these candidates make {len(lines) + len(levels)} lines, too many to "
            "tell apart. Choose another param, or use plot_prior_comparison."
        )
    ax = style.axes(ax, 7.2, 4.2 + 0.15 * (len(lines) + len(levels)))
    gap, handles, labels = table["elpd_diff"].where(np.isfinite), [], [*lines, *levels]
    for i, label in enumerate(labels):
        dash, colour = divmod(i, len(style.COLOURS))
        look = {"color": style.COLOURS[colour], "linestyle": _DASHES[dash], "linewidth": 1.3}
        if i >= len(lines):
            look["linestyle"] = (0, (4, 2 + 2 * dash))
            handles += ax.plot([0, 1], [gap[label]] * 2, transform=ax.get_yaxis_transform(), **look)
            continue
        names = sorted(lines[label], key=x.__getitem__)
        points = np.array([(x[name], gap[name]) for name in names])
        trails = np.array([table["trails"][name] for name in names])
        handles += ax.plot(*points.T, **look)
        ax.plot(*points[~trails].T, "o", color=look["color"], markersize=4.5)
        ax.plot(*points[trails].T, "x", color=look["color"], markersize=6)
    if min(x.values()) > 0 and max(x.values()) >= 20 * min(x.values()):
        ax.set_xscale("log")
    handles.append(ax.axhspan(-SMALL_LEAD, 0, color="0.93", linewidth=0, zorder=0))
    handles.append(cross)
    gap_axis(ax, "y", gap.min())
    style.label(ax, x=key.replace("__", " "))
    style.legend(ax, handles, [*labels, f"within {SMALL_LEAD:g}", "clearly worse"], own=own)
    return ax


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _leaves(params: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten parameters to ``prior__scale`` and the like. An object leaves its class."""
    found: dict[str, Any] = {}
    for key in sorted(params, key=lambda each: each.count("__")):
        value, parts = params[key], {}
        if isinstance(value, Mapping):
            parts = dict(value)
        elif hasattr(value, "get_params"):
            found[key], parts = type(value), value.get_params(deep=False)
        else:
            found[key] = value
        found |= _leaves({f"{key}__{name}": each for name, each in parts.items()})
    return found


def _chosen(param: str | None, leaves: list[dict[str, Any]]) -> str:
    keys = dict.fromkeys(key for each in leaves for key in each)
    counts = {k: len({each[k] for each in leaves if _is_number(each.get(k))}) for k in keys}
    valid = [key for key in keys if counts[key] > 1]
    if not valid:
        raise ValueError(
            "These candidates do not vary a number. Search over one, as with param='grid' and "
            "{'prior__scale': [1, 10, 100]}, or use plot_prior_comparison."
        )
    named = [key for key in valid if param is None or f"__{key}".endswith(f"__{param}")]
    if not named:
        raise ValueError(f"param must be among {listing(valid, 30)}; got {param!r}.")
    return max(named, key=lambda key: (key == param, counts[key], key.endswith("scale")))


def _lines(leaves: dict[Any, dict[str, Any]], key: str) -> dict[str, list[Any]]:
    """Group the candidates that are alike but for `key`, and name each group."""
    for keeps_numbers in (True, False):
        groups: dict[str, tuple[dict[str, Any], list[Any]]] = {}
        for name, each in leaves.items():
            rest = {
                k: v for k, v in each.items() if k != key and (keeps_numbers or not _is_number(v))
            }
            groups.setdefault(brief(rest), (rest, []))[1].append(name)
        # Otherwise another number moves with this one, as in InverseGamma(e, e).
        if len(groups) < len(leaves):
            break
    points = [rest for rest, _ in groups.values()]
    kinds = [brief({k: v for k, v in each.items() if isinstance(v, type)}) for each in points]
    shown = []
    for point, kind in zip(points, kinds, strict=True):
        # A class's other arguments matter only where they part two lines of that class.
        alike = [each for each, other in zip(points, kinds, strict=True) if other == kind]
        varied = varied_keys(alike) if len(alike) > 1 else []
        shown.append({k: v for k, v in point.items() if isinstance(v, type) or k in varied})
    labels = grid_names(shown) if any(shown) else ["score"]
    return dict(zip(labels, (names for _, names in groups.values()), strict=True))
