"""Contrasts, bases and booleans against R's `model.matrix` (tests/reference/spellings.R)."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic.materializers.types import FactorValues
from formulaic.transforms.contrasts import C, SumContrasts
from numpy.testing import assert_allclose

from skmixed import MixedRegressor
from skmixed._formula.terms import learn_terms
from skmixed.datasets import load_sleepstudy
from tests.cases import load_reference

pytestmark = pytest.mark.filterwarnings("error", "ignore:Dropped")
REFERENCE = load_reference("spellings")
i = np.arange(1, 25)
DATA = pd.DataFrame(
    {
        "x": np.sin(i),
        "z": np.sqrt(i),
        "f": np.array(list("abc"))[i % 3],
        "low": np.maximum(i - 12, 0),
        "high": np.minimum(i, 12),
        "b": i % 4 < 2,
        "c": i % 5 < 2,
    }
)
SLEEP = load_sleepstudy().assign(late=lambda d: d["Days"] > 4, f=lambda d: d["Days"] % 3)
SUM = np.array([[1.0, 0], [0, 1], [-1, -1]])


def columns(term, context=None):
    """Return a term's columns, having checked that each row gets the same alone."""
    spec, matrix = learn_terms(term, DATA, context)
    spec = pickle.loads(pickle.dumps(spec))
    for row in (0, 13, 23):
        assert_allclose(spec.build(DATA.iloc[[row]], context), matrix[[row]], atol=1e-12)
    return matrix[:, 1:]


@pytest.mark.parametrize("term", REFERENCE["columns"])
def test_columns_are_rs(term):
    assert_allclose(columns(term)[[0, 13, 23]].T.ravel(), REFERENCE["columns"][term], atol=1e-7)


def test_knots_on_the_upper_bound_are_left_out():
    with pytest.warns(UserWarning, match="1 column.* fewer"):
        found = columns("ns(high, 3)")
    assert_allclose(found, columns("ns(high, knots=quantile(high, 1 / 3))"))


@pytest.mark.parametrize(("tied", "knot"), [("low", 2 / 3), ("high", 1 / 3)])
@pytest.mark.parametrize(("basis", "df"), [("bs", 5), ("ns", 3)])
def test_ties_leave_the_spline_of_the_other_knots_even_beyond_the_bounds(basis, df, tied, knot):
    new, curves = pd.DataFrame({tied: [-2, 0, 1, 5.5, 12, 14]}), []
    for term in (f"{basis}({tied}, {df})", f"{basis}({tied}, knots=quantile({tied}, {knot}))"):
        with warnings.catch_warnings(action="ignore"):
            spec, matrix = learn_terms(term, DATA)
        curves.append(spec.build(new) @ np.linalg.lstsq(matrix, DATA["x"])[0])
    assert_allclose(*curves, atol=1e-8)


def test_statistics_and_surfaces_count_weights_as_repeats():
    terms, weights = "poly(x, z, degree=2) + I(low / sum(z) / IQR(x) / mad(x))", i % 3 + 1.0
    repeated = learn_terms(terms, DATA.loc[DATA.index.repeat(weights)])[0]
    assert_allclose(learn_terms(terms, DATA, weights=weights)[1], repeated.build(DATA), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("own(f)", lambda f: C(f, SumContrasts())),
        ("own(f)", lambda f: C(f, SUM)),
        ("own(f)", lambda f: C(f, SUM[::-1], levels=list("cba"))),
        ("own(f)", lambda f: C(f, {"p": SUM[:, 0], "q": SUM[:, 1]})),
        ("C(f, own())", SumContrasts),
        ("C(f, own())", lambda: SUM),
        ("C(f, own)", {"p": [1, 0, -1], "q": [0, 1, -1]}),
        ("C(f, own)", pd.DataFrame(SUM[::-1], index=list("cba"))),
    ],
)
def test_a_contrast_from_context_is_used(term, value):
    assert_allclose(columns(term, {"own": value}), SUM[i % 3])


@pytest.mark.parametrize(
    ("term", "value", "message"),
    [
        ("own(f)", lambda f: FactorValues(f, kind="categorical", encoder=print), "own encoder"),
        ("own(x)", lambda x: FactorValues(x, encoder=print), "own encoder"),
        ("own(f)", lambda f: C(f, spans_intercept=False), "spans_intercept"),
        ("own(f)", lambda f: C(f, levels=["a", "b"]), "also has: 'c'"),
        ("own(x)", lambda x: np.exp(1j * x), "complex"),
        ("own(x)", lambda x: np.ma.log(x.to_numpy()), "undefined"),
        ("C(f, own)", pd.DataFrame(SUM, index=list("abd")), "rows are named"),
        ("C(f, own)", SUM[:2], "one row for each level"),
        ("C(f, contr.helmert(4))", None, "4 levels, and 3 occur"),
        ("C(f, contr.sum(c('c', 'b', 'a')))", None, "in that order"),
        ("C(f, sum, base=2)", None, "Only contr.treatment"),
        ("C(f, base=4)", None, "from 1 to 3"),
        ("poly(x, 2, raw='FALSE')", None, "without quotes"),
        ("log(2)", None, "use a column"),
    ],
)
def test_what_cannot_be_followed_is_refused(term, value, message):
    with pytest.raises(ValueError, match=message):
        learn_terms(term, DATA, {"own": value})


def test_a_column_named_like_a_contrast_stays_a_column():
    data = DATA.assign(treatment=DATA["f"], sum=DATA["x"])
    spec, matrix = learn_terms("sum + C(treatment, sum)", data)
    assert spec.variables == ["sum", "treatment"]
    assert_allclose(matrix[:, 1:], np.column_stack([DATA["x"], SUM[i % 3]]))


@pytest.mark.parametrize("offset", ["log(2)", "-pi", "log(mean(Days))"])
def test_a_constant_offset_moves_the_intercept(offset):
    plain = MixedRegressor("Reaction ~ Days + (1 | Subject)").fit(SLEEP)
    model = MixedRegressor(f"Reaction ~ Days + offset({offset}) + (1 | Subject)").fit(SLEEP)
    value = {"log(2)": np.log(2), "-pi": -np.pi, "log(mean(Days))": np.log(4.5)}[offset]
    assert_allclose(plain.intercept_ - model.intercept_, value, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(SLEEP[:1]), plain.predict(SLEEP[:1]))


@pytest.mark.parametrize("terms", REFERENCE["ranks"])
def test_a_boolean_warns_just_where_r_has_more_columns(terms):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rank = learn_terms(terms, DATA)[1].shape[1]
    has_warned = any("the boolean" in str(each.message) for each in caught)
    assert has_warned == (rank < REFERENCE["ranks"][terms])


@pytest.mark.parametrize(
    "data",
    [SLEEP.astype({"late": "boolean"}), SLEEP.astype({"late": object}), pl.from_pandas(SLEEP)],
)
@pytest.mark.parametrize("term", ["(0 + late | Subject)", "(late || Subject)"])
def test_a_boolean_in_a_random_term_keeps_its_model(data, term):
    with pytest.warns(UserWarning, match=r"random effects on 'Subject'.*as.numeric\(late\)"):
        model = MixedRegressor(f"Reaction ~ Days + {term}").fit(data)
    quiet = MixedRegressor(f"Reaction ~ Days + {term.replace('late', 'as.numeric(late)')}")
    assert_allclose(model.loglik_, quiet.fit(data).loglik_)


def test_the_remedy_gives_lme4s_fit():
    model = MixedRegressor("Reaction ~ Days + (0 + factor(late) | Subject)").fit(SLEEP)
    assert_allclose(model.loglik_, -874.85, atol=0.01)
