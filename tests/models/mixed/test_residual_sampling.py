"""Sampling with correlated residuals, against dense densities and draws from the prior."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from sklearn.base import clone

from skmixed import (
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    diagnostics,
    families,
    metrics,
    priors,
)
from skmixed._models.mixed.engine.sampling.coordinates import unpack_all
from skmixed._models.mixed.engine.sampling.gaussian.posterior import in_units
from skmixed._models.mixed.engine.sampling.gaussian.stage import GaussianStage
from skmixed._models.mixed.engine.sampling.posterior import standardise_prior
from skmixed._models.mixed.priors import keys
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed._models.mixed.priors.resolve import resolve_priors
from skmixed._models.mixed.reweighting import MixedTraining
from skmixed.covariance import AR1
from skmixed.model_selection import PriorSearchCV


def trial(m, k, seed=0, missed=0.15):
    rng = np.random.default_rng(seed)
    i, v = np.divmod(np.arange(m * k), k)
    lags = np.abs(np.subtract.outer(range(k), range(k)))
    e = (rng.multivariate_normal(np.zeros(k), 0.6**lags, m) * np.linspace(1, 1.5, k)).ravel()
    x, z = rng.normal(size=(2, m * k))
    data = pd.DataFrame({"id": [f"s{each}" for each in i], "visit": v, "x": x, "z": z}).assign(
        arm=np.where(i % 2, "a", "b"),
        site=i % 3,
        rater=rng.integers(4, size=m * k),
        half=v // 2,
        time=v + 0.6 * rng.random(m * k),
        w=1.0 + i % 2,
        precision=rng.uniform(0.5, 2, m * k),
        y=0.5 + 0.5 * x + e,
        u=0.5 * e + rng.normal(size=m * k),
    )
    return data.sample(frac=1 - missed, random_state=0).reset_index(drop=True)


DATA = trial(14, 4)
GAPS = DATA.assign(u=DATA["u"].mask(DATA.index % 5 == 0), y=DATA["y"].mask(DATA.index % 7 == 1))
RELATED = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(5), range(5))))


class Shrunk(AR1):
    def log_prior(self, correlations):
        return 3 * np.log1p(-(correlations[0] ** 2))


class Trace(priors.CovariancePrior):
    def logpdf(self, matrix):
        return -np.trace(matrix)


def one(formula, residual, **options):
    return BayesianMixedRegressor(formula, residual=residual, random_state=0, **options)


def several(formulas, **options):
    return BayesianMultivariateMixedRegressor(formulas, random_state=0, **options)


def dense_model(problem, roots, dispersion, residuals, rows, target):
    """Return the deviance with all effects integrated out, V, and each factor's part of it."""
    sds = np.sqrt(np.repeat(dispersion, np.diff(problem.starts)) / problem.size)
    R, logdet = np.eye(len(sds)), 0.0
    for each, x in zip(problem.residuals, residuals, strict=True):
        for at in (np.flatnonzero(each.subject == i) for i in set(each.subject) - {-1}):
            own = each.form.covariance(x, each.group[at[0]], each.visit[at], each.time[at])
            R[np.ix_(at, at)] = own[0]
    R *= np.outer(sds, sds)
    # A weight raises a subject's likelihood to its power.
    for weight in set(problem.weight):
        at = problem.weight == weight
        logdet += (weight - 1) * np.linalg.slogdet(R[np.ix_(at, at)])[1]
    parts = []
    for factor, root in zip(problem.factors, roots, strict=True):
        related, term = np.equal.outer(factor.codes, factor.codes), factor.sparse
        related = term.covariance(term.matrix(factor.codes)) if term else related
        parts.append(related * (factor.Z @ root @ root.T @ factor.Z.T))
    V = R / problem.weight + sum(parts)
    lower = np.linalg.cholesky(V)
    white = linalg.solve_triangular(lower, np.column_stack([problem.X, problem.y]), lower=True)
    pivots = np.linalg.qr(np.vstack([white, np.column_stack([rows, target])]), "r").diagonal() ** 2
    logdet += 2 * np.log(lower.diagonal()).sum() + np.log(pivots[:-1]).sum()
    return logdet + pivots[-1], V, parts


