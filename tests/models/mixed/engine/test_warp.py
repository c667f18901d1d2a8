"""Binary data in small groups, whose effects the sampler warps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats

from skmixed import BayesianMixedRegressor
from skmixed._models.mixed.engine.sampling import warp
from skmixed._models.mixed.engine.sampling.warp_kernel import KNEE, MAX_BEND
from skmixed.priors import InverseGamma, Normal


def test_a_shape_has_its_level_s_mean_sd_and_skewness():
    first, second = stats.skewnorm(-2, 0.9, 1.3), stats.skewnorm(1.5, -1.2, 1.6)
    at = warp.nodes(1)
    shapes = warp.shapes_of_levels(np.hstack([first.logpdf(at), second.logpdf(at)]), 1)
    u = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    for (shift, log_scale, free), law in zip(shapes.T, (first, second), strict=True):
        bend = MAX_BEND * free / np.hypot(1, free)
        found = shift + np.exp(log_scale) * (u + bend * np.sqrt(u * u + KNEE))
        expected = law.mean(), law.std(), law.stats("s")
        assert_allclose((found.mean(), found.std(), stats.skew(found)), expected, atol=0.01)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_levels_that_are_normal_or_that_the_nodes_miss_are_left_alone(k):
    squares, far = (warp.nodes(k) ** 2).sum(axis=1), ((warp.nodes(k) - 20) ** 2).sum(axis=1)
    levels = -squares / 2, -1e4 * squares, -far / 2, np.full(len(far), -np.inf)
    assert_allclose(warp.shapes_of_levels(np.column_stack(levels), k), 0, atol=0.01)


def test_small_groups_with_a_large_sd_mix_at_once_and_match_quadrature():
    rng, m = np.random.default_rng(0), 300
    y = rng.binomial(1, special.expit(-1.5 + 3.5 * rng.normal(size=(m, 1))), (m, 4))
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(4 * m) // 4})
    priors = {"prior": InverseGamma(2, 4), "coef_prior": Normal(0, 3)}
    model = BayesianMixedRegressor("y ~ (1 | g)", family="bernoulli", random_state=0, **priors)
    table = model.fit(data).summary()
    assert model.thin_ == 1
    assert table["ess_bulk"].min() > 2_500 and table["ess_tail"].min() > 1_500

    # Axes: intercept, sd, and a group's standardised effect.
    axes, z = (np.linspace(-4, 0.5, 91), np.linspace(2, 7, 101)), np.linspace(-8, 8, 321)
    chance = special.expit(axes[0][:, None, None] + axes[1][:, None] * z)
    log_mass = stats.norm.logpdf(axes[0], 0, 3)[:, None] + np.log(axes[1])
    log_mass += stats.invgamma.logpdf(axes[1] ** 2, 2, scale=4)
    for ones, count in enumerate(np.bincount(y.sum(axis=1))):
        log_mass += count * np.log(chance**ones * (1 - chance) ** (4 - ones) @ stats.norm.pdf(z))
    mass = special.softmax(log_mass)
    for axis, (label, row) in enumerate(table.iterrows()):
        margin, values = mass.sum(axis=1 - axis), axes[axis]
        mean = margin @ values
        assert row["estimate"] == approx(mean, abs=4 * row["mcse"]), label
        assert row["se"] == approx(np.sqrt(margin @ (values - mean) ** 2), rel=0.06), label
