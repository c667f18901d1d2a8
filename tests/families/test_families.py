"""The families' kernels against scipy and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed._engine.families import CURVATURE, SCORE, SKEW, VALUE, row_terms
from skmixed.families import Gamma, resolve_family
from tests.families.densities import INVERSE_LINKS, PAIRS, log_density, simulate, typical


def evaluate(family, link, y, size, eta, phi=1.0, weight=1.0):
    family, (y, size, weight) = (
        resolve_family(family, link),
        np.outer([1, 1, 1], eta * 0) + np.broadcast_arrays(y, size, weight, eta)[:3],
    )
    out, constant = np.empty((4, len(eta))), np.empty((1, len(eta)))
    total = row_terms(family.loops.terms, phi, y, size, weight, eta, out, 0)
    assert_allclose(total, out[VALUE].sum())
    row_terms(family.loops.constant, phi, y, size, weight, eta, constant, 0)
    out[VALUE] += constant[0]
    return out


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_density_and_derivatives(family, link):
    rng = np.random.default_rng(0)
    data, _ = simulate(family, link, rng)
    centre, spread = typical(family, link)
    y, size, eta = data["y"], data["size"], centre + spread * rng.uniform(-2, 2, len(data))
    phi = 0.4 if resolve_family(family).dispersion_name else 1.0
    found = evaluate(family, link, y, size, eta, phi, weight=2.0)
    expected = 2 * log_density(family, y, INVERSE_LINKS[link](eta), size, phi)
    assert_allclose(found[VALUE], expected, rtol=1e-11, atol=1e-11)
    step = 1e-5 * spread
    up, down = (evaluate(family, link, y, size, eta + h, phi, 2.0) for h in (step, -step))
    slopes = (up - down) / (2 * step)
    for row, slope in (
        (SCORE, slopes[VALUE]),
        (CURVATURE, -slopes[SCORE]),
        (SKEW, slopes[CURVATURE]),
    ):
        rounding = 1e-14 * np.abs(found[row - 1]).max() / step
        assert_allclose(found[row], slope, atol=1e-6 * np.abs(slope).max() + rounding)


def test_binary_links_keep_their_tails():
    eta = np.array([-600.0, -45.0, -31.0, -29.0, 0.0, 29.0, 45.0])
    assert_allclose(
        evaluate("bernoulli", "logit", 1, 1, eta)[VALUE], special.log_expit(eta), atol=1e-15
    )
    assert_allclose(
        evaluate("bernoulli", "probit", 1, 1, eta)[VALUE], special.log_ndtr(eta), atol=1e-15
    )
    assert_allclose(evaluate("bernoulli", "cloglog", 1, 1, eta[:3])[VALUE], eta[:3])
    for link in ("logit", "probit", "cloglog"):
        assert np.isfinite([evaluate("bernoulli", link, y, 1, eta) for y in (0, 1)]).all()


def test_own_exp_and_log_are_exact_to_rounding():
    eta = np.random.default_rng(1).uniform(-690, 690, 5000)
    assert_allclose(evaluate("poisson", "log", 0, 1, eta)[CURVATURE], np.exp(eta), rtol=5e-16)
    y = np.exp(eta)
    assert_allclose(
        evaluate("exponential", "log", y, 1, eta)[VALUE], -eta - 1, rtol=1e-14, atol=1e-12
    )


def test_negative_binomial_tends_to_poisson():
    y, eta = np.arange(40.0), np.linspace(-3, 4, 40)
    found = evaluate("negative_binomial", "log", y, 1, eta, phi=1e-13)[VALUE]
    assert_allclose(found, stats.poisson.logpmf(y, np.exp(eta)), atol=1e-9)


@pytest.mark.parametrize(
    ("family", "link", "eta"),
    [
        ("poisson", "identity", -1.0),
        ("poisson", "sqrt", -1.0),
        ("binomial", "log", 0.1),
        ("gamma", "inverse", -1.0),
    ],
)
def test_a_mean_out_of_range_is_impossible(family, link, eta):
    assert evaluate(family, link, 1, 1, np.array([eta]))[VALUE, 0] == -np.inf


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("normal", None, "family must be one of"),
        ("poisson", "logit", "takes the links 'log'"),
        (Gamma("inverse"), "log", "contradicts"),
    ],
)
def test_bad_family(family, link, message):
    with pytest.raises(ValueError, match=message):
        resolve_family(family, link)


@pytest.mark.parametrize("phi", [1e-19, 1e-3, 0.5])
@pytest.mark.parametrize("mean", [5.0, 1e12, 1e40])
def test_count_distributions_hold_at_any_size(mean, phi):
    family = resolve_family("negative_binomial")
    draws = family.sample(np.full(20_000, mean), 1.0, phi, np.random.default_rng(0))
    at = np.quantile(draws, [0.1, 0.5, 0.9])
    assert_allclose(family.cdf(at, mean, 1.0, phi), (draws <= at[:, None]).mean(axis=1), atol=0.015)