@pytest.mark.parametrize(
    "model",
    [
        one("y ~ C(visit) * arm", "us(visit | id)", dispersion_prior=priors.InverseWishart(6, 1)),
        one("y ~ x + (x | site)", "us(visit | arm / id)", prior=priors.MatrixF(3, 2, 1.0)),
        one("y ~ x", "us(visit | id)", prior=priors.LKJ(2), precision="precision"),
        one(
            "y ~ x + (x | id)",
            "us(visit | id)",
            prior=priors.HalfNormal(1),
            dispersion_prior=Trace(),
        ),
        one("y ~ x + (x | id) + (z | site)", "ar1(visit | id)", coef_prior=priors.Normal(0, 1)),
        one("y ~ x + (1 | id:half) + (x | rater)", "ar1h(visit | arm / id)"),
        one("y ~ 0 + x + (1 | id) + (1 | rater) + (1 | id:half)", "car1(time | arm / id)"),
        one("y ~ x + ar1(0 + C(visit) | site)", "toeph(visit | id)"),
        one("y ~ x", "cs(visit | arm / id)"),
        one("y ~ x + (1 | id)", "diag(visit | id)"),
        one("y ~ x + (1 | site)", "toep(visit | id)", family=families.Gaussian(sigma=1.3)),
        one("y ~ x", "mine(visit | id)", context={"mine": Shrunk()}),
        one("y ~ x + (1 | mm(site, rater)) + (1 | id)", "ar1(visit | id)"),
        one("y ~ x + (x | rater)", "us(visit | id)", known_covariance={"rater": RELATED}),
        one("y ~ x + (x | id) + (x + z | rater)", None),
        several(["y ~ x + (1 | id)", "u ~ z + (x | id)"], residual_correlation=True),
        several(["y ~ x", "u ~ z"], residual_correlation=True, prior=priors.HuangWand()),
        several(["y ~ (1 | id)", "u ~ (1 | id)"], residual=["ar1h(visit | id)", None]),
    ],
    ids=lambda model: f"{model.get_params().get('formula', 'joint')}, {model.residual}",
)
def test_density_and_effects_are_the_dense_ones_and_the_gradient_their_own(model):
    data = GAPS if hasattr(model, "formulas") else DATA
    training = MixedTraining(model, data, None, data["w"].to_numpy())
    spec, problem = training.spec, training.problem
    plain = keys.plain_fit(spec, problem, None)
    given = {name: getattr(model, name) for name in ("prior", "coef_prior", "dispersion_prior")}
    resolved = resolve_priors(spec, problem, plain.weights, **given, plain=plain)
    scaled, normal = in_units(problem), (resolved.coef_rows, resolved.coef_target)
    stage = GaussianStage(scaled, resolved.table, standardise_prior(scaled, *normal))
    rng, gaps = np.random.default_rng(0), []
    cursor = stage.new_cursor(rng)
    for x in 0.6 * rng.normal(size=(3, 1, stage.dimension)):
        root, phi, log_prior = unpack_all(stage.space, x, stage.phi)
        dispersion, residuals = stage.layout.parameters(x, phi * stage.space.units)
        roots = [
            to @ root[0, at, at] for to, at in zip(scaled.maps, stage.solver.terms, strict=True)
        ]
        expected, V, parts = dense_model(problem, roots, dispersion[0], residuals, *normal)
        gaps.append(stage.log_posterior(cursor, x[0], True) - log_prior[0] + expected / 2)
    assert np.ptp(gaps) < 1e-8
    slopes, steps = cursor.model.slopes.copy(), 1e-5 * np.eye(stage.dimension)
    rises = [[stage.log_posterior(cursor, x[0] + sign * h) for h in steps] for sign in (1, -1)]
    assert_allclose(slopes, np.subtract(*rises) / 2e-5, rtol=1e-4, atol=1e-3)
    stage._scout = cursor
    vector = stage._mean_vector(x[0])
    left = problem.y - problem.X @ (scaled.coef_shift + scaled.coef_map @ vector[stage.n_effects :])
    effects = map(np.matmul, scaled.maps, stage.solver.by_factor(vector))
    for factor, own, part in zip(problem.factors, effects, parts, strict=True):
        found = (factor.Z * factor.at_rows(own.T)).sum(axis=1)
        assert_allclose(found, part @ np.linalg.solve(V, left), atol=1e-9)


