"""From the dropout model's three formulas and long data to arrays of subjects by visits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_DESIGN_VALUES
from skmixed._formula.estimability import Use, inestimable
from skmixed._formula.expressions import check_context
from skmixed._formula.formula import Term, has_dot, parse_formula
from skmixed._formula.frame import Table, as_frame
from skmixed._formula.labels import Labels
from skmixed._formula.left_sides import left_name, refuse_expression
from skmixed._formula.messages import listing
from skmixed._formula.response import read_targets
from skmixed._formula.response_checks import warn_if_left_out
from skmixed._formula.terms import TermsSpec, learn_terms, terms_of, variables_of
from skmixed._formula.transforms import check_size
from skmixed._models.dropout.visits import Attendance, no_completers, read_attendance, read_visits
from skmixed._models.mixed.design.outcome import plan_outcome
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.design.structures import is_plain
from skmixed.families import Gaussian


@dataclass(frozen=True)
class DropoutSpec:
    """What a fitted dropout model remembers of its design, beside the outcome model's own."""

    subject: list[str]
    visit: str
    visits: list[Any]
    hazard: TermsSpec
    target: TermsSpec
    gaps: str
    missing: str

    def completers(
        self, outcome: DesignSpec, X: Any, y: Any, context: Any
    ) -> tuple[Floats, Floats, Floats]:
        """Return new completers' last outcomes, target rows, and hazard predictors."""
        table, part = outcome.table(X), outcome.parts[0]
        response = outcome.response(table, y, context)[:, 0]
        if y is not None:
            table = _with_column(table, part.name, response)
        attendance = read_attendance(
            table,
            ~np.isnan(response),
            subject=self.subject,
            visit=self.visit,
            visits=self.visits,
            always=self.target.variables,
            at_risk=self.hazard.variables,
            gaps=self.gaps,
            missing=self.missing,
        )
        _check_baseline(table, attendance, self.target.variables)
        complete = attendance.n_seen == len(self.visits)
        theirs = np.append(complete, False)[attendance.subject]
        rows, first = attendance.at_risk & theirs, attendance.first & theirs
        hazard = attendance.spread(self.hazard.build(table.take(rows), context), rows)
        target = attendance.spread(self.target.build(table.take(first), context), first)
        inestimable([Use(self.target, rows=first)], table, context)
        last = attendance.spread(response[attendance.keep], attendance.keep)[:, -1]
        return last[complete], target[complete, 0], hazard[complete, :-1]


class OutcomeArrays(NamedTuple):
    """The response (n, T), 0 where missed; and the offset and designs at every visit."""

    y: Floats
    offset: Floats
    X: Floats
    U: Floats


@dataclass(frozen=True)
class DropoutData:
    """The training subjects.

    Attributes
    ----------
    hazard : ndarray of shape (n, T - 1, m)
        The hazard formula's columns; 0 once a subject has left.
    target : ndarray of shape (n, w)
    sources : dict of str to ndarray of shape (n, T)
        For each of the outcome model's predictors, the row that holds its value at each visit.
    """

    table: Table
    attendance: Attendance
    hazard: Floats
    target: Floats
    sources: dict[str, Ints]

    def outcome_arrays(self, outcome: DesignSpec, context: Any) -> OutcomeArrays:
        """Evaluate the fitted outcome model's design at every visit, the missed ones too."""
        keep, n, T = self.attendance.keep, len(self.target), len(self.attendance.visits)
        what = "The outcome model's design at every visit"
        # The estimating equations hold half as many copies again as a mixed model's fit.
        check_size(n * T, len(outcome.coef_names), what, copies=1.5)
        y = outcome.response(self.table.take(keep), None, context)[:, 0]
        columns = {
            name: self.table.frame[name].array.take(rows.ravel())
            for name, rows in self.sources.items()
        }
        grid = Table(pd.DataFrame(columns, index=pd.RangeIndex(n * T)))
        problem = outcome.transform(grid, context=context, groups=False)
        X, U = (np.ascontiguousarray(each) for each in (problem.X, problem.factors[0].Z))
        X, U = X.reshape(n, T, X.shape[1]), U.reshape(n, T, U.shape[1])
        values = n * (T * U.shape[2]) ** 2
        if values > MAX_DESIGN_VALUES and not (U[:1] == U).all():
            raise ValueError(
                "The random terms differ between subjects, so each has its own covariance matrix: "
                f"{values:,} values, where the limit is {MAX_DESIGN_VALUES:,}. Let the random "
                "terms depend on the visit alone, or use fewer visits."
            )
        return OutcomeArrays(self.attendance.spread(y, keep), problem.offset.reshape(n, T), X, U)


