"""Marginal likelihoods of small models by grids and dense matrices, with none of the fits' code."""

import numpy as np
import pandas as pd
from scipy import special, stats


def grouped(family, n_groups=10, size=5, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), size)
    x = rng.normal(1, 2, len(g))
    eta = 0.3 + 0.2 * x + rng.normal(0, 0.8, n_groups)[g]
    y = {
        "gaussian": rng.normal(eta, 0.7),
        "poisson": rng.poisson(np.exp(eta)),
        "bernoulli": rng.binomial(1, special.expit(eta)),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "g": [f"g{i}" for i in g]})


def same(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == labels).astype(float)


def log_grid(low, high, count, log_density):
    """Return nodes for a positive parameter, and their log weights under its density."""
    logs = np.linspace(np.log(low), np.log(high), count)
    return np.exp(logs), log_density(np.exp(logs)) + logs + np.log(logs[1] - logs[0])


def half_t(df, scale):
    return lambda sd: np.log(2) + stats.t.logpdf(sd, df, scale=scale)


def normal_evidence(y, covariances, log_weights, sigmas):
    """Sum N(y; 0, C + sigma^2 I) over some matrices C and a grid of sigma."""
    values, vectors = np.linalg.eigh(np.asarray(covariances))
    variances = values[:, None] + sigmas[0][:, None] ** 2
    terms = np.log(2 * np.pi * variances) + (np.asarray(y) @ vectors)[:, None] ** 2 / variances
    return special.logsumexp(-terms.sum(axis=2) / 2 + np.ravel(log_weights)[:, None] + sigmas[1])


def intercept_evidence(data, log_likelihood, coef_sd, sds, slope_density=None):
    """Integrate y ~ x + (1 | g) over both coefficients, the sd, and each group's level."""
    levels = np.linspace(-16, 16, 641)
    intercepts, slopes = np.linspace(-4, 4, 41), np.linspace(-1, 1.6, 105)
    eta = levels[:, None, None] + slopes[:, None] * data["x"].to_numpy()
    by_group = log_likelihood(data["y"].to_numpy(), eta) @ pd.get_dummies(data["g"]).to_numpy(float)
    total = []
    for sd, log_weight in zip(*sds, strict=True):
        kernel = special.softmax(-0.5 * ((levels - intercepts[:, None]) / sd) ** 2, axis=1)
        with np.errstate(divide="ignore"):
            total.append(np.log(np.tensordot(kernel, np.exp(by_group), 1)).sum(axis=2) + log_weight)
    prior = stats.norm(0, coef_sd).logpdf
    total = np.array(total) + prior(intercepts)[:, None] + (slope_density or prior)(slopes)
    return special.logsumexp(total) + np.log(0.2 * 0.025)


def poisson(y, eta):
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def bernoulli(y, eta):
    return y * eta - np.logaddexp(0, eta)


def prior_average(log_likelihoods):
    """Return the log mean of likelihoods at draws from the prior, and its error."""
    weights = special.softmax(log_likelihoods)
    value = special.logsumexp(log_likelihoods) - np.log(len(weights))
    return value, np.sqrt(weights @ weights)


def log_normal(residuals, covariances):
    """Return N(residuals; 0, C) for a stack of C."""
    roots = np.linalg.cholesky(covariances)
    z = np.linalg.solve(roots, np.broadcast_to(residuals, roots.shape[:-1])[..., None])[..., 0]
    return (stats.norm.logpdf(z) - np.log(np.diagonal(roots, axis1=-2, axis2=-1))).sum(axis=-1)
