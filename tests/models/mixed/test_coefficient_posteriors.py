"""Posteriors under each prior on coefficients, against prior draws weighted by their likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skmixed import BayesianMixedRegressor
from skmixed._engine.sampling.mixing import mixing
from skmixed._models.mixed import fitting
from skmixed._models.mixed.engine.sampling import stage
from skmixed._models.mixed.engine.sampling.scaled import chain
from skmixed.priors import HalfNormal, InverseGamma, Normal
from tests.priors import slope_priors

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
N_PRIOR_DRAWS = 100_000


def simulate(family, n_rows, n_slopes):
    rng = np.random.default_rng(1)
    X = rng.normal(0.3, 0.6, (n_rows, n_slopes))
    eta = 1.5 * X[:, 0] - 0.5
    y = {
        "gaussian": eta + rng.normal(size=n_rows),
        "poisson": rng.poisson(np.exp(eta)),
        "bernoulli": 1 * (eta > np.median(eta)),
        "gamma": rng.gamma(1, np.exp(eta)),
    }[family]
    rows = np.arange(n_rows)
    return pd.DataFrame(X).add_prefix("x").assign(y=y, g=rows % 3, h=rows // 2 % 2)


def weighted_prior_draws(name, family, data, factors):
    rng, X, y = np.random.default_rng(0), data.filter(like="x").to_numpy(), data["y"].to_numpy()
    sigma = stats.invgamma.rvs(4, scale=4, size=N_PRIOR_DRAWS, random_state=rng) ** 0.5
    noise = sigma if family == "gaussian" else np.ones(N_PRIOR_DRAWS)
    slopes, level = slope_priors.draw(name, X.shape[1], noise, rng)
    intercept = rng.normal(0.3, 0.5, N_PRIOR_DRAWS)
    sds = np.abs(rng.normal(0, 0.6, (len(factors), N_PRIOR_DRAWS)))
    eta = intercept[:, None] + slopes @ X.T
    for factor, sd in zip(factors, sds, strict=True):
        eta += sd[:, None] * rng.standard_normal((N_PRIOR_DRAWS, 3))[:, data[factor]]
    s, others = sigma[:, None], []
    if family == "gaussian":
        logs, others = -np.log(s) - ((y - eta) / s) ** 2 / 2, [sigma]
    elif family == "gamma":
        logs, others = stats.gamma.logpdf(y, s**-2, scale=np.exp(eta) * s**2), [sigma**-2]
    else:
        logs = y * eta - (np.exp(eta) if family == "poisson" else np.logaddexp(0, eta))
    columns = [intercept, slopes, *sds, *others, *([] if level is None else [np.log(level)])]
    return np.column_stack(columns), special.softmax(logs.sum(axis=1))


@pytest.mark.parametrize(
    ("name", "family", "n_rows", "n_slopes", "factors", "is_dense"),
    [
        ("Student-t", "gaussian", 10, 3, "g", False),
        ("ridge", "gaussian", 10, 3, "gh", False),
        ("R2D2", "poisson", 10, 3, "g", False),
        ("horseshoe", "gamma", 10, 3, "g", True),
        ("R2D2", "gaussian", 10, 3, "gh", True),
        ("horseshoe", "gaussian", 10, 3, "", True),
        ("a user's Laplace", "gaussian", 10, 3, "g", True),
        ("a user's Laplace", "poisson", 10, 3, "g", True),
        ("horseshoe", "gaussian", 6, 16, "g", True),
        ("ridge", "bernoulli", 6, 16, "g", True),
    ],
)
def test_the_posterior(name, family, n_rows, n_slopes, factors, is_dense, monkeypatch):
    monkeypatch.setattr(chain, "_FEW", 0 if is_dense else 40)
    # Each factor then has a stage of its own.
    monkeypatch.setattr(stage, "BUDGET_BASE", -1e9)
    monkeypatch.setattr(fitting, "check_priors", lambda *given: None)
    data = simulate(family, n_rows, n_slopes)
    terms = [*data.filter(like="x"), *(f"(1 | {factor})" for factor in factors)]
    model = BayesianMixedRegressor(
        f"y ~ {' + '.join(terms)}",
        family=family,
        prior=HalfNormal(0.6) if factors else None,
        coef_prior={"Intercept": Normal(0.3, 0.5), "slopes": slope_priors.PRIORS[name]},
        dispersion_prior=InverseGamma(4, 4) if family in ("gaussian", "gamma") else None,
        n_chains=1,
        n_draws=700,
        n_warmup=150,
        random_state=0,
    ).fit(data)
    scales = model._fit.parameters.scales
    draws = np.column_stack([model.draws_, *([] if scales is None else [scales[:, 0]])])
    expected, weights = weighted_prior_draws(name, family, data, factors)
    centre, spread = weights @ expected, np.sqrt(np.cov(expected.T, aweights=weights).diagonal())
    # Bounded functions of the location and of the spread, whose errors are near normal.
    for summary in (np.tanh, lambda z: np.exp(-(z**2))):
        ours, theirs = summary((draws - centre) / spread), summary((expected - centre) / spread)
        error = ours.std(axis=0) * np.sqrt(1 / mixing(ours[None]).ess + weights @ weights)
        assert (np.abs(ours.mean(axis=0) - weights @ theirs) < 4 * error).all()
        assert error.max() < 0.06
