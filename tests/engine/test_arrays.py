"""The small helpers for arrays."""

import numpy as np
import pytest

from skmixed._engine.arrays import gram


@pytest.mark.parametrize("n", [0, 50, 60_000])
@pytest.mark.parametrize("p", [0, 1, 5, 40])
def test_cross_products_by_every_route(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(p, n)).T
    np.testing.assert_allclose(gram(X), X.T @ X, atol=1e-8)
    for weight in (np.full(n, 0.3), rng.random(n), rng.normal(size=n)):
        np.testing.assert_allclose(gram(X, weight), (X.T * weight) @ X, atol=1e-8)