def subject_columns(formula: Any) -> list[str]:
    """Return the columns of the formula's one grouping factor."""
    factors = {frozenset(term.columns): term.columns for term in parse_formula(formula).random}
    if len(factors) != 1:
        found = listing(":".join(columns) for columns in factors.values()) or "none"
        raise ValueError(
            "The formula needs exactly one grouping factor, the subject, as in "
            f"'y ~ time + (time | id)'; {formula!r} has {found}."
        )
    return list(next(iter(factors.values())))


def build_dropout(
    formula: Any,
    X: Any,
    y: Any,
    *,
    visit: Any,
    hazard: Any,
    target: Any,
    gaps: str,
    missing: str,
    context: Any,
) -> tuple[DropoutSpec, DropoutData]:
    """Check the data, and return the frozen design with its training subjects."""
    context, subject = check_context(context), subject_columns(formula)
    parsed, table = parse_formula(formula), Table(as_frame(X))
    if not len(table):
        raise ValueError("X has 0 sample(s). A model needs rows to be fitted to.")
    read_visits(table, visit)
    name, reserved, given = left_name(parsed), [], table
    if y is not None:
        if name is not None and parsed.response is not None and parsed.response.kind != "name":
            raise refuse_expression(name)
        targets, own = read_targets(y, [name], len(table), fitting=table)
        if name is None and own == [None] and targets.names != ["y"]:
            raise ValueError(
                "X has a column 'y' that is not the y passed to fit, so that name would mean two "
                "things. Name the outcome on the formula's left side."
            )
        name, reserved = targets.names[0], [each for each in own if each is not None]
        # The hazard formula finds the outcome under this name.
        table = _with_column(table, name, targets.frame[name].array)
    elif name is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Pass y, or name "
            "the response on the formula's left side: 'y ~ time + (1 | id)'."
        )
    sizes = {"trials": None, "precision": None}
    source = None if y is None else table
    plan = plan_outcome(name, parsed, Gaussian(), sizes, table, source, context, False)
    if plan.has_counts:
        raise ValueError("The outcome model is Gaussian, so its left side cannot be cbind(...).")
    reserved += plan.reserved
    plan.resolve_terms(table, context, reserved)
    if not all(map(is_plain, plan.structures)):
        raise ValueError(
            "The dropout model's equations take the effects' covariance to be unstructured or "
            f"diagonal, so {formula!r} cannot have another structure. Write (x | g) or (x || g)."
        )
    hazard_terms = _terms("hazard", hazard, table, [*reserved, visit])
    target_terms = _terms("target", target, table, [*reserved, visit])
    baseline, at_risk = (
        variables_of(each, table, context) for each in (target_terms, hazard_terms)
    )
    if y is not None:
        used = [*plan.predictors, *baseline, *at_risk]
        # The outcome model reports on its own formula.
        sides = [] if has_dot(parsed.fixed) else [parse_formula(t).fixed for t in (hazard, target)]
        warn_if_left_out(given, targets, own, sides, used)

    attendance = read_attendance(
        table,
        plan.observed(),
        subject=subject,
        visit=visit,
        visits=None,
        always=[*plan.predictors, *baseline],
        at_risk=at_risk,
        gaps=gaps,
        missing=missing,
    )
    if attendance.n_seen.max() < len(attendance.visits):
        raise no_completers(visit, attendance.visits[-1])
    _check_baseline(table, attendance, baseline)
    sources = _sources(table, attendance, plan.predictors, visit)

    rows = attendance.at_risk
    hazard_spec, x = learn_terms(
        hazard_terms, table.take(rows), context, drop_aliased=False, what="the hazard formula"
    )
    target_spec, W = learn_terms(
        target_terms, table.take(attendance.first), context, what="the target formula"
    )
    if not target_spec.names:
        raise ValueError(f"The target formula {target!r} is 0 for everyone. Write '1' for a mean.")
    check_size(len(W) * len(attendance.visits), x.shape[1], "The hazards' design at every visit")
    spec = DropoutSpec(subject, visit, attendance.visits, hazard_spec, target_spec, gaps, missing)
    x = attendance.spread(x, rows)[:, :-1]
    return spec, DropoutData(table, attendance, x, attendance.by_subject(W), sources)


