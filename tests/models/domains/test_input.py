"""What the domain model does with awkward and wrong input."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skmixed._core.protocols import view_of
from skmixed.priors import Flat
from tests.models.domains.cases import DOMAINS, OUTCOMES, brief, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The chains have not mixed")
DATA = simulate()


@functools.cache
def fitted():
    return brief().fit(DATA)


def assert_same_fit(model, other=None):
    np.testing.assert_allclose(model.draws_, (other or fitted()).draws_, atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        DATA.set_axis([0] * len(DATA)),
        DATA.convert_dtypes(),
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        DATA.astype(object),
        DATA.astype({"sex": pd.CategoricalDtype(["F", "M", "unused"])}),
        pl.from_pandas(DATA),
        DATA.assign(a=DATA["a"] * 1e6, b=DATA["b"] * 1e-6, dose=DATA["dose"] * 1e-6),
        DATA.assign(age=DATA["age"] + 1980, unused=np.nan),
        pd.concat([DATA, DATA.head(3).assign(dose=99.0, **dict.fromkeys(OUTCOMES, np.nan))]),
    ],
    ids=["index", "nullable", "arrow", "object", "levels", "polars", "units", "years", "empty"],
)
def test_equivalent_data_give_the_same_fit(data):
    assert_same_fit(brief().fit(data))


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_shuffled_rows_give_the_same_fit(missing):
    data = simulate(missing=missing)
    shuffled = data.sample(frac=1, random_state=0)
    model = brief().fit(data)
    assert_same_fit(brief().fit(shuffled), model)
    assert view_of(model).is_training_data(shuffled, None)
    assert not view_of(model).is_training_data(data.assign(age=data["age"] + 1), None)


def test_outcomes_may_come_as_y_and_the_callers_data_are_unchanged():
    X, y = DATA[["dose", "age", "sex"]].copy(), DATA[OUTCOMES].to_numpy(copy=True)
    assert_same_fit(brief(None).fit(X, y))
    assert X.equals(DATA[["dose", "age", "sex"]])
    np.testing.assert_array_equal(y, DATA[OUTCOMES])
    assert_same_fit(brief(". - site").fit(DATA, pl.from_pandas(DATA[OUTCOMES])))
    assert_same_fit(brief("~ dose + age + sex").fit(DATA))


def test_arrays_are_read_by_position():
    X = np.column_stack([DATA["dose"], DATA["age"], DATA["sex"] == "M"])
    model = brief(".", exposure="x0").fit(X, DATA[OUTCOMES])
    assert_same_fit(model)
    with pytest.raises(ValueError, match="expecting 3 features"):
        model.predict(np.hstack([X, X]))


def test_names_are_text():
    names = {"dose": "log(dose) $5", "a": "<b>.x", "age": "age, years"}
    domains = DOMAINS | {"verbal": ["<b>.x", "b", "c"]}
    model = brief("`age, years` + sex", domains=domains, exposure=names["dose"])
    assert_same_fit(model.fit(DATA.rename(columns=names)))
    assert "slope[<b>.x]" in model.draws_


def test_an_exposure_may_have_two_categories():
    model = brief("age", exposure="sex").fit(DATA)
    assert model.predictors_[0] == "sex[T.M]"
    coded = DATA.assign(sex=DATA["sex"] == "M")
    assert_same_fit(model, brief("age", exposure="sex").fit(coded))


def test_transforms_are_frozen_at_fit():
    model = brief("bs(age, df=3) + half(site)", context={"half": lambda x: x / 2}).fit(DATA)
    np.testing.assert_allclose(model.predict(DATA.iloc[[5]]), model.predict(DATA)[[5]])
    assert np.isfinite(model.predict(DATA.assign(age=120.0))).all()
    with pytest.raises(ValueError, match=r"'sex'.*'X'"):
        fitted().predict(DATA.assign(sex="X"))


def test_persons_with_a_missing_predictor_follow_missing():
    data = DATA.assign(
        dose=DATA["dose"].mask(DATA.index < 2), sex=DATA["sex"].mask(DATA.index == 5)
    )
    with pytest.warns(UserWarning, match="Dropped 3 of 150") as caught:
        model = brief().fit(data)
    assert sum("Dropped" in str(each.message) for each in caught) == 1
    assert model.n_obs_ == 147
    assert model.random_effects_["subject"].index[:4].tolist() == [2, 3, 4, 6]
    assert_same_fit(model, brief().fit(data.dropna(subset=["dose", "sex"])))
    assert view_of(model).is_training_data(data, None)
    with pytest.raises(ValueError, match="3 of 150 rows"):
        brief(missing="raise").fit(data)
    assert_same_fit(brief(missing="raise").fit(DATA))


def test_an_aliased_covariate_is_dropped_by_name():
    with pytest.warns(UserWarning, match="aliased.*'months', 'one'"):
        model = brief("age + sex + months + one").fit(DATA.assign(months=DATA["age"] * 12, one=1))
    assert_same_fit(model)


def test_a_covariate_that_missing_outcomes_leave_unidentified_is_reported():
    data = DATA.assign(f=DATA["f"].where(DATA["sex"] == "M"))
    with pytest.warns(UserWarning, match=r"have 'f'.*'sex\[T.M\]' are collinear"):
        brief().fit(data)
    with pytest.raises(ValueError, match="flat coef_prior"):
        brief(coef_prior=Flat()).fit(data)
    assert brief(covariate_effects="shrunk", coef_prior=Flat()).fit(data).n_obs_ == 150


@pytest.mark.parametrize(
    ("flip", "message"),
    [
        ([], "outcome 'c' runs against its domain 'verbal'"),
        (["c", "a"], "outcome 'a' runs against its domain 'verbal'"),
        (["c", "e"], "outcome 'e' runs against its domain 'motor'"),
        (["c", "d"], "outcome 'd' runs against its domain 'motor'"),
        (["c", "f"], "domain 'mood' runs against the other domains"),
        (["c", "d", "e"], "domain 'motor' runs against the other domains"),
    ],
)
def test_a_reversed_outcome_gets_a_warning_with_the_right_flip(flip, message):
    with pytest.warns(UserWarning, match=rf"{message}.*flip=\['c'\]"):
        brief(flip=flip).fit(DATA)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"domains": DOMAINS | {"mood": ["f", "a"]}}, "'a' is in two domains, 'verbal' and 'mood'"),
        ({"domains": DOMAINS | {"mood": ["f", "f"]}}, "'f' is listed twice in the domain 'mood'"),
        ({"domains": DOMAINS | {"mood": ["ff"]}}, "no column 'ff'. Did you mean 'f'"),
        ({"domains": {1: ["a", "b"], "1": ["d", "e"]}}, "print alike"),
        ({"domains": DOMAINS | {"mood": []}}, "'mood' is empty"),
        ({"domains": DOMAINS | {"mood": [3]}}, "named by text"),
        ({"domains": DOMAINS | {"mood": ["sex"]}}, "'sex'"),
        ({"domains": {"verbal": ["c"]}}, "at least two outcomes"),
        ({"domains": OUTCOMES}, "domains must map"),
        ({"exposure": "doze"}, "Did you mean 'dose'"),
        ({"exposure": "a"}, "also an outcome"),
        ({"exposure": ["dose", "age"]}, "one column"),
        ({"flip": ["g"]}, "flip names 'g'"),
        ({"formula": "a ~ age"}, "only covariates"),
        ({"formula": "age + (age | site)"}, "random intercepts only"),
        ({"formula": "0 + age"}, "intercept"),
        ({"formula": "age + I(a^2)"}, "outcome 'a' as a covariate"),
        ({"formula": "age + I(2 * dose - age)"}, "'dose' is a linear combination"),
        ({"formula": "log(site)"}, r"log\(site\)"),
        ({"covariate_effects": "pooled"}, "covariate_effects must be one of"),
        ({"covariate_effects": {"dose": "common"}}, "Valid keys.*age"),
        ({"covariate_effects": {"age": "pooled"}}, "must be one of"),
        ({"covariate_effects": {"age": {"x": list("abcde")}}}, "'f' in no group"),
        ({"covariate_effects": {"age": {"x": OUTCOMES, "y": ["a"]}}}, "in two covariate groups"),
        ({"shrink_domains": "no"}, "shrink_domains"),
        ({"missing": "impute"}, "missing must be"),
        ({"n_draws": 10**8}, "limit"),
    ],
)
def test_bad_parameters_are_refused(params, message):
    model = brief(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(DATA)
    assert not hasattr(model, "draws_")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"b": DATA["b"] * 0 + 3}, "outcome 'b' is constant"),
        ({"b": np.nan}, "'b' has 0 observed"),
        ({"b": DATA["b"].fillna(np.inf)}, "'b' is infinite"),
        ({"b": DATA["b"].map("{:.1f}".format).str.replace(".", ",")}, "'b'"),
        ({"dose": 2.5}, "exposure 'dose' is constant: it is 2.5"),
        ({"dose": "high"}, "exposure 'dose' is constant"),
        ({"dose": list("lmh") * 50}, "3 categories"),
        ({"dose": pd.date_range("2020", periods=150)}, "date"),
        ({"dose": DATA["dose"].mask(DATA.index == 4, np.inf)}, "dose"),
    ],
)
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        brief().fit(DATA.assign(**columns))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "pass them as y"),
        (DATA["a"], "one column for each of the 6 outcomes"),
        (DATA[OUTCOMES[1:]], "no column 'a'"),
        (DATA[OUTCOMES].head(), "inconsistent numbers of samples"),
    ],
)
def test_bad_y_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        brief().fit(DATA.drop(columns=OUTCOMES), y)


def test_too_many_coefficients_are_refused():
    data = simulate(n=1000).assign(site=np.arange(1000) % 400)
    with pytest.raises(ValueError, match="limit is 2,000"):
        brief("C(site)", covariate_effects="outcome").fit(data)
