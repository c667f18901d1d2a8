import dataclasses
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skmixed._models.dropout.engine.augmented import augmented
from skmixed._models.dropout.engine.bases import contrasts, spanning_columns, whitener
from skmixed._models.dropout.engine.hazards import fit_hazards
from skmixed._models.dropout.engine.outcome import outcome_model
from skmixed._models.dropout.engine.weighting import bang_robins, ipw
from tests.models.dropout import oracle

METHODS = ["ipw", "aipw", "br", "opt"]
FULL, DIAGONAL = [(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1)]


def study(*, T=4, slope_sd=0.7, level_sd=1.0, quiet=None, own_times=False, serial=0.0, n=150):
    rng = np.random.default_rng(0)
    z, arm = rng.normal(size=(n, 1)), rng.integers(2, size=(n, 1))
    ones = np.ones((n, T))
    time = ones * np.arange(T)
    pace = time * (rng.uniform(0.5, 1.5, size=(n, 1)) if own_times else 1)
    y = z + 0.3 * z**2 + time * arm + rng.normal(0, level_sd, (n, 1))
    noise = rng.normal(size=(n, T))
    y += pace * rng.normal(0, slope_sd, (n, 1)) + noise - serial * noise.mean(axis=1)[:, None]
    leaves = rng.random((n, T)) < special.expit(-1.6 + 0.3 * y + 0.3 * z)
    if quiet is not None:
        leaves[:, quiet] = False
    leaves[:, -1] = True
    n_seen = leaves.argmax(axis=1) + 1
    y *= time < n_seen[:, None]
    return oracle.Study(
        y=y,
        n_seen=n_seen,
        X=np.dstack([ones, time, ones * z, time * arm]),
        U=np.dstack([ones, pace]),
        x=np.dstack([ones, y, ones * z])[:, :-1],
        W=np.column_stack([np.ones(n), arm]),
        entries=FULL,
    )


@functools.cache
def case(name):
    s = {
        "plain": study,
        "two visits": lambda: dataclasses.replace(
            study(T=2), U=study(T=2).U[..., :1], entries=[(0, 0)]
        ),
        "diagonal D": lambda: dataclasses.replace(study(), entries=DIAGONAL),
        "own random-effect columns": lambda: study(T=3, own_times=True),
        "floor": lambda: dataclasses.replace(study(), floor=0.4),
        "no dropout at the first visit": lambda: study(quiet=0),
        "no dropout at a middle visit": lambda: study(quiet=1),
        "constant hazards": lambda: dataclasses.replace(study(), x=study().x[..., :1]),
        "continuous target": lambda: dataclasses.replace(study(), W=study().X[:, 0, [0, 2]]),
        "correlation of one": lambda: study(level_sd=0.0, serial=0.6),
        "variance of zero": lambda: dataclasses.replace(
            study(level_sd=0.0, serial=0.6), entries=DIAGONAL
        ),
    }[name]()
    return s, oracle.fit_mixed(s)


def ours(s, method, xi):
    hazards = fit_hazards(s.x, s.n_seen, s.floor)
    if method == "ipw":
        return ipw(s.y[:, -1], s.W, hazards)
    if method == "br":
        return bang_robins(s.y, s.X, s.W, hazards)[0]
    gamma, L, sigma2 = oracle.unpack(s, xi)
    blocks = (1, 1) if s.entries == DIAGONAL else (len(L),)
    model = outcome_model(s.y, s.n_seen, s.X @ gamma, s.X, s.U, L, blocks, np.sqrt(sigma2))
    return augmented(model, s.W, hazards, improve=method == "opt")


def assert_matches_oracle(name, method):
    s, xi = case(name)
    coef, influence = oracle.estimate(s, method, xi)
    fit = ours(s, method, xi)
    assert_allclose(fit.coef, coef, atol=1e-7)
    assert_allclose(fit.influence, influence, atol=1e-5 * np.abs(influence).max())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "two visits",
        "floor",
        "no dropout at the first visit",
        "no dropout at a middle visit",
        "constant hazards",
        "continuous target",
    ],
)
def test_every_influence_value_matches_the_whole_stack(name, method):
    assert_matches_oracle(name, method)


@pytest.mark.parametrize("method", ["aipw", "opt"])
@pytest.mark.parametrize("name", ["diagonal D", "own random-effect columns"])
def test_other_covariance_structures_match_the_whole_stack(name, method):
    assert_matches_oracle(name, method)


@pytest.mark.parametrize("method", ["aipw", "opt"])
@pytest.mark.parametrize("name", ["correlation of one", "variance of zero"])
def test_singular_D_matches_the_stack_in_cholesky_parameters(name, method):
    s, xi = case(name)
    assert np.linalg.svd(oracle.unpack(s, xi)[1]).S[-1] < 1e-6
    assert_matches_oracle(name, method)


