"""The stepwise Cholesky factor and inverse against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmixed import MixedRegressor
from skmixed._models.mixed.engine.linalg import dense


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr(dense, "WHOLE", 10)
    monkeypatch.setattr(dense, "STEP", 8)


@pytest.mark.parametrize("order", [7, 16, 29])
def test_factor_and_inverse_read_only_the_lower_triangle(order):
    rows = np.random.default_rng(0).normal(size=(50, order))
    matrix = rows.T @ rows
    square = np.where(np.tri(order), matrix, np.nan)
    assert dense.factorise(square)
    assert_allclose(np.tril(square), np.linalg.cholesky(matrix), atol=1e-12)
    dense.invert(square)
    assert_allclose(np.tril(square), np.tril(np.linalg.inv(matrix)), atol=1e-12)
    matrix[-1, -1] = 0.0
    assert not dense.factorise(matrix)


@pytest.mark.parametrize("reml", [True, False])
def test_a_crossed_fit_does_not_depend_on_the_steps(monkeypatch, reml):
    rng = np.random.default_rng(0)
    a, b = rng.integers(90, size=(2, 900))
    data = {"a": a, "b": b, "y": np.sin(a) + np.cos(b) + rng.normal(size=900)}
    model = MixedRegressor("y ~ (1 | a) + (1 | b)", reml=reml)
    stepwise = model.fit(data).summary()
    monkeypatch.setattr(dense, "WHOLE", 1000)
    assert_allclose(stepwise, model.fit(data).summary(), rtol=1e-5)
