"""The random intercepts in the domain model's formula: their factors, and new rows' levels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from skmixed._engine import limits
from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.formula import ParsedFormula, expand_terms
from skmixed._formula.frame import Table, as_table
from skmixed._formula.groups import GroupSpec, learn_groups
from skmixed._formula.labels import match_levels
from skmixed._formula.messages import listing, warn
from skmixed._formula.syntax import source
from skmixed._models.domains.sites import Sites


def read_groupings(parsed: ParsedFormula, taken: Sequence[str]) -> list[tuple[str, ...]]:
    """Return each factor's columns. `taken` are the exposure and the outcomes."""
    for term in parsed.random:
        name = ":".join(term.columns)
        if term.structure or expand_terms(term.terms, ("",)) != ((),):
            written = f"{term.structure or ''}({source(term.terms)} | {name})"
            raise ValueError(
                f"The domain model takes random intercepts only, so it cannot fit {written}. Write "
                f"(1 | {name}). For random slopes, use BayesianMultivariateMixedRegressor."
            )
        if reused := [column for column in term.columns if column in taken]:
            raise ValueError(
                f"The formula groups by {listing(reused)}, which is the exposure or an outcome. "
                "Group by a column of labels, such as sites or schools."
            )
        if name == "subject":
            raise ValueError(
                "'subject' names the persons' own effects, which are built in. Remove the term "
                "(1 | subject), or rename the column if it groups several persons."
            )
    return list(dict.fromkeys(term.columns for term in parsed.random))


def learn_factors(
    groupings: Sequence[tuple[str, ...]], table: Table, design: Floats
) -> tuple[list[GroupSpec], Ints]:
    """Return the factors, from most levels to fewest, and the rows' codes as (rows, factors)."""
    found = [learn_groups(table, columns) for columns in groupings]
    found.sort(key=lambda pair: -pair[0].n_levels)
    for groups, codes in found:
        _check_levels(groups, codes, design)
    for (a, ours), (b, theirs) in combinations(found, 2):
        if a.n_levels == b.n_levels == len(np.unique(ours * b.n_levels + theirs)):
            raise ValueError(
                f"The factors {a.name!r} and {b.name!r} group the persons alike, so only the sum "
                "of their variances can be estimated. Remove one."
            )
    factors = [groups for groups, _ in found]
    if (count := sum(each.n_levels for each in factors[1:])) > limits.MAX_DOMAIN_COEFFICIENTS:
        raise ValueError(
            f"The factors other than {factors[0].name!r} have {count:,} levels; the limit is "
            f"{limits.MAX_DOMAIN_COEFFICIENTS:,}. Remove a factor, or merge levels."
        )
    return factors, np.array([codes for _, codes in found], np.int64).reshape(-1, len(table)).T


def _check_levels(groups: GroupSpec, codes: Ints, design: Floats) -> None:
    name, count = groups.name, groups.n_levels
    if count == 1:
        raise ValueError(
            f"The factor {name!r} has only one level in the rows used, {listing(groups.labels)}, "
            "so the variance between its levels cannot be estimated. Remove its term."
        )
    if count == len(codes):
        raise ValueError(
            f"The factor {name!r} has one person per level, so its effects cannot be told from the "
            "persons' own, which are built in. Remove its term."
        )
    if count <= design.shape[1]:
        marks = np.eye(count)[codes]
        if np.abs(marks - design @ np.linalg.lstsq(design, marks)[0]).max() < 1e-6:
            warn(
                f"The exposure and covariates already give each level of {name!r} its own mean, so "
                "only the prior informs its variance. Keep it as a covariate or as a random "
                "intercept, not both."
            )


def read_sites(
    factors: Sequence[GroupSpec],
    X: Any,
    effects: str,
    observed: tuple[Floats, Floats, Bools] | None = None,
    *,
    forget: bool = False,
) -> Sites | None:
    """Return the rows' sites, or None if they have no effects.

    `observed` has the same persons' predictors and outcomes, and which of them may inform a site.
    With `forget`, the sites that they inform lose their fitted effects.
    """
    if not factors or effects == "zero":
        return None
    table, columns = as_table(X), []
    for factor in factors:
        if absent := [name for name in factor.columns if name not in table]:
            if effects == "conditional":
                raise ValueError(
                    f"X lacks the group column {listing(absent)}. Add it, with a new label or NaN "
                    "for an unseen site; or, where the method has it, pass effects='marginal'."
                )
            columns.append(np.arange(len(table)))
        else:
            columns.append(factor.encode(table))
    codes = np.column_stack(columns)
    is_known = (codes < [each.n_levels for each in factors]) & (effects == "conditional")
    if observed is None:
        return Sites.of(codes, is_known)
    predictors, y, informs = observed
    informs = informs & ~np.isnan(predictors).any(axis=1) & ~np.isnan(y).all(axis=1)
    if forget:
        is_known &= np.column_stack([~np.isin(each, each[informs]) for each in codes.T])
    return Sites.of(codes, is_known, (predictors, y, informs))


def check_same_sites(factors: Sequence[GroupSpec], X: Any, given: Any) -> None:
    """Refuse `given` rows that put a person in another site. They need no group columns."""
    ours, theirs = as_table(X), as_table(given)
    for name in (name for each in factors for name in each.columns if name in theirs):
        mine, other = ours.labels(name), theirs.labels(name)
        found = np.append(match_levels(other.levels, mine.levels), -1)[other.codes]
        if (differs := (found != mine.codes) & (other.codes >= 0)).any():
            raise ValueError(
                f"given and X differ in {name!r} in {differs.sum():,} rows, first in row "
                f"{differs.argmax()}. given must hold the same persons in the same order. To learn "
                "about a site from other persons, add their rows to both."
            )