def _with_column(table: Table, name: str, values: Any) -> Table:
    frame = table.frame.drop(columns=name, errors="ignore")
    frame[name] = values
    return Table(frame)


def _terms(name: str, text: Any, table: Table, reserved: list[str]) -> list[Term]:
    if not isinstance(text, str):
        raise ValueError(
            f"{name} must be a formula's right side, such as '1' or 'x'; got {text!r}."
        )
    terms = list(terms_of(text, table, reserved))
    if not terms:
        raise ValueError(f"The {name} formula {text!r} has no terms. Write '1' for a constant.")
    return terms


def _differs(table: Table, attendance: Attendance, name: str, source: Ints) -> Ints:
    """Return the kept rows whose value is not the one in their `source` row."""
    values = table.values(name)
    values = values.codes if isinstance(values, Labels) else values
    rows = np.flatnonzero(attendance.keep)
    return rows[values[rows] != values[source[attendance.subject[rows], attendance.visit[rows]]]]


def _rows(attendance: Attendance) -> Ints:
    return attendance.spread(np.flatnonzero(attendance.keep), attendance.keep)


def _change(table: Table, attendance: Attendance, name: str, row: int) -> str:
    subject, column = attendance.subject[row], table.frame[name]
    before, after = (listing([column.iloc[i]]) for i in (_rows(attendance)[subject, 0], row))
    who = listing([attendance.subjects[subject]])
    return f"changes within subject {who} (row {row}) from {before} to {after}"


def _check_baseline(table: Table, attendance: Attendance, names: list[str]) -> None:
    rows = _rows(attendance)
    for name in names:
        changes = _differs(table, attendance, name, np.broadcast_to(rows[:, :1], rows.shape))
        if len(changes):
            raise ValueError(
                f"The target formula takes baseline covariates, but {name!r} is time-varying: it "
                f"{_change(table, attendance, name, changes[0])}. Use its first visit's value, in "
                "a column that is constant within subject."
            )


def _sources(table: Table, attendance: Attendance, names: list[str], visit: str) -> dict[str, Ints]:
    """Find each predictor's value at missed visits: the subject's own, or the visit's."""
    rows, sources = _rows(attendance), {}
    own = np.broadcast_to(rows[:, :1], rows.shape)
    shared = np.broadcast_to(rows[np.argmax(attendance.n_seen)], rows.shape)
    for name in names:
        changes = _differs(table, attendance, name, own)
        if len(changes) and len(_differs(table, attendance, name, shared)):
            raise ValueError(
                f"The outcome formula's predictor {name!r} is time-varying: it "
                f"{_change(table, attendance, name, changes[0])} and is not determined by "
                f"{visit!r}, so it is unknown at missed visits. Use its baseline value, write it "
                "in the formula from columns that are constant within subject or within visit, or "
                "move it to the hazard formula."
            )
        sources[name] = shared if len(changes) else own
    return sources
