"""Random intercepts in the domain model, against dense normal algebra."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

from skmixed._engine.sampling.chains import Settings, sample
from skmixed._engine.sampling.mixing import mixing
from skmixed._models.domains.engine import patterns
from skmixed._models.domains.engine.chain import DomainPriors, starting_point
from skmixed._models.domains.engine.evidence import Collapsed
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.engine.sites import SiteChain, site_data
from skmixed.diagnostics import prior_predictive
from skmixed.metrics import loo
from skmixed.model_selection import PriorSearchCV
from skmixed.priors import HuangWand, InverseGamma, Normal
from skmixed.priors._base import prior_table
from tests.models.domains.cases import DOMAIN, OUTCOMES, UNITS, brief, estimator, simulate, unmixed

FORMULA = "age + (1 | site) + (1 | tester)"


def cohort(n=60, n_sites=5, seed=0, sd=0.8):
    """Sites and testers are crossed."""
    rng, data = np.random.default_rng([seed, 1]), simulate(n, seed)
    site, tester = np.arange(n) % n_sites, rng.integers(3, size=n)
    shift = sd * rng.normal(size=n_sites)[site] + 0.4 * rng.normal(size=3)[tester]
    data[OUTCOMES] += shift[:, None] * UNITS
    return data.assign(site=[f"s{k}" for k in site], tester=tester)


def person_covariance(variances, domain):
    shared = variances[1 : -len(domain)][domain] * (domain[:, None] == domain)
    return variances[0] + shared + np.diag(variances[-len(domain) :])


# The sampler

SMALL = np.array([0, 0, 1, 1])
LAYOUT = make_layout(SMALL, [np.arange(4), None, SMALL], True)
LOC, SD = np.array([0.3, -0.2, 0.1]), np.array([0.6, 0.5, 0.7])


def small_study():
    """Return 24 persons in pairs and in crossed sites, with a covariate of the sites."""
    rng = np.random.default_rng(3)
    codes = np.column_stack([np.arange(24) // 2, np.arange(24) % 3])
    x = np.column_stack([np.ones(24), rng.normal(size=24), rng.normal(size=3)[codes[:, 1]]])
    y = rng.normal(size=(24, 4)) + 0.7 * rng.normal(size=(24, 1)) + 0.3 * x[:, 1:2]
    y += (0.7 * rng.normal(size=12)[codes[:, 0]] + rng.normal(size=3)[codes[:, 1]])[:, None]
    y[:, 1:][rng.random((24, 3)) < 0.25] = np.nan
    return x, y, codes


def dense_posterior(variances):
    """Return the log-likelihood, and the mean and variance of vec(B) and the effects."""
    (x, y, codes), same = small_study(), SMALL[:, None] == SMALL
    seen = ~np.isnan(y.ravel())
    slopes = SD[1] ** 2 + variances[0] * same + variances[1] * np.eye(4)
    blocks = [SD[0] ** 2 * np.eye(4), slopes, SD[2] ** 2 * same]
    prior = linalg.block_diag(*blocks, np.diag(np.repeat(variances[-2:], [12, 3])))
    marks = np.hstack([np.eye(12)[codes[:, 0]], np.eye(3)[codes[:, 1]]])
    design = np.hstack([np.kron(x, np.eye(4)), np.repeat(marks, 4, axis=0)])[seen]
    noise = np.kron(np.eye(24), person_covariance(variances[2:-2], SMALL))[np.ix_(seen, seen)]
    mean = np.append(np.repeat(LOC, 4), np.zeros(15))
    root = np.linalg.cholesky(noise + design @ prior @ design.T)
    solved = linalg.solve_triangular(
        root, np.column_stack([y.ravel()[seen] - design @ mean, design @ prior]), lower=True
    )
    z, gain = solved[:, 0], solved[:, 1:]
    density = stats.norm.logpdf(z).sum() - np.log(root.diagonal()).sum()
    return density, mean + z @ gain, prior.diagonal() - (gain**2).sum(axis=0)


# The other variances' priors are tight, so that importance sampling from the prior works.
SHAPES = np.array([20, 20, 4, 20, 20, 40, 40, 40, 40, 4, 4])
SCALES = SHAPES * np.array([0.05, 0.05, 0.4, 0.1, 0.1, 1, 1, 1, 1, 0.4, 0.4])


@functools.cache
def dense_moments():
    """Return the posterior means of the log variances, B, the effects and their squares."""
    points = stats.qmc.Sobol(len(SHAPES), seed=0).random(2048)
    variances = stats.invgamma.ppf(points, SHAPES, scale=SCALES)
    densities, means, spreads = map(np.array, zip(*map(dense_posterior, variances), strict=True))
    values = np.hstack([np.log(variances), means, means**2 + spreads])
    weights = special.softmax(densities)
    expected = weights @ values
    return expected, np.sqrt(weights**2 @ (values - expected) ** 2)


@pytest.mark.parametrize("split_on", [[1, 1, 1, 1], [0, 1, 0, 0]], ids=["left out", "drawn"])
def test_the_sampler_matches_the_dense_posterior(split_on, monkeypatch):
    monkeypatch.setattr(patterns, "_cheapest_split", lambda _: np.array(split_on, bool))
    x, y, codes = small_study()
    owner = np.append(LAYOUT.predictor, [1, 1, 1])
    table = prior_table((InverseGamma(*each), 1) for each in zip(SHAPES, SCALES, strict=True))
    priors = DomainPriors(LOC[owner], SD[owner] ** -2, table, np.arange(len(SHAPES)))
    settings = Settings(1500, 50, 2, 1, np.random.SeedSequence(0), False)
    fixed = LAYOUT, patterns.summarise(x, y), site_data(x, y, codes), priors, np.arange(1500)
    chains = [
        SiteChain(*fixed, np.append(starting_point(LAYOUT, rng), [0.1, 0.1]), rng)
        for rng in settings.generators()
    ]
    draws = sample(chains, LAYOUT.sections()[-1].stop + 2, settings).draws
    normal = np.dstack([draws[..., LAYOUT.position.ravel()], [each.effects for each in chains]])
    values = np.dstack([np.log(draws[..., -len(SHAPES) :]), normal, normal**2])
    expected, error = dense_moments()
    error = np.hypot(error, values.std(axis=(0, 1)) / np.sqrt(mixing(values).ess))
    assert np.abs((values.mean(axis=(0, 1)) - expected) / error).max() < 4


def test_the_evidence_integrates_the_sites_out():
    variances = SCALES / SHAPES * np.linspace(0.5, 2, len(SHAPES))
    found = Collapsed(LAYOUT, *small_study(), LOC, SD)(variances)
    assert found == pytest.approx(dense_posterior(variances)[0], abs=1e-8)


@unmixed
@pytest.mark.parametrize("n_sites", [3, 110])
def test_few_sites_and_many_mix_with_an_exposure_of_the_site(n_sites):
    data = cohort(150, n_sites)
    data["dose"] = data.groupby("site")["dose"].transform("first")
    model = estimator("age + (1 | site)", n_draws=250, n_warmup=60).fit(data)
    confounded = model.draws_[["overall_slope", "intercept[a]", "var_subject", "var_group[site]"]]
    assert mixing(confounded.to_numpy().reshape(2, 250, 4)).ess.min() > 0.1 * 500 * model.thin_


# Prediction


@functools.cache
def fitted():
    with pytest.warns(UserWarning, match="have not mixed"):
        return brief(FORMULA, n_draws=6).fit(cohort())


def new_rows():
    """Two unseen sites and an unseen tester, among known ones."""
    rows = cohort(8, seed=1)
    site = ["s0", "s0", "s1", "new", "new", "new", "far", "s2"]
    return rows.assign(site=site, tester=[0, 9, 1, 9, 1, 1, 2, 2])


def dense_outcomes(rows, known):
    """Yield each draw's mean, covariance without residuals, and residual variances, by cell."""
    model, spec = fitted(), fitted()._spec
    population, x = model._population(100), spec.design(rows, {})
    scale = np.tile(spec.y_scale, len(rows))
    for k in range(len(population.subject)):
        mean, between = x @ population.coefficients[..., k].T, np.zeros((len(rows),) * 2)
        for f, name in enumerate(["site", "tester"]):
            effects = pd.Series(population.site_effects[f][:, k], model.random_effects_[name].index)
            labels, is_known = rows[name].to_numpy(), rows[name].isin(known).to_numpy()
            mean[is_known] += effects[labels[is_known]].to_numpy()[:, None]
            shared = (labels[:, None] == labels) & ~is_known
            between += model.draws_[f"var_group[{name}]"].iloc[k] * shared
        own = np.r_[population.subject[k], population.subject_domain[:, k], np.zeros(6)]
        covariance = np.kron(np.eye(len(rows)), person_covariance(own, DOMAIN))
        covariance += np.kron(between, np.ones((6, 6)))
        noise = np.tile(population.residual[:, k], len(rows)) * scale**2
        yield (
            (mean * spec.y_scale + spec.y_mean).ravel(),
            covariance * np.outer(scale, scale),
            noise,
        )


