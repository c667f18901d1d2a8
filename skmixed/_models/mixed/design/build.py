"""From formulas and data to a mixed model's arrays."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.formula import Membership, ParsedFormula
from skmixed._formula.frame import (
    Table,
    as_frame,
    as_table,
    has_names,
    read_weights,
    report_missing,
)
from skmixed._formula.groups import learn_groups
from skmixed._formula.left_sides import left_name, read_formula, refuse_expression
from skmixed._formula.messages import listing
from skmixed._formula.names import check_context
from skmixed._formula.response import outcome_names, read_targets
from skmixed._formula.response_checks import warn_if_left_out
from skmixed._formula.syntax import source
from skmixed._formula.transforms import check_size
from skmixed._models.mixed.design.censoring import censored
from skmixed._models.mixed.design.extras import learn_extras, plan_extras, read_formulas
from skmixed._models.mixed.design.factors import (
    factor_terms,
    learn_factors,
    nesting,
    rows_of,
    unit_factor,
    warn_of_twins,
)
from skmixed._models.mixed.design.fingerprints import fingerprints
from skmixed._models.mixed.design.outcome import (
    OutcomePlan,
    plan_outcome,
)
from skmixed._models.mixed.design.pasted import check_pasted
from skmixed._models.mixed.design.residual import (
    learn_residual,
    plan_residual,
    read_residual,
    subject_columns,
)
from skmixed._models.mixed.design.row_correlation import correlated_outcomes, learn_row_correlation
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.smooths.factors import smooth_factors
from skmixed.families import Family

_STACKED = "The design of the fixed effects of all outcomes"


def build_design(
    formulas: Sequence[str | None],
    X: Any,
    y: Any = None,
    *,
    families: Sequence[Family],
    trials: Sequence[str | None] | None = None,
    precision: Sequence[str | None] | None = None,
    residual: Sequence[str | None] | None = None,
    residual_correlation: bool = False,
    censoring: Sequence[str | None] | None = None,
    extras: Sequence[Mapping[str, Any]] | None = None,
    known_covariance: Any = None,
    sample_weight: Any = None,
    context: Any = None,
    missing: str = "drop",
    classifier: bool = False,
    shrunken: Callable[..., Bools] | None = None,
) -> tuple[DesignSpec, Problem]:
    """Check the data, and return the frozen design with its training rows.

    `formulas`, `families`, `trials`, `precision`, `residual` and `censoring` have one entry for
    each outcome. So has `extras`, with the formulas of its zero part and its dispersion by name.
    `shrunken` is that of `learn_terms`, after the outcomes' names and the one in hand's place.
    """
    context, parsed = check_context(context), [read_formula(text) for text in formulas]
    if not parsed:
        raise ValueError("The list of formulas is empty. Give one formula for each outcome.")
    numeric = all(text is None for text in formulas)
    table = Table(as_frame(X, numeric=numeric, to_read=True))
    table.tally = X.tally if isinstance(X, Table) else None
    if not len(table):
        raise ValueError("X has 0 sample(s). A model needs rows to be fitted to.")
    weights = read_weights(sample_weight, len(table))
    names, targets, own = _read_outcomes(parsed, y, table)
    none = [None] * len(parsed)
    plans = [
        plan_outcome(
            name,
            formula,
            family,
            {"trials": n, "precision": w},
            table,
            targets,
            context,
            classifier,
        )
        for name, formula, family, n, w in zip(
            names, parsed, families, trials or none, precision or none, strict=True
        )
    ]
    for plan, column in zip(plans, censoring or none, strict=True):
        if column is not None:
            plan.family, plan.censoring = censored(plan.family, column, plan.name, table), column
    reserved = [*filter(None, own), *(name for plan in plans for name in plan.reserved)]
    together = (
        correlated_outcomes([each.family for each in plans], residual or none)
        if residual_correlation
        else []
    )
    repeated = {
        j: plan_residual(text, plans[j].name, plans[j].family, table)
        for j, text in enumerate(residual or none)
        if text is not None
    }
    reserved += [name for term in repeated.values() for name in term.subject]
    further = [
        plan_extras(plan, given, table, context)
        for plan, given in zip(plans, extras or [{}] * len(plans), strict=True)
    ]
    reserved += [name for each in further for plan in each.values() for name in plan.reserved]
    for plan, others in zip(plans, further, strict=True):
        plan.resolve_terms(table, context, reserved)
        for other in others.values():
            other.resolve_terms(table, context, reserved)
            plan.predictors = list(dict.fromkeys(plan.predictors + other.predictors))
            plan.members = plan.members + other.members
    for j, term in repeated.items():
        plans[j].predictors = list(dict.fromkeys(plans[j].predictors + term.columns))
    if targets is not None:
        used = [name for plan in plans for name in plan.predictors]
        used += [name for plan in plans for each in plan.members for name in each.variables]
        warn_if_left_out(table, targets, own, [each.fixed for each in parsed], used)
    masks = _settle_rows(plans, table, weights, context, missing)
    n_rows, several = sum(int(keep.sum()) for keep in masks), len(plans) > 1
    rows, widths = [], [len(plan.fixed) for plan in plans]
    for j, (plan, keep) in enumerate(zip(plans, masks, strict=True)):
        # Outcomes share one matrix. Until one is built, each of its terms counts as a column.
        if several:
            check_size(n_rows, sum(widths), _STACKED)
        own_shrunken = shrunken and functools.partial(shrunken, names, j)
        rows.append(
            plan.learn(
                table,
                keep,
                weights,
                context,
                classifier=classifier,
                several=several,
                shrunken=own_shrunken,
            )
        )
        widths[j] = rows[j].X.shape[1]
    blocks, every = list(rows), list(parsed)
    for plan, others, outcome in zip(plans, further, rows, strict=True):
        for formula, block in learn_extras(plan, others, outcome, context, several):
            every.append(formula)
            blocks.append(block)
    if len(blocks) > 1:
        n_columns = sum(each.X.shape[1] for each in blocks)
        check_size(sum(len(each.y) for each in blocks), n_columns, _STACKED)
    extra_specs = tuple(each.spec for each in blocks[len(rows) :])

    factors, codes, terms = learn_factors(every, blocks, together, table, known_covariance)
    # A row of mm() has no one level, so that factor neither nests nor makes units.
    indexed = {each.name: codes[each.name] for each in factors if not each.members}
    nested_in: dict[str, list[str]] = {name: [] for name in codes} | nesting(indexed)
    warn_of_twins(factors, nested_in)
    curves = smooth_factors([each.spec for each in blocks], len(rows), taken=codes)
    factors, terms = factors + curves, [*terms, *[None] * len(curves)]
    learned = [learn_residual(term, j, blocks, context) for j, term in repeated.items()]
    units = dict(indexed)
    for each, read in learned:
        subject = np.full(len(table), -1)
        subject[rows[each.outcomes[0]].keep] = read.subject[read.subject >= 0]
        units.setdefault(each.subjects.name, subject)
    if together:
        learned.append(learn_row_correlation(together, blocks))
    residuals = tuple(each for each, _ in learned)
    n_obs = sum(each.n_obs for each in rows)
    overall, by_column = fingerprints(
        [(each.spec, each.table, each.y, each.size, each.weights) for each in rows],
        factors,
        residuals,
        extra_specs,
    )
    spec = DesignSpec(
        parts=[each.spec for each in rows],
        factors=factors,
        nested_in=nested_in,
        by=unit_factor(units, nesting(units) if learned else nested_in),
        n_obs=round(n_obs) if abs(n_obs - round(n_obs)) < 1e-9 else n_obs,
        fingerprint=overall,
        column_fingerprints=by_column,
        feature_names=table.names if has_names(X) else None,
        n_features=len(table.names),
        positional=numeric or (y is not None and not has_names(X)),
        numeric=numeric,
        residuals=residuals,
        extras=extra_specs,
    )
    masks = [each.keep for each in blocks for _ in range(len(each.y) // len(each.table))]
    weights = np.ones(len(table)) if weights is None else weights
    problem = spec.stack(
        [each.y for each in blocks],
        [each.size for each in blocks],
        [each.offset for each in blocks],
        np.concatenate([weights if keep.all() else weights[keep] for keep in masks]),
        [each.X for each in blocks],
        [each.Z for each in blocks],
        [
            [rows_of(each, keep) for keep in masks]
            for each in [*codes.values(), *(np.zeros(len(table), np.int64) for _ in curves)]
        ],
    )
    origin = np.concatenate([np.flatnonzero(keep) for keep in masks]) if several else None
    check_pasted(parsed, spec, problem)
    pairs = zip(problem.factors, terms, strict=True)
    own_factors = tuple(replace(factor, sparse=term) if term else factor for factor, term in pairs)
    return spec, replace(
        problem, factors=own_factors, residuals=tuple(own for _, own in learned), origin=origin
    )


def _read_outcomes(
    formulas: list[ParsedFormula], y: Any, table: Table
) -> tuple[list[str], Table | None, list[str | None]]:
    """Return the outcomes' names, `y` as a table, and the names that `y` came with."""
    names = [left_name(formula) for formula in formulas]
    if y is None:
        if None in names:
            raise ValueError(
                "This estimator requires y to be passed, but the target y is None. Pass y, or name "
                "the response on the formula's left side: 'y ~ x + (1 | group)'."
            )
        return outcome_names(names), None, []
    for formula in formulas:
        if formula.response is not None and formula.response.kind != "name":
            raise refuse_expression(source(formula.response))
    targets, own = read_targets(y, names, len(table), fitting=table)
    return targets.names, targets, own


