"""A non-Gaussian fit's evaluations and errors, as its coefficients grow in number."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skmixed import MixedClassifier, MixedRegressor
from skmixed._models.mixed.engine.likelihood import coef_hessian, fit


def simulate(family, n_coef, n_rows, n_groups):
    """Return fixed terms that vary between rows, groups and outer groups in turn, and the data."""
    rng = np.random.default_rng(n_coef)
    g, h = rng.integers(n_groups, size=(2, n_rows))
    units = [np.arange(n_rows), g, np.arange(n_rows), h // 2, np.arange(n_rows), g // 3]
    data = pd.DataFrame({f"x{j}": rng.normal(size=n_rows)[units[j % 6]] for j in range(n_coef - 1)})
    eta = data.to_numpy() @ rng.normal(0, 0.5 / np.sqrt(n_coef), n_coef - 1) - 0.5
    eta += sum(rng.normal(0, 0.7, n_groups)[each] for each in (g, g // 3, h // 2))
    eta += rng.normal(0, 0.5, n_groups)[g] * data["x0"].to_numpy()
    y = {
        "binomial": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "ordinal": np.digitize(rng.logistic(eta), [-1.5, 0, 1]),
    }[family]
    return " + ".join(data.columns), data.assign(g=g, outer=g // 3, h=h // 2, y=y)


@pytest.mark.parametrize(
    ("family", "terms"), [("poisson", "(x0 | g)"), ("binomial", "(1 | g) + (1 | h)")]
)
def test_evaluations_and_factorisations_do_not_grow_with_the_coefficients(
    family, terms, monkeypatch
):
    factorised, slope = [], coef_hessian._leverage_slope
    monkeypatch.setattr(
        coef_hessian, "_leverage_slope", lambda *a: factorised.append(1) or slope(*a)
    )
    counts = []
    for n_coef in (5, 50, 200):
        factorised.clear()
        fixed, data = simulate(family, n_coef, 6_000, 300)
        counts.append(
            MixedRegressor(f"y ~ {fixed} + {terms}", family=family).fit(data).n_evaluations_
        )
    assert max(counts) <= min(counts[0] + 4, 20)
    assert len(factorised) <= 30


@pytest.mark.parametrize(
    ("family", "options", "terms", "n_coef"),
    [
        ("binomial", {}, "(x0 | g)", 30),
        ("binomial", {"link": "probit"}, "(1 | g) + (1 | h)", 6),
        ("binomial", {}, "(1 | g) + (1 | h)", 70),
        ("binomial", {}, "(1 | g) + (1 | outer)", 40),
        ("poisson", {}, "(x0 | g) + (1 | outer) + (x0 || h)", 40),
        ("poisson", {}, "(1 | mm(g, outer))", 20),
        ("poisson", {"zero_inflation": "x2 + (1 | g)"}, "(1 | g)", 10),
        ("poisson", {"zero_inflation": "x2 + (1 | h)"}, "(1 | g)", 35),
        ("poisson", {"zero_inflation": "x2"}, "1", 5),
        ("gamma", {"link": "log"}, "(1 | g)", 10),
        ("gamma", {"link": "log"}, "1", 10),
        ("gamma", {"link": "log", "dispersion": "x2"}, "(1 | g)", 10),
        ("ordinal", {"ordinal": True}, "(1 | g) + (1 | h)", 20),
    ],
)
def test_errors_are_those_from_differences_of_the_gradient(
    family, options, terms, n_coef, monkeypatch
):
    # In groups of four rows the log determinant has a large share in the errors.
    fixed, data = simulate(family, n_coef, 1_200, 300)
    if "zero_inflation" in options:
        rng = np.random.default_rng(0)
        odds = data["x2"] + rng.normal(size=300)[data["g"]] + rng.normal(size=300)[data["h"]] - 1
        data["y"] = (data["y"] + rng.poisson(3, 1_200)) * (rng.logistic(size=1_200) > odds)
    fits, finish = [], fit._fit_general
    monkeypatch.setattr(fit, "_fit_general", lambda *a: fits.append(finish(*a)) or fits[-1])
    kind = MixedClassifier if family == "ordinal" else partial(MixedRegressor, family=family)
    kind(f"y ~ {fixed} + {terms}", **options).fit(data)
    (scaled, deviance, optimum), root = fits[-1].end, fits[-1].directions.coef
    deviance(optimum.x)
    assert np.isfinite(deviance.known_hessian()).sum() == root.shape[1] ** 2
    steps, p = 1e-4 * np.eye(len(optimum.x)), root.shape[1]
    slopes = [deviance(optimum.x + each)[1] - deviance(optimum.x - each)[1] for each in steps]
    covariance = 2 * np.linalg.inv(np.array(slopes) / 2e-4)[-p:, -p:]
    expected = scaled.coef_map @ covariance @ scaled.coef_map.T
    # No combination of the coefficients has another variance.
    ratios = np.linalg.eigvals(np.linalg.solve(expected, root.T @ root))
    np.testing.assert_allclose(ratios, 1, atol=3e-4)
