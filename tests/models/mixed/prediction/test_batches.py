"""Large batches of a sampler's predictions, against the same average over every draw."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skmixed import BayesianMixedRegressor
from skmixed._engine.links import LOG
from skmixed._models.mixed.engine.predictive.medians import Medians
from skmixed._models.mixed.prediction import batches, means
from tests.models.mixed.prediction.models import Classifier, lattice, model

PSI = [[1.0, 0.3], [0.3, 0.5]]


@pytest.fixture(autouse=True)
def _small_batches_count_as_large(monkeypatch):
    monkeypatch.setattr(batches, "_MANY_ROWS", 10)


def by_draw(fitted, data, effects):
    """Each row's mean in each draw, as (draws, n), on a plain grid."""
    fit, problem = fitted._fit, fitted._spec.transform(data)
    at = fit.kept if effects == "conditional" else slice(None)
    eta, variance = fit.parameters.coef[at] @ problem.X.T + problem.offset, 0.0
    for f, factor in enumerate(problem.factors):
        known = (factor.codes < factor.n_levels) & (effects == "conditional")
        if known.any():
            eta = eta + known * (fit.effect_draws[f][:, known * factor.codes] * factor.Z).sum(
                axis=2
            )
        own = ((factor.Z @ fit.parameters.roots[f][at]) ** 2).sum(axis=2)
        variance = variance + own * ~known * (effects != "zero")
    u, log_weight = lattice(1, 41)
    inverse = fitted._spec.families[0].link_function.inverse
    return inverse(eta[..., None] + np.sqrt(variance)[..., None] * u[:, 0]) @ np.exp(log_weight)


def assert_close(found, draws, pool=np.mean, most=0.05):
    errors = (found - pool(draws, axis=0)) / draws.std(axis=0)
    assert np.sqrt(np.mean(errors**2)) < most / 2
    assert np.abs(errors).max() < 2 * most


@pytest.mark.parametrize("effects", ["conditional", "marginal", "zero"])
@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("event", "bernoulli", "logit"),
        ("event", "bernoulli", "probit"),
        ("count", "poisson", "log"),
    ],
)
def test_means_need_no_draws_for_most_rows(data, response, family, link, effects, monkeypatch):
    formula, psi = f"{response} ~ x + offset(w / 4) + (x | g)", 0.5 * np.array(PSI)
    fitted = model(formula, data, [-1, 0.5], [psi], family=family, link=link, n_draws=2000)
    left, mixtures = [], means.mixtures
    monkeypatch.setattr(
        means, "mixtures", lambda *a, **k: left.append(len(a[1])) or mixtures(*a, **k)
    )
    pool = np.median if link == "log" and effects == "marginal" else np.mean
    assert_close(fitted.predict(data, effects), by_draw(fitted, data, effects), pool)
    assert sum(left[:1]) < len(data) / 4


@pytest.mark.parametrize(("response", "family"), [("event", "bernoulli"), ("count", "poisson")])
@pytest.mark.parametrize("terms", ["x + (1 | g)", "x + (0 + x | g)", "0 + (1 | g)"])
def test_wide_and_skewed_effects_keep_their_shape(data, response, family, terms):
    coef = [] if terms[0] == "0" else [-1, 0.5]
    fitted = model(f"{response} ~ {terms}", data, coef, [1.0], family=family, n_draws=2000)
    draws = 1.5 * np.log(np.random.default_rng(0).gamma(2, size=(1000, 6, 1)))
    fit = fitted._fit
    # As if the kept draws were all, so that the answer is known to better than their error.
    parameters = fit.parameters.map(lambda each: each[fit.kept])
    changes = {"effects": (draws.mean(axis=0),), "effect_draws": (draws,), "kept": np.arange(1000)}
    fitted._fit = replace(fit, parameters=parameters, **changes)
    assert_close(fitted.predict(data), by_draw(fitted, data, "conditional"), most=0.02)


@pytest.mark.parametrize(("response", "family"), [("event", "bernoulli"), ("count", "poisson")])
def test_crossed_and_unseen_levels_and_far_rows_agree_with_small_batches(
    data, response, family, monkeypatch
):
    formula = f"{response} ~ x + (x | g) + (1 | item)"
    fitted = model(
        formula, data, [-1, 0.5], [0.2 * np.array(PSI), 0.3], family=family, n_draws=2000
    )
    new = data.assign(g=data.g.where(data.g < 4, 9), x=data.x.where(data.index % 11 > 0, 6.0))
    new.loc[5, "x"] = np.nan
    found, sds = fitted.predict(new), by_draw(fitted, new, "conditional").std(axis=0)
    monkeypatch.setattr(batches, "_MANY_ROWS", 100)
    assert_allclose(found / sds, fitted.predict(new) / sds, atol=0.02)


def test_a_predictor_far_from_zero_changes_nothing(data, monkeypatch):
    # Which draws make up a summary depends on the origin.
    monkeypatch.setattr(batches, "_by_moments", lambda *_: np.nan)
    near = model("count ~ x + (x | g)", data, [0, 0.3], [PSI], family="poisson", n_draws=2000)
    near._fit.parameters.roots[0][:] += np.random.default_rng(0).normal(0, 0.05, (2000, 2, 2))
    moved, shift, fit = data.assign(x=data.x + 1e6), np.array([[1, -1e6], [0, 1]]), near._fit
    far = model("count ~ x + (x | g)", moved, [0, 0.3], [PSI], family="poisson")
    coef, roots = fit.parameters.coef @ shift.T, (shift @ fit.parameters.roots[0],)
    far._fit = replace(
        fit,
        parameters=replace(fit.parameters, coef=coef, roots=roots),
        effects=(fit.effects[0] @ shift.T,),
        effect_draws=(fit.effect_draws[0] @ shift.T,),
    )
    for effects in ("conditional", "marginal"):
        rows = [each._rows(x, effects=effects)[0] for each, x in ((near, data), (far, moved))]
        rule = (
            batches.batch_medians
            if effects == "marginal"
            else partial(batches.batch_means, link=LOG)
        )
        found, expected = rule(far._fit, rows[1]), rule(fit, rows[0])
        sure = ~np.isnan(found + expected)
        assert sure.mean() > 0.8
        assert_allclose(found[sure], expected[sure], rtol=1e-4)