def dense_predictive(rows, known, given=None):
    """Return each draw's mean and covariance of new measurements."""
    values = np.full(6 * len(rows), np.nan) if given is None else given[OUTCOMES].to_numpy().ravel()
    seen, found = ~np.isnan(values), []
    for mean, covariance, noise in dense_outcomes(rows, known):
        cross = covariance[seen]
        gain = np.linalg.solve(cross[:, seen] + np.diag(noise[seen]), cross).T
        found.append(
            (mean + gain @ (values - mean)[seen], covariance - gain @ cross + np.diag(noise))
        )
    return map(np.array, zip(*found, strict=True))


def dense_density(rows, means, covariances, members):
    values = rows[OUTCOMES].to_numpy().ravel()
    at = np.repeat(members, 6) & ~np.isnan(values)
    pairs = zip(means[:, at], covariances[:, at][:, :, at], strict=True)
    return np.array([stats.multivariate_normal.logpdf(values[at], *each) for each in pairs])


EVERY = ["s0", "s1", "s2", "s3", "s4", 0, 1, 2]


def situation(name):
    """Return the arguments, the levels that keep their fitted effects, and the rows to score."""
    rows = new_rows()
    if name != "given":
        return {"effects": name}, EVERY if name == "conditional" else [], rows
    given = rows.copy()
    given[["a", "d"]] = np.nan
    given.loc[[2, 4, 6, 7], OUTCOMES] = np.nan
    # This person is not scored, but still informs the site.
    rows.loc[3, OUTCOMES] = np.nan
    return {"given": given}, ["s1", "s2", 2], rows


