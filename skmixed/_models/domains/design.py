"""The domain model's data: one row per person, read and standardised."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.aliasing import independent_columns
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.formula import Term, parse_formula
from skmixed._formula.frame import (
    Table,
    as_table,
    complete_rows,
    fingerprint,
    has_names,
    numeric_column,
)
from skmixed._formula.groups import GroupSpec
from skmixed._formula.messages import listing, unknown_column
from skmixed._formula.response import read_targets
from skmixed._formula.response_checks import check_ordered, warn_if_binary, warn_if_left_out
from skmixed._formula.syntax import Node
from skmixed._formula.terms import TermsSpec, learn_terms, terms_of, too_few_rows, variables_of
from skmixed._models.domains.arguments import OutcomeGroups, read_domains, read_sharing, read_signs
from skmixed._models.domains.factors import learn_factors, read_groupings

# The first two predictors; the covariates follow.
INTERCEPT, EXPOSURE = 0, 1
_WHAT = "the exposure and covariates"
_NOT_FOR_CLASSES = (
    "Its slope is a difference in probability, and its predictions may leave the range. Remove it "
    "from domains, or use a multivariate mixed estimator with family='bernoulli' for it."
)
# A spread this small beside the values themselves is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class DomainSpec:
    """What a fitted domain model remembers of its data. Outcomes are in the order of `domains`.

    Attributes
    ----------
    outcomes : list of str
    domains : OutcomeGroups
    order : ndarray of int
        The outcomes in the order in which users see them.
    terms : TermsSpec
        The intercept, the exposure and the covariates.
    sharing : list of OutcomeGroups or None
        For each predictor, the outcomes that share a coefficient; None if it is shrunk.
    y_mean, y_scale : ndarray of shape (J,)
        The scale is the standard deviation, negated for a flipped outcome.
    x_mean, x_scale : ndarray of shape (P - 1,)
    feature_names : list of str or None
        The columns of X in training; None for an array.
    n_features : int
    factors : list of GroupSpec
        Those of the formula's random intercepts, from most levels to fewest.
    """

    outcomes: list[str]
    domains: OutcomeGroups
    order: Ints
    terms: TermsSpec
    sharing: list[OutcomeGroups | None]
    y_mean: Floats
    y_scale: Floats
    x_mean: Floats
    x_scale: Floats
    feature_names: list[str] | None
    n_features: int
    factors: list[GroupSpec] = field(default_factory=list)

    @property
    def group_columns(self) -> list[str]:
        """The columns that the factors read."""
        return list(dict.fromkeys(name for each in self.factors for name in each.columns))

    @property
    def predictors(self) -> list[str]:
        """The names of the design's columns."""
        return self.terms.names

    def design(self, X: Any, context: Any) -> Floats:
        """Return the standardised predictors of new rows, NaN where one is missing."""
        table = as_table(X)
        # An array's columns are known by position: only outcomes and groups at its end may go.
        if self.feature_names is None and not has_names(X):
            absent = {f"x{j}" for j in range(len(table.names), self.n_features)}
            if len(table.names) > self.n_features or absent - {*self.outcomes, *self.group_columns}:
                raise ValueError(
                    f"X has {len(table.names)} features, but DomainNestedRegressor is expecting "
                    f"{self.n_features} features as input."
                )
        return self.scale_design(self.terms.build(table, context))

    def inestimable(self, X: Any, context: Any, rows: Any = True, what: str = "X") -> Bools:
        """Return which of these `rows` the training design cannot estimate, and warn of them."""
        return inestimable([Use(self.terms, rows=rows)], as_table(X), context, what=what)[0]

    def scale_design(self, matrix: Floats) -> Floats:
        """Standardise every column of a design but the intercept."""
        scaled = np.array(matrix, order="C")
        scaled[:, EXPOSURE:] = (matrix[:, EXPOSURE:] - self.x_mean) / self.x_scale
        return scaled

    def read_outcomes(self, X: Any, y: Any) -> Floats:
        """Return the outcomes of new rows in their original units."""
        return _read_outcomes(as_table(X), y, self.outcomes, self.order)

    def standardise(self, y: Floats) -> Floats:
        """Put outcomes, on the last axis, on the model's scale."""
        return (y - self.y_mean) / self.y_scale

    def for_user(self, y: Floats) -> Floats:
        """Return outcomes, on the second axis, in their original units and the user's order."""
        along = (self.order, *[None] * (y.ndim - 2))
        values = np.take(y, self.order, axis=1)
        values *= self.y_scale[along]
        values += self.y_mean[along]
        return values

    def slope_units(self) -> Floats:
        """Return what turns each outcome's standardised slope into original units and signs."""
        return self.y_scale / self.x_scale[0]

    def fingerprint(self, X: Any, y: Any) -> str:
        """Return a checksum of the rows that a fit would use, whatever their order."""
        table = as_table(X)
        values = self.read_outcomes(table, y)
        used = self.complete(table) & ~np.isnan(values).all(axis=1)
        return _fingerprint(table.take(used), values[used], self)

    def complete(self, X: Any) -> Bools:
        """Return the rows that have every predictor and every group's label."""
        return as_table(X).complete([*self.terms.variables, *self.group_columns])


