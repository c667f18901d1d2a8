"""Which prior each coefficient gets from an estimator's `coef_prior`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skmixed._engine.arrays import Floats
from skmixed.priors._coefficients import CoefficientPrior, Flat, LocationScale, Normal, StudentT
from skmixed.priors._shrinkage import Shrinkage

SLOPES = "slopes"


class Share(NamedTuple):
    """A prior, the columns that its key `covers`, and those that no narrower key has taken."""

    key: Any
    prior: Any
    covers: list[int]
    columns: list[int]


def columns_by_key(
    names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """Return the columns that each term or name stands for. A later key overrides an earlier."""
    own = {name: list(terms.get(name, [j])) for j, name in enumerate(names)}
    return {term: list(columns) for term, columns in terms.items() if term not in own} | own


def members(key: Any) -> tuple[Any, ...]:
    """Return the terms that a dict's key names: a tuple gives several of them one prior."""
    return key if isinstance(key, tuple) else (key,)


def is_built_in(prior: Any, kind: Any) -> bool:
    """Say whether a prior is fitted as one of this kind, and not by a `logpdf` of its own."""
    return isinstance(prior, kind) and not prior._has_own_density()


def assign(
    prior: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    intercepts: Collection[int],
    defaults: Sequence[Any],
) -> list[Share]:
    """Divide the coefficients among the priors, leaving out keys that this model lacks.

    `prior` is None, a prior, or a dict keyed by "slopes", `terms` or `names`, each overriding what
    comes before it. `defaults` cover the rest. No shrinkage prior takes one of the `intercepts`.
    """
    every = list(range(len(names)))
    entries: dict[Any, tuple[Any, list[int]]] = {j: (defaults[j], [j]) for j in every}
    steps: list[tuple[Any, list[int]]] = []
    if isinstance(prior, Mapping):
        keys = {each: key for key in prior if prior[key] is not None for each in members(key)}
        known = _known(names, terms, intercepts)
        steps = [(keys[each], columns) for each, columns in known.items() if each in keys]
    elif prior is not None:
        prior, steps = {None: prior}, [(None, every)]
    owners: list[Any] = list(every)
    for key, columns in steps:
        if is_built_in(prior[key], Shrinkage):
            columns = [j for j in columns if j not in intercepts]
        earlier = entries.get(key, (None, []))[1]
        entries[key] = prior[key], list(dict.fromkeys(earlier + columns))
        for j in columns:
            owners[j] = key
    return [
        Share(key, each, covers, sorted(j for j in covers if owners[j] == key))
        for key, (each, covers) in entries.items()
        if covers
    ]


def _known(
    names: Sequence[str], terms: Mapping[str, Sequence[int]], intercepts: Collection[int]
) -> dict[str, list[int]]:
    known = columns_by_key(names, terms)
    slopes = [j for j in range(len(names)) if j not in intercepts]
    return known if SLOPES in known else {SLOPES: slopes} | known


def check_priors(
    prior: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    intercepts: Collection[int],
) -> None:
    """Refuse unknown keys, and whatever is no prior on coefficients."""
    known, seen = _known(names, terms, intercepts), set()
    for key, each in prior.items() if isinstance(prior, Mapping) else [((), prior)]:
        for name in members(key):
            if name not in known:
                raise ValueError(
                    f"coef_prior names {name!r}, which is no fixed term or coefficient of this "
                    f"model. Valid keys: {list(known)}."
                )
            if name in seen:
                raise ValueError(f"coef_prior names {name!r} twice. Give it one prior.")
            seen.add(name)
            is_intercept = "Intercept" in name and set(known[name]) <= set(intercepts)
            if is_intercept and is_built_in(each, Shrinkage):
                raise ValueError(
                    f"coef_prior gives {name!r} the prior {each!r}, which shrinks only slopes. "
                    "Give the intercept Normal(), StudentT() or Flat(), or leave it out."
                )
        if is_built_in(each, Flat | LocationScale | Shrinkage):
            each._warn_of_unused()
        elif is_built_in(each, CoefficientPrior):
            raise ValueError(f"{type(each).__name__} must define logpdf(self, values).")
        elif each is not None and not isinstance(each, CoefficientPrior):
            raise ValueError(
                "coef_prior must be Flat() or Normal(loc, scale), StudentT(), Ridge(), Horseshoe() "
                "or R2D2() from skmixed.priors, an instance of your own subclass of "
                f"CoefficientPrior, or a dict of them by term; got {each!r}."
            )


def moments(
    shares: Sequence[Share], names: Sequence[str], auto: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """Return each coefficient's loc, its scale (infinite without one), and whether it is "auto"."""
    count = len(names)
    auto = np.full(count, auto, dtype=float)
    loc, scale, is_auto = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
    for _, each, covers, columns in shares:
        if is_built_in(each, LocationScale):
            own = each._moments([names[j] for j in covers], auto[covers])
            at = [covers.index(j) for j in columns]
            loc[columns], scale[columns] = own[0][at], own[1][at]
            is_auto[columns] = each._is("scale", "auto")
    return loc, scale, is_auto


def coefficient_moments(
    prior: Any,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    auto: ArrayLike,
    why_not: str,
    kinds: Any = Normal | Flat,
) -> tuple[Floats, Floats, Floats]:
    """Return each coefficient's loc, scale and df, in a model that takes only some `kinds`."""
    intercepts = [j for j, name in enumerate(names) if name.rpartition("~")[2] == "Intercept"]
    check_priors(prior, names, terms, intercepts)
    shares = assign(prior, names, terms, intercepts, [Normal()] * len(names))
    df = np.full(len(names), np.inf)
    for share in shares:
        if not is_built_in(share.prior, kinds):
            own = " defines logpdf, which" * share.prior._has_own_density()
            raise ValueError(f"coef_prior={share.prior!r}{own} cannot be used here. {why_not}")
        if isinstance(share.prior, StudentT):
            df[share.columns] = share.prior._positive("df")
    return *moments(shares, names, auto)[:2], df
