"""Check `cheap ~ me(gold) + covariates` and the training rows, and learn the design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.limits import MAX_SPLINE_COVARIATES
from skmixed._formula.expressions import check_context
from skmixed._formula.fingerprints import row_keys
from skmixed._formula.formula import ParsedFormula, expand_terms, parse_formula, term_label
from skmixed._formula.frame import Table, as_table, report_missing
from skmixed._formula.groups import GroupSpec, learn_groups
from skmixed._formula.left_sides import has_response, refuse_expression
from skmixed._formula.messages import warn
from skmixed._formula.response import ValueSpec, outcome_names, read_targets
from skmixed._formula.response_checks import check_ordered_side, warn_if_binary, warn_if_left_out
from skmixed._formula.syntax import Node, called, label, source, unwrap
from skmixed._formula.terms import learn_terms, terms_of, variables_of
from skmixed._formula.transforms import as_numbers
from skmixed._models.measurement_error.design.latent import (
    LatentSpec,
    learn_latent,
    mentions_me,
    read_latent,
)
from skmixed._models.measurement_error.design.spec import (
    CHEAP,
    GOLD,
    MeasureRows,
    QuantitySpec,
    SplineSpec,
    check_within_persons,
    person_sums,
)
from skmixed._models.measurement_error.engine.model import Measures

_NOT_FOR_CLASSES = (
    "Its curve is no probability, and its intervals do not hold. Use MixedClassifier or "
    "BayesianMixedClassifier, which do not correct for error in a predictor."
)


class TrainingPersons(NamedTuple):
    """The persons' measures, in a canonical order. `order` sorts them as `labels` are."""

    measures: Measures
    labels: list[Any]
    order: Ints
    n_obs: int


def read_formulas(formula: Any) -> list[ParsedFormula]:
    """Parse one formula or a list of them."""
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ValueError(
            "formula must be text with a me() term, such as 'reported ~ me(measured) + sex', or a "
            f"list of such; got {formula!r}."
        )
    return [parse_formula(text) for text in texts]


def _gold_standard(formula: ParsedFormula) -> Node:
    """Return what is inside the formula's one me()."""
    text, terms = formula.text, expand_terms(formula.fixed)
    if formula.random or formula.offsets:
        raise ValueError(
            f"The formula {text!r} has a random term or an offset, which this model does not take. "
            "Name the persons' column in group=, and subtract an offset on the left side."
        )
    found = [term for term in terms if mentions_me(term)]
    if not found:
        raise ValueError(
            f"The formula {text!r} has no me() term. Wrap the gold standard, or the predictor that "
            "is measured with error, in it: 'reported ~ me(measured) + sex'."
        )
    for term in found:
        node = term[0]
        is_plain = called(node) == "me" and len(node.args) == 2 and node.args[1].kind != "keyword"
        if len(term) > 1 or not is_plain or mentions_me(node.args[1:]):
            raise ValueError(
                f"{term_label(term)!r} is not supported: me() takes one column, or an expression "
                "such as me(log(x)), and stands alone as a term, with no interaction."
            )
    if len(found) > 1:
        raise ValueError(
            f"The formula {text!r} has {len(found)} me() terms, but each left side depends on one "
            "true value. For several quantities, pass a list with one formula for each."
        )
    if () not in terms:
        raise ValueError(f"The curve in {text!r} needs its intercept. Leave out the 0 or -1.")
    return unwrap(found[0][0].args[1])


def has_measure(formula: Any, X: Any, y: Any, context: Any) -> Bools:
    """Return the rows that have a left side or a gold standard: the density is that of both."""
    formulas, table = read_formulas(formula), as_table(X)
    seen = has_response([each.text for each in formulas], table, y, context)
    for each in formulas:
        seen |= table.complete(ValueSpec.of(_gold_standard(each), table, context).variables)
    return seen


def _read_responses(
    formulas: list[ParsedFormula], table: Table, y: Any, context: Any
) -> tuple[list[str], list[ValueSpec], Table, list[str | None]]:
    """Return the left sides' names and specs, where to read them, and the names `y` came with."""
    lefts = [formula.response for formula in formulas]
    names = [None if left is None else label(left) for left in lefts]
    if y is None:
        if None in lefts:
            raise ValueError(
                "This estimator requires y to be passed, but the target y is None. Pass y, or name "
                "the response on the formula's left side: 'reported ~ me(measured)'."
            )
        specs = [ValueSpec.of(left, table, context) for left in lefts if left is not None]
        return outcome_names(names), specs, table, []
    for left in lefts:
        if left is not None and left.kind != "name":
            raise refuse_expression(source(left))
    targets, own = read_targets(y, names, len(table), fitting=table)
    specs = [ValueSpec.of(Node("name", name), targets) for name in targets.names]
    return targets.names, specs, targets, own


