"""Which columns are constant within subject, and where the others are found at missed visits."""

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._formula.frame import Table
from skmixed._formula.labels import Labels
from skmixed._formula.messages import listing, warn
from skmixed._models.dropout.visits import Attendance

# A covariate looks carried forward if standing still after dropout had less than this chance.
_CHANCE = 1e-4


def _values(table: Table, name: str) -> Floats:
    values = table.values(name)
    return values.codes if isinstance(values, Labels) else values


def _differs(table: Table, attendance: Attendance, name: str, source: Ints) -> Ints:
    """Return the kept rows whose value is not the one in their `source` row."""
    values, rows = _values(table, name), np.flatnonzero(attendance.keep)
    return rows[values[rows] != values[source[attendance.subject[rows], attendance.visit[rows]]]]


def _rows(attendance: Attendance) -> Ints:
    return attendance.spread(np.flatnonzero(attendance.keep), attendance.keep)


def _change(table: Table, attendance: Attendance, name: str, row: int) -> str:
    subject, column = attendance.subject[row], table.frame[name]
    before, after = (listing([column.iloc[i]]) for i in (_rows(attendance)[subject, 0], row))
    who = listing([attendance.subjects[subject]])
    return f"changes within subject {who} (row {row}) from {before} to {after}"


def check_baseline(
    table: Table, attendance: Attendance, names: list[str], what: str = "The target formula"
) -> None:
    """Refuse a column that is unknown at the first visit, or changes after it."""
    rows = _rows(attendance)
    for name in names:
        if (holes := attendance.keep & table.missing(name)).any():
            raise ValueError(
                f"{what} needs {name!r} for every subject, but it is missing in row "
                f"{np.argmax(holes)}. Fill it in, or refit without that subject."
            )
        changes = _differs(table, attendance, name, np.broadcast_to(rows[:, :1], rows.shape))
        if len(changes):
            raise ValueError(
                f"{what} takes baseline covariates, but {name!r} is time-varying: it "
                f"{_change(table, attendance, name, changes[0])}. Use its first visit's value, in "
                "a column that is constant within subject."
            )


def find_sources(
    table: Table, attendance: Attendance, names: list[str], visit: str, last: int
) -> dict[str, Ints]:
    """Find the row that holds each predictor at each visit, for every subject.

    A missed visit takes the subject's own value, or the visit's, if the attended visits show the
    predictor to be such. Otherwise it needs a row of its own, up to the visit `last`.
    """
    rows, sources = _rows(attendance), {}
    own = np.broadcast_to(rows[:, :1], rows.shape)
    shared = np.broadcast_to(rows[np.argmax(attendance.n_seen)], rows.shape)
    seen = np.arange(rows.shape[1]) < attendance.n_seen[:, None]
    needed = ~seen & (np.arange(rows.shape[1]) <= last)
    for name in names:
        changes = _differs(table, attendance, name, own)
        if not len(changes) or not len(_differs(table, attendance, name, shared)):
            sources[name] = shared if len(changes) else own
            continue
        recorded = _recorded(table, attendance, name, needed, visit)
        if (unknown := needed & (recorded < 0)).any():
            who, when = np.argwhere(unknown)[0]
            raise ValueError(
                f"The outcome formula's predictor {name!r} is time-varying: it "
                f"{_change(table, attendance, name, changes[0])} and is not determined by "
                f"{visit!r}. So it must be recorded at missed visits too, in rows whose response "
                f"is NaN, but it is missing at {unknown.sum():,} of the {needed.sum():,}, first "
                f"for subject {listing([attendance.subjects[who]])} at {visit} = "
                f"{attendance.visits[when]}. Add those values if they are known. If not, use its "
                "baseline value, or move it to the hazard formula."
            )
        sources[name] = np.where(seen, rows, np.where(needed, recorded, shared))
        _warn_if_carried(name, _values(table, name)[sources[name]], seen, needed)
    return sources


def _recorded(table: Table, attendance: Attendance, name: str, needed: Bools, visit: str) -> Ints:
    """Return the row that records a column at each `needed` visit, or -1."""
    who, when, values = attendance.subject, attendance.visit, _values(table, name)
    rows = np.flatnonzero((who >= 0) & (when >= 0) & ~table.missing(name))
    rows = rows[needed[who[rows], when[rows]]]
    found = np.full(needed.shape, -1)
    found[who[rows], when[rows]] = rows
    clashes = rows[values[rows] != values[found[who[rows], when[rows]]]]
    if len(clashes):
        i = clashes[0]
        raise ValueError(
            f"Subject {listing([attendance.subjects[who[i]]])} has a repeated visit: rows {i} and "
            f"{found[who[i], when[i]]} both have {visit} = {attendance.visits[when[i]]}, and they "
            f"disagree on {name!r}. Keep one row per subject and visit."
        )
    return found


def _warn_if_carried(name: str, values: Floats, seen: Bools, needed: Bools) -> None:
    """Warn of a covariate that moves while subjects attend, and never once they have left."""
    moves = values[:, 1:] != values[:, :-1]
    # A lagged column is still known at the first missed visit, so look past that one too.
    for later in (needed[:, 1:], needed[:, 1:] & needed[:, :-1]):
        still = 1 - (moves & seen[:, 1:]).sum(axis=0) / (seen[:, 1:].sum(axis=0) + 1)
        if not moves[later].any() and np.log(still) @ later.sum(axis=0) < np.log(_CHANCE):
            warn(
                f"The time-varying predictor {name!r} stops changing once a subject has left, as "
                "if it had been filled in or carried forward. Values that depend on leaving can "
                "bias the estimate, even with right hazards. Use it in the outcome formula only "
                "if it was really recorded at missed visits; else move it to the hazard formula."
            )
            return
