"""Densities with further parameters, zero parts or censoring, against SciPy and each other."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmixed import families as f
from skmixed._engine.densities import stirling, tweedie
from skmixed._engine.densities.derived import predictor_names
from skmixed._engine.densities.symbolic import derivative, evaluate
from skmixed._engine.densities.tails import LEFT, RIGHT, marked, sides_of, unmarked
from skmixed._engine.families import CROSS, CURVATURE, SCORE, VALUE, row_terms
from skmixed.families._censored import recensored
from tests.families.densities import INVERSE_LINKS, distribution, typical

N, PHI = 60, 0.4


class CompoundPoisson:
    """Tweedie's distribution by its definition, with the methods of SciPy's."""

    def __init__(self, mean, size, phi, power):
        self.count, self.j = mean ** (2 - power) * size / phi / (2 - power), np.arange(1, 400)
        scale = phi / size * (power - 1) * mean ** (power - 1)
        self.amounts = stats.gamma(self.j[:, None] * (2 - power) / (power - 1), scale=scale)
        self.chances = stats.poisson.logpmf(self.j[:, None], self.count)

    def logpdf(self, y):
        positive = special.logsumexp(self.chances + self.amounts.logpdf(y + (y == 0)), axis=0)
        return np.where(y > 0, positive, -self.count)

    def cdf(self, y):
        return np.exp(-self.count) + (np.exp(self.chances) * self.amounts.cdf(y)).sum(axis=0)


def reference(family, y, mean, size, *extra):
    """Return the log density and the cdf, from SciPy and the definitions of the wrappers."""
    base, phi = family.base, PHI if family.base.dispersion_name else 1.0
    values = dict(zip((each.name for each in family.predictors), extra, strict=True))
    if "dispersion" in values:
        phi = values["dispersion"] ** {"sd": 2, "scale": 2, "alpha": 1, "phi": 1}.get(
            base.dispersion_name, -1
        )
    if base.name == "student":
        law = stats.t(values.get("nu", base.nu), mean, np.sqrt(phi / size))
    elif base.name == "tweedie":
        law = CompoundPoisson(mean, size, phi, values.get("power", base.power))
    else:
        law = distribution(base.name, mean, size, phi)
    with np.errstate(all="ignore"):
        density, cdf = (law.logpmf if base.discrete else law.logpdf)(y), law.cdf(y)
        if family.is_censored:
            sides = sides_of(y)
            density = np.select([sides < 0, sides > 0], [law.logcdf(y), law.logsf(y)], density)
    if "zero" in values:
        zero, natural = values["zero"], law.cdf(0 * y)
        added = (zero - natural) / (1 - natural) if isinstance(family, f.Hurdle) else zero
        density = np.where(
            y == 0, np.log(added + (1 - added) * natural), np.log1p(-added) + density
        )
        cdf = added + (1 - added) * cdf
    return density, cdf


def rows(family, rng):
    """Return responses, their sizes and the linear predictors."""
    centre, spread = typical(family.base.name, family.link_name)
    etas = [centre + spread * rng.uniform(-2, 2, N)]
    etas += [each.start + rng.uniform(-1.5, 1.5, N) for each in family.predictors]
    size = rng.integers(3, 9, N) * 1.0 if family.size_name else np.ones(N)
    mean, *extra = arguments(family, etas)
    y = family.sample(mean, size, PHI if family.dispersion_name else 1.0, rng, *extra)
    if family.is_censored:
        y = marked(y, rng.integers(-1, 2, N) * (y != 0))
    return y, size, etas


def arguments(family, etas):
    return INVERSE_LINKS[family.link_name](etas[0]), *family.extra_values(etas[1:])


def evaluated(family, y, size, etas, phi=PHI):
    """Return what the loops would, by NumPy, keyed by the result's row and predictor."""
    loops, inputs = family.loops, {"y": y, "size": size, "phi": phi}
    terms = loops._terms(loops._exact[0] + loops._exact[1])
    terms["in phi"] = derivative(terms[VALUE, 0], "phi")
    inputs |= dict(zip(predictor_names(len(etas)), etas, strict=True))
    return dict(zip(terms, evaluate(list(terms.values()), inputs), strict=True))


