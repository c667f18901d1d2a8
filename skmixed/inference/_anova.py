"""A test for each term, with SAS's hypotheses of types II and III as lmerTest builds them."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skmixed._engine.arrays import VALUES_AT_ONCE, Floats, Ints
from skmixed._engine.columns import new_directions, triangle
from skmixed._formula.arguments import check_option
from skmixed._formula.frame import Table
from skmixed._formula.syntax import called, parse
from skmixed._formula.terms import TermsSpec
from skmixed._formula.transforms import check_size
from skmixed.inference._docs import documented
from skmixed.inference._estimates import Quantities, joint_test
from skmixed.inference._study import Study


@documented
def anova(
    model: Any,
    X: Any,
    type: int = 3,
    df: str = "auto",
    *,
    part: str = "conditional",
    y: Any = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Test each term of the fixed effects. The result does not depend on the contrasts used.

    Parameters
    ----------
    {model}
    type : {2, 3}, default=3
        Type III tests a term averaged equally over the factors that it interacts with. Type II
        tests it after every term that does not contain it. Either way, a factor that interacts
        with a number is tested where that number is 0, except that under type II it is contained
        in its interaction with a `poly`, spline or `scale`, as in lmerTest.
    {df}
    {part}
    {data}

    Returns
    -------
    DataFrame
        By term: `statistic`, `num_df`, `den_df` and `p_value`. Linear models get F tests, and
        others Wald's chi-square. For a sampler, see `Estimates.joint`. A smooth's row tests its
        whole curve, approximately, on its effective degrees of freedom rounded up.
    """
    check_option(
        "type", {"II": 2, "III": 3}.get(type, type) if isinstance(type, str) else int(type), (2, 3)
    )
    given, found = Study(model, X, y, sample_weight, "anova", df, part), {}
    study = given.restated()
    linear = study.model
    for j in study.outcomes():
        own_part = linear.parts[j]
        design = Indicators(study, j)
        for label, inputs in design.terms.items():
            calls = [called(parse(design.spec.inputs[i].expression)) for i in inputs]
            # A smooth's straight part is tested with the rest of it, below.
            if not inputs or "s.line" in calls:
                continue
            own = design.hypotheses(label, type in (2, "II"))
            rows = np.zeros((len(own), len(linear.full_names)))
            rows[:, own_part.columns] = own
            found[own_part.prefix + label] = joint_test(Quantities.of(linear, rows), study.errors)
    whole = given.with_smooths().model
    for name, own in whole.curves.items():
        errors = study.errors and whole.errors("satterthwaite" if df == "kenward-roger" else df)
        rows = np.pad(own, ((0, 0), (0, len(whole.full_names) - own.shape[1])))
        found[name] = test = joint_test(Quantities.of(whole, rows), errors)
        if errors and not test["num_df"]:
            # A cycle has no straight part, so at an sd of 0 it is exactly flat.
            test[["statistic", "p_value"]] = 0.0, 1.0
    if not found:
        raise ValueError("The model has no fixed term but the intercept, so there is none to test.")
    tests = list(found.values())
    values = np.array([each.to_numpy() for each in tests])
    table = pd.DataFrame(values, pd.Index(list(found), name="term"), tests[0].index, copy=False)
    table.isetitem(1, values[:, 1].astype(int))
    return table


