import numpy as np
import pytest

from skmixed._models.mixed.engine.exact_fit import exact_rank


def dense(X, factors):
    parts = [np.eye(codes.max() + 1)[codes] * z[:, None] for codes, Z in factors for z in Z.T]
    return np.hstack([X, *parts])


@pytest.mark.parametrize("n_factors", [0, 1, 2, 3])
def test_agrees_with_dense_least_squares(n_factors):
    rng, verdicts = np.random.default_rng(n_factors), set()
    for _ in range(60):
        n = rng.integers(3, 5 + 16 * n_factors)
        X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
        factors = [
            (rng.integers(rng.integers(2, 12), size=n), X[:, : rng.integers(1, 3)])
            for _ in range(n_factors)
        ]
        design = dense(X, factors)
        rank = np.linalg.matrix_rank(design)
        found = exact_rank(rng.normal(size=n), X, factors)
        assert (found is not None) == (rank == n)
        verdicts.add(rank == n)
        bound = exact_rank(design @ rng.normal(size=design.shape[1]), X, factors)
        assert bound == rank if n_factors < 2 else bound >= rank
    assert verdicts == {True, False}


def test_two_visits_in_calendar_years_at_any_size():
    rng, m = np.random.default_rng(0), 5000
    codes = np.repeat(np.arange(m), 2)
    Z = np.column_stack([np.ones(2 * m), 2000 + rng.uniform(size=2 * m)])
    y = 1e6 + rng.normal(size=2 * m)
    assert exact_rank(y, Z, [(codes, Z)]) == 2 * m
    # One third visit, far beyond the rows that are looked at first, leaves a residual.
    codes[-1] = m - 2
    assert exact_rank(y, Z, [(codes, Z)]) is None
