"""The compiled sweeps of a tall linear model, against the same sweeps made step by step."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import BayesianMixedRegressor
from skmixed._models.mixed.engine.sampling.scaled import tall
from skmixed.priors import R2D2, Horseshoe, Normal


@pytest.mark.parametrize(
    ("n_slopes", "random", "prior"),
    [
        (6, " + (x0 | g) + (1 | h)", Horseshoe()),
        (45, " + (1 | g)", Horseshoe()),
        (6, " - g - h", {"slopes": R2D2(), "x1": Normal(1, 0.5), "Intercept": Normal(0, 3)}),
    ],
)
def test_the_draws_are_the_same(n_slopes, random, prior, monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(90)
    data = (
        pd.DataFrame(rng.normal(size=(90, n_slopes))).add_prefix("x").assign(g=rows % 9, h=rows % 5)
    )
    data = data.assign(y=data.x0 + np.sin(data.g) + rng.normal(size=90), w=1 + rows % 3)
    model = BayesianMixedRegressor(
        f"y ~ .{random}", precision="w", coef_prior=prior, random_state=0
    )
    model.set_params(n_chains=1, n_warmup=10, n_draws=20)
    with warnings.catch_warnings(action="ignore"):
        made = []
        monkeypatch.setattr(tall.Tall, "of", lambda *a, of=tall.Tall.of: made.append(a) or of(*a))
        compiled = model.fit(data).draws_, model.predict(data)
        monkeypatch.setattr(tall.Tall, "of", lambda *args: None)
        assert made
        assert_allclose(model.fit(data).draws_, compiled[0], rtol=1e-6, atol=1e-8)
        assert_allclose(model.predict(data), compiled[1], atol=1e-6)
