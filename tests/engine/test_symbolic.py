"""Recorded expressions, their compiled loops and their derivatives, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skmixed._engine.densities.loops import compile_loop, row_terms
from skmixed._engine.densities.symbolic import (
    derivative,
    evaluate,
    exp_remainder,
    stirling_error,
    symbol,
)

WIDE = [-25.0, -3.0, -0.29, -1e-6, 1e-5, 0.31, 2.0, 30.0]
POSITIVE = [1e-6, 0.3, 1.0, 7.5, 15.9, 16.1, 1e3, 1e12]
CASES = [
    (exp_remainder, lambda x: mp.exp(x) - 1 - x, WIDE),
    (np.expm1, mp.expm1, WIDE),
    (lambda x: np.log(special.expit(x)), lambda x: -mp.log1p(mp.exp(-x)), WIDE),
    (lambda x: np.log(1 - special.ndtr(-x)), lambda x: mp.log(mp.ncdf(x)), [*WIDE[1:-1], -9, 6]),
    (lambda x: np.logaddexp(x, 1), lambda x: mp.log(mp.exp(x) + mp.e), WIDE),
    (lambda x: np.maximum(x, 1) ** -1.5 - abs(x), lambda x: max(x, 1) ** -1.5 - abs(x), WIDE),
    (lambda x: np.log1p(x) * x**0.3, lambda x: mp.log1p(x) * x ** mp.mpf(0.3), POSITIVE),
    (lambda x: x**10 + x**-9, lambda x: x**10 + x**-9, WIDE),
    (special.gammaln, mp.loggamma, POSITIVE),
    (
        stirling_error,
        lambda x: mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2,
        POSITIVE,
    ),
]


@pytest.fixture(scope="module")
def compiled():
    """One loop for all cases, which takes each case's points as a predictor of its own."""
    names, results = [f"x{j}" for j in range(len(CASES))], []
    for name, (function, _, _) in zip(names, CASES, strict=True):
        results.append(function(symbol(name)))
        for _ in range(3):
            results.append(derivative(results[-1], name))
    points, ones = np.array([points for *_, points in CASES], dtype=float), np.ones(8)
    out = np.empty((len(results), 8))
    row_terms(compile_loop(results, names, []), 1.0, ones, ones, ones, points.ravel(), out, 0)
    plain = evaluate(results, dict(zip(names, points, strict=True)))
    return [np.reshape(each, (-1, 4, 8)) for each in (out, np.broadcast_arrays(*plain))]


@pytest.mark.parametrize("case", range(len(CASES)))
def test_three_derivatives(case, compiled):
    _, exact, points = CASES[case]
    with mp.workdps(80):
        expected = [[float(mp.diff(exact, mp.mpf(x), k)) for x in points] for k in range(4)]
    for found in compiled:
        assert_allclose(found[case], expected, rtol=1e-8, atol=1e-20)


def test_a_power_of_zero_has_a_slope_in_its_exponent():
    power, y = symbol("y") ** symbol("phi"), np.array([0.0, 2.0])
    found = evaluate([power, derivative(power, "phi")], {"y": y, "phi": 0.4})
    assert_allclose(found, [y**0.4, special.xlogy(y**0.4, y)])