LATER = [f.Beta, f.BetaBinomial, f.NegativeBinomial1, f.Student, f.Tweedie]
COUNTS = [f.Poisson, f.NegativeBinomial, f.NegativeBinomial1, f.Binomial, f.BetaBinomial]
CONTINUOUS = [f.Gaussian, f.Student, f.Lognormal, f.Gamma, f.Exponential, f.InverseGaussian, f.Beta]
ALL = [
    *(kind(link) for kind in LATER for link in kind.links),
    f.Lognormal(),
    f.Student(nu=1),
    f.Tweedie(power=1.05),
    *(f.ZeroInflated(kind()) for kind in [*COUNTS, f.Tweedie]),
    *(f.Hurdle(kind()) for kind in [*COUNTS, f.Gamma, f.Lognormal, f.InverseGaussian, f.Beta]),
    *(f.Dispersed(kind()) for kind in [*LATER, f.Gaussian, f.Lognormal, f.NegativeBinomial]),
    *(f.Censored(kind()) for kind in CONTINUOUS),
    f.Hurdle(f.Dispersed(f.Censored(f.Gamma()))),
]


@pytest.mark.parametrize("family", ALL, ids=repr)
def test_density_cdf_and_derivatives(family):
    y, size, etas = rows(family, np.random.default_rng(0))
    (mean, *extra), phi = arguments(family, etas), PHI if family.dispersion_name else 1.0
    density, cdf = reference(family, y, mean, size, *extra)
    found = evaluated(family, y, size, etas)
    assert_allclose(found[VALUE, 0], density, rtol=1e-9, atol=1e-9)
    assert_allclose(family.log_density(y, mean, size, phi, *extra), density, rtol=1e-9, atol=1e-9)
    assert_allclose(family.cdf(y, mean, size, phi, *extra), cdf, atol=1e-11)

    def check(key, up, down, step):
        slope = (up - down) / (2 * step)
        assert_allclose(found.get(key, 0.0), slope, atol=1e-5 * np.abs(slope).max() + 1e-8)

    for b, eta in enumerate(etas):
        step = 1e-5 * eta.std()
        up, down = (
            evaluated(family, y, size, [*etas[:b], eta + h, *etas[b + 1 :]]) for h in (step, -step)
        )
        check((SCORE, b), up[VALUE, 0], down[VALUE, 0], step)
        check((CURVATURE, b), -up[SCORE, b], -down[SCORE, b], step)
        for a in range(b):
            check((CROSS + a, b), -up[SCORE, a], -down[SCORE, a], step)
        if len(etas) == 1:
            check((CROSS, 0), up[CURVATURE, 0], down[CURVATURE, 0], step)
    up, down = (evaluated(family, y, size, etas, PHI + h)[VALUE, 0] for h in (1e-6, -1e-6))
    check("in phi", up, down, 1e-6)


@pytest.mark.parametrize(
    "family", [each for each in ALL if each.link_name == each.links[0]], ids=repr
)
def test_draws_have_the_stated_distribution_and_moments(family):
    rng, count = np.random.default_rng(1), 20_000
    _, size, etas = rows(family, rng)
    mean, *extra = arguments(family, [np.full(count, eta[0]) for eta in etas])
    args = mean, size[0], PHI if family.dispersion_name else 1.0
    y = family.sample(*args, rng, *extra)
    lower, upper = family.share_bounds(y[:2000], mean[0], *args[1:], *(e[0] for e in extra))
    assert stats.kstest(rng.uniform(lower, upper), "uniform").pvalue > 1e-4
    y = y / size[0] if family.size_name == "trials" else y
    if np.isfinite(variance := family.row_variance(*args, *extra)[0]):
        squares = (y - family.expectation(*args, *extra)) ** 2
        assert abs(np.mean(y - family.expectation(*args, *extra))) < 4 * np.sqrt(variance / count)
        assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(count)


