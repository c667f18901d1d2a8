"""The bridge's value and error, on densities whose integrals are known."""

import numpy as np
import pytest
from scipy import signal, special, stats

from skmixed._engine.sampling.bridge import bridge


def skewed(x):
    """The density of logs of exponential variables, times e^3."""
    return (x - np.exp(x)).sum(axis=-1) + 3


@pytest.mark.parametrize(("size", "memory"), [(2, 0.0), (2, 0.9), (30, 0.5)])
def test_the_error_allows_for_autocorrelation(size, memory):
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        noise = rng.standard_normal((2, 700, size))
        scores = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 100:]
        draws = np.log(-special.log_ndtr(scores))
        found.append(bridge(draws, skewed(draws), skewed, rng))
    values, errors = np.transpose(found)
    assert 0.7 < np.sqrt(np.mean((values - 3) ** 2) / np.mean(errors**2)) < 1.4


def test_a_proposal_that_misses_gives_a_large_error():
    rng = np.random.default_rng(0)
    draws = rng.standard_cauchy((2, 60, 200))

    def log_density(x):
        return stats.cauchy.logpdf(x).sum(axis=-1)

    assert bridge(draws, log_density(draws), log_density, rng).mcse > 0.25