TINY, COUNT = trial(4, 3, missed=0.1), 60_000
SAME = np.equal.outer(TINY["id"].to_numpy(), TINY["id"].to_numpy())
VISIT, ARM = TINY["visit"].to_numpy(), (TINY["arm"] == "b").to_numpy(int)
LAG, COEF = np.abs(VISIT - VISIT[:, None]), 1 + np.outer(TINY["x"], TINY["x"])
SD, NORMAL = priors.InverseGamma(4, 4), priors.Normal(0, 1)


def _sds(rng, *shape):
    return np.sqrt(4 / rng.gamma(4, size=(COUNT, *shape)))


def _unstructured(rng):
    S = stats.invwishart(7, 5 * np.eye(3)).rvs(COUNT, rng)
    sds = np.sqrt(np.diagonal(S, axis1=1, axis2=2))
    i, j = np.triu_indices(3, 1)
    return COEF + SAME * S[:, VISIT][:, :, VISIT], [*sds.T, *(S[:, i, j] / sds[:, i] / sds[:, j]).T]


def _serial_by_arm(rng):
    sds, rho, tau = _sds(rng, 2, 3), rng.uniform(-1, 1, (COUNT, 2)), _sds(rng, 1, 1)
    own = sds[:, ARM, VISIT]
    R = own[:, None] * own[:, :, None] * rho[:, ARM, None] ** LAG
    return COEF + SAME * (tau**2 + R), [tau.ravel(), *sds.reshape(COUNT, -1).T, *rho.T]


def _toeplitz(rng):
    sd, (a, b) = _sds(rng), rng.uniform(-1, 1, (2, COUNT))
    lags = np.column_stack([np.ones(COUNT), a, a * a + b * (1 - a * a)])
    return COEF + SAME * sd[:, None, None] ** 2 * lags[:, LAG], [sd, *lags.T[1:]]


def _continuous(rng):
    gap = TINY.sort_values("time").groupby("id")["time"].diff().median()
    sd, rho, time = _sds(rng), rng.random(COUNT) ** (1 / gap), TINY["time"].to_numpy()
    R = sd[:, None, None] ** 2 * rho[:, None, None] ** np.abs(time - time[:, None])
    return COEF + SAME * R, [sd, rho]


def _dispersed(rng):
    slopes, rho = 0.4 * rng.normal(size=(2, COUNT, 1)), rng.uniform(-0.5, 1, (COUNT, 1, 1))
    sds = np.exp(slopes[0] + slopes[1] * TINY["z"].to_numpy())
    R = sds[:, None] * sds[:, :, None] * np.where(LAG, rho, 1)
    return COEF + SAME * R, [*slopes[:, :, 0], rho.ravel()]


def _horseshoe(rng):
    sd, rho = _sds(rng, 1, 1), rng.uniform(-1, 1, (COUNT, 1, 1))
    model = fitted("horseshoe")
    # The prior's own draws are tested elsewhere. Here they must meet the sd that was drawn.
    joint = JointPrior.of(model._spec, model.prior_["coef_prior"], model._fit.column_means)
    scales = joint.draw(sd[:, 0] ** 2, rng)[1]
    slope = joint.sds(scales)[:, 1, None, None]
    return 1 + slope**2 * (COEF - 1) + SAME * sd**2 * rho**LAG, [sd.ravel(), rho.ravel()]


def _joint(rng):
    sds, rho = _sds(rng, 2), rng.uniform(-1, 1, COUNT)
    S = sds[:, None] * sds[:, :, None] * np.where(np.eye(2), 1, rho[:, None, None])
    n = len(TINY)
    return np.kron(S, np.eye(n)) + linalg.block_diag(COEF, np.ones((n, n))), [*sds.T, rho]


