"""Long data as subjects by visits, in which nobody returns after missing a visit."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.limits import MAX_VISITS
from skmixed._formula.frame import Table
from skmixed._formula.groups import learn_groups
from skmixed._formula.labels import Labels, read_labels
from skmixed._formula.messages import listing, warn
from skmixed._formula.spellings import meaning, warn_if_doubtful


@dataclass(frozen=True)
class Attendance:
    """Which rows are used, and whose and which visit each is.

    Attributes
    ----------
    keep : ndarray of shape (rows,)
    subject, visit : ndarray of shape (rows,)
        Positions in `subjects` and `visits`, or -1. Rows of missed visits have them too.
    n_seen : ndarray of shape (subjects,)
        How many visits each subject attended.
    """

    keep: Bools
    subject: Ints
    visit: Ints
    subjects: list[Any]
    visits: list[Any]
    n_seen: Ints

    def at(self, visits: Sequence[int]) -> Bools:
        """Return the rows of those who attended these visits."""
        return self.keep & np.isin(self.visit, visits)

    @property
    def first(self) -> Bools:
        """Each subject's row at the first visit."""
        return self.keep & (self.visit == 0)

    def spread(self, values: Floats, rows: Bools) -> Floats:
        """Lay out the values of `rows` as subjects by visits, with 0 elsewhere."""
        wide = np.zeros((len(self.subjects), len(self.visits), *values.shape[1:]), values.dtype)
        wide[self.subject[rows], self.visit[rows]] = values
        return wide

    def by_subject(self, values: Floats) -> Floats:
        """Put the values of the `first` rows in the subjects' order."""
        return values[np.argsort(self.subject[self.first])]


def read_visits(table: Table, name: Any) -> Labels:
    """Return the visit column as labels whose levels are in time order."""
    if not isinstance(name, str):
        raise ValueError(f"visit must be the name of a column of X; got a {type(name).__name__}.")
    labels = table.labels(name).used()
    numeric = all(isinstance(level, Real) for level in labels.levels)
    if numeric and not np.isfinite(np.array(labels.levels, dtype=float)).all():
        raise ValueError(f"The visit column {name!r} is infinite in some rows. Correct them.")
    if labels.ordered or labels.kind in ("number", "boolean", "date"):
        return labels
    if numeric:
        return read_labels(labels.numbers(), name)
    # Dates, periods, durations and intervals have their order as text too.
    times = list(map(meaning, labels.levels))
    if set(map(type, times)) in ({pd.Timestamp}, {pd.Period}, {pd.Timedelta}, {pd.Interval}):
        with suppress(TypeError, ValueError):
            order = sorted(range(len(times)), key=times.__getitem__)
            codes = np.append(np.argsort(order), -1)[labels.codes]
            return replace(labels, codes=codes, levels=[labels.levels[i] for i in order])
    raise ValueError(
        f"The visit column {name!r} has labels with no order: {listing(labels.levels)}. Make it "
        "numeric, or ordered with pandas.Categorical(values, categories=[...], ordered=True)."
    )


def read_attendance(
    table: Table,
    observed: Bools,
    *,
    subject: Sequence[str],
    visit: str,
    visits: list[Any],
    always: Iterable[str],
    at_risk: Mapping[str, Sequence[int]],
    gaps: str,
    missing: str,
) -> Attendance:
    """Settle the subjects and their rows, before any transform learns from them.

    `observed` marks rows with a response. The columns `always` are needed in each of those, and
    each of `at_risk` at its own visits. `visits` is the schedule.
    """
    labels = table.labels(visit).used()
    when = labels.positions_in(visits)
    unknown = observed & (when < 0) & (labels.codes >= 0)
    if unknown.any():
        raise ValueError(
            f"{visit!r} is {listing([labels.levels[labels.codes[unknown][0]]])} in row "
            f"{np.argmax(unknown)}, but the visits in training were {listing(visits)}. Leave out "
            "the other visits, or refit with them."
        )
    for name in subject:
        table.labels(name)
    named = table.complete(subject)
    groups, codes = learn_groups(table.take(named), subject)
    who, names = np.full(len(table), -1), groups.labels
    who[named] = codes

    # Who attended what is settled first: a row that a gap discards needs no predictors.
    usable = np.ones(len(names), bool)
    usable[who[observed & named & (when < 0)]] = False
    keep = observed & np.append(usable, False)[who]
    n_seen, discarded = _monotone(who, when, keep, usable, names, visits, visit, gaps)
    keep &= ~discarded

    holes = {name: keep & np.isin(when, at) & table.missing(name) for name, at in at_risk.items()}
    holes |= {name: keep & table.missing(name) for name in always}
    holes[visit] = observed & named & (when < 0)
    for rows in holes.values():
        usable[who[rows]] = False
    _report_missing(holes, who, usable, observed & ~named, groups.name, missing)
    keep &= np.append(usable, False)[who]
    position = np.append(np.where(usable, np.cumsum(usable) - 1, -1), -1)[who]
    subjects = [name for name, used in zip(names, usable, strict=True) if used]
    return Attendance(keep, position, when, subjects, visits, n_seen[usable])