def test_the_floor_case_binds():
    s, _ = case("floor")
    assert (fit_hazards(s.x, s.n_seen).weights > 1 / s.floor).sum() >= 5


@pytest.mark.parametrize("method", METHODS)
def test_ill_conditioned_coordinates_change_nothing(method):
    s, xi = case("plain")
    gamma, L, sigma2 = oracle.unpack(s, xi)
    years = np.array([[1.0, 2000.0], [0.0, 1.0]])
    back = np.linalg.inv(years)
    X = s.X * [1, 1, 1e6, 1e-6] + [0, 2000, 0, 0]
    hazards = fit_hazards(s.x * [1, 1e-6, 1e6] + [0, 1e-3, 0], s.n_seen)
    if method == "ipw":
        fit = ipw(s.y[:, -1], s.W, hazards)
    elif method == "br":
        fit = bang_robins(s.y, X, s.W, hazards)[0]
    else:
        model = outcome_model(
            s.y, s.n_seen, s.X @ gamma, X, s.U @ years, back @ L, (2,), np.sqrt(sigma2)
        )
        fit = augmented(model, s.W, hazards, improve=method == "opt")
    expected = ours(s, method, xi)
    assert_allclose(fit.coef, expected.coef, rtol=1e-6)
    assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)


def test_an_unidentified_covariance_gives_the_identified_answer():
    # Two visits have three second moments; an intercept and a slope bring four parameters.
    s = study(T=2)
    identified = dataclasses.replace(s, entries=DIAGONAL)
    xi = oracle.fit_mixed(identified)
    same_V = np.r_[xi[:5], 0.0, xi[5:]]
    saturated = dataclasses.replace(s, entries=FULL)
    assert_allclose(oracle.loglik(saturated, same_V), oracle.loglik(identified, xi))
    for method in ("aipw", "opt"):
        fit, expected = ours(saturated, method, same_V), ours(identified, method, xi)
        assert_allclose(fit.coef, expected.coef, rtol=1e-7)
        assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)


def test_contrasts_are_exactly_zero_for_a_group_without_bearing():
    arm = np.arange(97) % 3 == 0
    a = contrasts(np.column_stack([np.ones(97), arm]))
    assert (a[arm, 0] == 0).all()
    assert_allclose(a[~arm, 0], 97 / (~arm).sum())


def test_whitening_drops_aliased_columns_and_keeps_calendar_years():
    year = 2000.0 + np.arange(20) % 4
    matrix = np.column_stack([np.ones(20), np.zeros(20), year, 2 * year - 7, year**2])
    assert spanning_columns(matrix).tolist() == [True, False, True, False, True]
    white = matrix @ whitener(matrix)
    assert_allclose(white.T @ white / 20, np.eye(3), atol=1e-7)


def test_a_saturated_hazard_is_the_rate_in_each_group():
    group = np.repeat([0.0, 1.0], [40, 60])
    leaves = np.r_[np.arange(40) < 10, np.arange(60) < 30]
    fit = fit_hazards(np.column_stack([np.ones(100), group])[:, None], 2 - leaves).visits[0]
    assert_allclose(fit.hazard, np.where(group, 0.5, 0.25))
    assert_allclose(fit.coef, [-np.log(3), np.log(3)])
    assert_allclose(fit.se**2, [1 / 10 + 1 / 30, 1 / 10 + 3 / 30])
    assert not (fit.never | fit.always).any()


@pytest.mark.parametrize("n", [50, 20_000])
@pytest.mark.parametrize("all_leave", [False, True])
def test_separation_finds_exactly_the_separated_subjects(n, all_leave):
    rng = np.random.default_rng(1)
    rare = np.arange(n) < 2
    x = np.column_stack([np.ones(n), rng.normal(size=n), rare])
    leaves = np.where(rare, all_leave, rng.random(n) < 0.3)
    fit = fit_hazards(x[:, None], 2 - leaves).visits[0]
    assert (fit.always == rare * all_leave).all()
    assert (fit.never == rare * (not all_leave)).all()
    assert fit.diverging.tolist() == [False, False, True]
    rest = fit_hazards(x[~rare, None, :2], 2 - leaves[~rare]).visits[0]
    assert_allclose(fit.hazard, np.r_[[all_leave] * 2, rest.hazard], atol=1e-9)


def test_complete_separation_is_found():
    x = np.column_stack([np.ones(30), np.arange(30.0)])
    leaves = np.arange(30) > 26
    fit = fit_hazards(x[:, None], 2 - leaves).visits[0]
    assert (fit.always == leaves).all()
    assert (fit.never == ~leaves).all()
