"""The domain model's predictions, against dense normal formulas applied to its draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import r2_score

from skmixed._core.protocols import view_of
from skmixed._models.domains import methods as domains_methods
from tests.models.domains.cases import DOMAIN, DOMAINS, OUTCOMES, fitted, simulate

NEW = simulate(n=12, seed=1, missing=0.3)
Y = NEW[OUTCOMES].to_numpy()


@pytest.fixture(autouse=True)
def _use_every_draw(monkeypatch):
    monkeypatch.setattr(domains_methods, "_MEAN_DRAWS", 10_000)


def moments(rows):
    """Return every draw's means (n, S, J), and covariances of effects and noise (S, J, J)."""
    train, draws = simulate(), fitted().draws_
    x, known = (
        pd.concat([each[["dose", "age"]], each["sex"] == "M"], axis=1).astype(float)
        for each in (rows, train)
    )
    x = np.column_stack([np.ones(len(x)), (x - known.mean()) / known.std()])
    homes = np.array(list(DOMAINS))[DOMAIN]
    b = [
        draws[[f"intercept[{j}]", f"slope[{j}]", f"covariate[{d},age]", f"covariate[{d},sex[T.M]]"]]
        for j, d in zip(OUTCOMES, homes, strict=True)
    ]
    scale = train[OUTCOMES].std().to_numpy() * [1, 1, -1, 1, 1, 1]
    means = np.einsum("ik,jsk->isj", x, np.array(b)) * scale + train[OUTCOMES].mean().to_numpy()
    within = draws.reindex(columns=[f"var_subject_domain[{d}]" for d in homes], fill_value=0.0)
    shared = within.to_numpy()[:, None] * (DOMAIN[:, None] == DOMAIN)
    shared += draws["var_subject"].to_numpy()[:, None, None]
    noise = draws[[f"var_residual[{j}]" for j in OUTCOMES]].to_numpy()[:, None] * np.eye(6)
    return means, shared * np.outer(scale, scale), noise * scale**2


def conditioned(y, mean, shared, noise):
    """Return the mean and covariance of one person's true scores, given their outcomes."""
    seen = ~np.isnan(y)
    gain = np.linalg.solve((shared + noise)[:, seen][:, :, seen], shared[:, seen])
    return mean + np.einsum("sk,skj->sj", (y - mean)[:, seen], gain), shared - shared[
        :, :, seen
    ] @ gain


def log_normal(y, mean, covariance):
    seen = ~np.isnan(y)
    error, block = (y - mean)[:, seen], covariance[:, seen][:, :, seen]
    square = np.einsum("sj,sj->s", error, np.linalg.solve(block, error[..., None])[..., 0])
    return -0.5 * (np.linalg.slogdet(2 * np.pi * block)[1] + square)


def averaged(log_densities):
    return special.logsumexp(log_densities, axis=-1) - np.log(np.shape(log_densities)[-1])


@pytest.mark.parametrize("effects", ["conditional", "marginal", "zero"])
def test_predict_ignores_the_outcomes_of_x(effects):
    expected = moments(NEW)[0].mean(axis=1)
    np.testing.assert_allclose(fitted().predict(NEW, effects), expected)
    np.testing.assert_allclose(fitted().predict(NEW.drop(columns=OUTCOMES), effects), expected)


def test_given_and_impute_condition_on_each_persons_outcomes():
    means, shared, noise = moments(NEW)
    expected = np.array(
        [conditioned(*pair, shared, noise)[0].mean(axis=0) for pair in zip(Y, means, strict=True)]
    )
    np.testing.assert_allclose(fitted().predict(NEW, given=NEW), expected)
    X = NEW.drop(columns=OUTCOMES).set_axis(list("qrstuvwxyzzz"))
    np.testing.assert_allclose(fitted().predict(X, given=(X, Y)), expected)
    filled = fitted().impute(X, Y)
    np.testing.assert_allclose(filled, np.where(np.isnan(Y), expected, Y))
    assert (filled.to_numpy() == Y)[~np.isnan(Y)].all()
    assert filled.index.equals(X.index)
    assert filled.columns.tolist() == OUTCOMES
    # The same persons at another dose keep their effects.
    later = NEW.assign(dose=NEW["dose"] + 1)
    np.testing.assert_allclose(fitted().predict(later, given=NEW), expected + fitted().coef_[:, 0])