def _check_roles(names: list[str], measures: list[ValueSpec], covariates: list[str]) -> None:
    """Refuse a column that is used as two things."""
    for name, spec in zip(names, measures, strict=True):
        if not spec.variables:
            raise ValueError(f"{name!r} uses no column. Name a measure there.")
        own = spec.variables[0] if len(spec.variables) == 1 else None
        if names.count(name) > 1 or sum(each.variables == [own] for each in measures) > 1:
            raise ValueError(
                f"{own or name!r} is used for two measures, whose errors could not be independent. "
                "Each me() term and each left side needs a column of its own."
            )
        if own in covariates:
            raise ValueError(
                f"{own!r} is both a measure with error and an error-free covariate. Leave it out "
                "of the covariates: me() already fits a curve."
            )


def learn_design(
    formula: Any,
    X: Any,
    y: Any,
    *,
    group: Any,
    degree: int,
    context: Any,
    missing: str,
    latent: Any = None,
) -> tuple[SplineSpec, TrainingPersons]:
    """Check the data, and return the frozen design with the persons' measures."""
    context, formulas, table = check_context(context), read_formulas(formula), as_table(X)
    inside = [_gold_standard(each) for each in formulas]
    if group is not None and not isinstance(group, str):
        raise ValueError(
            "group must be the name of the column of X that identifies persons, so that it follows "
            f"the rows through splits and pipelines; got a {type(group).__name__}."
        )
    if not len(table):
        raise ValueError("X has 0 sample(s). A model needs rows to be fitted to.")
    ids = [] if group is None else [group]
    table.require(ids)
    outcomes, cheap, targets, y_names = _read_responses(formulas, table, y, context)
    gold, golds = [ValueSpec.of(node, table, context) for node in inside], [*map(label, inside)]
    used = ids + [name for spec in gold for name in spec.variables]
    reserved = [*used, *filter(None, y_names), *(name for spec in cheap for name in spec.variables)]
    terms = [
        [term for term in terms_of(each.fixed, table, reserved) if not mentions_me(term)]
        for each in formulas
    ]
    variables = [variables_of(each, table, context) for each in terms]
    covariates = list(dict.fromkeys(name for each in variables for name in each))
    _check_roles(golds + outcomes, gold + cheap, covariates)
    shifting, shift_by = read_latent(latent, len(formulas), table, reserved, context)
    covariates = list(dict.fromkeys(covariates + shift_by))
    if y is not None:
        sides = [each.fixed for each in formulas]
        warn_if_left_out(table, targets, y_names, sides, used + covariates)

    sources = ((gold, table), (cheap, targets))
    seen = np.array([[own.complete(spec.variables) for spec in specs] for specs, own in sources])
    lacks = seen[CHEAP] & ~np.array([table.complete(each) for each in variables])
    if group is not None:
        lacks |= seen.any(axis=0) & (table.labels(group).codes < 0)
    lacks |= seen.any(axis=0) & ~table.complete(shift_by)
    report_missing(table, covariates + ids, lacks.any(axis=0), missing)
    seen &= ~lacks
    values, parts, matrices = np.full(seen.shape, np.nan), [], []
    for q, each in enumerate(formulas):
        names = (golds[q], outcomes[q])
        for measure, (specs, own) in enumerate(sources):
            if not seen[measure, q].any():
                raise ValueError(
                    f"{names[measure]!r} is never observed: in every row it, or a column that it "
                    "needs, is missing (NaN). Check those columns."
                )
            check_ordered_side(specs[q], own)
            read = specs[q].evaluate(own.take(seen[measure, q]), context, learning=True)
            values[measure, q, seen[measure, q]] = as_numbers(read)
        warn_if_binary(outcomes[q], values[CHEAP, q], _NOT_FOR_CLASSES)
        what = f"the covariates of {outcomes[q]!r}"
        most = MAX_SPLINE_COVARIATES, "If one of its terms is an identifier, leave it out."
        learned, matrix = learn_terms(
            terms[q], table.take(seen[CHEAP, q]), context, what=what, most_columns=most
        )
        takes_y = each.response is None or each.response.kind == "name"
        parts.append(QuantitySpec(names, (gold[q], cheap[q]), takes_y, learned))
        matrices.append(matrix)
    fixed = np.zeros((len(parts), max(each.shape[1] for each in matrices), len(table)))
    for q, matrix in enumerate(matrices):
        fixed[q, : matrix.shape[1]][:, seen[CHEAP, q]] = matrix.T

    keep = np.asarray(seen.any(axis=(0, 1)))
    table, rows = table.take(keep), MeasureRows(values, fixed, np.zeros((0, len(keep)))).take(keep)
    if group is None:
        groups, codes, labels = None, np.arange(len(table)), np.flatnonzero(keep).tolist()
    else:
        groups, codes = learn_groups(table, group)
        labels = groups.labels
        for name in covariates:
            check_within_persons(name, table, codes, labels)
    if shift_by:
        first = np.isin(np.arange(len(codes)), np.unique(codes, return_index=True)[1])
        has_gold = person_sums(rows.values, codes, len(labels))[0][GOLD][:, codes[first]] > 0
        shift_terms, shifters = learn_latent(shifting, golds, table.take(first), has_gold, context)
        rows = rows._replace(shifters=shifters[:, np.argsort(codes[first])[codes]])
    # A canonical order of rows and persons makes the draws the same however the data are sorted.
    keys = row_keys(*(np.float32(each.reshape(-1, len(table)).T) for each in rows if each.size))
    order, persons = np.argsort(keys, kind="stable"), np.arange(len(labels))
    if group is None:
        codes = persons = np.argsort(order)
    rows, codes = rows.take(order), codes[order]
    spec = _learn_scales(parts, groups, rows, codes, len(labels), degree)
    spec = replace(spec, is_list=not isinstance(formula, str))
    if len(rows.shifters):
        columns = rows.shifters[:, np.unique(codes, return_index=True)[1]]
        spec = replace(spec, latent=LatentSpec.of(shift_terms, columns))
    measures = spec.collapse(spec.standardise(rows), codes, labels)
    return spec, TrainingPersons(measures, labels, persons, int(keep.sum()))


