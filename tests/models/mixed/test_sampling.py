"""Posteriors against brute force, and the samplers' promises."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats
from sklearn.base import clone

from benchmarks.hard_cases import CASES
from skmixed import BayesianMixedClassifier, BayesianMixedRegressor
from skmixed._engine import limits
from skmixed._models.mixed.engine.sampling import stage
from skmixed._models.mixed.engine.sampling.linear import LinearStage
from skmixed.datasets import load_cbpp, load_penicillin, load_sleepstudy
from skmixed.families import resolve_family
from skmixed.priors import Flat, InverseGamma, Normal
from tests.families.densities import INVERSE_LINKS, PAIRS, log_density, simulate, typical

SLEEP = "Reaction ~ Days + (Days | Subject)"


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_posterior_means_equal_a_grid_s(family, link):
    data, sizes = simulate(family, link, np.random.default_rng(0), n_groups=4, per_group=6)
    (centre, spread), dispersion = typical(family, link), resolve_family(family).dispersion_name
    typical_phi = {"gaussian": 2.0, "inverse_gaussian": 0.1}.get(family, 0.3)
    table = (
        BayesianMixedRegressor(
            "y ~ 1 + (1 | g)",
            family=family,
            link=link,
            prior=InverseGamma(6, 5 * spread**2),
            coef_prior=Normal(centre, spread),
            dispersion_prior=InverseGamma(6, 5 * typical_phi) if dispersion else None,
            n_draws=2_000,
            random_state=0,
            **sizes,
        )
        .fit(data)
        .summary()
    )

    # Axes: intercept, variance, dispersion, and each group's own linear predictor.
    steps = np.geomspace(0.12, 12, 30)
    intercept, variance = centre + spread * np.linspace(-4, 4, 41), spread**2 * steps
    phi = typical_phi * steps if dispersion else np.ones(1)
    eta = centre + spread * np.linspace(-9.01, 9, 500)
    y, size = (data[name].to_numpy().reshape(4, 6, 1, 1) for name in ("y", "size"))
    with np.errstate(all="ignore"):
        rows = log_density(family, y, INVERSE_LINKS[link](eta), size, phi[:, None])
    rows = np.where(np.isnan(rows) | ((link == "sqrt") & (eta < 0)), -np.inf, rows).sum(axis=1)
    rows = np.broadcast_to(rows, (4, len(phi), len(eta)))
    prior = stats.norm.pdf(eta, intercept[:, None, None], np.sqrt(variance)[:, None])
    groups = np.einsum("ive,gde->givd", prior, np.exp(rows - rows.max(axis=(1, 2), keepdims=True)))
    on_log_scale = stats.invgamma.pdf(steps, 6, scale=5) * steps
    mass = groups.prod(axis=0) * stats.norm.pdf(intercept, centre, spread)[:, None, None]
    mass *= on_log_scale[:, None] * (on_log_scale if dispersion else 1.0)
    values = [intercept, np.sqrt(variance), phi ** {"sd": 0.5, "alpha": 1}.get(dispersion, -1)]
    for axis, (label, row) in enumerate(table.iterrows()):
        margin = mass.sum(axis=tuple({0, 1, 2} - {axis}))
        expected = margin @ values[axis] / margin.sum()
        assert row["estimate"] == approx(expected, abs=4 * row["mcse"]), label


def test_effects_match_the_dense_conditional_normal():
    data = load_penicillin().iloc[::5]
    model = BayesianMixedRegressor("diameter ~ (1 | plate) + (1 | sample)", random_state=0).fit(
        data
    )
    Z = [pd.get_dummies(data[name]).to_numpy(float) for name in ("plate", "sample")]
    design = np.hstack([np.ones((len(data), 1)), *Z])
    means, variances = [], []
    for _, plate, sample, sigma in model.draws_.to_numpy()[::2]:
        penalty = np.repeat([0, plate**-2, sample**-2], [1, Z[0].shape[1], Z[1].shape[1]])
        covariance = np.linalg.inv(design.T @ design / sigma**2 + np.diag(penalty))
        means.append(covariance @ design.T @ data["diameter"].to_numpy() / sigma**2)
        variances.append(covariance.diagonal())
    sd = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))[1:]
    found = np.vstack(list(model.random_effects_.values()))[:, 0]
    assert (np.abs(found - np.mean(means, axis=0)[1:]) < 0.07 * sd).all()
    assert_allclose(np.hstack(model._fit.effect_draws)[:, :, 0].std(axis=0), sd, rtol=0.08)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_dividing_factors_among_stages_changes_nothing(family, monkeypatch):
    data = load_penicillin().eval("diameter = (diameter - 17) ** 2")
    model = BayesianMixedRegressor(
        "diameter ~ (1 | plate) + (1 | sample)", family=family, random_state=0
    )
    together, predicted = model.fit(data).summary(), model.predict(data)
    monkeypatch.setattr(stage, "BUDGET_BASE", -1e9)
    apart = model.fit(data).summary()
    error = np.hypot(together["mcse"], apart["mcse"])
    assert ((together["estimate"] - apart["estimate"]).abs() < 4 * error).all()
    assert_allclose(model.predict(data), predicted, atol=0.3)


@pytest.mark.parametrize("noise", [1.0, 1e-4])
@pytest.mark.parametrize("terms", ["1", "x"])
def test_streaming_many_levels_keeps_the_draws_and_the_fitted_values(terms, noise, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EFFECT_VALUES", 0)
    rng, m = np.random.default_rng(0), 1100
    data = pd.DataFrame({"g": np.arange(4 * m) // 4, "x": rng.normal(size=4 * m)})
    level, slope = rng.normal(size=(2, m))[:, data.g]
    data["y"] = level + (1 + slope * (terms == "x")) * data.x + noise * rng.normal(size=4 * m)
    model = BayesianMixedRegressor(f"y ~ x + ({terms} | g)", random_state=0)
    streamed = clone(model).fit(data)
    monkeypatch.setattr(LinearStage, "is_streamed", False)
    whole = model.fit(data)
    assert_allclose(streamed.summary()["estimate"], whole.summary()["estimate"], rtol=1e-6)
    assert_allclose(streamed._fit.effect_draws[0], whole._fit.effect_draws[0], atol=1e-6)
    # With little noise, the intercept's Monte Carlo error alone would be many times this.
    assert np.std(streamed.predict(data) - whole.predict(data)) < 0.02 * noise
    assert abs(np.mean(streamed.predict(data) - whole.predict(data))) < 0.002 * noise


def test_successive_draws_lean_apart_and_keep_their_distribution():
    data = load_sleepstudy().iloc[:12]
    draws = (
        BayesianMixedRegressor("Reaction ~ Days", n_draws=10_000, random_state=0).fit(data).draws_
    )
    fit = stats.linregress(data["Days"], data["Reaction"])
    squares = fit.stderr**2 * 10 * 12 * data["Days"].var(ddof=0)
    uniforms = [
        stats.t(10).cdf((draws["Days"] - fit.slope) / fit.stderr),
        stats.chi2(10).cdf(squares / draws["sd(residual)"] ** 2),
    ]
    for each in uniforms:
        assert np.corrcoef(each[1:], each[:-1])[0, 1] < -0.02
        assert_allclose(np.quantile(each, [0.025, 0.25, 0.975]), [0.025, 0.25, 0.975], atol=0.006)


def test_a_linear_model_without_factors_is_student_s():
    data = load_sleepstudy().iloc[:12]
    draws = BayesianMixedRegressor("Reaction ~ Days", random_state=0).fit(data).draws_
    fit = stats.linregress(data["Days"], data["Reaction"])
    assert (
        stats.kstest((draws["Days"].iloc[::2] - fit.slope) / fit.stderr, stats.t(10).cdf).pvalue
        > 0.001
    )


@pytest.mark.parametrize(
    "name",
    [
        "two levels",
        "three levels, binary",
        "fifty coefficients",
        "calendar years",
        "two visits",
        "machines",
        "vague inverse-gamma",
    ],
)
def test_hard_models_converge_by_default(name):
    load, formula, family, options = CASES[name]
    model = BayesianMixedRegressor(formula, family=family, random_state=0, **options)
    table = model.fit(load()).summary()
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400


def test_separation_needs_a_proper_prior():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 40), "g": np.arange(40) % 5}).eval("y = x > 0")
    with pytest.raises(ValueError, match=r"Separation: 'x'.*improper"):
        BayesianMixedClassifier("y ~ x + (1 | g)", coef_prior=Flat()).fit(data)
    model = BayesianMixedClassifier("y ~ x + (1 | g)", random_state=0).fit(data)
    assert special.expit(model.fixed_effects_["x"]) > 0.99 and model.score(data) > 0.9


def test_joint_effect_draws_are_bounded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_EFFECT_VALUES", 4000)
    model = BayesianMixedRegressor(
        "incidence ~ (1 | herd)", family="binomial", trials="size", random_state=0
    )
    fit = model.fit(load_cbpp())._fit
    assert fit.effect_draws[0].shape == (248, 15, 1) and len(fit.kept) == 248
    assert len(model.draws_) == 4000


@pytest.mark.parametrize(
    "bad",
    [
        {"n_draws": 0},
        {"n_chains": 1.5},
        {"n_warmup": "long"},
        {"n_jobs": 0},
        {"random_state": "a"},
        {"n_draws": 10**9},
    ],
)
def test_bad_settings(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        BayesianMixedRegressor(SLEEP, **bad).fit(load_sleepstudy())


@pytest.mark.parametrize(("loc", "scale"), [(0.0, 1.0), (0.0, 10.0), (400.0, 2.0)])
def test_a_coefficient_prior_that_contradicts_the_data(loc, scale):
    data = load_sleepstudy()
    y = data["Reaction"].to_numpy()
    model = BayesianMixedRegressor("Reaction ~ 1", coef_prior=Normal(loc, scale), random_state=0)
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        row = model.fit(data).summary().loc["sd(residual)"]
    sigma, n = np.geomspace(20, 600, 4000), len(y)
    log_mass = -(n - 1) * np.log(sigma) - n * y.var() / (2 * sigma**2)
    log_mass += stats.norm.logpdf(y.mean(), loc, np.sqrt(scale**2 + sigma**2 / n))
    assert row["estimate"] == approx(special.softmax(log_mass) @ sigma, abs=4 * row["mcse"])


def test_a_negative_response_under_the_inverse_link_mirrors_a_positive_one():
    data = load_sleepstudy()
    up, down = (
        BayesianMixedRegressor(f"{left} ~ (1 | Subject)", link="inverse", random_state=0)
        .fit(data)
        .summary()
        for left in ("Reaction", "I(-Reaction)")
    )
    gap = up["estimate"].to_numpy() - down["estimate"].to_numpy() * [-1, 1, 1]
    assert (np.abs(gap) < 4 * np.hypot(up["mcse"], down["mcse"])).all()