def test_densities_integrate_the_effects_out():
    model, (means, shared, noise) = fitted(), moments(NEW)
    each = np.array([log_normal(*pair, shared + noise) for pair in zip(Y, means, strict=True)])
    np.testing.assert_allclose(model.log_predictive_density(NEW), averaged(each))
    by_site = model.log_predictive_density(NEW, by="site")
    assert by_site.index.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(by_site, averaged(each.reshape(3, 4, -1).sum(axis=0)))
    alone = [log_normal(*pair, noise) for pair in zip(Y, means, strict=True)]
    np.testing.assert_allclose(model.log_predictive_density(NEW, effects="zero"), averaged(alone))
    pointwise, index = view_of(model).pointwise_log_likelihood(NEW, None, "auto")
    np.testing.assert_allclose(pointwise, each.T.reshape(2, -1, len(index)))


def test_density_of_some_outcomes_given_the_others():
    rows = simulate(n=4, seed=2, missing=0)
    given, scored = rows.assign(a=np.nan, d=np.nan), rows.assign(b=np.nan, c=np.nan, f=np.nan)
    means, shared, noise = moments(rows)
    expected = []
    for known, y, mean in zip(given[OUTCOMES].values, scored[OUTCOMES].values, means, strict=True):
        centre, left = conditioned(known, mean, shared, noise)
        expected.append(averaged(log_normal(y, centre, left + noise)))
    np.testing.assert_allclose(fitted().log_predictive_density(scored, given=given), expected)


@pytest.mark.parametrize(
    ("kind", "effects", "given"),
    [
        ("observation", "conditional", False),
        ("observation", "conditional", True),
        ("observation", "marginal", False),
        ("observation", "zero", False),
        ("mean", "conditional", False),
        ("mean", "conditional", True),
    ],
)
def test_intervals_hold_their_probability(kind, effects, given):
    limits = fitted().predict_interval(
        NEW, 0.9, kind, effects=effects, given=NEW if given else None
    )
    means, shared, noise = moments(NEW)
    for y, mean, own in zip(Y, means, limits, strict=True):
        centre, left = conditioned(y, mean, shared, noise) if given else (mean, shared)
        total = left * (effects != "zero") + noise * (kind == "observation")
        sds = np.sqrt(np.diagonal(total, axis1=1, axis2=2))
        reached = stats.norm.cdf(own.T[:, None], centre, sds).mean(axis=1)
        np.testing.assert_allclose(reached.T, [[0.05, 0.95]] * 6, atol=1e-6)


def test_the_populations_mean_has_only_the_parameters_uncertainty():
    expected = np.quantile(moments(NEW)[0], [0.025, 0.975], axis=1).transpose(1, 2, 0)
    for effects in ("marginal", "zero"):
        limits = fitted().predict_interval(NEW, 0.95, "mean", effects=effects)
        np.testing.assert_allclose(limits, expected)


@pytest.mark.parametrize("given", [False, True])
def test_samples_have_the_predictive_mean_and_covariance(given):
    rows, count = NEW.iloc[:1], 40_000
    samples = fitted().sample_y(rows, count, 0, given=rows if given else None)
    assert samples.shape == (1, 6, count)
    (mean,), shared, noise = moments(rows)
    centre, left = conditioned(Y[0], mean, shared, noise) if given else (mean, shared)
    root = np.linalg.cholesky((left + noise).mean(axis=0) + np.cov(centre.T))
    white = np.linalg.solve(root, samples[0] - centre.mean(axis=0)[:, None])
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=4 * np.sqrt(2 / count))
    assert (fitted().sample_y(rows, 3, 5) == fitted().sample_y(rows, 3, 5)).all()


def test_persons_effects_account_for_their_predictions():
    data, model = simulate().iloc[:10], fitted()
    effects = model.random_effects_["subject"].iloc[:10]
    assert effects.columns[:2].tolist() == ["Intercept", "domain[verbal]"]
    shift = (model.predict(data, given=data) - model.predict(data))[:, 0] / simulate()["a"].std()
    np.testing.assert_allclose(effects.iloc[:, :2].sum(axis=1), shift, atol=0.02)
    samples = model.sample_effects(data, n_samples=10_000, random_state=0)
    np.testing.assert_allclose(samples.mean(axis=2), effects, atol=0.03)