class DomainRows(NamedTuple):
    """The persons used in a fit, standardised, and their positions in the user's data."""

    predictors: Floats
    y: Floats
    positions: Ints
    fingerprint: str
    codes: Ints  # (persons, factors)


def learn_domains(
    formula: Any,
    X: Any,
    y: Any,
    *,
    domains: Any,
    exposure: Any,
    flip: Any,
    covariate_effects: Any,
    context: Any,
    missing: str,
) -> tuple[DomainSpec, DomainRows]:
    """Check the arguments against the training data, and standardise the rows that can be used."""
    outcomes, groups = read_domains(domains)
    signs, table = read_signs(flip, outcomes), as_table(X)
    order = np.arange(len(outcomes))
    source = _outcome_table(table, y, outcomes, order)
    for name in outcomes:
        check_ordered(name, source.values(name))
    values = _read_outcomes(source, None, outcomes, order)
    if y is not None and has_names(y):
        names = as_table(y).names
        order = np.argsort([names.index(name) for name in outcomes])
    terms, groupings = _terms(formula, table, exposure, outcomes, context)
    if y is not None:
        targets = Table(source.frame[outcomes])
        sides = [parse_formula("." if formula is None else formula).fixed]
        warn_if_left_out(table, targets, list(outcomes), sides, ())

    among = np.isfinite(values).sum(axis=1) > 0
    if not among.any():
        raise ValueError(f"None of the {len(table)} rows has any outcome ({listing(outcomes)}).")
    needed = [*variables_of(terms, table, context), *(name for each in groupings for name in each)]
    used = complete_rows(table, needed, missing, among=among)
    table, values = table.take(used), values[used]
    _check_outcomes(values, outcomes)
    design, matrix = _learn_design(terms, table, context, exposure)
    factors, codes = learn_factors(groupings, table, matrix)

    first = EXPOSURE + 1
    covariates = {
        term: [k - first for k in columns]
        for term, columns in design.terms.items()
        if columns[0] >= first
    }
    sharing = read_sharing(covariate_effects, design.names[first:], covariates, outcomes, groups)
    spec = DomainSpec(
        outcomes=outcomes,
        domains=groups,
        order=order,
        terms=design,
        sharing=[OutcomeGroups(outcomes, np.arange(len(outcomes))), None, *sharing],
        y_mean=np.nanmean(values, axis=0),
        y_scale=signs * np.nanstd(values, axis=0, ddof=1),
        x_mean=matrix[:, EXPOSURE:].mean(axis=0),
        x_scale=matrix[:, EXPOSURE:].std(axis=0, ddof=1),
        feature_names=table.names if has_names(X) else None,
        n_features=len(table.names),
        factors=factors,
    )
    checksum = _fingerprint(table, values, spec)
    rows = spec.scale_design(matrix), spec.standardise(values), np.flatnonzero(used)
    return spec, DomainRows(*rows, checksum, codes)


def _fingerprint(table: Table, values: Floats, spec: DomainSpec) -> str:
    labels = map(table.labels, spec.group_columns)
    return fingerprint(values, *map(table.values, spec.terms.variables), *labels)


def _read_outcomes(table: Table, y: Any, outcomes: list[str], order: Ints) -> Floats:
    source = _outcome_table(table, y, outcomes, order)
    return np.column_stack([numeric_column(source, name) for name in outcomes])


def _outcome_table(table: Table, y: Any, outcomes: list[str], order: Ints) -> Table:
    """Find the outcomes in X, in a frame `y` by name, or in an array `y` in `order`."""
    if y is None:
        source = table
        if not any(name in table for name in outcomes):
            raise ValueError(
                f"The data have none of the outcome columns {listing(outcomes)}. Include them, or "
                f"pass them as y. {unknown_column(outcomes[0], table.names)}"
            )
    elif has_names(y):
        source = as_table(y)
        if len(source) != len(table):
            raise ValueError(
                "Found input variables with inconsistent numbers of samples: "
                f"X has {len(table)} rows and y has {len(source)}."
            )
    else:
        if np.ndim(y) != 2 or np.shape(y)[1] != len(outcomes):
            raise ValueError(
                f"y must have one column for each of the {len(outcomes)} outcomes in domains; got "
                f"shape {np.shape(y)}. Pass a frame of them, or leave y out to read them from X."
            )
        source = read_targets(y, [outcomes[j] for j in order], len(table))[0]
    return source


