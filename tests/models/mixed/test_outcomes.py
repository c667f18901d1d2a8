"""Several outcomes, and responses that come as `y`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.linalg import block_diag

from tests.formula.helpers import assert_same, build, rows_of, tidy, with_value

DATA = tidy()
PAIR = ["y ~ x + (x | g)", "count ~ z + (1 | g)"]
FAMILIES = ["gaussian", "poisson"]


def test_outcomes_are_stacked_each_with_its_own_rows():
    data = with_value(with_value(DATA, "y", 0, None), "z", 1, None)
    with pytest.warns(UserWarning, match="Dropped 1 of 120"):
        spec, problem = build(PAIR, data, family=FAMILIES, precision=["n", None])
    first = build(PAIR[0], DATA.drop(index=0), precision="n")[1]
    second = build(PAIR[1], DATA.drop(index=1), family="poisson")[1]
    assert spec.coef_names == ["y~Intercept", "y~x", "count~Intercept", "count~z"]
    assert spec.coef_terms["count~z"] == [3]
    assert spec.factors[0].terms == ["y~Intercept", "y~x", "count~Intercept"]
    assert (spec.n_obs, problem.starts.tolist(), spec.factors[0].blocks) == (
        238,
        [0, 119, 238],
        (3,),
    )
    np.testing.assert_array_equal(problem.X, block_diag(first.X, second.X))
    (joint,), (a,), (b,) = problem.factors, first.factors, second.factors
    np.testing.assert_array_equal(joint.Z, block_diag(a.Z, b.Z))
    np.testing.assert_array_equal(joint.codes, np.r_[a.codes, b.codes])
    np.testing.assert_array_equal(problem.size, np.r_[first.size, second.size])
    new = spec.transform(data, response=True)
    assert np.flatnonzero(np.isnan(new.y)).tolist() == [0]
    assert np.flatnonzero(np.isnan(new.X).any(axis=1)).tolist() == [121]
    assert spec.is_training_data(data)


def test_the_outcomes_blocks_join_in_order():
    spec, problem = build(["y ~ (x + k || g)", "z ~ (1 | g) + (0 + x | g) + (1 | h)"])
    assert spec.factors[0].terms == ["y~Intercept", "z~Intercept", "y~x", "z~x", "y~k"]
    assert spec.factors[0].blocks == (2, 2, 1)
    np.testing.assert_array_equal(problem.factors[0].Z[:, 3], np.r_[np.zeros(120), DATA["x"]])
    np.testing.assert_array_equal(problem.factors[1].Z[:, 0], np.repeat([0, 1], 120))


def test_a_factor_of_one_outcome_costs_the_other_no_rows():
    with pytest.warns(UserWarning, match="'h': 1"):
        spec, problem = build(
            ["y ~ (1 | g)", "z ~ (1 | g) + (1 | h)"], with_value(DATA, "h", 0, None)
        )
    assert problem.starts.tolist() == [0, 120, 239]
    assert set(problem.factors[1].codes) == set(range(spec.factors[1].groups.n_levels))


def test_a_dot_leaves_out_every_outcome():
    spec, _ = build(["y ~ . + (1 | g)", "z ~ . + (1 | g)"], DATA[["y", "z", "x", "g"]])
    assert spec.coef_names == ["y~Intercept", "y~x", "z~Intercept", "z~x"]


@pytest.mark.parametrize(
    ("formulas", "data", "y", "message"),
    [
        (["y ~ (1 | g)", "z ~ (1 | h)"], DATA, None, "no grouping factor in common"),
        (["y ~ (1 | g)", "z ~ (1 | g)", "x ~ a"], DATA, None, "'x' have no grouping factor"),
        (PAIR, DATA.assign(count=np.nan), None, "'count' is never observed"),
        (["y ~ (1 | g)", "y ~ x + (1 | g)"], DATA, None, "'y' appears twice"),
        (["y ~ (1 | g)", "z ~ (1 | g)"], DATA.assign(z=DATA["z"][:10]), None, "per level of 'z'"),
        (PAIR, DATA, DATA["y"], "1 column.*2 outcome"),
        (PAIR, DATA, DATA[["count", "k"]], "match only some"),
        ([], DATA, None, "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_outcomes_are_explained(formulas, data, y, message):
    with pytest.raises(ValueError, match=message):
        build(formulas, data, y)


@pytest.mark.filterwarnings("ignore:.*matched by name")
@pytest.mark.parametrize(
    "y",
    [
        DATA[["y", "count"]],
        DATA[["count", "y"]].set_axis(DATA.index[::-1]),
        DATA[["y", "count"]].to_numpy(),
        DATA[["y", "count"]].to_numpy().tolist(),
        pl.DataFrame(DATA[["count", "y"]].to_dict("list")),
    ],
    ids=lambda y: type(y).__name__,
)
def test_several_responses_may_come_as_y(y):
    X = DATA.drop(columns=["y", "count"])
    spec, problem = result = build(PAIR, X, y, family=FAMILIES)
    assert_same(result, build(PAIR, family=FAMILIES))
    np.testing.assert_array_equal(rows_of(spec.transform(X, y, response=True)), rows_of(problem))


@pytest.mark.filterwarnings("ignore:The column 'y' of X is left out")
@pytest.mark.parametrize(
    "formula", ["y ~ x + (1 | g)", "~ x + (1 | g)", "x + (1 | g)", ". + (1 | g)"]
)
@pytest.mark.parametrize(
    "y", [DATA["y"].set_axis(DATA.index[::-1]), DATA[["y"]], pl.Series("y", DATA["y"].to_numpy())]
)
def test_y_is_the_response_whatever_x_holds(formula, y):
    assert_same(build(formula, DATA[["x", "g"]].assign(y=0), y), build("y ~ x + (1 | g)"))


def test_an_arrays_columns_are_numbered():
    array = DATA[["x", "a", "g", "y"]].to_numpy()
    expected = rows_of(build("y ~ x + a + (1 | g)")[1])
    for X in (array, array.tolist(), pd.DataFrame(array)):
        spec, problem = build("x3 ~ x0 + x1 + (1 | x2)", X)
        assert (spec.feature_names, spec.n_features) == (None, 4)
        np.testing.assert_array_equal(rows_of(problem), expected)
        np.testing.assert_array_equal(spec.transform(array[:, :3]).X, problem.X)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.dok_array])
def test_a_sparse_matrix_is_refused(kind):
    with pytest.raises(TypeError, match="Sparse data"):
        build(None, kind(DATA[["x", "z"]].to_numpy()), DATA["y"])


def test_without_a_formula_an_array_may_stand_in_for_the_frame():
    spec, problem = build(None, DATA[["x", "z"]], DATA["y"])
    np.testing.assert_array_equal(spec.transform(DATA[["z", "x"]]).X, problem.X)
    with pytest.warns(UserWarning, match="valid feature names"):
        np.testing.assert_array_equal(spec.transform(DATA[["x", "z"]].to_numpy()).X, problem.X)


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (DATA["b"].tolist(), ["u", "v"]),
        (pd.Categorical(DATA["b"], ["v", "u"]), ["u", "v"]),
        (DATA["b"] == "v", [False, True]),
        (np.where(DATA["b"] == "v", 1, -1), [-1, 1]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_classifiers_classes_are_sorted(y, classes):
    spec, problem = build("x", DATA, y, family="bernoulli", classifier=True)
    assert spec.classes.tolist() == classes
    assert spec.classes.dtype.kind == np.array(classes).dtype.kind
    np.testing.assert_array_equal(problem.y, DATA["b"] == "v")
    np.testing.assert_array_equal(spec.response(DATA, y)[:, 0], problem.y)
    with pytest.raises(ValueError, match="'w', but the model's classes"):
        spec.response(DATA, ["w"] * 120)
