"""Fits with a sparse term, against outside answers, dense algebra and equivalent plain models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

from skmixed import (
    BayesianMixedRegressor,
    MixedRegressor,
    MultivariateMixedRegressor,
    inference,
    metrics,
)
from skmixed.covariance import from_pedigree
from skmixed.priors import HalfNormal, Normal
from tests.models.mixed.sparse import related
from tests.models.mixed.sparse.related import CASES, MM, NAME, PARENTS, A, fitted, rows_of

NAMES = ["pedigree", "matrix", "phylogeny", "membership"]


@pytest.mark.parametrize("name", NAMES)
def test_reference_fits(name):
    model, expected = fitted(name), CASES.get(name, CASES["pedigree"])["expected"]
    table = model.summary()
    assert model.loglik_ == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(table["estimate"][list(expected["coef"])], [*expected["coef"].values()], 1e-5)
    assert_allclose(table["se"][list(expected["se"])], [*expected["se"].values()], 1e-4)
    assert table["estimate"]["sd(residual)"] == pytest.approx(expected["sigma"], rel=1e-4)
    for group, own in expected["random"].items():
        ours, modes = NAME if group == "school" else group, pd.DataFrame(expected["modes"][group])
        sd = table["estimate"][f"sd(Intercept|{ours})"]
        assert sd == pytest.approx(own["sd"]["Intercept"], rel=1e-4)
        assert_allclose(model.random_effects_[ours].loc[modes.columns], modes.T, atol=1e-4)
    assert_allclose(model.predict(rows_of(name)[:5]), expected["predicted"], 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_each_samples_untuned(name):
    table = related.sampled(name).summary()
    assert table["r_hat"].max() < 1.01
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) > 400


@pytest.mark.parametrize("name", ["pedigree", "matrix", "membership"])
def test_posterior_and_evidence_are_those_of_a_grid(name):
    data, priors = rows_of(name), {"prior": HalfNormal(2), "dispersion_prior": HalfNormal(2)}
    model = BayesianMixedRegressor(**related.settings(name), **priors, n_draws=2000, random_state=1)
    model.set_params(coef_prior={"Intercept": Normal(0, 20), "slopes": Normal(0, 20)}).fit(data)
    X, [(Z, K)] = related.dense(name, data)
    # On the axes of Z K Z' the rows are independent, given the coefficients.
    sizes, axes = np.linalg.eigh(Z @ K @ Z.T)
    X, y = axes.T @ X, axes.T @ data["y"].to_numpy()
    sds = np.stack(np.meshgrid(*[np.arange(0.0125, 3, 0.025)] * 2), axis=-1).reshape(-1, 2)
    weight = 1 / (sds[:, :1] ** 2 * sizes + sds[:, 1:] ** 2)
    precision = np.einsum("gi,ia,ib->gab", weight, X, X, optimize=True) + np.eye(X.shape[1]) / 400
    coef = np.linalg.solve(precision, ((weight * y) @ X)[:, :, None])[:, :, 0]
    logs = np.log(weight / (2 * np.pi)).sum(axis=1) - np.linalg.slogdet(400 * precision)[1]
    logs -= weight @ y**2 - np.vecdot(coef, (weight * y) @ X)
    logs = logs / 2 + stats.halfnorm.logpdf(sds, scale=2).sum(axis=1)
    share, table = special.softmax(logs), model.summary()
    assert (np.abs(table["estimate"] - share @ np.hstack([coef, sds])) < 4 * table["mcse"]).all()
    assert_allclose(table["se"][-2:], np.sqrt(share @ sds**2 - (share @ sds) ** 2), rtol=0.07)
    effects = K @ Z.T @ axes @ (share * sds[:, 0] ** 2 @ (weight * (y - coef @ X.T)))
    assert_allclose(next(iter(model.random_effects_.values()))["Intercept"], effects, atol=0.06)
    expected = special.logsumexp(logs) + 2 * np.log(0.025)
    assert metrics.log_evidence(model, data).value == pytest.approx(expected, abs=0.03)


def counts(name):
    data = rows_of(name)
    rate = np.exp((data["y"] - data["y"].mean()) / 2 + 1)
    return data.assign(y=np.random.default_rng(0).poisson(rate))


@pytest.mark.parametrize("name", NAMES)
def test_laplace_is_at_the_maximum_of_the_dense_one(name):
    data = counts(name)
    model = MixedRegressor(**related.settings(name), family="poisson").fit(data)
    (X, factors), y = related.dense(name, data), data["y"].to_numpy()
    roots = [Z @ np.linalg.cholesky(K) for Z, K in factors]

    def laplace(point):
        Z = np.hstack([sd * each for sd, each in zip(point[X.shape[1] :], roots, strict=True)])
        v = np.zeros(Z.shape[1])
        for _ in range(25):
            mean = np.exp(X @ point[: X.shape[1]] + Z @ v)
            H = Z.T @ (mean[:, None] * Z) + np.eye(len(v))
            v += np.linalg.solve(H, Z.T @ (y - mean) - v).clip(-1, 1)
        return stats.poisson.logpmf(y, mean).sum() - (v @ v + np.linalg.slogdet(H)[1]) / 2, mean

    point = model.summary()["estimate"].to_numpy()
    value, mean = laplace(point)
    assert model.loglik_ == pytest.approx(value, abs=1e-6)
    assert_allclose(model.predict(data), mean, 1e-5)
    assert_allclose(optimize.approx_fprime(point, lambda x: laplace(x)[0], 1e-6), 0, atol=2e-3)


def clustered():
    """Return rows, and three ways to write `(x | cluster)` with a sparse term."""
    rng = np.random.default_rng(2)
    member = rng.integers(60, size=240)
    cluster, x, effects = member % 15, rng.normal(size=240), rng.normal(size=(15, 2))
    eta = 1 + 0.3 * x + 0.5 * effects[cluster, 0] + 0.3 * x * effects[cluster, 1]
    data = pd.DataFrame({"x": x, "cluster": cluster, "member": member, "w": rng.random(240)})
    data = data.assign(count=rng.poisson(np.exp(eta + 0.3 * rng.normal(size=240))), twin=cluster)
    data = data.assign(size=rng.gamma(5, np.exp(eta) / 5), event=1 * (rng.logistic(eta - 1) > 0))
    same = pd.DataFrame(1.0 * (np.arange(64)[:, None] % 15 == np.arange(64) % 15))
    founders = from_pedigree(pd.DataFrame({"id": range(1, 16), "sire": 0, "dam": 0}))
    return data.assign(founder=cluster + 1), [
        ("member", {"member": same}),
        ("founder", {"founder": founders}),
        ("mm(cluster, twin, weights=cbind(w, 1 - w))", None),
    ]


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("size", {"reml": False}),
        ("size", {"family": "gamma"}),
        ("size", {"family": "student"}),
        ("size", {"dispersion": "x"}),
        ("event", {"family": "bernoulli"}),
        ("count", {"family": "negative_binomial"}),
        ("count", {"family": "poisson", "hurdle": "1"}),
    ],
    ids=str,
)
def test_a_sparse_term_that_is_a_plain_one_fits_and_predicts_as_it(response, options):
    data, ways = clustered()
    plain = MixedRegressor(f"{response} ~ x + (x | cluster)", **options).fit(data)
    for group, known in ways:
        model = MixedRegressor(f"{response} ~ x + (x | {group})", known_covariance=known, **options)
        assert model.fit(data).loglik_ == pytest.approx(plain.loglik_, abs=1e-5)
        assert_allclose(*(m.summary()[["estimate", "se"]] for m in (model, plain)), 2e-3, 1e-4)
        for effects in ("conditional", "marginal"):
            found = [m.predict_interval(data, kind="mean", effects=effects) for m in (model, plain)]
            assert_allclose(*found, rtol=2e-3, atol=1e-3)


def test_counts_are_sampled_as_under_the_plain_term():
    data, ways = clustered()
    options = {"family": "poisson", "random_state": 0}
    plain = BayesianMixedRegressor("count ~ x + (x | cluster)", **options).fit(data).summary()
    for group, known in ways:
        model = BayesianMixedRegressor(f"count ~ x + (x | {group})", known_covariance=known)
        table = model.set_params(**options).fit(data).summary().set_axis(plain.index)
        gaps = (table["estimate"] - plain["estimate"]) / np.hypot(table["mcse"], plain["mcse"])
        assert np.abs(gaps).max() < 4
        assert_allclose(table["se"], plain["se"], rtol=0.1)


def test_counts_are_sampled_alike_under_a_pedigree_and_its_matrix():
    models = [
        BayesianMixedRegressor(**related.settings(name), random_state=0) for name in NAMES[:2]
    ]
    a, b = (each.set_params(family="poisson").fit(counts("pedigree")).summary() for each in models)
    assert (np.abs(a["estimate"] - b["estimate"]) < 4 * np.hypot(a["mcse"], b["mcse"])).all()
    assert_allclose(*(each.random_effects_["animal"] for each in models), atol=0.05)


def test_two_traits_with_gaps_have_the_dense_likelihood():
    rng, data = np.random.default_rng(1), rows_of("pedigree")
    X, [(Z, K)] = related.dense("pedigree", data)
    own = Z @ np.linalg.cholesky(K) @ rng.normal(size=len(K))
    data["z"] = (0.4 * data["y"] + own + rng.normal(size=len(data))).where(data.index % 4 > 0)
    formulas = [f"{each} ~ sex + x + (1 | animal)" for each in "yz"]
    known = {"animal": from_pedigree(PARENTS)}
    model = MultivariateMixedRegressor(formulas, known_covariance=known).fit(data)
    y, sds = data[["y", "z"]].to_numpy().ravel("F"), model.summary()["estimate"][-2:].to_numpy()
    V = np.kron(model.covariance_["animal"], Z @ K @ Z.T) + np.diag(np.repeat(sds**2, len(data)))
    at = np.flatnonzero(~np.isnan(y))
    both = linalg.block_diag(X, X)[at]
    value, coef, _ = related.deviance(y[at], both, V[np.ix_(at, at)], reml=False)
    assert model.loglik_ == pytest.approx(-value / 2, abs=1e-6)
    assert_allclose(model.fixed_effects_, coef, atol=1e-4)
    listed = MultivariateMixedRegressor(formulas, known_covariance=[{"animal": A}] * 2).fit(data)
    assert listed.loglik_ == pytest.approx(model.loglik_, abs=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_degrees_of_freedom_are_the_dense_ones(name):
    data, model = rows_of(name), fitted(name)
    (X, factors), y = related.dense(name, data), data["y"].to_numpy()
    parts = np.array([*(Z @ K @ Z.T for Z, K in factors), np.eye(len(y))])
    p, table = X.shape[1], model.summary()
    W = np.linalg.inv(np.tensordot(table["estimate"][p:] ** 2, parts, 1))
    Phi = np.linalg.inv(X.T @ W @ X)
    P, F = W - W @ X @ Phi @ X.T @ W, W @ X @ Phi
    expected = np.einsum("aij,bji->ab", P @ parts, P @ parts) / 2
    pulls, slopes = parts @ P @ y, (F.T @ parts @ F).diagonal(axis1=1, axis2=2)
    for method, information in [
        ("satterthwaite", pulls @ P @ pulls.T - expected),
        ("kenward-roger", expected),
    ]:
        spread = np.vecdot(slopes, np.linalg.solve(information, slopes), axis=0)
        assert_allclose(model.summary(df=method)["df"][:p], 2 * Phi.diagonal() ** 2 / spread, 2e-3)
    extra = np.einsum("ab,aip,biq->pq", np.linalg.inv(expected), parts @ F, P @ parts @ F)
    found = model.summary(df="kenward-roger")["se"][:p]
    assert_allclose(found, np.sqrt((Phi + 2 * extra).diagonal()), 1e-4)
    assert inference.anova(model, data).loc["x", "den_df"] == pytest.approx(table.loc["x", "df"])


@pytest.mark.parametrize("name", ["pedigree", "membership"])
def test_weights_are_repeated_rows(name):
    data = rows_of(name)
    weights = np.random.default_rng(0).integers(4, size=len(data))
    weighted = MixedRegressor(**related.settings(name), family="poisson")
    repeated = MixedRegressor(**related.settings(name), family="poisson")
    weighted.fit(counts(name), sample_weight=weights)
    repeated.fit(counts(name).loc[data.index.repeat(weights)].sample(frac=1, random_state=0))
    assert weighted.loglik_ == pytest.approx(repeated.loglik_, abs=1e-6)
    assert_allclose(weighted.predict(data), repeated.predict(data), 1e-4)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_matrix_may_be_in_any_unit(scale):
    data = rows_of("matrix")
    options = related.settings("matrix") | {"known_covariance": {"animal": scale * A}}
    assert MixedRegressor(**options).fit(data).loglik_ == pytest.approx(fitted("matrix").loglik_)
    ours = BayesianMixedRegressor(**options, random_state=0).fit(data).summary()["estimate"]
    theirs = related.sampled("matrix").summary()["estimate"]
    assert_allclose(ours * [1, 1, 1, scale**0.5, 1], theirs, atol=0.03)


def test_members_may_be_related():
    data, levels = rows_of("membership"), [f"s{i:02}" for i in range(1, 31)]
    K = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(30), range(30))), levels, levels)
    model = MixedRegressor(f"y ~ x + (1 | {MM})", known_covariance={NAME: K}).fit(data)
    Z, (sd, sigma) = related.memberships(data, levels), model.summary()["estimate"][2:]
    G, X = sd**2 * Z @ K.to_numpy() @ Z.T, related.dense("membership", data)[0]
    value = related.deviance(data["y"].to_numpy(), X, G + sigma**2 * np.eye(len(Z)), reml=True)[0]
    assert model.loglik_ == pytest.approx(-value / 2, abs=1e-6)
    errors = np.vecdot(X @ model.coef_covariance_.to_numpy(), X)
    found = model.predict(data, effects="marginal", return_std=True)[1]
    assert_allclose(found**2, G.diagonal() + sigma**2 + errors)


def test_a_parametric_bootstrap_draws_related_effects():
    model, data = fitted("pedigree"), rows_of("pedigree")
    found = inference.bootstrap(
        model, data, lambda fit: fit.fixed_effects_, n_replicates=60, random_state=0
    )
    # With unrelated effects, the intercept's error would be less than half of this.
    assert_allclose(found.summary()["se"], model.summary()["se"][:3], rtol=0.3)
    with pytest.raises(ValueError, match="'animal' ties them together"):
        inference.bootstrap(model, data, lambda fit: fit.fixed_effects_, kind="groups")


def test_a_residual_sd_of_zero_is_a_boundary_with_about_the_profiles_bound():
    data = rows_of("pedigree")
    X, [(Z, K)] = related.dense("pedigree", data)
    y = Z @ np.linalg.cholesky(K) @ np.random.default_rng(0).normal(size=len(K))
    model = MixedRegressor(**related.settings("pedigree")).fit(data.assign(y=y))
    estimate, _, lower, upper = model.summary().loc["sd(residual)"][:4]

    def profile(sigma):
        def deviance(sd):
            V = sd**2 * Z @ K @ Z.T + sigma**2 * np.eye(len(y))
            return related.deviance(y, X, V, reml=True)[0]

        return optimize.minimize_scalar(deviance, bounds=(0.1, 3)).fun

    assert model.singular_ and estimate < 0.01 and lower == 0
    assert model.loglik_ == pytest.approx(-profile(0.0) / 2, abs=1e-4)
    assert profile(0.95 * upper) < profile(0.0) + 3.84 < profile(1.05 * upper)


def test_a_smooth_beside_a_sparse_term_is_as_beside_the_plain_one():
    data, ways = clustered()
    data["size"] += 3 * np.sin(2 * data["x"])
    plain = MixedRegressor("size ~ s(x) + (1 | cluster)").fit(data)
    for group, known in ways:
        model = MixedRegressor(f"size ~ s(x) + (1 | {group})", known_covariance=known).fit(data)
        assert model.loglik_ == pytest.approx(plain.loglik_, abs=1e-5)
        assert_allclose(model.smooths_["edf"], plain.smooths_["edf"], 1e-3)
        for options in ({}, {"effects": "marginal"}, {"given": data[:60]}):
            found = [each.predict_interval(data[:60], **options) for each in (model, plain)]
            assert_allclose(*found, atol=2e-3)
            found = [
                m.log_predictive_density(data[:60], by="cluster", **options) for m in (model, plain)
            ]
            assert_allclose(*found, atol=2e-3)