each_situation = pytest.mark.parametrize("name", ["conditional", "marginal", "given"])


@each_situation
def test_means_intervals_and_samples_are_those_of_the_dense_normal(name):
    options, known, rows = situation(name)
    means, covariances = dense_predictive(rows, known, options.get("given"))
    np.testing.assert_allclose(fitted().predict(rows, **options).ravel(), means.mean(axis=0))
    ends = fitted().predict_interval(rows, 0.8, **options).reshape(-1, 2).T[:, None]
    shares = stats.norm.cdf(ends, means, np.sqrt(covariances.diagonal(0, 1, 2))).mean(axis=1)
    np.testing.assert_allclose(shares, np.repeat([[0.1], [0.9]], 48, axis=1), atol=1e-4)
    samples = fitted().sample_y(rows, 24_000, 0, **options).reshape(48, -1)
    total = covariances.mean(axis=0) + np.cov(means.T, ddof=0)
    sds = np.sqrt(total.diagonal())
    assert np.abs((samples.mean(axis=1) - means.mean(axis=0)) / sds).max() < 0.03
    assert np.abs((np.cov(samples) - total) / np.outer(sds, sds)).max() < 0.06


@each_situation
@pytest.mark.parametrize("by", [None, "site", "sex"])
def test_densities_are_those_of_the_dense_normal(name, by):
    options, known, rows = situation(name)
    means, covariances = dense_predictive(rows, known, options.get("given"))
    found = fitted().log_predictive_density(rows, by=by, **options).dropna()
    assert len(found) >= 2
    for unit, value in found.items():
        members = np.asarray((rows.index if by is None else rows[by]) == unit)
        values = dense_density(rows, means, covariances, members)
        assert value == pytest.approx(special.logsumexp(values) - np.log(len(values)))


def test_impute_keeps_known_sites_and_infers_the_others():
    rows = new_rows()
    rows.loc[[0, 3, 6], ["a", "e"]] = rows.loc[5, OUTCOMES] = np.nan
    means, _ = dense_predictive(rows, EVERY, rows)
    missing = rows[OUTCOMES].isna().to_numpy()
    expected = means.mean(axis=0).reshape(-1, 6)
    np.testing.assert_allclose(fitted().impute(rows).to_numpy()[missing], expected[missing])


