"""Every sampler and kind of prior: reweighted scores agree with each candidate's own fits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.search import simulate
from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    DomainNestedRegressor,
    MeasurementErrorSplineRegressor,
)
from skmixed.model_selection import PriorSearchCV
from skmixed.priors import HalfNormal, Horseshoe, HuangWand, InverseGamma, Normal, Ridge, StudentT

RNG = np.random.default_rng(1)  # not simulate's stream, or z would repeat x
DATA = simulate(12, 5, 1.0, seed=0).assign(z=RNG.normal(size=60), h=np.arange(60) % 5)
DATA = DATA.assign(event=DATA["y"] > 3, w=DATA["y"] + RNG.normal(size=60))
DATA = DATA.assign(a=DATA["y"] + RNG.normal(size=60), b=DATA["y"] + RNG.normal(size=60))
SHORT = {"n_draws": 400, "n_chains": 2, "random_state": 0}
ENDS = (0.7, 2, 1)


def mixed(formula="y ~ x + z + (1 | g)"):
    return BayesianMixedRegressor(formula, **SHORT)


SDS = {"prior": [HalfNormal(each) for each in ENDS]}
DOMAINS = {"one": ["y", "w"], "two": ["a", "b"]}
CASES = {
    "weights and slopes": (mixed("y ~ x + (x | g)"), SDS, {}),
    "crossed": (mixed("y ~ x + (1 | g) + (1 | h)"), SDS, {}),
    "structured": (mixed("y ~ x + diag(x | g)"), SDS, {"by": None}),
    "formulas": (mixed(), SDS | {"formula": ["y ~ (1 | g)", "y ~ scale(x) + (1 | g)"]}, {}),
    "dispersion": (mixed(), {"dispersion_prior": [InverseGamma(3, 3 * s) for s in ENDS]}, {}),
    "student": (mixed(), {"coef_prior": [{"slopes": StudentT(3, 0, s)} for s in ENDS]}, {}),
    "ridge": (mixed(), SDS | {"coef_prior": [Ridge()]}, {}),
    "horseshoe": (mixed(), {"coef_prior": [Horseshoe(n_relevant=s / 2) for s in ENDS]}, {}),
    "classifier": (
        BayesianMixedClassifier("event ~ x + (1 | g)", **SHORT),
        {"coef_prior": [Normal(0, each) for each in ENDS]},
        {},
    ),
    "multivariate": (
        BayesianMultivariateMixedRegressor(["y ~ x + (1 | g)", "z ~ (1 | g)"], **SHORT),
        {"prior": [HuangWand(scale=each) for each in ENDS]},
        {},
    ),
    "domains": (
        DomainNestedRegressor(domains=DOMAINS, exposure="x", **SHORT),
        {"prior": [HalfNormal(each / 5) for each in ENDS]},
        {},
    ),
    "spline": (
        MeasurementErrorSplineRegressor("a ~ me(b)", max_knots=2, n_components=2, **SHORT),
        {"coef_prior": [Normal(0, 2 * each) for each in ENDS]},
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_reweighting_agrees_with_refitting(case):
    model, grid, options = CASES[case]
    weights = {"sample_weight": 0.5 + DATA["h"] / 3} if "weights" in case else {}
    options = {"param": "grid", "cv": 2, "refit": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = PriorSearchCV(model, grid, **options).fit(DATA, **weights)
        # Only the middle candidates, which the ends should have served.
        middle = {key: each[-1:] if len(each) == 3 else each for key, each in grid.items()}
        own = PriorSearchCV(model, middle, reuse=False, **options).fit(DATA, **weights)
    params = pd.Series(found._params)
    for name, wanted in own._params.items():
        (same,) = params.index[[each == wanted for each in params]]
        assert found.comparison_.loc[same, "reused"] > 0
        assert_allclose(found.pointwise_[same], own.pointwise_[name], atol=0.15, rtol=0.03)