def _learn_scales(
    parts: list[QuantitySpec],
    groups: GroupSpec | None,
    rows: MeasureRows,
    codes: Ints,
    n: int,
    degree: int,
) -> SplineSpec:
    counts, means, squares = person_sums(rows.values, codes, n)
    centre, scale, copied = (
        np.zeros((2, len(parts))),
        np.ones((2, len(parts))),
        counts.max(axis=2) > 1,
    )
    fixed_centre, fixed_scale = np.zeros(rows.fixed.shape[:2]), np.ones(rows.fixed.shape[:2])
    for q, part in enumerate(parts):
        _check_enough(part, rows.values[:, q], counts[:, q], means[:, q], degree)
        for measure, name in enumerate(part.names):
            own = means[measure, q, counts[measure, q] > 0]
            centre[measure, q], scale[measure, q] = own.mean(), own.std(ddof=1)
            copied[measure, q] &= squares[measure, q].max() < 1e-20 * scale[measure, q] ** 2
            if copied[measure, q]:
                warn(
                    f"{name!r} is the same on all rows of each person, so it is taken as one "
                    "measurement for each, not as replicates. To say so, keep it on one row and "
                    "set it to NaN on the others."
                )
        if copied[GOLD, q] or counts[GOLD, q].max() < 2:
            advice = "Pass group= if rows are replicates. " * (groups is None)
            warn(
                f"No person has replicates of {part.names[GOLD]!r}, so its error variance leans on "
                f"its prior, and so does the correction for that error. {advice}If the error's "
                "size is known, give it in dispersion_prior."
            )
        used, width = ~np.isnan(rows.values[CHEAP, q]), len(part.terms.names)
        first = np.unique(codes[used], return_index=True)[1]
        covariates = rows.fixed[q, 1:width][:, used][:, first]
        fixed_centre[q, 1:width] = covariates.mean(axis=1)
        fixed_scale[q, 1:width] = covariates.std(axis=1, ddof=1)
    return SplineSpec(parts, groups, centre, scale, fixed_centre, fixed_scale, copied)


def _check_enough(
    part: QuantitySpec, values: Floats, counts: Floats, means: Floats, degree: int
) -> None:
    """Refuse measures that cannot support the curve."""
    (gold, cheap), has = part.names, counts > 0
    distinct = [
        min(len(np.unique(own[~np.isnan(own)])), len(np.unique(mean[seen])))
        for own, mean, seen in zip(values, means, has, strict=True)
    ]
    if distinct[GOLD] < degree + 2:
        raise ValueError(
            f"{gold!r} has too few distinct values: {distinct[GOLD]} among the persons, where a "
            f"curve of degree {degree} needs at least {degree + 2}. me() is for a continuous "
            "measure. Lower degree, or add persons."
        )
    if distinct[CHEAP] < 2:
        raise ValueError(
            f"The response {cheap!r} is constant ({means[CHEAP, has[CHEAP]][0]:g} for every "
            "person), so there is no curve to fit. Check the column."
        )
    both, needed = has.all(axis=0).sum(), len(part.terms.names) + 2
    if both < needed:
        raise ValueError(
            f"Only {both} person(s) have both {gold!r} and {cheap!r}; at least {needed} are "
            "needed. If they are on different rows, name the persons' column in group=."
        )