def test_residual_correlations():
    data, model = simulate(), fitted()
    table = model.residual_correlations(data)
    first, second = np.triu_indices(6, 1)
    observed = (data[OUTCOMES] - model.predict(data)).corr().to_numpy()
    np.testing.assert_allclose(table["observed"], observed[first, second])
    covariance = sum(moments(NEW)[1:])
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    implied = (covariance / sds[:, None] / sds[:, :, None])[:, first, second]
    np.testing.assert_allclose(table["implied"], implied.mean(axis=0))
    np.testing.assert_allclose(table["lower"], np.quantile(implied, 0.025, axis=0))
    assert table.loc[("a", "c"), "n"] == len(data[["a", "c"]].dropna())
    assert table["same_domain"].sum() == 4


def test_score_is_the_mean_r2_over_observed_cells():
    predicted, weights = fitted().predict(NEW), np.arange(12.0)
    each = [
        r2_score(y[seen], p[seen], sample_weight=weights[seen])
        for y, p, seen in zip(Y.T, predicted.T, ~np.isnan(Y.T), strict=True)
    ]
    assert fitted().score(NEW, sample_weight=weights) == pytest.approx(np.mean(each))
    assert fitted().score(NEW, given=NEW) > fitted().score(NEW)


def test_log_prior():
    draws = fitted().draws_
    expected = stats.norm.logpdf(draws.filter(regex="^(overall|covariate|intercept)"), 0, 10).sum(1)
    for pattern, scale in [("^var_slope", 5e-5), ("^var_(subject|residual)", 5e-3)]:
        expected += stats.invgamma.logpdf(draws.filter(regex=pattern), 0.5, scale=scale).sum(1)
    np.testing.assert_allclose(
        view_of(fitted()).log_prior_parts(None, None)["priors"], expected.reshape(2, -1)
    )


def every_result(rows):
    model = fitted()
    return [
        model.predict(rows, given=rows),
        model.predict_interval(rows, given=rows),
        model.predict_interval(rows, kind="mean", effects="zero"),
        model.log_predictive_density(rows).to_numpy(),
    ]


def test_results_do_not_depend_on_order_or_batch():
    for whole, part in zip(every_result(NEW), every_result(NEW.iloc[[7, 2]]), strict=True):
        np.testing.assert_allclose(part, whole[[7, 2]])
    assert [len(result) for result in every_result(NEW.iloc[:0])] == [0] * 4


def test_a_missing_predictor_gives_nan_in_its_row_alone():
    rows = NEW.assign(age=NEW["age"].mask(NEW.index == 3))
    for whole, holed in zip(every_result(NEW), every_result(rows), strict=True):
        assert np.isnan(holed[3]).all()
        np.testing.assert_allclose(np.delete(holed, 3, 0), np.delete(whole, 3, 0))
    assert np.isnan(fitted().sample_y(rows)).any(axis=(1, 2)).tolist() == (NEW.index == 3).tolist()
    np.testing.assert_array_equal(fitted().impute(rows).iloc[3], Y[3])
    assert fitted().score(rows) == pytest.approx(fitted().score(rows.drop(index=3)))


def test_a_person_without_outcomes_is_imputed_but_not_scored():
    rows = NEW.assign(**dict.fromkeys(OUTCOMES, np.nan))
    np.testing.assert_allclose(fitted().impute(rows), fitted().predict(rows))
    assert fitted().log_predictive_density(rows).isna().all()


@pytest.mark.parametrize(
    ("method", "params", "message"),
    [
        ("predict", {"effects": "fixed"}, "effects must be one of"),
        ("predict", {"effects": "zero", "given": NEW}, "would ignore given"),
        ("predict", {"given": NEW.iloc[:3]}, "same persons in the same order"),
        ("predict", {"given": NEW.drop(columns="b")}, "no column 'b'"),
        ("predict_interval", {"level": 95}, "level"),
        ("predict_interval", {"kind": "prediction"}, "kind"),
        ("sample_y", {"n_samples": 0}, "n_samples"),
        ("log_predictive_density", {"by": "sight"}, "Did you mean 'site'"),
    ],
)
def test_bad_arguments_are_refused(method, params, message):
    with pytest.raises(ValueError, match=message):
        getattr(fitted(), method)(NEW, **params)


def test_given_in_another_order_warns():
    with pytest.warns(UserWarning, match="paired by position"):
        fitted().predict(NEW, given=NEW.iloc[::-1])