def test_leaving_out_a_site_integrates_its_effect_and_keeps_the_testers():
    data = cohort()
    values, units = fitted()._view().pointwise_log_likelihood(data, None, "site")
    rows = data[data["site"] == units[1]]
    means, covariances = dense_predictive(rows, [0, 1, 2])
    expected = dense_density(rows, means, covariances, np.ones(len(rows), bool))
    np.testing.assert_allclose(values[..., 1].ravel(), expected)


def test_only_conditional_predictions_need_the_groups():
    model, rows = fitted(), new_rows()
    bare = rows.drop(columns=["site", "tester"])
    plain = bare[["dose", "age"]].to_numpy() @ model.coef_.T + model.intercept_
    for effects in ("marginal", "zero"):
        np.testing.assert_allclose(model.predict(bare, effects), plain)
    np.testing.assert_allclose(model.predict(rows.assign(site=None, tester=9)), plain)
    with pytest.raises(ValueError, match="lacks the group column 'site'"):
        model.predict(bare)
    with pytest.raises(ValueError, match="given and X differ in 'site'"):
        model.predict(rows, given=rows.assign(site="s3"))


def test_a_saved_model_keeps_its_sites():
    loaded, rows = pickle.loads(pickle.dumps(fitted())), new_rows()
    np.testing.assert_array_equal(loaded.predict_interval(rows), fitted().predict_interval(rows))
    assert list(loaded.random_effects_) == list(loaded.covariance_) == ["subject", "site", "tester"]
    assert "site (5), tester (3)" in str(loaded)


# Fitting


@unmixed
def test_the_order_of_rows_and_a_person_without_a_site_change_nothing():
    data = pd.concat([cohort(), cohort(1, 1, 5).assign(site=None)]).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="site"):
        model = brief(FORMULA, n_draws=6).fit(data)
    np.testing.assert_allclose(model.draws_, fitted().draws_, atol=1e-6)
    view = model._view()
    assert view.is_training_data(data, None) and not view.is_training_data(
        cohort().assign(site="s0"), None
    )
    assert view.pointwise_log_likelihood(data, None, None)[0].shape[-1] == 60


@unmixed
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_scores_prefer_the_model_with_sites():
    data, formulas = cohort(120, 8, sd=1.5), ["age", "age + (1 | site)"]
    model = brief(n_draws=100)
    scores = [loo(model.set_params(formula=each).fit(data), data).elpd for each in formulas]
    assert scores[1] > scores[0] + 20
    search = PriorSearchCV(model, formulas, param="formula", cv=2, refit=False).fit(data)
    assert search.best_params_ == {"formula": formulas[1]}


@unmixed
def test_a_factor_takes_a_prior_of_its_own():
    tight = InverseGamma(1000, 500)
    model = brief(FORMULA, variance_prior={"var_group": HuangWand(), "var_group[site]": tight})
    assert model.fit(cohort()).covariance_["site"].iloc[0, 0] == pytest.approx(0.5, rel=0.05)
    assert model.prior_["variance_prior"]["var_group[tester]"] == HuangWand(scale=[2.5])


def test_persons_of_one_site_share_its_effect_under_the_prior():
    data = cohort()
    tight = {"var_group": InverseGamma(1000, 999), "var_subject": InverseGamma(1000, 1)}
    tight |= dict.fromkeys(["var_subject_domain", "var_residual"], tight["var_subject"])
    priors = {"prior": InverseGamma(1000, 0.001), "coef_prior": Normal(0, 0.001)}
    model = brief("(1 | site)", variance_prior=tight, **priors)
    drawn = prior_predictive(model, data, n_samples=2000, random_state=0).y[:6, 0] / data["a"].std()
    np.testing.assert_allclose(np.cov(drawn)[0], [1, 0, 0, 0, 0, 1], atol=0.12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(age | site)", r"random intercepts only.*\(1 \| site\)"),
        ("(0 + dose | site)", "random intercepts only"),
        ("(1 | sight)", "no column 'sight'"),
        ("(1 | a)", "exposure or an outcome"),
        ("(1 | subject)", "built in"),
        ("(1 | one)", "only one level"),
        ("(1 | id)", "one person per level"),
        ("(1 | site) + (1 | site:one)", "group the persons alike"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        brief(formula).fit(cohort().assign(one=1, id=range(60)))


@unmixed
def test_a_factor_that_is_also_a_covariate_brings_a_warning():
    with pytest.warns(UserWarning, match="only the prior informs its variance"):
        brief("site + (1 | site)").fit(cohort())
