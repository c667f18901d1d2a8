"""A measurement-error model's frozen design, which turns long rows into persons' measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.fingerprints import fingerprint
from skmixed._formula.frame import Table
from skmixed._formula.groups import GroupSpec
from skmixed._formula.labels import Labels
from skmixed._formula.left_sides import refuse_expression
from skmixed._formula.messages import listing
from skmixed._formula.response import ValueSpec, read_targets
from skmixed._formula.terms import TermsSpec
from skmixed._models.measurement_error.design.latent import LatentSpec
from skmixed._models.measurement_error.engine.model import Measures

GOLD, CHEAP = range(2)


class MeasureRows(NamedTuple):
    """N rows of Q quantities: `values` (2, Q, N), gold then cheap, and `fixed` (Q, C, N).

    `shifters` (K, N) are the columns of `latent`. What is missing, or was not read, is NaN.
    """

    values: Floats
    fixed: Floats
    shifters: Floats

    def take(self, rows: Ints | Bools | slice) -> "MeasureRows":
        """Return some of the rows."""
        return MeasureRows(*(each[..., rows] for each in self))

    @property
    def lacks_latent(self) -> Bools:
        """The rows, of shape (N,), in which neither measure can be used."""
        return np.asarray(np.isnan(self.shifters).any(axis=0))

    @property
    def lacks_covariate(self) -> Bools:
        """The cheap measures, of shape (Q, N), that cannot be used."""
        return ~np.isnan(self.values[CHEAP]) & np.isnan(self.fixed[:, 0])


@dataclass(frozen=True)
class QuantitySpec:
    """How one formula's columns are read. `names` and `measures` are (gold, cheap)."""

    names: tuple[str, str]
    measures: tuple[ValueSpec, ValueSpec]
    takes_y: bool
    terms: TermsSpec


@dataclass(frozen=True)
class SplineSpec:
    """A measurement-error model's design.

    Attributes
    ----------
    centre, scale : ndarray of shape (2, Q)
        The mean and sd of the persons' mean gold standards, and of their mean cheap measures.
    fixed_centre, fixed_scale : ndarray of shape (Q, C)
        Those of the covariates, over the persons with a cheap measure; 0 and 1 for the intercept.
    copied : ndarray of shape (2, Q)
        The measures that repeat one value on a person's rows, which then counts once.
    is_list : bool
        Whether the formulas came as a list, so that results have an axis for them.
    latent : LatentSpec or None
        None if no covariate shifts the true values.
    """

    parts: list[QuantitySpec]
    groups: GroupSpec | None
    centre: Floats
    scale: Floats
    fixed_centre: Floats
    fixed_scale: Floats
    copied: Bools
    is_list: bool = False
    latent: LatentSpec | None = None

    def names(self, measure: int) -> list[str]:
        """Return the gold standards' names, or the cheap measures'."""
        return [part.names[measure] for part in self.parts]

    def responses(self, table: Table, y: Any, context: Any) -> Floats:
        """Return the left sides in their own units, of shape (Q, N)."""
        if y is not None:
            for part in self.parts:
                if not part.takes_y:
                    raise refuse_expression(part.measures[CHEAP].expression)
            table = read_targets(y, list(self.names(CHEAP)), len(table))[0]
        for part in self.parts:
            if part.takes_y and part.names[CHEAP] not in table:
                raise ValueError(
                    f"This requires y to be passed, but the target y is None, and X has no column "
                    f"{part.names[CHEAP]!r} to take the response from."
                )
        return np.array([part.measures[CHEAP].build(table, context) for part in self.parts])

    def read(
        self,
        table: Table,
        y: Any,
        context: Any,
        *,
        gold: bool = True,
        cheap: bool = True,
        latent: bool = True,
    ) -> MeasureRows:
        """Return new rows, standardised. With `cheap`, covariates are read only beside it."""
        values = np.full((2, len(self.parts), len(table)), np.nan)
        fixed = np.full((*self.fixed_scale.shape, len(table)), np.nan)
        shifting = self.latent if latent else None
        complete = table.complete([] if shifting is None else shifting.variables)
        if cheap:
            values[CHEAP] = self.responses(table, y, context)
        for q, part in enumerate(self.parts):
            if gold:
                values[GOLD, q] = part.measures[GOLD].build(table, context)
            wanted = table.complete(part.terms.variables) & complete
            wanted &= ~np.isnan(values[CHEAP, q]) | (not cheap)
            fixed[q][:, wanted] = 0.0
            fixed[q, : len(part.terms.names)][:, wanted] = part.terms.build(
                table.take(wanted), context
            ).T
        shifters = np.full((0 if shifting is None else len(shifting.centre), len(table)), np.nan)
        if shifting is not None:
            if gold and cheap:
                complete &= ~(np.isnan(values[GOLD]) & np.isnan(fixed[:, 0])).all(axis=0)
            shifters[:, complete] = shifting.build(table.take(complete), context)
        return self.standardise(MeasureRows(values, fixed, shifters))

    def inestimable(self, table: Table, rows: MeasureRows, context: Any) -> Bools:
        """Return where the covariates that were read cannot be estimated, (Q, N), and warn."""
        uses = [
            Use(part.terms, q, ~np.isnan(rows.fixed[q, 0]), f"{part.names[CHEAP]}~")
            for q, part in enumerate(self.parts)
        ]
        if self.latent is not None and len(rows.shifters):
            # The true values are correlated, so each one's shift bears on every quantity.
            uses += [
                Use(terms, q, ~rows.lacks_latent, f"me({name})~")
                for terms, name in zip(self.latent.terms, self.names(GOLD), strict=True)
                for q in range(len(self.parts))
            ]
        return inestimable(uses, table, context, len(self.parts))

    def standardise(self, rows: MeasureRows) -> MeasureRows:
        """Return rows on the scale of the priors."""
        values = (rows.values - self.centre[..., None]) / self.scale[..., None]
        fixed = (rows.fixed - self.fixed_centre[..., None]) / self.fixed_scale[..., None]
        if self.latent is None or not len(rows.shifters):
            return MeasureRows(values, fixed, rows.shifters)
        return MeasureRows(values, fixed, self.latent.standardise(rows.shifters))

    def without_copies(self, rows: MeasureRows, persons: Ints) -> MeasureRows:
        """Keep a value that is copied down a person's rows on the first row that can use it."""
        values = rows.values.copy()
        for measure, q in np.argwhere(self.copied):
            own = values[measure, q]
            lacks = rows.lacks_covariate[q] if measure == CHEAP else rows.lacks_latent
            seen = np.flatnonzero(~np.isnan(own) & ~lacks)
            _, first, who = np.unique(persons[seen], return_index=True, return_inverse=True)
            varies = np.bincount(who, (own[seen] - own[seen[first]][who]) ** 2) >= 1e-20
            own[seen[~varies[who] & (seen != seen[first][who])]] = np.nan
        return rows._replace(values=values)

    def collapse(self, rows: MeasureRows, codes: Ints, labels: Sequence[Any]) -> Measures:
        """Sum each person's rows. A measure that lacks a covariate that it needs is left out."""
        values = self.without_copies(rows, codes).values
        values[CHEAP][rows.lacks_covariate] = values[..., rows.lacks_latent] = np.nan
        counts, means, squares = person_sums(values, codes, len(labels))
        fixed = np.zeros((*rows.fixed.shape[:2], len(labels)))
        for q, part in enumerate(self.parts):
            used = ~np.isnan(rows.values[CHEAP, q]) & ~rows.lacks_covariate[q]
            for c, name in enumerate(part.terms.names):
                column, scale = rows.fixed[q, c, used], self.fixed_scale[q, c]
                original = self.fixed_centre[q, c] + scale * column
                _check_constant(name, original, codes[used], labels, _number, 1e-9 * scale)
                fixed[q, c, codes[used]] = column
        shifters, used = np.zeros((len(rows.shifters), len(labels))), ~rows.lacks_latent
        if self.latent is not None and len(shifters):
            shifters[:, codes[used]] = rows.shifters[:, used]
            for j, name in enumerate(self.latent.names):
                scale = self.latent.scale[j]
                original = self.latent.centre[j] + scale * rows.shifters[j, used]
                _check_constant(name, original, codes[used], labels, _number, 1e-9 * scale)
        return Measures(counts, means, squares, fixed, shifters)

    def usable(self, rows: MeasureRows, table: Table) -> tuple[MeasureRows, Bools]:
        """Mask what `fit` would drop, and return the rows that still have a measure."""
        values = np.where(rows.lacks_covariate | rows.lacks_latent, np.nan, rows.values)
        keep = np.asarray(~np.isnan(values).all(axis=(0, 1)))
        if self.groups is not None:
            keep &= table.complete(self.groups.columns)
        return rows._replace(values=values), keep

    def fingerprint(self, table: Table, y: Any, context: Any) -> str:
        """Return a checksum of the rows that `fit` would use, in any order."""
        rows, keep = self.usable(self.read(table, y, context), table)
        rows = rows.take(keep)
        columns = [*rows.values.reshape(-1, keep.sum()), *rows.fixed.reshape(-1, keep.sum())]
        persons = [] if self.groups is None else [self.groups.encode(table.take(keep))]
        return fingerprint(*columns, *rows.shifters, *persons)


