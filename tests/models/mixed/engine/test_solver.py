"""The blocked solver against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmixed._engine import limits
from skmixed._models.mixed.engine.linalg import cholesky, uncertainty
from skmixed._models.mixed.engine.linalg.layout import BlockLayout
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.problem import Factor, Problem


def make_factor(codes, k, rng):
    levels, codes = np.unique(codes, return_inverse=True)
    return Factor(codes, np.asfortranarray(rng.normal(size=(len(codes), k))), len(levels), (k,))


def make_design(rng, n, shapes):
    """Each shape is (levels, terms, whether it groups the previous factor's levels)."""
    factors = []
    for m, k, is_parent in shapes:
        codes = rng.integers(m, size=n)
        factors.append(
            make_factor(codes[factors[-1].codes] if is_parent and factors else codes, k, rng)
        )
    return factors


def check_against_dense(rng, n, p, factors):
    X, weight = rng.normal(size=(n, p)), rng.uniform(0.5, 2, n)
    solver = Solver(X, factors)
    root, q = np.eye(solver.layout.n_terms + 1), solver.size - p
    design, scale = np.zeros((n, solver.size)), np.eye(solver.size)
    design[:, q:] = X
    for factor, terms, places in zip(factors, solver.terms, solver.layout.places, strict=True):
        root[terms, terms] = np.tril(rng.normal(size=(factor.size, factor.size)))
        design[np.arange(n)[:, None], places[factor.codes]] = factor.Z
        for level in places:
            scale[np.ix_(level, level)] = root[terms, terms]
    scaled, prior = design @ scale, np.diag(rng.uniform(size=p))
    H = scaled.T * weight @ scaled + np.diag(np.concatenate([np.ones(q), prior.diagonal()]))
    close = {"rtol": 1e-8, "atol": 1e-9}

    solver.set_weights(weight)
    assert_allclose(solver.factorise(root, prior), np.linalg.slogdet(H)[1], **close)
    vector, values = rng.normal(size=solver.size), rng.normal(size=n)
    assert_allclose(solver.gather(values), values @ scaled, **close)
    assert_allclose(
        solver.expand(solver.apply_root(vector), values), values + scaled @ vector, **close
    )
    chol = np.linalg.cholesky(H)
    assert_allclose(chol @ solver.forward(vector.copy()), vector, **close)
    assert_allclose(chol.T @ solver.backward(vector.copy()), vector, **close)

    inverse = np.linalg.inv(H)
    exported = solver.uncertainty([root[at, at] for at in solver.terms], np.eye(p))
    rows = Problem(values, X, values, weight, weight, tuple(factors), *[np.zeros(2, int)] * 2, ())
    variance = exported.variance(rows, [np.ones(n, bool)] * len(factors))
    assert_allclose(variance, (scaled @ inverse * scaled).sum(axis=1), **close)
    for given_coefficients, expected in ((False, inverse), (True, np.linalg.inv(H[:q, :q]))):
        blocks = solver.invert(given_coefficients=given_coefficients)
        for found, places in zip(
            solver.level_covariances(blocks), solver.layout.places, strict=True
        ):
            assert_allclose(found, expected[places.T[:, None], places.T[None]], **close)
    leverage = (scaled[:, :q] @ expected * scaled[:, :q]).sum(axis=1)
    assert_allclose(solver.leverage(blocks), leverage, **close)

    alone = solver.without_coefficients()
    alone.set_weights(weight)
    assert_allclose(alone.factorise(root), np.linalg.slogdet(H[:q, :q])[1], **close)
    return solver, exported, scaled, inverse


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    p=st.integers(0, 4),
    shapes=st.lists(st.tuples(st.integers(2, 25), st.integers(1, 3), st.booleans()), max_size=4),
)
def test_any_design(seed, p, shapes):
    rng = np.random.default_rng(seed)
    check_against_dense(rng, 61, p, make_design(rng, 61, shapes))


@pytest.mark.parametrize(
    ("shapes", "dense"),
    [
        ([(400, 2, False)], False),
        ([(150, 1, False), (50, 2, False), (9, 1, True)], True),
        ([(400, 2, False), (200, 2, True), (60, 1, True), (4, 1, False)], False),
    ],
    ids=["one factor", "crossed, by LAPACK", "nested, with a small crossed factor"],
)
def test_large_designs(shapes, dense, monkeypatch):
    monkeypatch.setattr(uncertainty, "_DENSE_UP_TO", 100)
    rng = np.random.default_rng(0)
    solver, *_ = check_against_dense(rng, 900, 3, make_design(rng, 900, shapes))
    assert solver.layout.dense == dense


@pytest.mark.parametrize("k", [1, 2])
def test_more_levels_than_one_chunk_holds(k):
    rng, m = np.random.default_rng(0), cholesky.CHUNK + 30
    check_against_dense(rng, 2 * m, 2, [make_factor(np.arange(2 * m) // 2, k, rng)])


def test_sampled_errors_have_the_inverse_as_covariance():
    rng = np.random.default_rng(1)
    factors = make_design(rng, 40, [(6, 2, False), (4, 2, False)])
    _, exported, scaled, inverse = check_against_dense(rng, 40, 2, factors)
    coef, effects = exported.sample(40_000, rng)
    eta = coef @ scaled[:, -2:].T
    for factor, each in zip(factors, effects, strict=True):
        eta += (each[:, factor.codes] * factor.Z).sum(axis=2)
    expected = scaled @ inverse @ scaled.T
    sd = np.sqrt(expected.diagonal())
    assert np.abs((np.cov(eta.T) - expected) / sd / sd[:, None]).max() < 0.03


def test_nested_factors_cause_no_fill():
    rng, rows = np.random.default_rng(2), np.arange(200_000)
    factors = [make_factor(rows // size, 1, rng) for size in (2, 10, 100)]
    assert BlockLayout(factors, 0, len(rows)).n_entries == 20_000 + 11 * 2_000


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("weight", [-10.0, np.inf])
def test_an_indefinite_system_is_reported(k, weight):
    rng = np.random.default_rng(3)
    solver = Solver(np.ones((30, 0)), make_design(rng, 30, [(5, k, False)]))
    solver.set_weights(np.full(30, weight))
    assert np.isnan(solver.factorise(np.eye(k + 1)))


def test_too_large_a_dense_block_is_refused():
    rng = np.random.default_rng(4)
    factors = make_design(rng, 100_000, [(20_000, 1, False), (15_000, 1, False)])
    with pytest.raises(ValueError, match=f"limit is {round(limits.MAX_DENSE_ENTRIES**0.5):,}"):
        Solver(np.ones((100_000, 1)), factors)
