"""The Gibbs sampler of many correlated effects, against the dense posterior density."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmixed import BayesianMultivariateMixedRegressor, priors
from skmixed._engine.sampling import chains
from skmixed._engine.sampling.mixing import mixing
from skmixed._models.mixed.engine.sampling.coordinates import pack
from skmixed._models.mixed.engine.sampling.gaussian import posterior as gaussian
from skmixed._models.mixed.engine.sampling.gibbs import posterior as gibbs

M, VISITS, NAMES = 12, 4, ["a", "b", "c"]
FORMULAS = ["a ~ x + (x | id)", "b ~ 1 + (1 | id)", "c ~ x + (1 | id)"]
# The outcome of each term and of each coefficient, and the power of x that it is.
TERMS, COEFS = [(0, 0), (0, 1), (1, 0), (2, 0)], [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]


def simulate(m, count, seed=0):
    rng, group = np.random.default_rng(seed), np.arange(m * VISITS) // VISITS
    shared = 0.4 + 0.6 * np.eye(count)
    effects, noise = (rng.multivariate_normal(np.zeros(count), shared, n) for n in (m, len(group)))
    x = rng.normal(0.5, 1, len(group))
    return x[:, None] + effects[group] + noise, x, group


def small(gaps):
    y, x, group = simulate(M, 3)
    data = pd.DataFrame(y * [1, 3, 0.5], columns=NAMES).assign(x=x, id=group)
    for j, name in enumerate(NAMES * gaps):
        data.loc[data.index % 7 == 2 * j, name] = np.nan
    return data


def unpack(x, k):
    """Return the covariances at rows of log sds and atanh partials, and the map's log Jacobian."""
    root, jacobian = np.zeros((len(x), k, k)), 0.0
    for i in range(k):
        own = x[:, i * (i + 1) // 2 :]
        left, jacobian = np.exp(own[:, 0]), jacobian + (k + 1) * own[:, 0]
        for j, z in enumerate(own[:, 1 : i + 1].T):
            root[:, i, j], left = left * np.tanh(z), left / np.cosh(z)
            jacobian -= (k - j) * np.log(np.cosh(z))
        root[:, i, i] = left
    return root @ root.mT, jacobian


class Dense:
    """The posterior of the two covariances, in those terms, and of the coefficients."""

    def __init__(self, model, data):
        self.model, fit = model, model._fit.parameters
        self.y = data[NAMES].to_numpy().reshape(M, -1)
        self.seen, powers = ~np.isnan(self.y), data["x"].to_numpy()[:, None] ** [0, 1]
        self.X, self.Z = (
            np.stack([np.outer(powers[:, p], np.eye(3)[j]).reshape(M, -1) for j, p in own], axis=2)
            for own in (COEFS, TERMS)
        )
        self.X, self.Z = self.X * self.seen[..., None], self.Z * self.seen[..., None]
        noise = np.log(fit.dispersion) / 2
        if model.residual_correlation:
            labels = [f"cor({a}~residual,{b}~residual)" for a, b in ("ab", "ac", "bc")]
            matrices = np.tile(np.eye(3), (len(noise), 1, 1))
            matrices[:, [1, 2, 2], [0, 0, 1]] = model.draws_[labels]
            noise = pack(np.exp(noise)[:, :, None] * np.linalg.cholesky(matrices))
        self.points = np.hstack([pack(fit.roots[0]), noise, fit.coef])

    def parts(self, points):
        """Return the effects' covariance, each level's V and residuals, and the log prior."""
        given, (psi, total) = self.model.prior_, unpack(points[:, :10], 4)
        total, noise, coef = (
            total + given["prior"]["id"].logpdf(psi),
            points[:, 10:-5],
            points[:, -5:],
        )
        if self.model.residual_correlation:
            R, jacobian = unpack(noise, 3)
        else:
            R, jacobian = np.exp(2 * noise)[:, None] * np.eye(3), 2 * noise.sum(axis=1)
        if "residual" in given["prior"]:
            total += given["prior"]["residual"].logpdf(R)
        else:
            for j, prior in enumerate(given["dispersion_prior"]):
                total += prior.logpdf(R[:, j, j, None, None])
                # A uniform correlation matrix has this density among covariances.
                total -= np.log(R[:, j, j]) * self.model.residual_correlation
        if self.model.coef_prior:
            total -= 0.5 * ((coef[:, 1] - 1) / 0.2) ** 2
        both = self.seen[:, :, None] & self.seen[:, None]
        V = np.where(both, np.kron(np.eye(VISITS), R)[:, None], np.eye(3 * VISITS))
        errors = np.nan_to_num(self.y) - np.einsum("gic,sc->sgi", self.X, coef)
        return psi, V + self.Z @ psi[:, None] @ self.Z.mT, errors[..., None], total + jacobian

    def log_density(self, points):
        _, V, errors, total = self.parts(points)
        # The corner of the bordered matrix's factor gives the sum of squares.
        corner = np.full((*V.shape[:2], 1, 1), 1e3)
        whole = np.linalg.cholesky(np.block([[V, errors], [errors.mT, corner]]))
        pivots = whole.diagonal(axis1=2, axis2=3)
        return total + (pivots[..., -1] ** 2 / 2 - np.log(pivots[..., :-1]).sum(axis=2)).sum(axis=1)


@pytest.fixture
def by_gibbs(monkeypatch):
    monkeypatch.setattr(gibbs, "FEWEST_TERMS", 2)
    monkeypatch.setattr(gibbs, "are_quicker", lambda problem: True)
    monkeypatch.setattr(gaussian, "GaussianStage", None)


@pytest.mark.parametrize(
    ("gaps", "options"),
    [
        (True, {"coef_prior": {"a~x": priors.Normal(1, 0.2)}}),
        (True, {"residual_correlation": True, "prior": priors.LKJ(2, 1.0)}),
        (
            False,
            {
                "prior": priors.InverseWishart(6, np.diag([1, 1, 3, 0.5]) + 0.5),
                "dispersion_prior": [
                    priors.InverseGamma(4, 2),
                    priors.HalfNormal(3),
                    priors.HuangWand(4, 0.3),
                ],
            },
        ),
        (
            False,
            {
                "residual_correlation": True,
                "prior": {"id": priors.HalfNormal(0.8), "residual": priors.HuangWand(3, 1.0)},
            },
        ),
    ],
)
def test_draws_follow_the_dense_posterior(gaps, options, by_gibbs, n_draws=500):
    data = small(gaps)
    model = BayesianMultivariateMixedRegressor(FORMULAS, n_draws=n_draws, random_state=0, **options)
    dense = Dense(model.fit(data), data)
    x = dense.points[::2]
    here = dense.log_density(x)
    scores = (
        np.transpose([dense.log_density(x + 1e-5 * e) - here for e in np.eye(x.shape[1])]) / 1e-5
    )
    # Integrating by parts gives each of these a mean of zero under the posterior (Stein 1972).
    zeros = np.hstack([scores, 1 + (x - x.mean(axis=0)) * scores])
    errors = zeros.std(axis=0) / np.sqrt(mixing(zeros.reshape(4, n_draws // 2, -1)).ess)
    assert np.abs(zeros.mean(axis=0) / errors).max() < 4

    psi, V, residuals, _ = dense.parts(dense.points)
    spread = psi[:, None] @ dense.Z.mT
    means = (spread @ np.linalg.solve(V, residuals))[..., 0]
    lower = np.linalg.cholesky(psi[:, None] - spread @ np.linalg.solve(V, spread.mT))
    drawn, kept = model._fit.effect_draws[0], model._fit.kept
    white = np.linalg.solve(lower[kept], (drawn - means[kept])[..., None]).reshape(-1, 4)
    assert_allclose(white.T @ white / len(white), np.eye(4), atol=0.06)
    assert (
        np.abs(model.random_effects_["id"] - means.mean(axis=0)) < 0.15 * drawn.std(axis=0)
    ).all(axis=None)


def test_an_outcome_may_have_no_effects_and_another_an_offset(monkeypatch):
    data = small(True).assign(shift=lambda d: np.cos(d.index))
    formulas = ["a ~ x + offset(shift) + (x | id)", "b ~ 1 + (1 | id)", "c ~ x"]
    model = BayesianMultivariateMixedRegressor(formulas, residual_correlation=True, random_state=0)
    expected = model.fit(data).summary()
    monkeypatch.setattr(gibbs, "FEWEST_TERMS", 2)
    monkeypatch.setattr(gibbs, "are_quicker", lambda problem: True)
    monkeypatch.setattr(gaussian, "GaussianStage", None)
    found = model.fit(data).summary()
    error = np.hypot(found["mcse"], expected["mcse"])
    assert ((found["estimate"] - expected["estimate"]).abs() < 4 * error).all()


def test_a_weight_is_a_repeated_row_and_calls_change_nothing(by_gibbs, monkeypatch):
    data, weight = small(False), 1 + np.arange(M * VISITS) % 3
    model = BayesianMultivariateMixedRegressor(FORMULAS, residual_correlation=True, random_state=0)
    repeated = model.fit(data.loc[data.index.repeat(weight)]).summary()
    weighted = model.fit(data, sample_weight=weight).summary()
    error = np.hypot(repeated["mcse"], weighted["mcse"])
    assert ((repeated["estimate"] - weighted["estimate"]).abs() < 4 * error).all()
    expected = model.draws_
    monkeypatch.setattr(chains, "_CALL_SECONDS", 1e-3)
    assert_array_equal(model.fit(data, sample_weight=weight).draws_, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": priors.InverseWishart(6, 1e-4)},
        {"prior": priors.PenalizedComplexity()},
        {"coef_prior": priors.Normal(50, 1)},
    ],
)
def test_priors_that_may_make_a_second_peak_or_have_no_such_form_are_left(options, by_gibbs):
    with pytest.raises(TypeError, match="NoneType"):
        BayesianMultivariateMixedRegressor(FORMULAS, **options).fit(small(False))


def test_many_outcomes_mix_and_match_their_analysis_of_variance(monkeypatch):
    monkeypatch.setattr(gaussian, "GaussianStage", None)
    y, x, group = simulate(150, 10)
    data = pd.DataFrame(y - x[:, None]).add_prefix("y").assign(id=[f"s{g}" for g in group])
    model = BayesianMultivariateMixedRegressor(
        [f"y{j} ~ (1 | id)" for j in range(10)], random_state=0
    )
    model.fit(data.sample(frac=1, random_state=0))
    by_level = data.groupby("id")
    within = by_level.var().mean()
    assert model._convergence.ess_bulk > 1000
    assert_allclose(model._fit.parameters.dispersion.mean(axis=0), within, rtol=0.05)
    between = by_level.mean().cov() - np.diag(within) / VISITS
    # The prior draws the correlations a little towards zero.
    assert_allclose(model.covariance_["id"], between, atol=0.15)