def person_sums(values: Floats, codes: Ints, n: int) -> tuple[Floats, Floats, Floats]:
    """Return the counts, means and sums of squares of values of shape (2, Q, N), by person."""
    out = np.zeros((3, *values.shape[:2], n))
    for measure, q in np.ndindex(values.shape[:2]):
        seen = ~np.isnan(values[measure, q])
        own, who = values[measure, q, seen], codes[seen]
        counts = np.bincount(who, minlength=n)
        means = np.bincount(who, own, n) / np.maximum(counts, 1)
        out[:, measure, q] = counts, means, np.bincount(who, (own - means[who]) ** 2, n)
    return out[0], out[1], out[2]


def _number(value: float) -> str:
    return f"{value:.10g}"


def _check_constant(
    name: str,
    values: Floats,
    codes: Ints,
    labels: Sequence[Any],
    show: Callable[[Any], str],
    tolerance: float,
) -> None:
    last = np.zeros(len(labels), values.dtype)
    last[codes] = values
    differs = np.abs(values - last[codes]) > tolerance
    if differs.any():
        row = np.argmax(differs)
        raise ValueError(
            f"The covariate {name!r} varies within a person: {listing([labels[codes[row]]])} has "
            f"both {show(values[row])} and {show(last[codes[row]])}. Rows of one person are "
            "replicates of the same true value, so covariates must be constant within a person. "
            "Use the person's mean or first value."
        )


def check_within_persons(name: str, table: Table, codes: Ints, labels: Sequence[Any]) -> None:
    """Refuse a covariate's column that varies within a person, in the user's own terms."""
    seen = ~table.missing(name)
    values = table.take(seen).values(name)
    if isinstance(values, Labels):
        levels = values.levels
        _check_constant(name, values.codes, codes[seen], labels, lambda i: listing([levels[i]]), 0)
    else:
        rounding = 1e-12 * np.abs(values).max(initial=0.0)
        _check_constant(name, values, codes[seen], labels, _number, rounding)