class Indicators:
    """The design with an indicator for every level, whatever contrasts the model used.

    `kept` marks its treatment-coded columns, whose coefficients are `to_kept` times the model's.
    """

    def __init__(self, study: Study, j: int) -> None:
        self.study, self.part = study, study.model.parts[j]
        self.spec = spec = _with_boolean_factors(self.part.terms, study.table)
        self.terms = {
            label: sorted({i for column in own for i, _ in spec.products[column]})
            for label, own in spec.terms.items()
        }
        self.products, owners = [], list[str]()
        for label, inputs in self.terms.items():
            own = [_columns(spec, i) for i in inputs]
            # The columns of reference levels come last, so that they are the ones left out.
            self.products += sorted(itertools.product(*own), key=self._references)
            owners += [label] * (len(self.products) - len(owners))
        self.owners, n_columns = np.array(owners), len(owners)
        check_size(n_columns, n_columns, "The design with an indicator for every level")
        both = replace(spec, names=owners + spec.names, products=self.products + spec.products)
        rows, upper = study.rows(j), np.empty((0, len(both.names)))
        for some in np.array_split(rows, 1 + len(rows) * len(both.names) // VALUES_AT_ONCE):
            table = study.table.take(np.isin(np.arange(len(study.table)), some))
            upper = triangle(np.vstack([upper, both.build(table, study.model.context)]))
        self.is_weighed_by_design = self.part.is_linear
        if study.model.draws is not None and not _has_full_rank(upper[:, n_columns:]):
            upper = triangle(np.vstack([upper, _shuffled_design(both, study, rows)]))
            self.is_weighed_by_design = False
            if spec.dropped or not _has_full_rank(upper[:, n_columns:]):
                raise ValueError(
                    "Only the prior tells this model's columns apart, and its terms cannot be "
                    "separated. Use hypothesis() on the coefficients, or marginal_means()."
                )
        self.upper, lengths = upper[:, :n_columns], np.linalg.norm(upper[:, :n_columns], axis=0)
        self.kept = new_directions(self.upper, 1e-11 * lengths, len(spec.names))
        basis, own_upper = np.linalg.qr(self.upper[:, self.kept])
        solved = linalg.solve_triangular(own_upper, basis.T @ upper)
        # Rounding error would tie a hypothesis to columns that it has nothing to do with.
        reach = np.abs(solved) * lengths[self.kept, None]
        solved[reach < 1e-9 * np.linalg.norm(upper, axis=0)] = 0.0
        self.functions, self.to_kept = np.hsplit(solved, [n_columns])

    def _references(self, product: Any) -> int:
        return sum(self.spec.inputs[i].levels is not None and column == 0 for i, column in product)

    def _containing(self, label: str, *, is_second: bool = False) -> list[str]:
        """Return the terms that have this one's inputs, and further factors.

        For type II, lmerTest counts what R holds as a matrix among the factors, and car anything.
        """

        def counts(i: int) -> bool:
            each = self.spec.inputs[i]
            if each.levels or not is_second:
                return bool(each.levels)
            is_matrix = called(parse(each.expression)) in ("poly", "ns", "bs", "scale")
            return is_matrix or len(_columns(self.spec, i)) > 1 or not self.part.is_linear

        own = set(self.terms[label])
        return [
            other
            for other, inputs in self.terms.items()
            if own < set(inputs) and all(map(counts, set(inputs) - own))
        ]

    def hypotheses(self, label: str, is_second: bool) -> Floats:
        """Return a term's hypotheses, in lmerTest's basis: Satterthwaite's df depends on it."""
        is_alone = sum(map(bool, self.terms.values())) == 1
        is_contained = self._containing(label, is_second=True)
        return self.second(label) if is_alone or (is_second and is_contained) else self.third(label)

    def third(self, label: str) -> Floats:
        """Return the term's functions, made orthogonal to those of the terms that contain it."""
        above, owners = self._containing(label), self.owners[self.kept]
        own, others = owners == label, np.isin(owners, above)
        functions = self.functions[:, np.isin(self.owners, [label, *above])]
        shares = np.linalg.lstsq(functions[others].T, functions[own].T)[0].T
        return self.to_kept[own] - shares @ self.to_kept[others]

    def second(self, label: str) -> Floats:
        """Return what the term adds after every term that does not contain it."""
        owners, model = self.owners[self.kept], self.study.model
        own, last = owners == label, np.isin(owners, self._containing(label, is_second=True))
        order = np.argsort(own + 2 * last, kind="stable")
        if self.is_weighed_by_design:
            columns = self.upper[:, self.kept]
        else:
            # As car does, use the fit's own information in place of the design's.
            spread = model.root if model.draws is None else model.draws - model.estimate
            assert spread is not None
            columns = np.linalg.pinv(triangle(spread[:, self.part.columns] @ self.to_kept.T)).T
        upper = triangle(columns[:, order])
        return (upper / upper.diagonal()[:, None])[own[order]] @ self.to_kept[order]


def _columns(spec: TermsSpec, i: int) -> list[tuple[int, int]]:
    """Return an input's columns: one for each level, or those that the design uses."""
    if (levels := spec.inputs[i].levels) is not None:
        return [(i, column) for column in range(len(levels))]
    return sorted({pair for product in spec.products for pair in product if pair[0] == i})


def _with_boolean_factors(spec: TermsSpec, table: Table) -> TermsSpec:
    """Return the same design with its boolean columns as factors, where R's has the same span."""
    terms = [{i for c in own for i, _ in spec.products[c]} for own in spec.terms.values()]
    inputs, flags = list(spec.inputs), set()
    for i, each in enumerate(inputs):
        node = parse(each.expression)
        if each.levels or node.kind != "name" or node.value not in spec.variables:
            continue
        # Only an interaction tells a factor from a number.
        own = [term - {i} for term in terms if i in term]
        is_marginal = any(own) and all(rest in terms for rest in own)
        if is_marginal and table.labels(node.value).kind == "boolean":
            inputs[i] = replace(each, levels=[0, 1])
            flags.add(i)
    products = [tuple((i, 1 if i in flags else c) for i, c in each) for each in spec.products]
    return replace(spec, inputs=inputs, products=products)


def _has_full_rank(columns: Floats) -> bool:
    floor = 1e-11 * np.linalg.norm(columns, axis=0)
    return bool(new_directions(columns, floor, len(columns)).all())


def _shuffled_design(spec: TermsSpec, study: Study, rows: Ints) -> Floats:
    """Return the design of made-up rows, which separate columns that only a prior identifies."""
    rng, frame, count = np.random.default_rng(0), study.table.frame, 2 * len(spec.names)
    columns = {name: frame[name].array.take(rng.choice(rows, count)) for name in spec.variables}
    return spec.build(Table(pd.DataFrame(columns)), study.model.context)
