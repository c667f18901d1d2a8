"""A further predictor at its limit leaves the predictions of the limiting model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import MixedRegressor, inference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def steady(seed=0):
    """Return counts that vary less than a Poisson's, and so have too few zeros."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(15), 12)
    x = rng.uniform(-1, 1, len(g))
    mean = np.exp(1.8 + 0.3 * x + 0.6 * np.sin(3 * x) + rng.normal(0, 0.4, 15)[g])
    data = pd.DataFrame({"g": g, "x": x, "arm": np.tile(["a", "b"], 90)})
    return data.assign(y=rng.binomial(np.ceil(2 * mean).astype(int), 0.5))


DATA = steady()
NEW = DATA[:6].assign(g=[0, 1, 2, 97, 98, 99])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", {"family": "poisson", "zero_inflation": "1"}),
        ("s(x, k=5)", {"family": "poisson", "zero_inflation": "arm"}),
        ("poly(x, 3)", {"family": "negative_binomial", "dispersion": "arm"}),
    ],
)
def test_predictions_are_the_plain_models(terms, options):
    formula = f"y ~ {terms} + (1 | g)"
    model = MixedRegressor(formula, reml=False, **options).fit(DATA)
    plain = MixedRegressor(formula, family="poisson", reml=False).fit(DATA)
    both = model, plain
    assert model.loglik_ == pytest.approx(plain.loglik_, abs=1e-5)
    for how in ({}, {"effects": "zero"}, {"given": DATA[:3].assign(g=97)}):
        assert_allclose(*(each.predict_interval(NEW, 0.9, **how) for each in both))
        bounds = (e.predict_interval(NEW, 0.9, "mean", part="conditional", **how) for e in both)
        assert_allclose(*bounds, rtol=1e-3)
    assert_allclose(*(each.predict_interval(NEW, 0.9, "mean") for each in both), rtol=0.01)
    mean, sd = plain.predict(NEW, return_std=True)
    assert_allclose(model.predict(NEW, return_std=True), (mean, sd), rtol=1e-3)
    found, right = (each.sample_y(NEW, 4000, 0).mean(axis=1) for each in both)
    assert (np.abs(found - right) < 4.5 * sd * np.sqrt(2 / 4000)).all()
    found, right = (inference.average_effects(e, DATA, "x").summary() for e in both)
    # Rounding on the plateau moves the Hessian, and so every error, by a few parts in 1,000.
    assert_allclose(found[["estimate", "se"]], right[["estimate", "se"]], rtol=0.01)
    # Tables and tests still say that the data do not place the coefficient.
    name = model.fixed_effects_.index[-1]
    assert model.summary().se[name] > 100 and model.coef_covariance_.loc[name, name] > 1e4
    assert inference.hypothesis(model, DATA, f"{name} = 0").summary().p_value.item() > 0.9


def test_rows_with_a_zero_part_of_their_own_keep_its_error():
    is_lost = (DATA.arm == "a") & (np.random.default_rng(1).random(len(DATA)) < 0.3)
    data = DATA.assign(y=DATA.y * ~is_lost)
    model = MixedRegressor("y ~ x", family="poisson", zero_inflation="arm").fit(data)
    row = model.summary().loc["zero~Intercept"]
    bounds = model.predict_interval(data[:2], kind="mean", part="zero")
    assert_allclose(bounds[0], 1 / (1 + np.exp(-row[["lower", "upper"]])), atol=2e-3)
    assert bounds[1, 1] < 1e-4