def test_a_model_without_coefficients(data):
    options = {"family": "bernoulli", "n_draws": 2000}
    fitted = model("event ~ 0 + offset(x) + (1 | g)", data, [], [1.0], **options)
    expected = by_draw(fitted, data, "marginal").mean(axis=0)
    assert_allclose(fitted.predict(data, "marginal"), expected, atol=5e-4)
    assert_allclose(fitted.predict(data, "zero"), special.expit(data.x))


def test_extreme_odds_do_not_saturate(data):
    options = {"family": "bernoulli", "kind": Classifier, "n_draws": 2000}
    fitted = model("event ~ x + (1 | g)", data, [60, 1], [1.0], **options)
    b = fitted._fit.parameters.coef[::2, None] + fitted._fit.effect_draws[0][:, data.g] * [1, 0]
    expected = -special.logsumexp(-b[..., 0] - b[..., 1] * data.x.values, 0, 1 / len(b))
    assert_allclose(fitted.decision_function(data), expected, atol=0.03)


@pytest.mark.parametrize("effects", ["conditional", "marginal"])
def test_ordered_classes_agree_with_small_batches(data, effects, monkeypatch):
    data, options = data.assign(grade=data.index % 4), {"family": "ordinal", "kind": Classifier}
    fitted = model("grade ~ x + (1 | g)", data, [0.5, -1, 1, 30], [1.0], n_draws=2000, **options)
    found = fitted.predict_proba(data, effects)
    monkeypatch.setattr(batches, "_MANY_ROWS", 100)
    expected = fitted.predict_proba(data, effects)
    assert_allclose(found, expected, atol=0.004)
    # The last class has about 1e-13, with a posterior sd of half that.
    assert_allclose(found[:, -1], expected[:, -1], rtol=0.05)


@pytest.mark.parametrize("n_groups", [4, 10, 60])
def test_medians_under_heavy_tails_and_ties(n_groups):
    rng, count = np.random.default_rng(0), 20_000
    variance = n_groups / rng.chisquare(n_groups - 1, count)
    intercept = rng.normal(size=count) * np.sqrt(variance / n_groups)
    rare, slope = np.log(rng.gamma(4, size=count)), rng.normal(0, 0.1, count)
    draws = np.column_stack([intercept, variance / 2, rare, slope, 2 * slope, np.full(count, 0.1)])
    rows = np.column_stack([np.ones((30, 2)), rng.integers(2, size=30), rng.normal(size=(30, 3))])
    low, middle, high = np.quantile(rows @ draws.T, special.ndtr([-1, 0, 1]), axis=1)
    errors = np.abs(Medians(draws)(rows) - middle) / (high - low) * 2
    assert np.nanmax(errors) < 0.02
    # With four groups the variance has no variance, and some rows are left to the draws.
    assert np.isnan(errors).mean() <= (0.5 if n_groups == 4 else 0)


@pytest.mark.parametrize("effects", ["conditional", "marginal"])
@pytest.mark.parametrize(
    ("family", "options", "is_shared"),
    [
        ("poisson", {"zero_inflation": "1"}, True),
        ("lognormal", {"hurdle": "1"}, True),
        ("poisson", {"zero_inflation": "x"}, False),
        ("poisson", {"zero_inflation": "1 + (1 | g)"}, False),
        ("poisson", {"hurdle": "1"}, False),
    ],
)
def test_a_factor_that_all_rows_share_needs_no_draws(
    family, options, is_shared, effects, monkeypatch
):
    rng, g = np.random.default_rng(0), np.arange(400) // 10
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=400)})
    mean = np.exp(0.5 + 0.4 * rows.x + rng.normal(0, 0.5, 40)[g])
    y = rng.poisson(mean) if family == "poisson" else mean * rng.lognormal(0, 0.7, 400)
    fitted = BayesianMixedRegressor("y ~ x + (1 | g)", family=family, random_state=0, **options)
    fitted.fit(rows.assign(y=y * (rng.random(400) > 0.3)))
    left, mixtures = [], means.mixtures
    monkeypatch.setattr(
        means, "mixtures", lambda *a, **k: left.append(len(a[1])) or mixtures(*a, **k)
    )
    found = fitted.predict(rows, effects)
    assert sum(left) < 40 if is_shared else sum(left) == 400
    if is_shared:
        zero = fitted.draws_.filter(like="zero").to_numpy()
        kept = fitted._fit.kept if effects == "conditional" else slice(None)
        coef, sd = fitted.draws_[["Intercept", "x"]].to_numpy(), fitted._fit.parameters.roots[0]
        eta = coef[kept] @ np.c_[np.ones(400), rows.x].T
        eta += (
            fitted._fit.effect_draws[0][:, g, 0] if effects == "conditional" else sd[:, 0] ** 2 / 2
        )
        if family == "lognormal":
            eta += fitted._fit.parameters.dispersion[kept, :1] / 2
        draws = np.exp(eta) * special.expit(-zero[kept])
        assert_close(found, draws, np.mean if effects == "conditional" else np.median)
