import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skmixed._formula.syntax import parse, source
from tests.formula.helpers import build, rows_of, tidy

DATA = tidy(60)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

ATOMS = [*"xzkabgy.012", "`x`", "'p'", "TRUE", "pi", "0.5", "1e400", "nothing", "x.abs", "np.pi"]
OPERATORS = [*"+-*/:^|&>~", "||", "==", "%in%", "%%", "**", ","]
FUNCTIONS = [
    "I",
    "C",
    "factor",
    "log",
    "scale",
    "poly",
    "bs",
    "ns",
    "cr",
    "cut",
    "offset",
    "cbind",
    "relevel",
    "interaction",
    "as.numeric",
    "ifelse",
    "mean",
    "quantile",
    "dummy",
    "c",
    "round",
    "np.abs",
    "np.where",
    "x.clip",
    "hashed",
    "Q",
]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("({})".format, inner),
        st.builds("{}{}".format, st.sampled_from("-!"), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner),
        st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS), inner, inner),
        st.builds("({} | {})".format, inner, st.sampled_from(["g", "h/a", "x", "1"])),
    ),
    max_leaves=5,
)
soup = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *FUNCTIONS, *"(){}[]`'\"= \n"])).map("".join)
formulas = st.one_of(
    st.builds("y ~ {}".format, expressions),
    st.builds("{} ~ x".format, expressions),
    st.builds("y ~ {}".format, soup),
    st.text(max_size=12),
)


@seeded
@given(formulas, st.sampled_from(["gaussian", "binomial"]))
def test_any_text_gives_a_model_or_our_own_error(formula, family):
    try:
        spec, problem = build(formula, DATA, family=family)
    except ValueError as error:
        last = error.__traceback__
        while last.tb_next is not None:
            last = last.tb_next
        assert last.tb_frame.f_globals["__name__"].startswith("skmixed.")
        assert str(error).endswith((".", "?")) or error.__cause__
        return
    assert np.isfinite(rows_of(problem)).all()
    if spec.n_obs == len(DATA):
        for rows in ([3], [5, 1]):
            new = spec.transform(DATA.iloc[rows], response=True)
            np.testing.assert_allclose(rows_of(new), rows_of(problem)[rows], rtol=1e-9, atol=1e-9)


@seeded
@given(expressions)
def test_stored_text_parses_to_the_same_tree(text):
    tree = None
    with contextlib.suppress(ValueError):
        tree = parse(text)
    assert tree is None or parse(source(tree)) == tree


TERMS = [
    "scale(x)",
    "poly(z, 2)",
    "ns(x, 3)",
    "bs(z, df=5)",
    "cr(z, 3, constraints='center')",
    "a * b",
    "C(k)",
    "I(x > median(x))",
    "I(z / sd(z) - quantile(x, 0.3))",
    "I(x - np.mean(x))",
    "I(z - z.median())",
    "cut(z, 3)",
    "offset(center(z))",
    "(scale(z) | g)",
    "(1 | h/b)",
]
models = st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True).map(
    lambda terms: "scale(y) ~ " + " + ".join(terms)
)


@settings(seeded, max_examples=60)
@given(models, st.integers(0, 1000))
def test_the_order_of_rows_does_not_matter(formula, seed):
    order = np.random.default_rng(seed).permutation(len(DATA))
    (spec, problem), (other, shuffled) = build(formula, DATA), build(formula, DATA.iloc[order])
    assert spec.coef_names == other.coef_names
    assert spec.same_rows(other)
    np.testing.assert_allclose(rows_of(shuffled), rows_of(problem)[order], atol=1e-9)


@settings(seeded, max_examples=100)
@given(models, st.integers(0, 1000))
def test_a_weight_is_a_number_of_repeats(formula, seed):
    weights = np.random.default_rng(seed).integers(0, 4, len(DATA))
    weights[(DATA["g"] == 303) | (DATA["k"] == 1)] = 0
    data = DATA.assign(x=DATA["x"].where(weights > 0, np.inf))
    spec, problem = build(formula, data, sample_weight=weights)
    other, repeated = build(formula, data.loc[data.index.repeat(weights)])
    assert (spec.coef_names, spec.n_obs, spec.by) == (other.coef_names, other.n_obs, other.by)
    assert spec.same_rows(other)
    expanded = np.repeat(rows_of(problem), problem.weight.astype(int), axis=0)
    np.testing.assert_allclose(expanded, rows_of(repeated), atol=1e-9)


def test_fractional_weights_enter_the_transforms():
    weights = DATA["z"].to_numpy()
    spec, problem = build("y ~ scale(x) + poly(k, 2)", DATA, sample_weight=weights)
    gram = problem.X.T @ (weights[:, None] * problem.X)
    assert spec.n_obs == pytest.approx(weights.sum())
    np.testing.assert_allclose(gram[0, 1:], 0, atol=1e-10)
    np.testing.assert_allclose(np.diag(gram)[1:], [weights.sum() - 1, 1, 1])
    with pytest.raises(ValueError, match="whole numbers"):
        build("y ~ I(x - np.mean(x))", DATA, sample_weight=weights)


def test_weights_make_one_row_per_level_into_several():
    spec, _ = build("y ~ (1 | g)", DATA.assign(g=range(60)), sample_weight=2)
    assert spec.n_obs == 120
