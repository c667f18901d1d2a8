"""Linear fits keep their digits however small the noise is beside the effects, or else warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from benchmarks import precision
from skmixed import MixedRegressor
from skmixed._engine.linalg import orthogonal


@pytest.mark.parametrize(("i", "design"), list(enumerate(precision.DESIGNS)))
@pytest.mark.parametrize("is_vast", [False, True])
def test_unbalanced_fits_match_extended_precision(i, design, is_vast):
    ratio = 1e8 if is_vast else [1e3, 1e-8, 1e5][i % 3]
    errors = precision.check(design, ratio, reml=i % 2 == 0, weighted=i % 4 < 2)[1].errors()
    assert max(errors.values()) < 1e-3, errors


def lines(noise, seed=0):
    """Return twelve balanced lines in a random order, and each line's own least-squares fit."""
    rng, t = np.random.default_rng(0), np.arange(6.0)
    y = rng.normal(2, 1, (12, 2)) @ [t**0, t] + rng.normal(0, noise, (12, 6))
    data = pd.DataFrame({"g": np.repeat(range(12), 6), "t": np.tile(t, 12), "y": y.ravel()})
    return data.sample(frac=1, random_state=seed), np.linalg.lstsq(np.vander(t, 2, True), y.T)


@pytest.mark.parametrize("noise", [1e-1, 1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("order", [0, 1])
def test_balanced_slopes_give_the_t_test_in_any_row_order(noise, order):
    data, (coef, squares, _, _) = lines(noise, order)
    table = MixedRegressor("y ~ t + (t | g)").fit(data).summary()
    assert_allclose(table.estimate[:2], coef.mean(axis=1), rtol=1e-6)
    assert_allclose(table.se[:2], coef.std(axis=1, ddof=1) / np.sqrt(12), rtol=1e-4)
    assert_allclose(table.df[:2], 11, rtol=1e-3)
    sigma = np.sqrt(squares.sum() / 48)
    assert_allclose(table.loc["sd(residual)", ["estimate", "se"]], [sigma, sigma / 96**0.5], 1e-4)


@pytest.mark.parametrize(("noise", "origin"), [(0, 0), (1e-13, 0), (0, 1e9)])
def test_noise_that_rounding_could_explain_is_an_exact_fit(noise, origin):
    data = lines(noise)[0]
    with pytest.warns(UserWarning, match="fits the response exactly"):
        MixedRegressor("y ~ t + (t | g)").fit(data.assign(y=data.y + origin))


def test_a_design_too_large_for_orthogonal_steps_is_right_or_warns(monkeypatch):
    monkeypatch.setattr(orthogonal, "_MOST_WORK", 0)
    for design in ("crossed", "nested"):
        errors = precision.check(design, 1e4)[1].errors()
        assert max(errors.values()) < 1e-3, errors
    with pytest.warns(ConvergenceWarning, match="rounding may have spoilt"):
        precision.check("crossed", 1e7)