def read_schedule(labels: Labels, observed: Bools, *, needs_last: bool) -> list[Any]:
    """Return the visits that anybody attended, which must include the first listed."""
    warn_if_doubtful(labels.name, labels.levels)
    attended = np.unique(labels.codes[observed & (labels.codes >= 0)])
    visits = [labels.levels[i] for i in attended]
    if needs_last and visits and visits[-1] != labels.levels[-1]:
        raise no_completers(labels.name, labels.levels[-1])
    if len(visits) < 2:
        raise ValueError(
            f"The response is observed at {len(visits)} value(s) of {labels.name!r}, and dropout "
            "needs at least two visits. Pass long data: one row per subject and visit."
        )
    if len(visits) > MAX_VISITS:
        raise ValueError(
            f"{labels.name!r} has {len(visits):,} values; the limit is {MAX_VISITS} visits. It "
            "must hold the scheduled visit, which subjects share, and not each one's own time."
        )
    if visits[0] != labels.levels[0]:
        raise ValueError(
            f"Every subject is missing the response at the first visit, {labels.name} = "
            f"{labels.levels[0]}. Check the column, or leave out that visit's rows to start later."
        )
    return visits


def no_completers(visit: str, last: Any) -> ValueError:
    """Return the error for a target visit that nobody reaches."""
    return ValueError(
        f"There are no completers: no subject is followed to {visit} = {last}, so positivity "
        "fails and its mean cannot be estimated. Set target_visit to an earlier one."
    )


def _monotone(
    who: Ints,
    when: Ints,
    keep: Bools,
    usable: Bools,
    names: list[Any],
    visits: list[Any],
    visit: str,
    gaps: str,
) -> tuple[Ints, Bools]:
    """Return the length of each subject's unbroken run of visits, and the rows after it."""
    rows = np.flatnonzero(keep)
    rows = rows[np.lexsort((when[rows], who[rows]))]
    subject, step = who[rows], when[rows]
    repeated = np.flatnonzero((np.diff(subject) == 0) & (np.diff(step) == 0))
    if len(repeated):
        i = repeated[0]
        raise ValueError(
            f"Subject {listing([names[subject[i]]])} has a repeated visit: rows {rows[i]} and "
            f"{rows[i + 1]} both have {visit} = {visits[step[i]]} ({len(repeated):,} duplicate(s) "
            "in all). Keep one row per subject and visit, or average them."
        )
    counts = np.bincount(subject, minlength=len(names))
    unbroken = step == np.arange(len(rows)) - (np.cumsum(counts) - counts)[subject]
    n_seen = np.bincount(subject[unbroken], minlength=len(names))
    late = np.flatnonzero(usable & (n_seen == 0))
    if len(late):
        raise ValueError(
            f"{len(late):,} subject(s) are missing the response at the first visit, {visit} = "
            f"{visits[0]}: {listing(names[i] for i in late)}. Everyone must attend it, and "
            f"{visit!r} must be the scheduled visit. Leave those subjects out, or start later."
        )
    discarded = np.zeros(len(keep), bool)
    discarded[rows[~unbroken]] = True
    broken = np.flatnonzero(n_seen < counts)
    if len(broken) and gaps == "raise":
        raise ValueError(
            f"{len(broken):,} subject(s) have a gap: {listing(names[i] for i in broken)}. The "
            f"first of them missed {visit} = {visits[n_seen[broken[0]]]} and returned, but dropout "
            "must be monotone. Set gaps='truncate' to discard all that follows a missed visit."
        )
    if len(broken):
        warn(
            f"Discarded {discarded.sum():,} row(s) that follow a gap, from {len(broken):,} "
            f"subject(s) who now count as dropouts: {listing(names[i] for i in broken)}."
        )
    return n_seen, discarded


def _report_missing(
    holes: dict[str, Bools], who: Ints, usable: Bools, nameless: Bools, subject: str, missing: str
) -> None:
    """Give the one warning about subjects and rows that lack a value, or refuse them."""
    parts = []
    if not usable.all():
        counts = {name: len(np.unique(who[rows])) for name, rows in holes.items() if rows.any()}
        detail = ", ".join(f"{name!r}: {count}" for name, count in counts.items())
        parts.append(f"{(~usable).sum()} of {len(usable)} subjects with missing values ({detail})")
    if nameless.any():
        parts.append(f"{nameless.sum()} row(s) with a missing {subject!r}")
    found = " and ".join(parts)
    if parts and missing == "raise":
        first = np.argmax(np.logical_or.reduce([nameless, *holes.values()]))
        raise ValueError(
            f"There are {found}, first in row {first}. Fill in each NaN, or set missing='drop'."
        )
    if not usable.any():
        raise ValueError(
            f"No subject is left: there are {found or 'no rows'}. Repeat baseline covariates in "
            "every row of a subject, or leave a column out."
        )
    if parts:
        warn(f"Dropped {found}.")
