"""Marginal likelihoods against quadrature, and against averages over the prior."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skmixed
from skmixed import covariance, families, priors
from skmixed.metrics import bayes_factor, log_evidence
from skmixed.priors import HuangWand, Normal
from tests.fitted_models import fitted
from tests.metrics import quadrature as q

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

FORMULA = "y ~ x + (1 | g)"
SD = HuangWand(nu=3, scale=1)
SDS = q.log_grid(1e-4, 30, 50, q.half_t(3, 1))
SIGMAS = q.log_grid(0.1, 10, 100, q.half_t(3, 1))
DATA = q.grouped("gaussian")
ONES, XX, GROUPS = np.ones((50, 50)), np.outer(DATA["x"], DATA["x"]), q.same(DATA["g"])


def model(formula=FORMULA, family="gaussian", **options):
    own = {"prior": SD if "|" in formula else None, "coef_prior": Normal(0, 2), "random_state": 0}
    own |= {"dispersion_prior": SD} if family == "gaussian" else {}
    return skmixed.BayesianMixedRegressor(
        formula, family=family, **{"n_draws": 400} | own | options
    )


@functools.cache
def linear():
    return model().fit(DATA)


def exact_linear(y=DATA["y"], slopes=((2.0,), (0.0,)), sds=SDS):
    """Integrate over the sds of the slope, the groups and the residuals."""
    matrices = [4 * ONES + s**2 * XX + sd**2 * GROUPS for s in slopes[0] for sd in sds[0]]
    return q.normal_evidence(y, matrices, np.add.outer(slopes[1], sds[1]), SIGMAS)


def agrees(found, exact, error=0.0, most=0.03):
    assert found.mcse < most
    assert found.value == pytest.approx(exact, abs=4 * np.hypot(found.mcse, error) + 0.002)


def test_a_linear_model_matches_quadrature():
    found = log_evidence(linear(), DATA)
    agrees(found, exact_linear(), most=0.012)
    assert log_evidence(pickle.loads(pickle.dumps(linear())), DATA) == found
    assert log_evidence(linear(), DATA.sample(frac=1, random_state=0)) == pytest.approx(found)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_other_families_match_quadrature(family):
    data = q.grouped(family)
    exact = q.intercept_evidence(data, getattr(q, family), 2, SDS)
    agrees(log_evidence(model(family=family).fit(data), data), exact)
    if family == "bernoulli":
        X, y = data[["x", "g"]], data["y"].map({0: "no", 1: "yes"})
        options = {"prior": SD, "coef_prior": Normal(0, 2), "n_draws": 400, "random_state": 1}
        pipeline = make_pipeline(
            FunctionTransformer(), skmixed.BayesianMixedClassifier(FORMULA, **options)
        )
        agrees(log_evidence(pipeline.fit(X, y), X, y), exact)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_error_matches_the_spread_over_seeds(family):
    data = q.grouped(family)
    fits = (model(family=family, n_draws=150, n_chains=2, random_state=s) for s in range(20))
    values, errors = np.transpose([log_evidence(each.fit(data), data) for each in fits])
    assert 0.6 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5


def test_weights_precisions_offsets_and_dropped_rows():
    rng = np.random.default_rng(1)
    data = DATA.assign(w=rng.uniform(0.5, 3, 50), o=rng.normal(size=50))
    data.loc[3, "x"], weights = np.nan, rng.integers(0, 3, 50) + (np.arange(50) == 3)
    with pytest.warns(UserWarning, match="missing"):
        fit = model(FORMULA + " + offset(o)", precision="w").fit(data, sample_weight=weights)
    rows = data.loc[data.index.repeat(weights)].dropna()
    root, fixed = np.sqrt(rows["w"].to_numpy()), 4 + 4 * np.outer(rows["x"], rows["x"])
    matrices = [(fixed + sd**2 * q.same(rows["g"])) * np.outer(root, root) for sd in SDS[0]]
    exact = q.normal_evidence((rows["y"] - rows["o"]) * root, matrices, SDS[1], SIGMAS)
    agrees(log_evidence(fit, data, sample_weight=weights), exact + np.log(root).sum())
    with pytest.raises(ValueError, match="same X, y and sample_weight"):
        log_evidence(fit, data)


def test_two_halves_of_a_row_count_as_one():
    twice, halves = pd.concat([DATA, DATA]), np.full(100, 0.5)
    fit = model().fit(twice, sample_weight=halves)
    agrees(log_evidence(fit, twice, sample_weight=halves), exact_linear())


class Bell(families.Family):
    """The Gaussian, in a form that the fits cannot know to be linear."""

    name, links, dispersion_name = "bell", ("identity",), "sd"

    def log_density(self, y, mean, size, dispersion):
        return -0.5 * ((y - mean) ** 2 / dispersion + np.log(2 * np.pi * dispersion))

    def variance(self, mean, dispersion=1.0):
        return dispersion * np.ones_like(mean)

    def sample(self, mean, size, dispersion, rng):
        return rng.normal(mean, np.sqrt(dispersion))

    def cdf(self, y, mean, size, dispersion):
        return special.ndtr((y - mean) / np.sqrt(dispersion))


def test_a_users_family_matches_quadrature():
    agrees(log_evidence(model(family=Bell(), dispersion_prior=SD).fit(DATA), DATA), exact_linear())


def test_automatic_priors_follow_the_units():
    options = {"prior": None, "coef_prior": Normal(), "dispersion_prior": priors.HalfStudentT()}
    formula, data = "y ~ x + (x | g)", DATA.assign(x=DATA["x"] - DATA["x"].mean())
    near = log_evidence(model(formula, **options).fit(data), data)
    # So far from zero, the default prior acts on the centred terms.
    data = data.assign(y=1e5 * data["y"] + 1e9, x=3 * data["x"] + 2000)
    far = log_evidence(model(formula, **options, random_state=1).fit(data), data)
    agrees(far, near.value - 50 * np.log(1e5), near.mcse, most=0.05)


def test_a_model_without_variances():
    data = q.grouped("poisson")
    found = log_evidence(model("y ~ x", "poisson").fit(data), data)
    a, b = np.linspace(-1, 2, 200), np.linspace(-0.3, 0.7, 200)
    eta = a[:, None, None] + b[:, None] * data["x"].to_numpy()
    total = q.poisson(data["y"].to_numpy(), eta).sum(axis=2)
    total += np.add.outer(stats.norm.logpdf(a, 0, 2), stats.norm.logpdf(b, 0, 2))
    agrees(found, special.logsumexp(total) + np.log((a[1] - a[0]) * (b[1] - b[0])))


class AR1(covariance.Structure):
    shares_sd = True

    def size(self, k):
        return 1

    def correlation(self, theta, k):
        return np.tanh(theta[0]) ** np.abs(np.subtract.outer(range(k), range(k)))


def test_a_structure_has_a_normalised_prior():
    data = DATA.assign(t=np.arange(50) % 5 % 3)
    fit = model("y ~ x + ar1(0 + C(t) | g)", context={"ar1": AR1()}).fit(data)
    lags = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    (rhos, weights), sds = special.roots_legendre(16), q.log_grid(1e-3, 10, 40, q.half_t(3, 1))
    matrices = [4 * (ONES + XX) + sd**2 * GROUPS * rho**lags for rho in rhos for sd in sds[0]]
    exact = q.normal_evidence(
        data["y"], matrices, np.add.outer(np.log(weights / 2), sds[1]), SIGMAS
    )
    agrees(log_evidence(fit, data), exact, most=0.06)


class Shifted(priors.CovariancePrior):
    """A built-in prior that has lost its constant."""

    def __init__(self, prior):
        self.prior = prior

    def logpdf(self, matrix):
        return self.prior.logpdf(matrix) + 7.0


class Trace(priors.CovariancePrior):
    """The Wishart with k + 1 degrees of freedom, without its constant."""

    def logpdf(self, matrix):
        return -np.trace(matrix)


class Level(priors.CovariancePrior):
    def logpdf(self, matrix):
        return 0.0


SMALL = q.grouped("gaussian", 4, 3).assign(x=lambda d: d["x"] / 2, h=list("abc") * 4)


@pytest.mark.parametrize(
    "prior",
    [priors.HalfNormal([1, 0.5], correlation=priors.LKJ(2)), priors.InverseWishart(4, 1), Trace()],
    ids=repr,
)
def test_correlated_and_crossed_effects_match_the_prior_average(prior):
    rng, count = np.random.default_rng(0), 20_000
    if isinstance(prior, Trace):
        psi = stats.wishart(3, np.eye(2) / 2).rvs(count, rng)
    else:
        psi = prior.rvs(count, rng, dim=2)
    Z = np.column_stack([np.ones(12), SMALL["x"]])
    matrices = 4 * Z @ Z.T + Z @ psi @ Z.T * q.same(SMALL["g"])
    matrices += SD.rvs(count, rng, dim=1) * q.same(SMALL["h"])
    matrices += (SD.rvs(count, rng, dim=1) + 1e-9) * np.eye(12)
    fit = model("y ~ x + (x | g) + (1 | h)", prior={"g": prior, "h": SD}).fit(SMALL)
    exact = q.prior_average(q.log_normal(SMALL["y"].to_numpy(), matrices))
    agrees(log_evidence(fit, SMALL), *exact, most=0.05)


def test_two_outcomes_with_nested_and_crossed_effects_match_the_prior_average():
    rng, count, narrow = np.random.default_rng(0), 200_000, priors.HalfNormal(0.7)
    data = SMALL.assign(z=[0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 0], top=[0] * 6 + [1] * 6)
    data["n"] = [1, 0, 2, 0, 1, 0, 3, 2, 1, np.nan, 2, 1]
    fit = skmixed.BayesianMultivariateMixedRegressor(
        ["z ~ 1 + (1 | g) + (1 | h)", "n ~ 1 + (1 | g) + (1 | top)"],
        family=["bernoulli", "negative_binomial"],
        prior=narrow,
        coef_prior=Normal(0, 1),
        dispersion_prior=narrow,
        n_draws=400,
        random_state=0,
    ).fit(data)

    def effects(column, k):
        codes = pd.factorize(data[column])[0]
        roots = np.linalg.cholesky(narrow.rvs(count, rng, dim=k) + 1e-12 * np.eye(k))
        return (roots @ rng.normal(size=(count, k, 4)))[:, :, codes]

    eta = rng.normal(size=(count, 2, 1)) + effects("g", 2)
    eta += np.hstack([effects("h", 1), effects("top", 1)])
    shape, seen = 1 / (narrow.rvs(count, rng, dim=1)[:, 0] + 1e-7), data["n"].notna().to_numpy()
    share = shape / (shape + np.exp(eta[:, 1, seen]))
    values = stats.nbinom.logpmf(data["n"].to_numpy()[seen], shape, share).sum(axis=1)
    values += q.bernoulli(data["z"].to_numpy(), eta[:, 0]).sum(axis=1)
    agrees(log_evidence(fit, data), *q.prior_average(values), most=0.05)


def test_two_gaussian_outcomes_match_the_prior_average():
    rng, count = np.random.default_rng(0), 20_000
    data = SMALL.iloc[:9].assign(z=10 * rng.normal(size=9))
    noise = [priors.InverseGamma(4, 3), priors.InverseGamma(4, 300)]
    prior = priors.HalfNormal([1, 10])
    fit = skmixed.BayesianMultivariateMixedRegressor(
        ["y ~ 1 + (1 | g)", "z ~ 1 + (1 | g)"],
        prior=prior,
        coef_prior=Normal(1, 3),
        dispersion_prior=noise,
        n_draws=400,
        random_state=0,
    ).fit(data)
    matrices = np.kron(prior.rvs(count, rng), q.same(data["g"])[None])
    for own, each in zip(np.eye(2), noise, strict=True):
        matrices += np.kron(np.diag(own), 9 + each.rvs(count, rng) * np.eye(9))
    exact = q.prior_average(q.log_normal(np.append(data["y"], data["z"]) - 1, matrices))
    agrees(log_evidence(fit, data), *exact, most=0.05)


@pytest.mark.parametrize("shrink_domains", [True, False])
def test_the_domain_model_matches_the_prior_average(shrink_domains):
    rng, count, prior = np.random.default_rng(0), 5000, priors.InverseGamma(6, 2)
    values = rng.normal(size=(7, 1)) + rng.normal(size=(7, 3))
    data = pd.DataFrame(values * [1, -5, 20], columns=list("abc")).assign(dose=rng.normal(size=7))
    data.loc[2, "c"] = np.nan
    fit = skmixed.DomainNestedRegressor(
        domains={"one": ["a", "b"], "two": ["c"]},
        exposure="dose",
        flip=["b"],
        shrink_domains=shrink_domains,
        prior=prior,
        variance_prior=prior,
        coef_prior=Normal(0.2, 1.5),
        n_draws=400,
        random_state=0,
    ).fit(data)
    scaled = ((data - data.mean()) / data.std() * [1, -1, 1, 1]).to_numpy()
    x, v = scaled[:, 3], prior.rvs((7, count), rng)
    domain = q.same([0, 0, 1])
    slopes = (2.25 + v[0] * domain if shrink_domains else 2.25 * domain) + v[1] * np.eye(3)
    person = v[2] + v[3] * domain * [1, 1, 0] + v[4:, :, 0, 0].T[:, None] * np.eye(3)
    matrices = np.kron(np.outer(x, x)[None], slopes) + np.kron(np.eye(7)[None], person)
    matrices += np.kron(np.ones((7, 7)), 2.25 * np.eye(3))
    y = (scaled[:, :3] - 0.2 - 0.2 * x[:, None]).ravel()
    seen = ~np.isnan(y)
    value, error = q.prior_average(q.log_normal(y[seen], matrices[:, seen][:, :, seen]))
    value -= (data.count() * np.log(data.std()))[:3].sum()
    agrees(log_evidence(fit, data), value, error)


def test_a_users_covariance_prior_is_normalised_or_refused():
    agrees(log_evidence(model(prior=Shifted(SD), n_draws=150).fit(DATA), DATA), exact_linear())
    for formula in (FORMULA, "y ~ x + (x | g)"):
        with pytest.raises(ValueError, match=r"proper.*Level\(\)"):
            log_evidence(model(formula, prior=Level(), n_draws=50).fit(DATA), DATA)


def test_improper_priors_are_named():
    fit = skmixed.BayesianMixedRegressor(FORMULA, n_draws=50, random_state=0).fit(DATA)
    with pytest.raises(ValueError, match=r"proper.*Flat.*Jeffreys.*Normal"):
        log_evidence(fit, DATA)
    fit = model(coef_prior={"x": Normal()}, n_draws=50).fit(DATA)
    with pytest.raises(ValueError, match=r"Flat\(\) on 'Intercept', which"):
        log_evidence(fit, DATA)


def test_what_has_no_evidence_is_refused():
    with pytest.raises(ValueError, match="rows that it was fitted to"):
        log_evidence(linear(), DATA.iloc[1:])
    with pytest.raises(ValueError, match="bic_"):
        log_evidence(skmixed.MixedRegressor(FORMULA).fit(DATA), DATA)
    with pytest.raises(ValueError, match="number of knots"):
        log_evidence(*fitted("spline"))
    with pytest.raises(ValueError, match="needs 100 draws"):
        log_evidence(model(n_draws=10).fit(DATA), DATA)


def test_chains_that_have_not_mixed_give_a_warning():
    fit = pickle.loads(pickle.dumps(linear()))
    fit._convergence = 1.3, 20.0
    with pytest.warns(UserWarning, match="unreliable"):
        log_evidence(fit, DATA)


def test_a_bayes_factor_counts_the_jacobian():
    data = DATA.assign(e=np.exp(DATA["y"] / 2))
    logged, plain = (model(f"{left} ~ x + (1 | g)").fit(data) for left in ("log(e)", "e"))
    exact = exact_linear(np.log(data["e"])) - np.log(data["e"]).sum()
    agrees(log_evidence(logged, data, jacobian=True), exact)
    found = bayes_factor(logged, plain, data)
    assert found.log_value == pytest.approx(exact - exact_linear(data["e"]), abs=4 * found.mcse)
    assert bayes_factor(plain, logged, data) == pytest.approx((-found.log_value, found.mcse))


def test_a_bayes_factor_refuses_what_does_not_compare():
    data = q.grouped("poisson").assign(z=lambda d: d["x"].where(d.index > 0) ** 2)
    counts = model(family="poisson", n_draws=50).fit(data)
    with pytest.raises(ValueError, match=r"probability of 'y'.*density of 'y'"):
        bayes_factor(counts, model(n_draws=50).fit(data), data)
    with pytest.warns(UserWarning, match="missing"):
        fewer = model("y ~ z + (1 | g)", "poisson", n_draws=50).fit(data)
    with pytest.raises(ValueError, match=r"different rows \(50 and 49\)"):
        bayes_factor(counts, fewer, data)
    with pytest.raises(ValueError, match="second model needs the rows"):
        bayes_factor(counts, linear(), data)


class Laplace(priors.CoefficientPrior):
    def logpdf(self, values):
        return -np.abs(values) / 0.1


class Tied(priors.CoefficientPrior):
    """Correlated normal coefficients, without their constant."""

    covariance = np.array([[4.0, 1.6], [1.6, 1.0]])

    def logpdf(self, values):
        return -0.5 * values @ np.linalg.solve(self.covariance, values)


class Anything(priors.CoefficientPrior):
    def logpdf(self, values):
        return 0.0


def test_a_users_joint_prior_on_coefficients_is_normalised_or_refused():
    X = np.column_stack([np.ones(50), DATA["x"]])
    matrices = [X @ Tied.covariance @ X.T + sd**2 * GROUPS for sd in SDS[0]]
    found = log_evidence(model(coef_prior=Tied(), n_draws=150).fit(DATA), DATA)
    agrees(found, q.normal_evidence(DATA["y"], matrices, SDS[1], SIGMAS), most=0.05)
    with pytest.raises(ValueError, match=r"proper.*Anything\(\)"):
        log_evidence(model(coef_prior=Anything(), n_draws=50).fit(DATA), DATA)


def mixing_law(name):
    """Return a prior on the slope, and the grid of the sd that makes it normal."""
    if name == "ridge":
        sd = DATA["x"].std()
        return priors.Ridge(0.5), q.log_grid(1e-4, 20, 30, q.half_t(3, 0.5 / sd))
    if name == "student":
        law = stats.invgamma(1.5, scale=1.5 * 0.05**2)
        prior = priors.StudentT(3, 0, 0.05)
    else:
        prior, law = Laplace(), stats.expon(scale=2 * 0.1**2)
    return prior, q.log_grid(5e-3, 10, 25, lambda sd: law.logpdf(sd**2) + np.log(2 * sd))


@pytest.mark.parametrize("name", ["ridge", "student", "own"])
def test_coefficient_priors_match_quadrature(name):
    prior, slopes = mixing_law(name)
    fit = model(coef_prior={"Intercept": Normal(0, 2), "x": prior}).fit(DATA)
    sds = q.log_grid(1e-2, 10, 25, q.half_t(3, 1))
    agrees(log_evidence(fit, DATA), exact_linear(slopes=slopes, sds=sds))


@pytest.mark.parametrize("name", ["ridge", "student"])
def test_coefficient_priors_on_counts_match_quadrature(name):
    data, (prior, (sds, log_weights)) = q.grouped("poisson"), mixing_law(name)

    def density(slopes):
        # The mean over each cell of the grid, since the ridge has a spike at zero.
        edges = stats.norm.sf(np.abs(slopes)[:, None] + [[[-0.0125]], [[0.0125]]], 0, sds)
        return np.log((edges[0] - edges[1]) @ np.exp(log_weights) / 0.025)

    fit = model(family="poisson", coef_prior={"Intercept": Normal(0, 2), "x": prior}).fit(data)
    agrees(log_evidence(fit, data), q.intercept_evidence(data, q.poisson, 2, SDS, density))


@pytest.mark.parametrize("kind", ["horseshoe", "r2d2"])
def test_local_scales_with_more_columns_than_rows_match_the_prior_average(kind):
    rng, count, p = np.random.default_rng(0), 40_000, 10
    X = rng.normal(size=(8, p))
    data = pd.DataFrame(X).add_prefix("x").assign(y=X[:, 0] + rng.normal(size=8))
    noise = priors.InverseGamma(3, 2)
    variance = noise.rvs(count, rng)[:, 0]
    if kind == "horseshoe":
        prior = priors.Horseshoe(2, slab_scale=1, slab_df=4, scale=0.5, predictor_sd=1)
        free = (
            variance
            * (0.125 * rng.standard_cauchy((count, 1)) * rng.standard_cauchy((count, p))) ** 2
        )
        each = 1 / (1 / free + rng.chisquare(4, (count, 1)) / 4)
    else:
        prior, r2 = priors.R2D2(scale=1, predictor_sd=1), rng.random((count, 1))
        each = variance * r2 / (1 - r2) * rng.dirichlet(np.full(p, 0.5), count)
    options = {
        "coef_prior": {"Intercept": Normal(0, 2), "slopes": prior},
        "dispersion_prior": noise,
    }
    fit = model("y ~ .", **options).fit(data)
    matrices = 4 + (X * each[:, None]) @ X.T + variance[:, None] * np.eye(8)
    exact = q.prior_average(q.log_normal(data["y"].to_numpy(), matrices))
    agrees(log_evidence(fit, data), *exact, most=0.06)
