"""What the measurement-error model makes of awkward data, settings and priors."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skmixed import MeasurementErrorSplineRegressor as Model
from skmixed import priors
from skmixed._core.protocols import view_of
from skmixed._models.measurement_error.engine import sampler
from skmixed.metrics import log_score
from tests.models.measurement_error.cases import simulate

pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")

DATA = simulate(n=40)
ONE, TWO = "y ~ me(w) + sex", ["y ~ me(w) + sex", "t ~ me(v) + age"]


def fit(data=DATA, formula=ONE, y=None, **params):
    quick = {"group": "id", "n_chains": 2, "n_warmup": 20, "n_draws": 10, "random_state": 0}
    return Model(formula, **quick | params).fit(data, y)


def assert_same(one, other):
    np.testing.assert_allclose(one.draws_, other.draws_, rtol=1e-6)


def test_row_order_index_types_and_threads_do_not_matter():
    before, expected = DATA.copy(), fit()
    assert_same(fit(DATA.sample(frac=1, random_state=0).set_index("sex", drop=False)), expected)
    assert_same(fit(DATA.convert_dtypes().assign(unused=np.nan)), expected)
    assert_same(fit(pl.from_pandas(DATA)), expected)
    assert_same(fit(n_jobs=2), expected)
    assert_same(fit(DATA.drop(columns="y"), "me(w) + sex", DATA["y"].to_numpy()), expected)
    assert_same(fit(DATA[["id", "y", "w", "sex"]], "y ~ me(w) + ."), expected)
    assert_same(fit(DATA.rename(columns={"w": "a b"}), "y ~ me(`a b`) + sex"), expected)
    with pytest.warns(UserWarning, match="matched by name"):
        swapped = fit(formula=TWO, y=DATA[["t", "y"]])
    assert_same(swapped, fit(formula=TWO))
    pd.testing.assert_frame_equal(DATA, before)


def test_splitting_a_draw_into_interruptible_calls_changes_nothing(monkeypatch):
    expected = fit()
    assert expected.thin_ > 1
    monkeypatch.setattr(sampler, "_VALUES_PER_CALL", 1)
    split = fit()
    assert_same(split, expected)
    pd.testing.assert_frame_equal(split.latent_["w"], expected.latent_["w"])


def test_without_a_group_each_row_is_a_person():
    rows = DATA[::2]
    with pytest.warns(UserWarning, match="No person has replicates of 'w'.*group="):
        forward, backward = fit(rows, group=None), fit(rows[::-1], group=None)
    assert_same(forward, backward)
    np.testing.assert_allclose(forward.latent_["w"], backward.latent_["w"][::-1])
    assert forward.predict(rows, given=DATA[1::2]).shape == (40,)
    with pytest.raises(ValueError, match="same persons as X"):
        forward.predict(rows, given=DATA)


def test_units_only_rescale_the_fit():
    model, scaled = fit(), fit(DATA.assign(w=DATA["w"] * 1e-6 + 1e-5, y=DATA["y"] * 1e6))
    np.testing.assert_allclose(scaled.curve()["w"] / 1e6, model.curve()["w"], rtol=1e-4)
    np.testing.assert_allclose(scaled.latent_["w"]["se"] * 1e6, model.latent_["w"]["se"], rtol=1e-4)


def test_a_row_without_its_covariate_or_person_is_dropped_with_one_warning():
    gappy = DATA.assign(sex=DATA["sex"].mask(DATA.index == 3), id=DATA["id"].mask(DATA.index == 8))
    with pytest.warns(UserWarning, match=r"Dropped 2 of 80 rows.*'sex': 1, 'id': 1") as caught:
        model = fit(gappy)
    assert sum("Dropped" in str(each.message) for each in caught) == 1
    assert_same(model, fit(DATA.drop([3, 8])))
    assert model.n_obs_ == 78
    assert (
        view_of(model).pointwise_log_likelihood(gappy, by=None)[1].equals(DATA.index.drop([3, 8]))
    )
    with pytest.raises(ValueError, match="missing='drop'"):
        fit(gappy, missing="raise")


def test_measures_may_lie_on_separate_rows():
    apart = pd.concat([DATA[["id", "w"]], DATA[["id", "y", "sex"]], DATA[["id"]]])
    assert_same(fit(apart, missing="raise"), fit())


def test_a_value_copied_down_a_persons_rows_counts_once():
    first = DATA.groupby("id")["y"].transform("first")
    with pytest.warns(UserWarning, match="'y' is the same on all rows of each person"):
        copied = fit(DATA.assign(y=first))
    once = fit(DATA.assign(y=first.mask(DATA.index % 2 == 1)))
    assert_same(copied, once)
    np.testing.assert_allclose(
        copied.calibrate(DATA.assign(y=first))["w"], once.calibrate(DATA[::2])["w"], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        (np.negative, {}, "'y' falls with 'w' overall.*monotone='decreasing'"),
        (np.positive, {"monotone": "decreasing"}, "'y' rises with 'w' overall"),
        (lambda x: x**2 + 0.5 * x, {}, "falls with 'w' from about -1.*monotone=None"),
    ],
)
def test_data_against_the_direction_warn(curve, options, message):
    with pytest.warns(UserWarning, match=message):
        fit(simulate(n=200, curve=curve), **options)


def test_a_flat_curve_is_not_against_the_direction():
    for seed in range(10):
        assert fit(simulate(seed, curve=np.zeros_like)).n_persons_ == 120


def test_aliased_covariates_are_dropped_and_short_chains_warn():
    with pytest.warns(UserWarning, match="aliased.*'twice'"):
        model = fit(DATA.assign(twice=2 * DATA["age"]), "y ~ me(w) + age + twice")
    assert model.fixed_effects_.index.tolist() == ["y~Intercept", "y~age"]
    with pytest.warns(ConvergenceWarning, match="Raise n_draws"):
        fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ w + sex", r"no me\(\) term"),
        ("y ~ me(w) + me(v)", "a list with one formula for each"),
        ("y ~ me(w) * sex", "stands alone"),
        ("y ~ exp(me(w))", "stands alone"),
        ("y ~ me(w, v)", "takes one column"),
        ("y ~ me(w) + (1 | id)", "group="),
        ("y ~ 0 + me(w)", "needs its intercept"),
        ("y ~ me(w) + w", "both a measure with error and an error-free covariate"),
        ("y ~ me(y)", "used for two measures"),
        (["y ~ me(w)", "t ~ me(w)"], "used for two measures"),
        ("y ~ me(ww)", "Did you mean 'w'"),
        ("y ~ me(sex)", "sex"),
        ("me(w)", "requires y"),
        ("y ~ me(w) + v", "'v' varies within a person: 0 has both"),
        (None, "formula must be text"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula=formula)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"w": DATA["id"] % 3}, "'w' has too few distinct values: 3.*at least 5"),
        ({"w": np.nan}, "'w' is never observed"),
        ({"w": DATA["w"].mask(DATA.index == 5, np.inf)}, "'w'.*row 5"),
        ({"y": 1.0}, "'y' is constant"),
        ({"sex": ["F", "M"] * 40}, "'sex' varies within a person: 0 has both 'F' and 'M'"),
        ({"w": DATA["w"].mask(DATA["id"] < 20), "y": DATA["y"].mask(DATA["id"] > 20)}, "Only 1 "),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA.assign(**changes))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"degree": 0}, "degree must be"),
        ({"max_knots": 10**6}, "past the limit"),
        ({"knot_rate": 0}, "max_knots=0"),
        ({"concentration": np.inf}, "concentration must be"),
        ({"monotone": True}, "monotone must be one of"),
        ({"monotone": [None, None]}, "2 entries for 1 formula"),
        ({"group": "person"}, "no column 'person'"),
        ({"group": DATA["id"]}, "name of the column"),
        ({"missing": "ignore"}, "missing must be"),
        ({"prior": priors.Jeffreys()}, "improper"),
        ({"prior": priors.InverseWishart(scale=np.eye(2))}, "scale must be"),
        ({"prior": {"site": priors.LKJ()}}, r"valid keys: \['id'\]"),
        ({"coef_prior": priors.Flat()}, "number of knots"),
        ({"coef_prior": {"age": priors.Normal()}}, "Valid keys"),
        ({"dispersion_prior": {"v": priors.Jeffreys()}}, r"Valid keys: \['w', 'y'\]"),
    ],
)
def test_bad_settings_leave_nothing_fitted(params, message):
    model = Model(ONE, **{"group": "id"} | params)
    with pytest.raises(ValueError, match=message):
        model.fit(DATA)
    with pytest.raises(NotFittedError):
        model.curve()


def test_jeffreys_needs_replicates():
    assert (
        fit(dispersion_prior=priors.Jeffreys()).prior_["dispersion_prior"]["w"] == priors.Jeffreys()
    )
    with pytest.raises(ValueError, match="error variance of 'y', which has no replicates"):
        fit(DATA.assign(y=DATA["y"][::2]), dispersion_prior=priors.Jeffreys())


class Bounded(priors.CovariancePrior):
    def logpdf(self, matrix):
        return 0.0 if 0.6 < np.trace(matrix) / len(matrix) < 0.7 else -np.inf


def test_priors_reach_the_parameters_that_they_name():
    scale = DATA.groupby("id")[["w", "y"]].mean().std()
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        model = fit(
            formula=TWO,
            n_components=1,
            n_warmup=200,
            prior=priors.InverseWishart(df=1e5, scale=4e5),
            coef_prior={"sex": priors.Normal(0, 1e-6)},
            dispersion_prior={"w": priors.InverseGamma(1e6, 1e4), "y": Bounded()},
        )
    means = model.draws_.mean()
    assert abs(means["y~sex[T.M]"]) < 1e-4
    assert means["sd(w~residual)"] == pytest.approx(0.1 * scale["w"], rel=0.01)
    assert means["sd(me(w))"] == pytest.approx(2 * scale["w"], rel=0.01)
    assert (model.draws_["sd(y~residual)"] / scale["y"]).pow(2).between(0.6, 0.7).all()


@pytest.mark.parametrize(
    "prior",
    [
        priors.HuangWand(),
        priors.MatrixF(scale="empirical"),
        priors.UniformShrinkage(),
        priors.LKJ(),
    ],
    ids=repr,
)
def test_resolved_priors_give_the_same_fit(prior):
    model = fit(formula=TWO, prior=prior, dispersion_prior=prior)
    assert "auto" not in repr(model.prior_)
    assert_same(fit(formula=TWO, **model.prior_), model)


def test_nested_parameters_start_from_the_defaults():
    model = Model(TWO).set_params(prior__scale=0.5, dispersion_prior__w__shape=3)
    assert model.prior == priors.InverseWishart(4, 0.5)
    assert model.dispersion_prior == {"w": priors.InverseGamma(3, 0.001)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(DATA.assign(sex="X")), "not seen in training"),
        (lambda m: m.predict(DATA.drop(columns="w")), "no column 'w'"),
        (lambda m: m.predict(DATA, effects="marginal", given=DATA), "given would be ignored"),
        (lambda m: m.predict(DATA, effects="none"), "effects must be"),
        (lambda m: m.predict(DATA[:0]), "0 sample"),
        (lambda m: m.predict_interval(DATA, level=95), "level must"),
        (lambda m: m.calibrate(DATA, "exact"), "method must be"),
        (lambda m: m.calibrate(DATA.drop(columns="y")), "no column 'y'"),
        (lambda m: m.calibrate(DATA.assign(sex=["F", "M"] * 40)), "varies within a person"),
        (
            lambda m: m.log_predictive_density(DATA.assign(sex="F"), given=DATA.assign(sex="M")),
            "another in given",
        ),
        (lambda m: m.curve({"y": [0]}), "keyed by the me"),
        (lambda m: m.curve([np.inf]), "finite true values"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit())


@pytest.mark.parametrize("column", ["w", "y"])
def test_a_copied_value_is_scored_once(column):
    data = DATA.assign(w=np.exp(DATA.w / DATA.w.std()), y=np.exp(DATA.y / DATA.y.std()))
    copied = data.assign(**{column: data.groupby("id")[column].transform("first")})
    once = data.assign(**{column: data[column].mask(data["id"].duplicated())})
    formula = "log(y) ~ me(log(w))"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model, expected = fit(copied, formula), fit(once, formula)
    assert log_score(model, copied) == pytest.approx(log_score(expected, once))
    np.testing.assert_allclose(
        model.log_predictive_density(copied, by=None),
        expected.log_predictive_density(once, by=None),
        rtol=1e-5,
    )


def test_rows_that_are_given_too_warn_of_counting_twice():
    model = fit()
    with pytest.warns(UserWarning, match="counts as two measurements"):
        model.predict(DATA, given=DATA)
    first, second = model.predict(DATA.drop(columns="w"), given=DATA).reshape(-1, 2).T
    np.testing.assert_allclose(first, second)
    with pytest.raises(ValueError, match="by must be"):
        model.log_predictive_density(DATA, by=DATA["id"])
