"""What a fitted dropout model remembers of its design, and how it reads new subjects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.frame import Table
from skmixed._formula.terms import TermsSpec
from skmixed._models.dropout.covariates import check_baseline
from skmixed._models.dropout.visits import (
    Attendance,
    read_attendance,
)
from skmixed._models.mixed.design.spec import DesignSpec


class VisitTerms(NamedTuple):
    """A hazard formula, and the positions of the visits after which it applies."""

    text: str
    visits: list[int]
    terms: TermsSpec


@dataclass(frozen=True)
class DropoutSpec:
    """What a fitted dropout model remembers of its design, beside the outcome model's own.

    Attributes
    ----------
    hazard : TermsSpec or None
        The hazard formula, if one serves every visit. Otherwise they are in `by_visit`.
    chosen : list of int
        The target visits' positions; empty for the last alone.
    is_listed : bool
        Whether they were given as a list, so that results have an axis for them.
    """

    subject: list[str]
    visit: str
    visits: list[Any]
    hazard: TermsSpec | None
    target: TermsSpec
    gaps: str
    missing: str
    by_visit: list[VisitTerms] = field(default_factory=list)
    chosen: list[int] = field(default_factory=list)
    is_listed: bool = False

    @property
    def targets(self) -> list[int]:
        """The positions of the target visits."""
        return self.chosen or [len(self.visits) - 1]

    @property
    def labels(self) -> list[str]:
        """The summary's rows."""
        if not self.is_listed:
            return self.target.names
        visits = [self.visits[t] for t in self.targets]
        if isinstance(visits[0], pd.Timestamp | pd.Timedelta):
            visits = pd.Index(visits).astype(str).tolist()
        return [f"{visit}~{term}" for visit in visits for term in self.target.names]

    @property
    def hazards(self) -> list[VisitTerms]:
        """The hazard formulas, up to the last target visit."""
        if self.hazard is None:
            return self.by_visit
        return [VisitTerms("", list(range(max(self.targets))), self.hazard)]

    @property
    def hazard_names(self) -> list[str]:
        """The columns of all the hazard formulas."""
        return list(dict.fromkeys(name for each in self.hazards for name in each.terms.names))

    def hazard_array(self, attendance: Attendance, matrices: Sequence[Floats]) -> Floats:
        """Lay out each hazard formula's rows as subjects by visits by `hazard_names`."""
        names = self.hazard_names
        x = np.zeros((len(attendance.subjects), max(self.targets), len(names)))
        for each, matrix in zip(self.hazards, matrices, strict=True):
            rows = attendance.at(each.visits)
            columns = [names.index(name) for name in each.terms.names]
            x[attendance.subject[rows, None], attendance.visit[rows, None], columns] = matrix
        return x

    def completers(
        self, outcome: DesignSpec, X: Any, y: Any, context: Any
    ) -> list[tuple[Floats, Floats, Floats]]:
        """Return the outcomes, target rows and hazard predictors of those at each target visit."""
        table, part = outcome.table(X), outcome.parts[0]
        response = outcome.response(table, y, context)[:, 0]
        if y is not None:
            table = with_column(table, part.name, response)
        attendance = read_attendance(
            table,
            ~np.isnan(response),
            subject=self.subject,
            visit=self.visit,
            visits=self.visits,
            always=self.target.variables,
            at_risk=visits_needed((each.terms.variables, each.visits) for each in self.hazards),
            gaps=self.gaps,
            missing=self.missing,
        )
        check_baseline(table, attendance, self.target.variables)
        outcomes = attendance.spread(response[attendance.keep], attendance.keep)
        # A row is built only if its subject reaches a target visit after it.
        n_seen, targets = attendance.n_seen, np.array(self.targets)
        reached = np.where(targets < n_seen[:, None], targets, -1).max(axis=1)
        reach = np.append(reached, -1)[attendance.subject]
        first = attendance.first & (reach >= 0)
        before = replace(attendance, keep=attendance.keep & (attendance.visit < reach))
        built = [e.terms.build(table.take(before.at(e.visits)), context) for e in self.hazards]
        hazard = self.hazard_array(before, built)
        target = attendance.spread(self.target.build(table.take(first), context), first)[:, 0]
        inestimable([Use(self.target, rows=first)], table, context)
        return [
            (outcomes[n_seen > t, t], target[n_seen > t], hazard[n_seen > t, :t]) for t in targets
        ]


def visits_needed(formulas: Iterable[tuple[list[str], list[int]]]) -> dict[str, list[int]]:
    """Turn each formula's columns and visits into the visits at which each column is needed."""
    found: dict[str, list[int]] = {}
    for names, visits in formulas:
        for name in names:
            found.setdefault(name, []).extend(visits)
    return found


def with_column(table: Table, name: str, values: Any) -> Table:
    """Return the table with this column added or replaced."""
    frame = table.frame.drop(columns=name, errors="ignore")
    frame[name] = values
    return Table(frame)
