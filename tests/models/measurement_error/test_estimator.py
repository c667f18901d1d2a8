"""The measurement-error model: reference answers, recovery, and every predictive method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skmixed import MeasurementErrorSplineRegressor as Model
from skmixed._core.protocols import view_of
from skmixed.datasets import load_davis
from skmixed.metrics import log_score
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.priors import HuangWand, InverseGamma, InverseWishart
from tests.cases import load_reference
from tests.models.measurement_error.cases import bend, simulate

REFERENCE = load_reference("measurement-error")
ONE, TWO = "y ~ me(w) + sex", ["y ~ me(w) + sex", "t ~ me(v) + age"]
QUICK = {"group": "id", "n_chains": 2, "n_warmup": 200, "n_draws": 60, "random_state": 0}
short_chains = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def data():
    """Three rows a person, with a quarter of each measure missing."""
    rows, rng = simulate(n=250, replicates=3), np.random.default_rng(1)
    return rows.assign(**{name: rows[name].mask(rng.random(len(rows)) < 0.25) for name in "wyvt"})


@pytest.fixture(scope="module")
def model(data):
    # Default settings: a ConvergenceWarning would fail every test that uses this.
    return Model(TWO, group="id", random_state=0).fit(data)


@pytest.fixture(scope="module")
def new():
    return simulate(seed=2, n=150, first_id=1000)


@pytest.fixture(scope="module")
def line():
    return Model.linear(ONE, group="id", n_draws=250, random_state=0).fit(
        simulate(curve=lambda x: x)
    )


def covered(table, truth):
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


@pytest.mark.filterwarnings("ignore:The gold standard .* depends on .sex.")
def test_linear_model_matches_jags():
    model = Model.linear(
        ["repwt ~ me(weight) + sex", "repht ~ me(height) + sex"],
        dispersion_prior=InverseGamma(2, 0.02),
        n_draws=2000,
        random_state=0,
    )
    with pytest.warns(UserWarning, match="No person has replicates of '(weight|height)'"):
        model.fit(load_davis())
    summary, found = model.summary(), {}
    calibrated = model.calibrate(pd.DataFrame(REFERENCE["new_persons"]))
    found["latent_corr"] = summary.loc["cor(me(weight),me(height))"]
    for gold, cheap in [("weight", "repwt"), ("height", "repht")]:
        labels = {
            "intercept": f"{cheap}~Intercept",
            "slope": f"{cheap}~me({gold})",
            "male": f"{cheap}~sex[T.M]",
            "sigma_w": f"sd({gold}~residual)",
            "sigma_y": f"sd({cheap}~residual)",
            "latent_mean": f"mean(me({gold}))",
            "latent_sd": f"sd(me({gold}))",
        }
        rows = {name: summary.loc[label] for name, label in labels.items()}
        rows |= {f"x_row{row}": model.latent_[gold].loc[row - 1] for row in (1, 12, 47)}
        rows |= {f"calibrated_{name}": calibrated[gold].iloc[i] for i, name in enumerate("AB")}
        found |= {f"{name}[{gold}]": row for name, row in rows.items()}
    assert found.keys() == REFERENCE["expected"].keys()
    for name, (mean, sd, mcse) in REFERENCE["expected"].items():
        own = found[name].get("mcse", sd / np.sqrt(8000))
        assert abs(found[name]["estimate"] - mean) < 4 * np.hypot(mcse, own), name
        assert found[name]["se"] == pytest.approx(sd, rel=0.05), name


def test_recovers_the_curve_and_the_parameters(model, data):
    x = np.linspace(-1.8, 1.8, 13)
    curve = model.curve({"w": x})["w"]
    truth = bend(x) + 0.8 * (data.groupby("id")["sex"].first() == "M").mean()
    assert (abs(curve["estimate"] - truth) < 3 * curve["se"]).all()
    assert curve["se"].max() < 0.15
    summary = model.summary()
    for label, value in {
        "y~sex[T.M]": 0.8,
        "t~age": 0.02,
        "sd(y~residual)": 0.4,
        "sd(w~residual)": 0.35,
        "sd(t~residual)": 1.0,
        "sd(v~residual)": 0.8,
        "mean(me(v))": 10,
        "sd(me(v))": 2,
        "cor(me(w),me(v))": 0.6,
    }.items():
        assert abs(summary.loc[label, "estimate"] - value) < 3 * summary.loc[label, "se"], label
    assert model.n_knots_.loc[0, "y"] < 0.01
    mean_knots = model.n_knots_["y"] @ model.n_knots_.index
    assert mean_knots == pytest.approx(summary.loc["n_knots(y)", "estimate"])


def test_intervals_cover_the_true_values(model, data, new):
    for tables, rows in [(model.latent_, data), (model.calibrate(new), new)]:
        truth = rows.groupby("id").first()
        hits = np.concatenate([covered(tables["w"], truth["x"]), covered(tables["v"], truth["u"])])
        assert abs(hits.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(hits))
        scores = (tables["w"]["estimate"] - truth["x"]) / tables["w"]["se"]
        assert scores.std() == pytest.approx(1, abs=0.15)


def test_curves_are_monotone_and_straight_beyond_the_data(model):
    assert (np.diff(model.curve()["w"]["estimate"]) >= 0).all()
    far = model.curve({"w": [10, 20, 30, np.nan]})["w"]["estimate"].to_numpy()
    assert far[1] - far[0] == pytest.approx(far[2] - far[1])
    assert np.isnan(far[3])


def test_latent_density_integrates_to_one_about_the_fitted_mean(model):
    x = np.linspace(-10, 30, 300)
    density = model.latent_density({"v": x})["v"]["estimate"].to_numpy()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
    assert np.trapezoid(x * density, x) == pytest.approx(
        model.draws_["mean(me(v))"].mean(), abs=0.01
    )


def test_inverse_calibration_solves_the_curve(model, line):
    rows = pd.DataFrame({"y": [-9.0, 0.3, 9.0], "t": [3.0, 8.0, np.nan], "sex": "M", "age": 40})
    draws, table = line.draws_, line.calibrate(rows, "inverse")["w"]
    rest = rows["y"].to_numpy()[:, None] - (draws["y~Intercept"] + draws["y~sex[T.M]"]).to_numpy()
    expected = np.quantile(rest / draws["y~me(w)"].to_numpy(), [0.5, 0.025, 0.975], axis=1).T
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], expected, atol=1e-8)
    inverse, posterior = model.calibrate(rows, "inverse"), model.calibrate(rows)
    back = model.predict(rows.assign(w=inverse["w"]["estimate"], v=0.0), effects="zero")
    assert back[1, 0] == pytest.approx(0.3, abs=0.02)
    assert np.isfinite(inverse["w"]).all(axis=None)
    assert inverse["w"]["se"][1] < posterior["w"]["se"][1] / 2
    assert inverse["v"].loc[2].isna().all()
    assert np.isfinite(posterior["v"]).all(axis=None)


def joint_normal(line, rows):
    """Each draw's mean and covariance of one person's w's and then y's under the linear model."""
    draws, n = line.draws_, len(rows)
    column = lambda label: draws[label].to_numpy()[:, None]  # noqa: E731
    loadings = np.hstack([np.ones((len(draws), n)), np.tile(column("y~me(w)"), n)])
    mean = loadings * column("mean(me(w))")
    mean[:, n:] += column("y~Intercept") + column("y~sex[T.M]") * (rows["sex"] == "M").to_numpy()
    noise = np.repeat(np.hstack([column("sd(w~residual)"), column("sd(y~residual)")]), n, axis=1)
    shared = loadings * column("sd(me(w))")
    return mean, shared[:, None] * shared[..., None] + noise[:, None] ** 2 * np.eye(2 * n)


def log_normal(line, rows, seen):
    mean, covariance = joint_normal(line, rows)
    gap, block = (np.r_[rows["w"], rows["y"]] - mean)[:, seen], covariance[:, seen][:, :, seen]
    square = (gap * np.linalg.solve(block, gap[..., None])[..., 0]).sum(axis=1)
    return -0.5 * (square + np.linalg.slogdet(2 * np.pi * block)[1])


def conditional(line, rows, target, seen):
    mean, covariance = joint_normal(line, rows)
    gain = np.linalg.solve(covariance[:, seen][:, :, seen], covariance[:, seen, target, None])[
        ..., 0
    ]
    centre = mean[:, target] + (gain * (np.r_[rows["w"], rows["y"]] - mean)[:, seen]).sum(axis=1)
    return centre, np.sqrt(
        covariance[:, target, target] - (gain * covariance[:, seen, target]).sum(axis=1)
    )


def test_linear_densities_match_the_closed_form(line, new):
    def pooled(values):
        return pytest.approx(special.logsumexp(values) - np.log(len(values)))

    rows = new[:2]
    assert line.log_predictive_density(new)[1000] == pooled(log_normal(line, rows, [0, 1, 2, 3]))
    assert line.log_predictive_density(rows, by=None)[1] == pooled(log_normal(line, rows, [1, 3]))
    gappy = rows.assign(w=[np.nan, rows["w"][1]])
    assert line.log_predictive_density(gappy)[1000] == pooled(log_normal(line, rows, [1, 2, 3]))
    later = log_normal(line, rows, [0, 1, 2, 3]) - log_normal(line, rows, [0, 2])
    assert line.log_predictive_density(rows[1:], given=rows[:1])[1000] == pooled(later)
    pair = new[:4].assign(site="a")
    both = log_normal(line, pair[:2], [0, 1, 2, 3]) + log_normal(line, pair[2:], [0, 1, 2, 3])
    assert line.log_predictive_density(pair, by="site")["a"] == pooled(both)
    draws = line.draws_
    centre = draws["y~Intercept"] + draws["y~me(w)"] * rows["w"][0]
    centre += draws["y~sex[T.M]"] * (rows["sex"][0] == "M")
    exact = stats.norm.logpdf(rows["y"][0], centre, draws["sd(y~residual)"])
    assert line.log_predictive_density(rows[:1], effects="zero")[1000] == pooled(exact)
    values, index = view_of(line).pointwise_log_likelihood(rows)
    np.testing.assert_allclose(values.ravel(), log_normal(line, rows, [0, 1, 2, 3]))
    assert index.tolist() == [1000]
    assert view_of(line).log_prior_parts(None, None)["priors"].shape == values.shape[:2] == (4, 250)


@pytest.mark.parametrize("with_given", [False, True])
def test_linear_predictions_match_the_closed_form(line, new, with_given):
    rows, given = new[:2], new[:1] if with_given else None
    centre, sd = conditional(line, rows, 3, [0, 1, 2] if with_given else [1])
    assert line.predict(rows[1:], given=given)[0] == pytest.approx(centre.mean(), abs=1e-3)
    limits = line.predict_interval(rows[1:], level=0.9, given=given)[0]
    chances = stats.norm.cdf(limits[:, None], centre, sd).mean(axis=1)
    np.testing.assert_allclose(chances, [0.05, 0.95], atol=0.003)
    limits = line.predict_interval(rows[1:], kind="mean", given=given)[0]
    own = np.sqrt(sd**2 - line.draws_["sd(y~residual)"].to_numpy() ** 2)
    chances = stats.norm.cdf(limits[:, None], centre, own).mean(axis=1)
    np.testing.assert_allclose(chances, [0.025, 0.975], atol=0.005)
    samples = line.sample_y(rows[1:], 1000, random_state=0, given=given)[0]
    cdf = lambda x: stats.norm.cdf(x[:, None], centre, sd).mean(axis=1)  # noqa: E731
    assert stats.kstest(samples, cdf).pvalue > 0.001


def test_a_persons_rows_share_their_true_value_in_samples(line, new):
    samples = line.sample_y(new[:3].assign(w=np.nan), 2000, random_state=0)
    correlations = np.corrcoef(samples)
    covariance = joint_normal(line, new[:2])[1].mean(axis=0)
    assert correlations[0, 1] == pytest.approx(covariance[2, 3] / covariance[2, 2], abs=0.03)
    assert abs(correlations[0, 2]) < 0.08


def test_prediction_intervals_cover_new_responses(model, new):
    rows = new[::2]
    limits, observed = model.predict_interval(rows), rows[["y", "t"]].to_numpy()
    assert limits.shape == (150, 2, 2)
    hits = (limits[..., 0] < observed) & (observed < limits[..., 1])
    assert abs(hits.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / hits.size)
    errors = ((model.predict(rows) - observed) ** 2).mean(axis=0)
    assert model.score(rows) == pytest.approx(np.mean(1 - errors / observed.var(axis=0)))
    informed = model.predict(rows, given=new[1::2])
    assert (((informed - observed) ** 2).mean(axis=0) < errors).all()


def test_results_do_not_depend_on_the_batch(model, line, new):
    rows = new[:8]
    for each in (model, line):
        for method in (each.predict, each.predict_interval):
            whole = method(rows.drop(columns=["y", "t"]))
            np.testing.assert_allclose(method(rows[::-1])[::-1], whole, atol=1e-10)
            np.testing.assert_allclose(method(rows[5:6])[0], whole[5], atol=1e-10)
    alone = rows[rows["id"] == 1002]
    pd.testing.assert_frame_equal(
        model.calibrate(alone)["w"], model.calibrate(rows)["w"].loc[[1002]]
    )
    assert model.log_predictive_density(alone)[1002] == pytest.approx(
        model.log_predictive_density(rows)[1002]
    )


def test_training_persons_use_their_fitted_values_unless_the_row_has_its_own(model, data):
    rows = data[:12].assign(w=np.nan, v=np.nan)
    fitted = model.latent_["w"].loc[rows["id"], "estimate"].to_numpy()
    at_fitted = model.predict(rows.assign(w=fitted), effects="zero")[:, 0]
    np.testing.assert_allclose(model.predict(rows)[:, 0], at_fitted, atol=0.1)
    np.testing.assert_allclose(model.predict(rows, given=data[:12]), model.predict(rows), atol=0.15)
    np.testing.assert_allclose(model.predict(rows.astype({"id": str})), model.predict(rows))
    strangers = model.predict(rows.assign(id=np.nan))
    np.testing.assert_allclose(
        model.predict(rows.drop(columns="id"), effects="marginal"), strangers
    )
    measured = rows.assign(w=0.5)
    np.testing.assert_allclose(model.predict(measured), model.predict(measured, effects="marginal"))
    marginal = model.log_predictive_density(data[:60], effects="marginal")
    assert model.log_predictive_density(data[:60]).sum() > marginal.sum() + 20


def test_far_values_give_finite_answers(model, line, new):
    rows = new[:3].assign(id=[-1, -2, -3], w=[-1e4, 50, 0], v=[1e6, 0, 10], y=[0, -80, 1e5])
    for each in (model, line):
        assert np.isfinite(each.predict(rows)).all()
        assert np.isfinite(each.predict_interval(rows)).all()
        assert np.isfinite(each.log_predictive_density(rows)).all()
        for method in ("posterior", "inverse"):
            assert np.isfinite(each.calibrate(rows, method)["w"]).all(axis=None)


def test_a_missing_covariate_spoils_only_its_own_results(model, new):
    rows = new[:4].assign(age=[np.nan, np.nan, 30, 30])
    expected = np.array([[False, True]] * 2 + [[False, False]] * 2)
    np.testing.assert_array_equal(np.isnan(model.predict(rows)), expected)
    np.testing.assert_array_equal(np.isnan(model.predict_interval(rows)[..., 0]), expected)
    np.testing.assert_array_equal(np.isnan(model.sample_y(rows, 3)[..., 0]), expected)
    assert model.log_predictive_density(rows).isna().tolist() == [True, False]
    assert model.calibrate(rows)["v"]["estimate"].isna().tolist() == [True, False]


def test_naive_fit_is_least_squares_on_person_means(line):
    data = simulate(curve=lambda x: x)
    design = np.c_[
        np.ones(len(data)), data.groupby("id")["w"].transform("mean"), data["sex"] == "M"
    ]
    coef, squares, *_ = np.linalg.lstsq(design, data["y"])
    np.testing.assert_allclose(
        line.naive_["estimate"], [*coef, np.sqrt(squares[0] / (len(data) - 3))]
    )
    scores = (
        pd.DataFrame(design * (data["y"] - design @ coef).to_numpy()[:, None])
        .groupby(data["id"])
        .sum()
    )
    spread = scores.to_numpy() @ np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(line.naive_["se"][:3], np.sqrt((spread**2).sum(axis=0) * 120 / 117))
    assert line.fixed_effects_["y~me(w)"] > line.naive_.loc["y~w", "estimate"]


def test_fitted_attributes_and_pickling(model, line, data, new):
    assert model.n_obs_ == data[list("wyvt")].notna().any(axis=1).sum()
    assert model.draws_.columns.equals(model.summary().index)
    effects = model.fixed_effects_
    np.testing.assert_array_equal(model.coef_, [[effects["y~sex[T.M]"], 0], [0, effects["t~age"]]])
    np.testing.assert_array_equal([line.intercept_, *line.coef_], line.fixed_effects_)
    assert model.covariance_["id"].loc["v", "v"] == pytest.approx(4, rel=0.25)
    assert model.random_effects_["id"].mean().abs().max() < 0.05
    assert view_of(model).is_training_data(data[::-1], None)
    assert not view_of(model).is_training_data(data.assign(w=data["w"] + 1e-6), None)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(new[:3]), model.predict(new[:3]))
    pd.testing.assert_frame_equal(copy.latent_["v"], model.latent_["v"])


@short_chains
def test_decreasing_mirrors_increasing_and_free_follows_a_turn():
    data = simulate(n=60)
    up = Model(ONE, **QUICK).fit(data).curve()["w"]
    down = Model(ONE, monotone="decreasing", **QUICK).fit(data.assign(y=-data["y"])).curve()["w"]
    assert (abs(up["estimate"] + down["estimate"]) < 0.6 * up["se"]).all()
    assert (np.diff(down["estimate"]) <= 0).all()
    x = np.array([-1.5, 0, 1.5])
    free = Model("y ~ me(w)", monotone=None, **QUICK).fit(simulate(curve=np.square))
    np.testing.assert_allclose(free.curve(x)["w"]["estimate"], x**2 + 0.4, atol=0.45)
    with pytest.raises(ValueError, match="monotone=None"):
        free.calibrate(data, "inverse")


@short_chains
def test_searches_hold_persons_out():
    data = simulate(n=90)
    grid = GridSearchCV(
        Model(ONE, degree=1, **QUICK),
        {"knot_rate": [1e-30, 2.0]},
        scoring=log_score,
        cv=ClusterKFold("id", 3),
    )
    assert grid.fit(data).best_params_ == {"knot_rate": 2.0}
    priors = {"weak": HuangWand(), "far too wide": InverseWishart(df=500, scale=20_000)}
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        search = PriorSearchCV(Model(ONE, **QUICK), priors, cv=2, random_state=0).fit(data)
    assert search.comparison_.index.tolist() == list(priors)
    assert search.pointwise_.index.tolist() == list(range(90))
    assert clone(search.best_estimator_).prior == HuangWand()


@short_chains
def test_log_score_of_a_transformed_measure_is_on_the_columns_scale(new):
    data = simulate(n=40)
    plain = Model.linear("y ~ me(w)", **QUICK).fit(data)
    scaled = Model.linear("I(10 * y) ~ me(I(w / 3))", **QUICK).fit(data)
    assert log_score(scaled, new) == pytest.approx(log_score(plain, new), abs=1e-4)
