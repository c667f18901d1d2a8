"""The weights of named families of contrasts."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import check_option
from skmixed._formula.messages import listing

KINDS = ("pairwise", "reference", "consecutive", "poly")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


def contrast_weights(kind: Any, labels: list[str]) -> tuple[list[str], Floats]:
    """Return the contrasts' names, and their weights on the estimates with these labels."""
    k = len(labels)
    if isinstance(kind, Mapping) and kind:
        return list(kind), np.array([_own(name, each, labels) for name, each in kind.items()])
    check_option("kind, if not {name: weights},", kind, KINDS)
    if k < 2:
        raise ValueError(
            f"There is only {listing(labels)} to compare. Name a factor in terms, or give a "
            "covariate several values with at=."
        )
    if kind == "poly":
        return list(_DEGREES[: k - 1]), _polynomials(k)
    pairs = {
        "pairwise": list(itertools.combinations(range(k), 2)),
        "reference": [(i, 0) for i in range(1, k)],
        "consecutive": [(i, i - 1) for i in range(1, k)],
    }[kind]
    first, second = np.transpose(pairs)
    return [f"{labels[a]} - {labels[b]}" for a, b in pairs], np.eye(k)[first] - np.eye(k)[second]


def _own(name: str, weights: Any, labels: list[str]) -> Floats:
    if isinstance(weights, Mapping | pd.Series):
        given = {str(label): weight for label, weight in dict(weights).items()}
        if unknown := [label for label in given if label not in labels]:
            raise ValueError(
                f"{name!r} weighs {listing(unknown)}, but there are {listing(labels)}."
            )
        weights = [given.get(label, 0.0) for label in labels]
    values = np.asarray(weights, dtype=float)
    if values.shape != (len(labels),) or not np.isfinite(values).all() or not values.any():
        raise ValueError(
            f"The contrast {name!r} needs {len(labels)} finite weights that are not all 0, one for "
            f"each of {listing(labels)}; got {weights!r}."
        )
    return values


def _polynomials(k: int) -> Floats:
    """Return the orthogonal polynomials on equally spaced levels, in their least whole numbers."""
    x = np.array([2 * i - k + 1 for i in range(k)], dtype=object)
    found = [np.ones(k, dtype=int).astype(object)]
    for _ in range(min(k - 1, len(_DEGREES))):
        new = x * found[-1]
        for earlier in found[-2:]:
            new = new * (earlier @ earlier) - earlier * (new @ earlier)
        found.append(new // np.gcd.reduce(new))
    return np.array(found[1:], dtype=float)
