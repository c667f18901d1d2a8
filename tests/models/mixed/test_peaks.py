"""Posteriors with several peaks, from priors that conflict with the data, against grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from skmixed import BayesianMixedRegressor, BayesianMultivariateMixedRegressor
from skmixed._models.mixed.engine.sampling import peaks, stage
from skmixed._models.mixed.engine.sampling.adaptation import Fit, Peaks
from skmixed._models.mixed.engine.sampling.coordinates import pack
from skmixed._models.mixed.engine.sampling.gaussian import posterior as gaussian
from skmixed._models.mixed.engine.sampling.gibbs import forms
from skmixed.datasets import load_epil, load_sleepstudy
from skmixed.priors import CovariancePrior, HuangWand, InverseGamma, InverseWishart, Normal

# Many of these priors lie at the threshold of that warning, which has its own tests.
pytestmark = pytest.mark.filterwarnings("ignore:A prior conflicts with the data")


def draws(formula, data, **arguments):
    return BayesianMixedRegressor(formula, random_state=0, **arguments).fit(data).draws_


def assert_share(inside, exact):
    """Allow four standard errors, were only a quarter of the draws effective."""
    error = np.sqrt(exact * max(1 - exact, 0) / (len(inside) / 4))
    assert abs(np.mean(inside) - exact) <= 4 * error + 1 / len(inside)


# Log densities of a log sd.
def half_t(sd):
    return stats.t.logpdf(sd, 2) + np.log(sd)


def inverse_gamma(shape, scale):
    return lambda sd: -2 * shape * np.log(sd) - scale / sd**2


def one_way(m, n, level, between, within):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(m), n)
    y = level + between * rng.normal(size=m)[g] + within * rng.normal(size=m * n)
    return pd.DataFrame({"g": g, "y": y})


def one_way_grid(data, log_prior, coef_sd):
    """Return a grid of the group sd and the residual sd, and its probabilities."""
    y = data.y.to_numpy().reshape(data.g.nunique(), -1)
    (m, n), grid = y.shape, np.geomspace(1e-2, 1e5, 1200)
    sd, sigma = np.meshgrid(grid, grid, indexing="ij")
    between = sigma**2 + n * sd**2
    level = between / y.size + coef_sd**2
    deviance = m * (n - 1) * np.log(sigma**2) + n * y.var(axis=1).sum() / sigma**2
    deviance += (m - 1) * np.log(between) + y.size * y.mean(axis=1).var() / between
    deviance += np.log(level) + y.mean() ** 2 / level
    return sd, sigma, special.softmax(log_prior(sd) - deviance / 2)


@pytest.mark.parametrize("coef_sd", [2.0, 2.5, 2.6, 3.5])
def test_the_group_sd_takes_up_a_conflict_with_the_intercepts_prior(coef_sd):
    data = one_way(20, 10, 37, 0.3, 0.4)
    sd, _, exact = one_way_grid(data, half_t, coef_sd)
    found = draws("y ~ 1 + (1 | g)", data, prior=HuangWand(2, 1), coef_prior=Normal(0, coef_sd))
    assert_share(found["sd(Intercept|g)"] > 3, exact[sd > 3].sum())
    assert_allclose(found["sd(Intercept|g)"].mean(), (exact * sd).sum(), rtol=0.1)


@pytest.mark.parametrize("coef_sd", [1.0, 2.2, 2.3, 4.0])
def test_the_residual_sd_takes_it_up(coef_sd):
    data = one_way(4, 5, 30, 0.1, 0.4)
    _, sigma, exact = one_way_grid(data, inverse_gamma(50, 0.5), coef_sd)
    priors = {"prior": InverseGamma(50, 0.5), "coef_prior": Normal(0, coef_sd)}
    found = draws("y ~ 1 + (1 | g)", data, **priors)
    assert_share(found["sd(residual)"] > 3, exact[sigma > 3].sum())


@pytest.mark.parametrize("between", [0.7, 0.9, 1.0, 1.1, 1.5])
def test_a_variance_at_the_priors_scale_and_at_the_datas(between):
    data = one_way(20, 5, 0, 1e4 * between, 1e4)
    sd, _, exact = one_way_grid(data, inverse_gamma(0.5, 0.5), 1e12)
    found = draws("y ~ 1 + (1 | g)", data, prior=InverseWishart(1, 1))
    assert_share(found["sd(Intercept|g)"] > 1e3, exact[sd > 1e3].sum())


def test_a_firm_prior_outweighs_the_datas_peak():
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        found = draws(
            "Reaction ~ Days + (1 | Subject)", load_sleepstudy(), prior=InverseGamma(8, 1)
        )
    prior_median = stats.invgamma(8).median() ** 0.5
    assert_allclose(found["sd(Intercept|Subject)"].median(), prior_median, rtol=0.02)


@pytest.mark.parametrize("sds", [(0.7, 0.7), (0.2, 1.2), (1.4, 1.4)])
def test_a_block_of_any_rank(sds):
    rng, m, n, unit = np.random.default_rng(0), 20, 6, 300.0
    Z = np.column_stack([np.ones(n), np.linspace(-1.5, 1.5, n)])
    y = unit * (rng.normal(size=(m, 2)) * sds @ Z.T + rng.normal(size=(m, n)))
    own, squares = np.linalg.lstsq(Z, y.T)[:2]
    S, noise = (m - 1) * np.cov(own), 1 / (Z**2).sum(axis=0)
    # The grid is over the eigenvalues' logs, the first axis's angle and the log residual variance.
    values, angles = np.geomspace(0.1, 6 * unit, 50) ** 2, (np.arange(48) + 0.5) * np.pi / 48
    variances = np.geomspace(0.6 * unit, 3 * unit, 40) ** 2
    a, b, angle, v = np.meshgrid(values, values, angles, variances, indexing="ij", sparse=True)
    cos, sin = np.cos(angle), np.sin(angle)
    first, second = a * cos**2 + b * sin**2 + v * noise[0], a * sin**2 + b * cos**2 + v * noise[1]
    cross = (a - b) * cos * sin
    det = first * second - cross**2
    deviance = 3 * np.log(a * b) + 1 / a + 1 / b + m * (n - 2) * np.log(v) + squares.sum() / v
    deviance = deviance + (m - 1) * np.log(det)
    deviance += (second * S[0, 0] + first * S[1, 1] - 2 * cross * S[0, 1]) / det
    exact = special.softmax(-deviance / 2) * np.maximum(a - b, 0)
    exact /= exact.sum()

    data = pd.DataFrame({"y": y.ravel(), "x": np.tile(Z[:, 1], m), "g": np.repeat(range(m), n)})
    s, t, r = draws("y ~ x + (x | g)", data, prior=InverseWishart(2, 1)).to_numpy()[:, 2:5].T
    found = np.linalg.eigvalsh(np.array([[s * s, s * t * r], [s * t * r, t * t]]).T)
    cut = np.sqrt(values[25] * values[26])
    assert_share(found[:, 1] > cut, (exact * (a > cut)).sum())
    assert_share(found[:, 0] > cut, (exact * (b > cut)).sum())
    assert_share(r > 0, (exact * (cross > 0)).sum())


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(100), 10)
    y = 37 + 0.3 * (rng.normal(size=10)[a] + rng.normal(size=10)[b]) + 0.4 * rng.normal(size=100)
    return pd.DataFrame({"y": y, "a": a, "b": b})


def test_either_of_two_factors_takes_up_the_conflict(crossed):
    y, grid = crossed.y.to_numpy().reshape(10, 10), np.geomspace(0.005, 500, 150)
    a, b, sigma = np.meshgrid(grid, grid, np.geomspace(0.2, 1, 40), indexing="ij", sparse=True)
    residuals = y - y.mean(axis=0) - y.mean(axis=1)[:, None] + y.mean()
    level = (sigma**2 + 10 * a**2 + 10 * b**2) / 100 + 2.0**2
    deviance = np.log(level) + y.mean() ** 2 / level
    deviance += 81 * np.log(sigma**2) + (residuals**2).sum() / sigma**2
    for sd, means in ((a, y.mean(axis=1)), (b, y.mean(axis=0))):
        between = sigma**2 + 10 * sd**2
        deviance += 9 * np.log(between) + 100 * means.var() / between - 2 * half_t(sd)
    exact = special.softmax(-deviance / 2)
    priors = {"prior": HuangWand(2, 1), "coef_prior": Normal(0, 2)}
    with pytest.warns(UserWarning, match="A prior conflicts with the data.*'Intercept'"):
        found = draws("y ~ 1 + (1 | a) + (1 | b)", crossed, **priors)
    assert_share(found["sd(Intercept|a)"] > 4, exact[grid > 4].sum())
    assert_share(found["sd(Intercept|b)"] > 4, exact[:, grid > 4].sum())


def test_factors_that_are_swept_in_turn_warn_of_the_conflict(crossed, monkeypatch):
    monkeypatch.setattr(stage, "BUDGET_BASE", -1e9)
    with pytest.warns(ConvergenceWarning) as caught:
        draws("y ~ 1 + (1 | a) + (1 | b)", crossed, coef_prior=Normal(0, 2), n_draws=200)
    assert any("priors conflict with the data" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("level", "between", "shape", "scale", "coef_sd", "cut"),
    [(1, 0.4, 0.5, 1e-8, 5, 0.02), (4, 0.1, 1, 0.01, 0.25, 1), (4, 0.1, 1, 0.01, 0.33, 1)],
)
def test_counts(level, between, shape, scale, coef_sd, cut):
    data = one_way(20, 5, level, between, 0)
    data["y"] = np.random.default_rng(1).poisson(np.exp(data.y))
    totals, eta = data.groupby("g").y.sum().to_numpy(), np.arange(-2, 5, 0.01)
    likelihood = stats.poisson.pmf(totals, 5 * np.exp(eta)[:, None])
    grid, rows = np.geomspace(scale**0.5 / 5, 20, 120), []
    for sd in grid:
        # A normal that is narrower than the grid's step must still sum to one.
        kernel = np.exp(-0.5 * ((eta - eta[:, None]) / sd) ** 2)
        kernel /= max(np.sqrt(2 * np.pi) * sd / 0.01, kernel[350].sum())
        rows.append(np.log(kernel @ likelihood + 1e-300).sum(axis=1) - (eta / coef_sd) ** 2 / 2)
    exact = special.softmax(np.array(rows) + inverse_gamma(shape, scale)(grid)[:, None])
    priors = {"prior": InverseGamma(shape, scale), "coef_prior": Normal(0, coef_sd)}
    found = draws("y ~ 1 + (1 | g)", data, family="poisson", **priors)
    assert_share(found["sd(Intercept|g)"] > cut, exact[grid > cut].sum())


def test_chains_that_do_not_cross_have_not_weighed_the_peaks():
    fits = [Fit.of(np.array([[centre], [1.0], [0.0]]), np.eye(1)) for centre in (0, 20)]
    two, rng = Peaks(fits, np.array([0.7, 0.3])), np.random.default_rng(0)
    x = rng.normal(size=(4, 500, 1))
    assert peaks.are_weighed(two, x + 20 * (rng.random(x.shape) < 0.3))
    assert not peaks.are_weighed(two, x)
    assert not peaks.are_weighed(two, x + np.array([0, 0, 0, 20])[:, None, None])


@pytest.mark.parametrize(
    ("gap", "width", "masses"), [(4, 1, [1.0]), (10, 1, [0.6, 0.4]), (1, 1e-3, [0.6, 0.4])]
)
def test_peaks_are_joined_unless_a_valley_or_a_cliff_lies_between(gap, width, masses):
    def log_densities(xs):
        parts = stats.norm.logpdf(xs, [0, gap], [1, width])
        return special.logsumexp(parts, axis=1, b=[0.6, 0.4])

    fits = [Fit(np.array([[at], [1], [0]], float), np.eye(1), np.eye(1)) for at in (0, gap)]
    surface = peaks.Surface(None, None, log_densities, None)
    assert_allclose(peaks.joined(surface, Peaks(fits, np.array([0.6, 0.4]))).masses, masses)


def test_hamiltonian_moves_cross_between_close_peaks_as_gibbs_sweeps_do(monkeypatch):
    rng, g = np.random.default_rng(18), np.arange(40) // 5
    x, b = rng.normal(0.3, 0.7, 40), rng.normal(size=(2, 8, 4)) * rng.lognormal(0, 1, (2, 1, 4))
    data = pd.DataFrame(rng.normal(b[0, g] + x[:, None] * b[1, g], 0.7), columns=list("abcd"))
    model = BayesianMultivariateMixedRegressor(
        [f"{name} ~ x + (x | g)" for name in data],
        prior=HuangWand(scale=1.0),
        coef_prior=Normal(0, 0.7),
        n_draws=400,
        random_state=0,
    )
    data, counts, joined = data.assign(g=g, x=x), [], peaks.joined
    monkeypatch.setattr(peaks, "joined", lambda *a: counts.append(len(a[1].fits)) or joined(*a))
    found = model.fit(data).summary()
    assert counts[0] > 1 and model.thin_ < 20
    monkeypatch.setattr(peaks, "_CONFLICT", np.inf)
    monkeypatch.setattr(forms, "_is_narrow", lambda *_: False)
    monkeypatch.setattr(gaussian, "GaussianStage", None)
    swept = model.fit(data).summary()
    error = np.hypot(found["mcse"], swept["mcse"])
    assert_allclose((found["estimate"] - swept["estimate"]) / error, 0, atol=4)


def test_a_search_that_finds_nothing_changes_no_draw(monkeypatch):
    arguments = ("y ~ lbase + (1 | subject)", load_epil())
    plain = draws(*arguments, family="poisson")
    monkeypatch.setattr(peaks, "_is_suspect", lambda *_: True)
    assert_array_equal(draws(*arguments, family="poisson"), plain)


def test_default_priors_need_no_search(monkeypatch):
    monkeypatch.delattr(peaks, "_starts")
    draws("Reaction ~ Days + (Days | Subject)", load_sleepstudy())
    draws("y ~ lbase + (1 | subject)", load_epil(), family="poisson")


def test_any_root_packs_to_log_sds_and_partial_correlations():
    root = np.random.default_rng(0).normal(size=(3, 5))
    sd = np.linalg.norm(root, axis=1)
    r = root @ root.T / sd / sd[:, None]
    partial = (r[2, 1] - r[2, 0] * r[1, 0]) / np.sqrt((1 - r[2, 0] ** 2) * (1 - r[1, 0] ** 2))
    x = pack(root[None])[0]
    assert_allclose(np.exp(x[[0, 1, 3]]), sd)
    assert_allclose(np.tanh(x[[2, 4, 5]]), [r[1, 0], r[2, 0], partial])


class Narrow(CovariancePrior):
    def logpdf(self, covariance):
        return 0.0 if 10**2 < covariance[0, 0] < 11**2 else -np.inf


def test_several_narrow_supports_are_found():
    found = draws("Reaction ~ Days + (Days || Subject)", load_sleepstudy(), prior=Narrow())
    assert found.filter(like="|Subject").stack().between(10, 11).all()