PROPER = {"coef_prior": NORMAL, "dispersion_prior": SD}
CELLS = {
    "us": (
        one("y ~ x", "us(visit | id)", coef_prior=NORMAL, prior=priors.InverseWishart(7, 5)),
        _unstructured,
    ),
    "ar1h": (one("y ~ x + (1 | id)", "ar1h(visit | arm / id)", prior=SD, **PROPER), _serial_by_arm),
    "toep": (one("y ~ x", "toep(visit | id)", **PROPER), _toeplitz),
    "car1": (one("y ~ x", "car1(time | id)", **PROPER), _continuous),
    "dispersion": (
        one(
            "y ~ x",
            "cs(visit | id)",
            dispersion="z",
            coef_prior={
                ("Intercept", "x"): NORMAL,
                ("dispersion~Intercept", "dispersion~z"): priors.Normal(0, 0.4),
            },
        ),
        _dispersed,
    ),
    "horseshoe": (
        one(
            "y ~ x",
            "ar1(visit | id)",
            coef_prior={"Intercept": NORMAL, "x": priors.Horseshoe()},
            dispersion_prior=SD,
            n_draws=600,
        ),
        _horseshoe,
    ),
    "joint": (several(["y ~ x", "u ~ 1"], residual_correlation=True, **PROPER), _joint),
}


@functools.cache
def fitted(name):
    return CELLS[name][0].fit(TINY)


@pytest.mark.parametrize("name", CELLS)
def test_posterior_evidence_and_prior_match_weighted_draws_from_the_prior(name):
    model, (V, values) = fitted(name), CELLS[name][1](np.random.default_rng(0))
    y, values = TINY[["y", "u"]].to_numpy().T.ravel()[: V.shape[1]], np.array(values)
    logs = -(np.linalg.slogdet(2 * np.pi * V)[1] + np.linalg.solve(V, y) @ y) / 2
    weights, draws = special.softmax(logs), model.draws_.iloc[:, -len(values) :]
    mean = values @ weights
    spread = np.sqrt((values.T - mean).T ** 2 @ weights)
    assert_allclose((draws.mean() - mean) / spread, 0, atol=0.1)
    assert_allclose(draws.std(), spread, rtol=0.12)
    evidence = metrics.log_evidence(model, TINY)
    assert evidence.value == pytest.approx(special.logsumexp(logs) - np.log(COUNT), abs=0.06)
    drawn = diagnostics.prior_predictive(model, TINY, n_samples=2000, random_state=0).parameters
    for own, expected in zip(drawn[draws.columns].to_numpy().T, values, strict=True):
        assert stats.ks_2samp(own, expected[:5000]).statistic < 0.06


class Standard(priors.CoefficientPrior):
    def logpdf(self, values):
        return -np.sum(np.square(values)) / 2


def beside_counts(formulas, **options):
    kinds = ["gaussian"] * len(formulas) + ["poisson"]
    options = PROPER | {"family": kinds, "n_draws": 400} | options
    return several([*formulas, "count ~ (1 | id)"], **options)


