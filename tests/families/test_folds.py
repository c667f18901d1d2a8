"""A t fit that stops where a group changes its mode still has errors of the right size."""

import numpy as np
import pandas as pd
import pytest

from skmixed import MixedRegressor


@pytest.mark.filterwarnings("ignore:Some groups' effects are far from normal")
@pytest.mark.parametrize("seed", [3, 13])
def test_errors_in_a_notch_are_near_those_of_the_true_model(seed):
    # Of 40 such data sets these two ended in a notch, with errors 20 to 100 times too small.
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(30), 4)
    x = rng.normal(size=120)
    y = 0.4 * x + rng.normal(0, 0.6, 30)[g] + 0.35 * rng.standard_t(1.8, 120)
    model = MixedRegressor("y ~ x + (1 | g)", family="student")
    errors = model.fit(pd.DataFrame({"g": g, "x": x, "y": y})).summary().se
    # A t's row has the information of a normal one with this variance.
    covariance = 0.35**2 * 4.8 / 2.8 * np.eye(120) + 0.6**2 * (g == g[:, None])
    X = np.column_stack([np.ones(120), x])
    ratios = errors[:2] / np.sqrt(np.linalg.inv(X.T @ np.linalg.solve(covariance, X)).diagonal())
    assert ratios.between(0.5, 2.5).all()
