"""Priors on fixed-effect coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skmixed._engine.arrays import Floats
from skmixed.priors._base import Prior


class Flat(Prior):
    """The improper uniform prior on coefficients, and the default for a linear model."""

    def __init__(self) -> None:
        pass


class Normal(Prior):
    """Independent normal priors on coefficients, and the default for other models.

    Parameters
    ----------
    loc : float or array-like, default=0
        The means: one for all the coefficients that the prior covers, or one for each. A
        Series is matched by its labels.
    scale : "auto", float or array-like, default="auto"
        The standard deviations, likewise. Numbers apply to the coefficients as the summary shows
        them. "auto" takes weak scales from the training rows; the intercept's prior then applies
        at centred predictors, and a `loc` of 0 puts it at the response's overall level.
    """

    def __init__(self, loc: Any = 0, scale: Any = "auto") -> None:
        self.loc = loc
        self.scale = scale

    def _moments(self, names: Sequence[str], auto: ArrayLike) -> tuple[Floats, Floats]:
        """Return the mean and sd of each named coefficient, with `auto` for "auto"."""
        is_auto = self._is("scale", "auto")
        own = self._in_order("loc", names)._in_order("scale", names)
        loc = own._numbers("loc")
        scale = np.asarray(auto, float) if is_auto else own._numbers("scale", ("auto",))
        for name, value in (("loc", loc), ("scale", scale)):
            if value.shape not in ((), (len(names),)):
                raise ValueError(
                    f"In {self!r}, {name} must be one number, or {len(names)}: one for each of "
                    f"{list(names)}."
                )
        if (scale <= 0).any():
            raise ValueError(f"In {self!r}, scale is a standard deviation and must be positive.")
        return np.full(len(names), loc), np.full(len(names), scale)


def _check_subclass(prior: Prior) -> None:
    if hasattr(prior, "logpdf"):
        raise ValueError(
            f"coef_prior={prior!r} defines logpdf, which cannot be used: the samplers rely on "
            "coefficients' priors being exactly normal or flat. Use Normal(loc, scale) or Flat(). "
            "Only priors on covariances and dispersions may have a density of their own."
        )
    prior._warn_of_unused()


def columns_by_key(
    names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """Return the columns that each term or name stands for. A later key overrides an earlier."""
    own = {name: list(terms.get(name, [j])) for j, name in enumerate(names)}
    return {term: list(columns) for term, columns in terms.items() if term not in own} | own


def coefficient_moments(
    prior: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    auto: ArrayLike,
    default: Any,
) -> tuple[Floats, Floats, Floats]:
    """Return each coefficient's prior mean, its sd (infinite if flat), and whether that was "auto".

    `prior` is None, a prior, or a dict keyed by `terms` or `names`, in which a coefficient's own
    entry overrides its term's. `default`, one prior or one for each coefficient, covers the rest.
    """
    count = len(names)
    auto = np.full(count, auto, dtype=float)
    defaults = default if isinstance(default, list) else [default] * count
    parts: list[tuple[Any, list[int]]] = [(each, [j]) for j, each in enumerate(defaults)]
    if isinstance(prior, Mapping):
        known = columns_by_key(names, terms)
        for key in prior:
            if key not in known:
                raise ValueError(
                    f"coef_prior names {key!r}, which is no fixed term or coefficient of this "
                    f"model. Valid keys: {list(known)}."
                )
        parts += [(prior[key], known[key]) for key in known if prior.get(key) is not None]
    elif prior is not None:
        parts = [(prior, list(range(count)))]
    loc, scale, is_auto = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
    for each, columns in parts:
        if isinstance(each, Normal | Flat) and type(each) not in (Normal, Flat):
            _check_subclass(each)
        if isinstance(each, Normal):
            loc[columns], scale[columns] = each._moments([names[j] for j in columns], auto[columns])
        elif isinstance(each, Flat):
            loc[columns], scale[columns] = 0.0, np.inf
        else:
            raise ValueError(
                "coef_prior must be Flat() or Normal(loc, scale) from skmixed.priors, or a dict "
                f"of them by term; got {each!r}."
            )
        is_auto[columns] = isinstance(each, Normal) and each._is("scale", "auto")
    return loc, scale, is_auto
