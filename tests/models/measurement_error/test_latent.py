"""Covariates that shift the true values, the prior on the means, and the mixture and knots."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skmixed import MeasurementErrorSplineRegressor as Model
from skmixed.metrics import loo
from skmixed.model_selection import PriorSearchCV
from skmixed.priors import Flat, Normal, StudentT
from tests.models.measurement_error.cases import bend, simulate

FORMULA = "y ~ me(w) + sex"
TINY = {"group": "id", "n_chains": 1, "n_warmup": 30, "n_draws": 10, "random_state": 0}
SHORT = TINY | {"n_chains": 2, "n_warmup": 300, "n_draws": 150}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def confounded(seed=0, n=600, curve=np.positive, first_id=0):
    """Sex and age shift the true value, and have no effect of their own on the left side."""
    rng = np.random.default_rng(seed)
    persons = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "age": rng.uniform(20, 60, n)})
    persons["x"] = 1.5 * (persons.sex == "M") + 0.03 * persons.age + rng.normal(-2, 0.6, n)
    data = persons.assign(id=first_id + np.arange(n)).loc[persons.index.repeat(2)]
    data = data.assign(w=rng.normal(data.x, 0.6), y=rng.normal(curve(data.x), 0.4))
    return data.reset_index(drop=True)


@pytest.fixture(scope="module")
def data():
    return confounded()


@pytest.fixture(scope="module")
def line(data):
    return Model.linear(FORMULA, latent="sex + age", **SHORT).fit(data)


def normal_model(model, rows):
    """Return each draw's mean and covariance of (x, w, w, y, y), from the summary's rows alone."""
    d = {name: each.to_numpy()[:, None] for name, each in model.draws_.items()}
    male, slope = (rows.sex == "M").to_numpy(), d["y~me(w)"]
    x = d["me(w)~Intercept"] + d["me(w)~sex[T.M]"] * male + d["me(w)~age"] * rows.age.to_numpy()
    y = d["y~Intercept"] + slope * x + d["y~sex[T.M]"] * male
    loads = np.hstack([slope**0] * 3 + [slope] * 2) * d["sd(me(w)~residual)"]
    noise = np.hstack([0 * slope] + [d["sd(w~residual)"]] * 2 + [d["sd(y~residual)"]] * 2) ** 2
    covariance = loads[:, :, None] * loads[:, None] + noise[:, None] * np.eye(5)
    return np.stack([x, x, x, y, y], axis=2), covariance


def conditional(mean, covariance, target, known, values):
    """Return the mean and sd of one entry given others, pooled over the draws."""
    cross = covariance[:, known, target]
    gains = np.linalg.solve(covariance[:, known][:, :, known], cross[..., None])
    means = mean[..., target] + ((values - mean[..., known]) @ gains)[..., 0]
    variance = covariance[:, target, target] - (gains[..., 0] * cross).sum(axis=1)
    return means.mean(axis=0), np.sqrt(means.var(axis=0) + variance.mean())


def log_density(mean, covariance, known, values):
    each = [
        stats.multivariate_normal(cov=c[np.ix_(known, known)]).logpdf(values - m[:, known])
        for m, c in zip(mean, covariance, strict=True)
    ]
    return np.array(each)


def test_recovers_both_effects_where_the_default_warns_and_is_biased(line, data):
    summary = line.summary()
    truth = {"y~me(w)": 1, "y~sex[T.M]": 0, "me(w)~sex[T.M]": 1.5, "me(w)~age": 0.03}
    truth |= {"me(w)~Intercept": -2, "sd(me(w)~residual)": 0.6, "sd(me(w))": data.x.std()}
    for label, value in (truth | {"mean(me(w))": data.x.mean()}).items():
        assert abs(summary.loc[label, "estimate"] - value) < 3 * summary.loc[label, "se"], label
    with pytest.warns(UserWarning, match="'w' depends on 'sex'.*Use latent='sex'"):
        plain = Model.linear(FORMULA, **SHORT).fit(data).summary()
    assert plain.loc["y~sex[T.M]", "lower"] > 0.1
    assert plain.loc["y~me(w)", "upper"] < 0.95


def test_the_shifts_match_least_squares(line, data):
    """With balanced replicates and the same covariates on both sides, they are the same."""
    both = Model.linear(FORMULA + " + age", latent="sex + age", **SHORT).fit(data)
    persons = data.groupby("id").agg({"w": "mean", "sex": "first", "age": "first"})
    design = np.column_stack([np.ones(len(persons)), persons.sex == "M", persons.age])
    coef, squares, *_ = np.linalg.lstsq(design, persons.w)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (len(persons) - 3))
    found = both.summary().filter(regex=r"^me\(w\)~", axis=0)
    assert (abs(found["estimate"] - coef) < 4 * found["mcse"]).all()
    np.testing.assert_allclose(found["se"], errors, rtol=0.15)


def test_new_persons_match_the_normal_closed_forms(line):
    new = confounded(1, 6, first_id=1000)
    first, second = new.iloc[::2], new.iloc[1::2]
    model, values = normal_model(line, first), np.c_[first.w, second.w, first.y, second.y]
    pooled = special.logsumexp(log_density(*model, [1, 2, 3, 4], values), axis=0) - np.log(300)
    np.testing.assert_allclose(line.log_predictive_density(new), pooled, atol=1e-6)
    ratio = log_density(*model, [1, 2, 3, 4], values) - log_density(*model, [1, 3], values[:, ::2])
    found = line.log_predictive_density(second, given=first)
    np.testing.assert_allclose(found, special.logsumexp(ratio, axis=0) - np.log(300), atol=1e-6)

    calibrated = line.calibrate(new)["w"][["estimate", "se"]].T
    np.testing.assert_allclose(calibrated, conditional(*model, 0, [3, 4], values[:, 2:]), atol=0.01)
    mean, sd = conditional(*model, 3, [1], values[:, :1])
    np.testing.assert_allclose(line.predict(first), mean, atol=0.01)
    limits = mean[:, None] + sd[:, None] * [-1.96, 1.96]
    np.testing.assert_allclose(line.predict_interval(first), limits, atol=0.04)
    assert (abs(line.sample_y(first, 1200, 0).mean(axis=1) - mean) < 4 * sd / 1200**0.5).all()
    borrowed = conditional(*model, 4, [1, 2, 3], values[:, :3])[0]
    np.testing.assert_allclose(line.predict(second, given=first), borrowed, atol=0.01)
    unmeasured = line.predict(first.assign(w=np.nan))
    np.testing.assert_allclose(unmeasured, model[0][..., 3].mean(axis=0), atol=0.01)


def test_training_persons_and_densities_match_the_closed_forms(line, data):
    first, second = data.iloc[::2], data.iloc[1::2]
    mean, covariance = normal_model(line, first)
    expected = conditional(
        mean, covariance, 0, [1, 2, 3, 4], np.c_[first.w, second.w, first.y, second.y]
    )
    np.testing.assert_allclose(line.latent_["w"][["estimate", "se"]].T, expected, atol=0.05)
    x, sds = np.linspace(-3, 3, 7), np.sqrt(covariance[:, :1, :1])
    each = stats.norm.pdf(x, mean[..., :1], sds).mean(axis=0)
    np.testing.assert_allclose(line.latent_density(x)["w"]["estimate"], each.mean(0), atol=3e-4)
    at = first.iloc[0][["sex", "age"]].to_dict()
    np.testing.assert_allclose(line.latent_density(x, at=at)["w"]["estimate"], each[0])
    for bad in ({"sex": "F"}, at | {"age": np.nan}, at | {"bmi": 1}, "F"):
        with pytest.raises(ValueError, match=r"^at .*'sex'.*'age'"):
            line.latent_density(at=bad)


def test_loo_saving_and_searches(line, data):
    first, second = data.iloc[::2], data.iloc[1::2]
    values = np.c_[first.w, second.w, first.y, second.y]
    each = log_density(*normal_model(line, first), [1, 2, 3, 4], values)
    expected = np.log(300) - special.logsumexp(-each, axis=0)
    assert loo(line, data, by="id").elpd == pytest.approx(expected.sum(), abs=0.5)
    with pytest.raises(ValueError, match="fitted"):
        loo(line, data.assign(age=data.age + 1))
    loaded, rows = pickle.loads(pickle.dumps(line)), data.head(4)
    np.testing.assert_array_equal(loaded.predict(rows), line.predict(rows))
    pd.testing.assert_frame_equal(loaded.latent_density()["w"], line.latent_density()["w"])
    assert "shifted by 'sex + age'" in str(loaded)
    model, grid = Model.linear("y ~ me(w)", **TINY), {"none": None, "sex": "sex"}
    search = PriorSearchCV(model, grid, param="latent", cv=2, refit=False).fit(data.head(300))
    assert search.comparison_.index[0] == "sex"


def test_a_curve_and_a_mixture_with_a_factor():
    data = confounded(2, 300, bend)
    model = Model(FORMULA, latent="sex", **SHORT).fit(data)
    for label, value in {"y~sex[T.M]": 0, "me(w)~sex[T.M]": 1.5}.items():
        assert abs(model.draws_[label].mean() - value) < 3 * model.draws_[label].std()
    # One way interpolates, and the other does not.
    rows = confounded(3, 5, bend, 1000).iloc[::2]
    exact = model.predict(rows.drop(columns="w"), given=rows.assign(y=np.nan))
    np.testing.assert_allclose(model.predict(rows), exact, atol=2e-3)
    knots, draws = model.knots_["w"], model.draws_["n_knots(y)"]
    assert (draws > 0).mean() <= knots["probability"].sum() <= draws.mean() + 1e-9
    np.testing.assert_allclose(knots["prior"], 1 - np.exp(-1 / 20))
    gold = data.groupby("id")["w"].mean()
    np.testing.assert_allclose([knots["start"].min(), knots["end"].max()], gold.agg(["min", "max"]))


def test_each_quantity_may_have_its_own_terms_and_the_order_of_rows_is_nothing():
    data, formulas = simulate(n=60), ["y ~ me(w)", "t ~ me(v)"]
    model = Model(formulas, latent=["sex * log(age)", None], **TINY).fit(data)
    terms = ["Intercept", "sex[T.M]", "log(age)", "sex[T.M]:log(age)"]
    assert list(model.draws_.filter(regex=r"^me\(")) == [f"me(w)~{term}" for term in terms]
    np.testing.assert_allclose(model.draws_["sd(me(v))"], model.draws_["sd(me(v)~residual)"])
    shuffled = Model(**model.get_params()).fit(data.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.draws_, model.draws_, rtol=1e-6)


def test_a_row_without_a_covariate_of_latent_is_left_out(line, data):
    rows = data.head(80).assign(age=data.age.mask(data.index < 3))
    model = Model.linear(FORMULA, latent="sex + age", **TINY)
    with pytest.warns(UserWarning, match=r"Dropped 3 of 80 rows.*'age': 3"):
        found = model.fit(rows).draws_
    assert len(model._view().pointwise_log_likelihood(rows)[1]) == 39
    pd.testing.assert_frame_equal(found, model.fit(rows.iloc[3:]).draws_)
    with pytest.raises(ValueError, match="3 of 80 rows have missing"):
        model.set_params(missing="raise").fit(rows)
    rows, zero = rows.head(6), {"effects": "zero"}
    assert np.isnan(line.predict(rows)).tolist() == [True] * 3 + [False] * 3
    assert line.calibrate(rows)["w"]["estimate"].isna().tolist() == [True, False, False]
    assert line.log_predictive_density(rows.assign(y=np.nan)).isna().tolist() == [True, True, False]
    # These do not use the population of true values.
    assert np.isfinite(line.predict(rows.drop(columns="age"), **zero)).all()
    assert np.isfinite(line.calibrate(rows.drop(columns="age"), "inverse")["w"]).all(axis=None)
    with pytest.raises(ValueError, match="'age' varies within a person"):
        line.predict(data.head(1), given=data.head(2).assign(age=1.0))
    with pytest.raises(ValueError, match="'age' varies within a person"):
        line.calibrate(data.head(2).assign(age=[30, 40]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": "visit"}, "'visit' varies within a person"),
        ({"latent": "weight"}, "weight"),
        ({"latent": "w + sex"}, "latent uses 'w'"),
        ({"latent": "id"}, "latent uses 'id'"),
        ({"latent": "me(x)"}, "only error-free"),
        ({"latent": "0 + sex"}, "needs its intercept"),
        ({"latent": "w ~ sex"}, "In latent: .*no response"),
        ({"latent": "(1 | sex)"}, "In latent: .*random"),
        ({"latent": ["sex", "age"]}, "2 entries for 1 formula"),
        ({"latent": True}, "right side"),
        ({"mean_prior": 1.0}, "must be Normal"),
        ({"mean_prior": StudentT()}, "must be Normal"),
        ({"mean_prior": Flat()}, "improper"),
        ({"mean_prior": Normal(0, -1)}, "positive"),
        ({"mean_prior": {"y": Normal()}}, r"Valid keys: \['w'\]"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(ValueError, match=message):
        Model(FORMULA, **TINY | options).fit(data.assign(visit=data.index % 2))


def test_the_warnings_name_what_latent_lacks(data):
    with pytest.warns(UserWarning, match=r"depends on 'age',.*latent='sex \+ age'"):
        Model.linear(FORMULA + " + age", latent="sex", **TINY).fit(data)
    with pytest.warns(UserWarning, match="who have 'w' do not cover"):
        Model.linear(FORMULA, latent="sex", **TINY).fit(data.assign(w=data.w[data.sex == "F"]))


def test_no_alarm_from_a_rare_level_with_more_spread():
    rng, site = np.random.default_rng(0), np.repeat(["a", "b", "c"], [120, 12, 3])
    for _ in range(15):
        x = np.repeat(rng.standard_t(3, 135) * np.where(site == "a", 1, 6), 2)
        rows = {"w": rng.normal(x), "y": rng.normal(x), "site": site.repeat(2)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Model.linear("y ~ me(w) + site", **TINY).fit(
                pd.DataFrame(rows).assign(id=np.arange(270) // 2)
            )
        assert not [each for each in caught if "latent" in str(each.message)]


def test_priors_on_the_means_and_the_shifts(data):
    gold, options = data.groupby("id")["w"].mean(), {"latent": "sex + age", **TINY}
    priors = {"me(w)~sex": Normal(0.7, 1e-4), "age": Normal(0.3, 0.5), "sex": Normal(0, 1)}
    model = Model.linear(FORMULA, mean_prior=Normal(0.05, 1e-4), coef_prior=priors, **options)
    found, male = model.fit(data).draws_.mean(), (data.sex == "M").std(ddof=0)
    assert found["mean(me(w))"] == pytest.approx(gold.mean() + 0.05 * gold.std(), abs=1e-3)
    assert found["me(w)~sex[T.M]"] == pytest.approx(0.7 * gold.std() / male, abs=1e-3)
    assert model.prior_["coef_prior"]["me(w)~age"] == Normal(0.3, 0.5)
    again = Model.linear(FORMULA, **model.prior_, **options).fit(data)
    pd.testing.assert_frame_equal(again.draws_, model.draws_)
    for name, prior in {
        "mean_prior": Normal(1, 0.01),
        "coef_prior": {"age": Normal(2, 0.01)},
    }.items():
        with pytest.warns(UserWarning, match=f"conflicts with the data.*its {name}"):
            Model.linear(FORMULA, **{name: prior}, **options).fit(data)


def test_a_mean_prior_in_the_datas_units_is_caught(data):
    with pytest.warns(UserWarning, match="mean_prior.*far from every person's 'w'"):
        Model("y ~ me(w)", mean_prior=Normal(2400, 500), **TINY).fit(data.head(80))


def test_the_log_prior_has_the_means_and_the_shifts(data):
    shift, flat = Normal(0.2, 0.3), dict.fromkeys(["Intercept", "me(w)"], Flat())
    options = {"mean_prior": Normal(0.1, 0.4), "coef_prior": flat | {"age": shift}, **TINY}
    model, rows = Model.linear("y ~ me(w)", latent="age", **options), data.head(80)
    draws, persons = model.fit(rows).draws_, rows.groupby("id")[["w", "y", "age"]].mean()
    w, y = persons.w.std(), persons.y.std()
    expected = stats.norm.logpdf((draws["mean(me(w))"] - persons.w.mean()) / w, 0.1, 0.4)
    expected += stats.norm.logpdf(draws["me(w)~age"] * persons.age.std(ddof=0) / w, 0.2, 0.3)
    expected += stats.invgamma.logpdf((draws["sd(me(w)~residual)"] / w) ** 2, 1.5, scale=0.125)
    for label, scale in {"sd(w~residual)": w, "sd(y~residual)": y}.items():
        expected += stats.invgamma.logpdf((draws[label] / scale) ** 2, 1, scale=0.001)
    found = model._view().log_prior_parts(rows, None)["priors"][0]
    assert np.ptp(found - expected) < 1e-9


def test_the_mixture_keeps_two_equal_components_apart():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.normal(np.resize([10, 20], 300), np.resize([1, 2], 300)), 2)
    rows = pd.DataFrame({"id": np.arange(600) // 2, "w": rng.normal(x), "y": rng.normal(x)})
    table = Model.linear("y ~ me(w)", n_components=10, **SHORT).fit(rows).mixture_
    found = table["estimate"].unstack()
    assert found["weight"].sum() == pytest.approx(1)
    assert found["weight"].is_monotonic_decreasing
    found = found.head(2).sort_values("mean(me(w))")
    np.testing.assert_allclose(found["mean(me(w))"], [10, 20], atol=0.5)
    np.testing.assert_allclose(found["weight"], 0.5, atol=0.12)
