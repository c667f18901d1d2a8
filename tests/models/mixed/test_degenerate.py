"""Data that cannot determine a model never give a quiet answer."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.exceptions import ConvergenceWarning

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.priors import Flat, Normal


def grouped(n, seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    return pd.DataFrame({"g": rows % 20, "f": (rows % 7 == 0) * 1.0, "x": rng.normal(size=n)}), rng


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "n"), [("bernoulli", 60_000), ("poisson", 600), ("gaussian", 600)]
)
def test_separation_is_found_whatever_the_information(family, n, seed):
    data, rng = grouped(n, seed)
    y = rng.integers(2, size=n) if family == "bernoulli" else rng.poisson(1000, n)
    data["y"] = np.where(data["f"], -1 if family == "gaussian" else 0, y)
    options = {"family": family, "link": "logit" if family == "bernoulli" else "log"}
    with pytest.warns(UserWarning, match="Separation: 'f' can"):
        MixedRegressor("y ~ x + f", **options).fit(data)
    with pytest.raises(ValueError, match="Separation: 'f' can"):
        BayesianMixedRegressor("y ~ x + f", coef_prior=Flat(), **options).fit(data)


def test_a_prior_on_the_separating_term_is_enough():
    data, rng = grouped(140)
    data["y"] = rng.poisson(3, 140) * (1 - data["f"])
    prior = {"Intercept": Flat(), "x": Flat(), "f": Normal(0, 2)}
    model = BayesianMixedRegressor("y ~ x + f", family="poisson", coef_prior=prior, random_state=0)
    assert -8 < model.fit(data).fixed_effects_["f"] < -3


def test_the_edge_of_a_link_s_range_is_not_called_separation():
    data, rng = grouped(200)
    data["y"] = rng.poisson(np.maximum(3 * data["x"], 0))
    with pytest.warns(ConvergenceWarning, match="edge of the link's range"):
        MixedRegressor("y ~ x", family="poisson", link="identity").fit(data)


def test_groups_that_never_vary():
    data = grouped(100)[0].eval("y = g % 2")
    with pytest.warns(UserWarning, match="No level of 'g' has both"):
        MixedRegressor("y ~ x + (1 | g)", family="bernoulli").fit(data)


def test_a_factor_both_fixed_and_random():
    data, formula = load_sleepstudy(), "Reaction ~ Days + C(Subject)"
    with pytest.raises(ValueError, match="either fixed or random"):
        MixedRegressor(formula + " + (1 | Subject)").fit(data)
    with pytest.warns(UserWarning, match="either fixed or random"):
        model = MixedRegressor(formula + " + (1 | Subject)", reml=False).fit(data)
    assert model.loglik_ == approx(MixedRegressor(formula, reml=False).fit(data).loglik_)
    assert not MixedRegressor(formula + " + (0 + Days | Subject)").fit(data).singular_


def test_a_response_that_is_constant_within_groups():
    data = grouped(100)[0].eval("y = 1 + g")
    for estimator in (MixedRegressor, BayesianMixedRegressor):
        with pytest.raises(ValueError, match="exactly"):
            estimator("y ~ (1 | g)", family="gamma").fit(data)
    with pytest.raises(ValueError, match="response of formula 2 exactly"):
        MultivariateMixedRegressor(["x ~ (1 | g)", "y ~ (1 | g)"]).fit(data)


def test_a_shape_without_a_mean_is_flagged():
    data, rng = grouped(200)
    data["y"] = rng.binomial(10, 0.5, 200)
    model = BayesianMixedRegressor("y ~ x", family="negative_binomial", random_state=0).fit(data)
    with pytest.warns(UserWarning, match=r"shape\(residual\).*long a tail"):
        model.summary()