@pytest.mark.parametrize("family", [f.Student(), f.Tweedie(), f.Censored(f.Gamma())], ids=repr)
def test_compiled_loops_equal_their_expressions(family):
    y, size, etas = rows(family, np.random.default_rng(2))
    out, constant = np.zeros((family.loops.depth, len(etas) * N)), np.zeros((1, N))
    row_terms(family.loops.terms, PHI, y, size, np.ones(N), np.concatenate(etas), out, 0)
    row_terms(family.loops.constant, PHI, y, size, np.ones(N), y, constant, 0)
    out[VALUE, :N] += constant[0]
    expected = evaluated(family, y, size, etas)
    del expected["in phi"]
    for (row, a), values in expected.items():
        assert_allclose(out[row, a * N :][:N], values, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_density_and_derivatives(link):
    rng, family = np.random.default_rng(3), f.Ordinal(link).with_classes("abcd", range(4))
    y, size, cuts = rng.integers(0, 4, N) * 1.0, np.full(N, 3.0), np.array([-9, -1, 0.2, 1.5, 9])
    etas = [rng.normal(0, 0.7, N), cuts[y.astype(int)], cuts[y.astype(int) + 1]]

    def density(eta, lower, upper):
        law = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[link](eta)
        return np.log(np.where(y == 0, 1, law.sf(lower)) - np.where(y == 3, 0, law.sf(upper)))

    found, steps = evaluated(family, y, size, etas), 1e-4 * np.eye(3)[:, :, None]
    assert_allclose(found[VALUE, 0], density(*etas), rtol=1e-9)
    for b, step in enumerate(steps):
        slope = (density(*(etas + step)) - density(*(etas - step))) / 2e-4
        assert_allclose(found[SCORE, b], slope, rtol=1e-5, atol=1e-6)
        up, down = (evaluated(family, y, size, etas + h) for h in (step, -step))
        for a in range(b + 1):
            own = found.get((CURVATURE, b) if a == b else (CROSS + a, b), 0.0)
            assert_allclose(own, (down[SCORE, a] - up[SCORE, a]) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("order", range(4))
@mp.workdps(80)
def test_stirlings_error_without_branches(order):
    def error(x):
        return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2

    for x in (1e-12, 0.03, 1.0, 7.99, 8.0, 50.0, 1e9):
        exact = mp.diff(error, mp.mpf(x), order, h=mp.mpf(x) * 1e-15)
        found = getattr(stirling, f"order_{order}")(x)
        assert abs(found - exact) < 1e-13 * abs(exact) + 1e-14 * (x < 9)


@pytest.mark.parametrize(("u", "v"), [(-3, 2), (1, 0.3), (6, -1), (9, 3), (12, -6.9), (25, 0)])
def test_the_derivatives_of_tweedies_series(u, v):
    def at(u, v):
        out = np.empty((len(tweedie.ORDERS), 1))
        for place, each in enumerate(out):
            tweedie.of_rows(np.array([u], float), np.array([v], float), place, each)
        return dict(zip(tweedie.ORDERS, out[:, 0], strict=True))

    found, h = at(u, v), 1e-4
    in_u, in_v = (at(u + h, v), at(u - h, v)), (at(u, v + h), at(u, v - h))
    for i, j in tweedie.ORDERS[:6]:
        for key, (up, down) in (((i + 1, j), in_u), ((i, j + 1), in_v)):
            assert_allclose(found[key], (up[i, j] - down[i, j]) / (2 * h), rtol=1e-6, atol=1e-6)


def test_tweedie_tends_to_the_gamma_and_to_the_normal():
    y = np.linspace(0.2, 3, 9)
    for family, phi, law in (
        (f.Tweedie(power=1.999), 0.3, stats.gamma(1 / 0.3, scale=0.3)),
        (f.Tweedie(power=1.5), 1e-12, stats.norm(1, 1e-6)),
    ):
        at = 1 + (y - 1) * law.std()
        assert_allclose(family.log_density(at, 1.0, 1.0, phi), law.logpdf(at), atol=2e-3)
        assert_allclose(family.cdf(at, 1.0, 1.0, phi), law.cdf(at), atol=2e-4)


@pytest.mark.parametrize(("trials", "phi"), [(900, 2.0), (900, 1e-4), (5000, 0.05)])
def test_the_beta_binomials_cdf_with_many_trials(trials, phi):
    law = stats.betabinom(trials, 0.3 / phi, 0.7 / phi)
    y, below = np.arange(trials + 1), np.cumsum(law.pmf(np.arange(trials + 1)))
    assert_allclose(f.BetaBinomial().cdf(y[::7], 0.3, trials, phi), below[::7], atol=1e-9)


@mp.workdps(60)
def test_tails_too_far_out_for_a_probability():
    def found(family, y, side, mean, phi):
        return f.Censored(family).log_density(marked([y], side), mean, 1.0, phi)[0]

    for value, exact in [
        (found(f.Gaussian(), 1e4, RIGHT, 0.0, 1.0), mp.ncdf(-1e4)),
        (found(f.Gamma(), 5e3, RIGHT, 1.0, 0.5), mp.gammainc(2, 1e4, regularized=True)),
        (found(f.Gamma(), 1e-200, LEFT, 1.0, 0.25), mp.gammainc(4, 0, 4e-200, regularized=True)),
        (found(f.Gamma(), 3.0, RIGHT, 1.0, 20.0), mp.gammainc(0.05, 0.15, regularized=True)),
        (found(f.Beta(), 1e-9, LEFT, 0.5, 0.01), mp.betainc(50, 50, 0, 1e-9, regularized=True)),
        (found(f.Student(nu=1), -1e30, LEFT, 0.0, 1.0), mp.atan(mp.mpf(1e-30)) / mp.pi),
        (found(f.Exponential(), 1e-30, LEFT, 1.0, 1.0), mp.mpf(1e-30)),
    ]:
        assert_allclose(value, float(mp.log(exact)), rtol=1e-9)


def test_a_side_leaves_its_response_as_it_was():
    y, sides = np.array([0.0, 0.0, -0.1, 1e300, 7.0]), np.array([-1, 0, 1, -1, 0])
    assert (sides_of(marked(y, sides)) == sides).all()
    assert_allclose(unmarked(marked(y, sides)), y, rtol=1e-15)


def test_draws_are_censored_as_the_data_were():
    rng = np.random.default_rng(4)
    y, limit = rng.exponential(1, 4000), rng.exponential(2, 4000)
    drawn = rng.exponential(1, (4000, 10))
    found = recensored(marked(np.minimum(y, limit), y > limit), drawn, rng)
    assert_allclose(sides_of(found).mean(), 1 / 3, atol=0.02)
    assert_allclose(found.mean(), 2 / 3, atol=0.02)
    shared = recensored(marked(y.clip(0.2, 2), (y > 2) * 1 - (y < 0.2)), marked(drawn), rng)
    inside = (y >= 0.2) & (y <= 2)
    assert_allclose(shared[inside], drawn[inside].clip(0.2, 2))


@pytest.mark.filterwarnings("error")
def test_a_tweedie_density_takes_one_row():
    found = f.Tweedie(power=1.5).log_density(np.array([2.0]), np.array([1.5]), 1.0, PHI)
    assert_allclose(found, CompoundPoisson(1.5, 1.0, PHI, 1.5).logpdf(np.array([2.0])))