def has_outcome(X: Any, y: Any, outcomes: list[str]) -> Bools:
    """Return the persons with at least one of the outcomes."""
    values = _read_outcomes(as_table(X), y, outcomes, np.arange(len(outcomes)))
    return np.asarray(~np.isnan(values).all(axis=1))


def _check_outcomes(values: Floats, outcomes: list[str]) -> None:
    for name, column in zip(outcomes, values.T, strict=True):
        seen = column[~np.isnan(column)]
        if len(seen) < 2:
            raise ValueError(
                f"The outcome {name!r} has {len(seen)} observed value(s) in the rows used, too few "
                "to standardise it. Remove it from domains."
            )
        if _is_constant(seen):
            raise ValueError(
                f"The outcome {name!r} is constant: it is {seen[0]:g} in all {len(seen)} rows that "
                "have it, so it says nothing about a slope. Remove it from domains."
            )
        if not 1e-100 < np.ptp(seen) < 1e100:
            raise ValueError(
                f"The outcome {name!r} has a range of {np.ptp(seen):g}, whose square is near zero "
                "or infinity. Rescale it."
            )
        warn_if_binary(name, seen, _NOT_FOR_CLASSES)


def _is_constant(values: Floats) -> bool:
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def _terms(
    formula: Any, table: Table, exposure: Any, outcomes: list[str], context: Any
) -> tuple[list[Term], list[tuple[str, ...]]]:
    """Return the intercept, the exposure and the formula's covariates; and its factors' columns."""
    if not isinstance(exposure, str):
        raise ValueError(
            f"exposure must be the name of one column; got {exposure!r}. To shrink further "
            "predictors' slopes, put them in the formula and set covariate_effects to 'shrunk'."
        )
    if exposure in outcomes:
        raise ValueError(f"The exposure {exposure!r} is also an outcome. Remove it from domains.")
    table.require([exposure])
    parsed = parse_formula("." if formula is None else formula)
    if parsed.response is not None or parsed.offsets:
        raise ValueError(
            "formula lists only covariates and random intercepts, as in 'male + (1 | site)' or "
            f"'1'; got {formula!r}. The outcomes come from domains, and offsets are not supported."
        )
    groupings = read_groupings(parsed, [exposure, *outcomes])
    grouping = [name for columns in groupings for name in columns]
    table.require(grouping)
    terms = terms_of(parsed.fixed, table, [exposure, *outcomes, *grouping])
    if () not in terms:
        raise ValueError(
            f"The formula {formula!r} removes the intercept, but every outcome needs its own. "
            "Leave out the 0 or -1."
        )
    # A formula may mention the exposure, as `age * sex` does: it is still one term.
    own: Term = (Node("name", str(exposure)),)
    covariates = [term for term in terms if term not in ((), own)]
    reused = [name for name in variables_of(covariates, table, context) if name in outcomes]
    if reused:
        raise ValueError(
            f"The formula uses the outcome {listing(reused)} as a covariate. Remove it from the "
            "formula or from domains."
        )
    return [(), own, *covariates], groupings


def _learn_design(
    terms: Sequence[Term], table: Table, context: Any, exposure: str
) -> tuple[TermsSpec, Floats]:
    """Build the design. Aliased covariates are dropped, unless they account for the exposure."""
    spec, matrix = learn_terms(terms, table, context, drop_aliased=False, what=_WHAT)
    levels = spec.inputs[0].levels
    if levels is not None and len(levels) > 2:
        raise ValueError(
            f"The exposure {exposure!r} has {len(levels)} categories ({listing(levels)}), but a "
            "slope needs numbers or two categories. Convert it to numbers, or merge categories."
        )
    if _is_constant(matrix[:, EXPOSURE]):
        value = f"{matrix[0, EXPOSURE]:g}" if levels is None else listing(levels)
        raise ValueError(
            f"The exposure {exposure!r} is constant: it is {value} in all {len(matrix)} rows used, "
            "so it has no slope. Choose an exposure that varies."
        )
    kept = independent_columns(matrix)
    if kept.sum() >= len(matrix):
        raise too_few_rows(len(matrix), matrix.shape[1], _WHAT)
    if kept.all():
        return spec, matrix
    if independent_columns(np.delete(matrix, EXPOSURE, axis=1)).sum() == kept.sum():
        aliased = [name for name, keep in zip(spec.names, kept, strict=True) if not keep]
        raise ValueError(
            f"The exposure {exposure!r} is a linear combination of the covariates, so its slope "
            f"cannot be told from theirs. Look at {listing(aliased)}, and remove a covariate."
        )
    return learn_terms(terms, table, context, what=_WHAT)


def row_index(X: Any, n_rows: int) -> pd.Index:
    """Return a pandas frame's own index, or else positions."""
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