ROWS = {"residual_correlation": True, "prior": priors.HalfNormal(0.01)}


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("toep", clone(CELLS["toep"][0]).set_params(coef_prior=Standard(), n_draws=250)),
        (
            "ar1h",
            beside_counts(
                ["y ~ x + (1 | id)"],
                residual=["ar1h(visit | arm / id)", None],
                prior=priors.InverseWishart(9, 8),
                n_draws=700,
            ),
        ),
        ("joint", beside_counts(["y ~ x + (1 | id)", "u ~ (1 | id)"], **ROWS)),
        (
            "joint",
            beside_counts(["y ~ x + (1 | id) + (1 | half)", "u ~ (1 | id) + (1 | rater)"], **ROWS),
        ),
    ],
    ids=["own prior", "series", "rows", "factors that one outcome lacks"],
)
def test_the_other_samplers_have_the_same_posterior(name, model):
    """The counts' effects are all but independent of the others', or those have next to no sd."""
    expected, found = fitted(name).draws_, model.fit(TINY.assign(count=TINY["rater"])).draws_
    count = expected.columns.str.contains("residual").sum()
    found, expected = found.to_numpy()[:, -count:], expected.to_numpy()[:, -count:]
    for ours, theirs in zip(found.T, expected.T, strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < 0.07


def test_ten_unstructured_visits_have_the_conjugate_posterior():
    data, prior = trial(40, 10, missed=0), priors.InverseWishart(12, 1.0)
    model = one("y ~ C(visit)", "us(visit | id)", dispersion_prior=prior).fit(data)
    wide = data.pivot(index="id", columns="visit", values="y")
    exact = stats.invwishart(12 + 39, np.eye(10) + 39 * wide.cov())
    error = (model.residual_covariance_ - exact.mean()) / np.sqrt(exact.var())
    assert np.abs(error.to_numpy()).max() < 0.1
    table = model.summary()
    assert table["r_hat"].max() < 1.01
    assert table.filter(like="ess").min().min() > 400
    assert model.thin_ <= 2
    first = table.loc["Intercept"]
    assert first["se"] == pytest.approx(np.sqrt(exact.mean()[0, 0] / 40), rel=0.05)


def test_the_exported_prior_is_a_density_of_sds_and_correlations():
    model = fitted("us")
    draws, matrices = model.draws_.to_numpy()[::100, 2:], np.ones((40, 3, 3))
    matrices[:, *np.triu_indices(3, 1)] = matrices.mT[:, *np.triu_indices(3, 1)] = draws[:, 3:]
    matrices *= draws[:, None, :3] * draws[:, :3, None]
    expected = stats.invwishart(7, 5 * np.eye(3)).logpdf(matrices.T)
    expected += 3 * np.log(draws[:, :3]).sum(axis=1)
    exported = model.to_arviz(TINY)["log_prior"]["dispersion_prior"].values.ravel()[::100]
    assert np.ptp(exported - expected) < 1e-8
    assert (diagnostics.prior_sensitivity(model, TINY)["prior"][2:5] > 0.05).all()
    twin = pickle.loads(pickle.dumps(model)).set_params(**model.prior_).fit(TINY)
    pd.testing.assert_frame_equal(twin.draws_, model.draws_)


@pytest.mark.parametrize("residual", ["us(visit | id)", "csh(visit | id)"])
def test_a_prior_in_the_wrong_units_is_named(residual):
    with pytest.warns(UserWarning, match=r"(?s)conflicts with the data.*sd\(residual\[\d\]\)"):
        one("y ~ x", residual, dispersion_prior=priors.HalfNormal(0.05)).fit(DATA)


@pytest.mark.parametrize(
    ("model", "param"),
    [
        (one("y ~ x", "ar1(visit | arm / id)", n_draws=400), "dispersion_prior"),
        (several(["y ~ x", "u ~ 1"], residual_correlation=True, n_draws=400), "prior"),
    ],
)
def test_a_search_reweights_to_the_scores_of_refits(model, param):
    candidates = {"default": None} | {f"{s}": priors.HalfNormal(s) for s in (1.0, 1.5, 3.0)}
    reused, refitted = (
        PriorSearchCV(model, candidates, param=param, cv=2, reuse=reuse, random_state=0)
        .fit(trial(20, 3))
        .comparison_.sort_index()
        for reuse in ("auto", False)
    )
    assert reused["reused"].max() > 0
    assert_allclose(reused["elpd"], refitted["elpd"], atol=0.6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (one("y ~ x", "ar1h(visit | id)", dispersion_prior=priors.LKJ(2)), "would be ignored"),
        (one("y ~ x", "us(visit | id)", dispersion_prior=priors.Jeffreys()), "Jeffreys"),
        (one("y ~ (1 | id)", "diag(visit | id)", dispersion_prior=priors.Jeffreys()), "improper"),
        (one("y ~ x", "us(visit | id)", prior=priors.LKJ(), dispersion_prior=SD), "both give"),
        (one("y ~ x", "us(visit | id)", dispersion="z"), "both model the sd"),
        (
            one("y ~ x", "car1(time | id)", coef_prior=Standard()),
            "own prior on coefficients and car1",
        ),
        (
            several(["y ~ x", "u ~ 1"], residual_correlation=True, prior=priors.LKJ(), **PROPER),
            "also settles",
        ),
    ],
)
def test_priors_that_cannot_apply_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(DATA)