def _settle_rows(
    plans: list[OutcomePlan], table: Table, weights: Floats | None, context: Any, missing: str
) -> list[Bools]:
    """Return each outcome's rows, with one warning for all that lack a predictor."""
    masks, dropped = [], np.zeros(len(table), bool)
    for plan in plans:
        wanted = plan.observed() if weights is None else plan.observed() & (weights > 0)
        if not wanted.any():
            raise ValueError(
                f"The response {plan.name!r} is never observed: it is missing (NaN) in every row"
                f"{'' if weights is None else ' with a weight'}. Check that column."
            )
        masks.append(wanted & table.complete(plan.predictors))
        for each in plan.members:
            masks[-1] &= each.complete(table)
        dropped |= wanted & ~masks[-1]
        if not masks[-1].any():
            gaps = [name for name in _names(plan) if (table.missing(name) & wanted).any()]
            raise ValueError(
                f"No row is left for {plan.name!r}: each has a missing value (NaN) in "
                f"{listing(gaps)}. Fill those in, or leave a column out."
            )
    names = dict.fromkeys(name for plan in plans for name in _names(plan))
    report_missing(table, names, dropped, missing)
    pairs = zip(plans, masks, strict=True)
    return [plan.without_empty_trials(table, keep, context) for plan, keep in pairs]


def _names(plan: OutcomePlan) -> list[str]:
    return plan.predictors + [name for each in plan.members for name in each.variables]


def unit_columns(
    formulas: Sequence[str | None],
    X: Any,
    residual: Sequence[str | None] = (),
    extras: Sequence[Mapping[str, Any]] = (),
) -> list[str] | None:
    """Return the columns of the factor that `by="auto"` will mean on X; None for rows."""
    further = [formula for each in extras for formula in read_formulas(each).values()]
    every = factor_terms([*map(read_formula, formulas), *further])
    layout = [each for each in every if not isinstance(each, Membership)]
    subjects = [subject_columns(read_residual(text), X) for text in residual if text is not None]
    layout = list(dict.fromkeys(layout + subjects))
    if not layout:
        return None
    table = as_table(X)
    table = table.take(table.complete({name: None for columns in layout for name in columns}))
    if len(layout) == 1 or not len(table):
        return list(layout[0])
    codes = {":".join(columns): learn_groups(table, columns)[1] for columns in layout}
    unit = unit_factor(codes, nesting(codes))
    return list(layout[list(codes).index(str(unit))])
