"""Joint models, against dense normal algebra and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

from benchmarks.joint_designs import FORMULAS, mostly_zero, poisson_exponential, poisson_gamma
from skmixed import (
    BayesianMultivariateMixedRegressor,
    MultivariateMixedRegressor,
    implied_correlations,
    priors,
)
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV, prior_study

ESTIMATORS = [MultivariateMixedRegressor, BayesianMultivariateMixedRegressor]


def with_gaps(rows, rng):
    """Make the replicates unequal, drop values outcome by outcome, and leave subject 0 no b."""
    rows = rows.sample(frac=0.8, random_state=0)
    rows.loc[rng.random(len(rows)) < 0.2, "a"] = np.nan
    rows.loc[(rng.random(len(rows)) < 0.2) | (rows["id"] == 0), "b"] = np.nan
    return rows


def stacked(rows):
    """Return one subject's responses, outcomes, X and Z, with a random slope in a."""
    long = rows.melt(["t"], ["a", "b"]).dropna()
    is_b, t = (long["variable"] == "b").to_numpy(), long["t"].to_numpy()
    X = np.column_stack([~is_b, ~is_b * t, is_b, is_b * t])
    return long["value"].to_numpy(), is_b.astype(int), X, X[:, :3]


@pytest.fixture(scope="module")
def normal():
    rng, ids, t = np.random.default_rng(0), np.arange(240) // 6, np.arange(240) % 6
    b = (rng.normal(size=(40, 3)) @ [[1, 0.2, 1.5], [0, 0.4, 0.5], [0, 0, 1]])[ids]
    y = np.column_stack([b[:, 0] + (1 + b[:, 1]) * t, 5 - t + b[:, 2]])
    y += rng.normal(size=(240, 2)) * [0.5, 2]
    rows = with_gaps(pd.DataFrame({"id": ids, "t": t, "a": y[:, 0], "b": y[:, 1]}), rng)
    model = MultivariateMixedRegressor(["a ~ t + (t | id)", "b ~ t + (1 | id)"]).fit(rows)
    sigma = model.summary()["estimate"].to_numpy()[-2:]
    return rows, model, sigma


def hessian_and_gradient(function, x, h=1e-3):
    steps = h * np.eye(len(x))
    up, down = (np.array([function(x + sign * e) for e in steps]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * function(x))
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2 - function(x)
    return hessian / h**2, (up - down) / (2 * h)


def test_gaussian_outcomes_match_a_dense_normal(normal):
    rows, model, sigma = normal
    subjects = [
        stacked(each) for _, each in rows.dropna(how="all", subset=["a", "b"]).groupby("id")
    ]
    lower = np.tril_indices(3)

    def covariance(x):
        root = np.zeros((3, 3))
        root[lower] = x[4:10]
        return root @ root.T

    def loglik(x):
        total = 0.0
        for y, outcome, X, Z in subjects:
            V, r = Z @ covariance(x) @ Z.T + np.diag(x[10:][outcome] ** 2), y - X @ x[:4]
            total -= (np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)) / 2
        return total

    def total_correlation(x):
        z = np.array([[1, 2, 0], [0, 0, 1]])
        V = z @ covariance(x) @ z.T + np.diag(x[10:] ** 2)
        return V[0, 1] / np.sqrt(V[0, 0] * V[1, 1])

    x = np.r_[model.fixed_effects_, np.linalg.cholesky(model.covariance_["id"])[lower], sigma]
    assert model.n_obs_ == rows[["a", "b"]].count().sum()
    assert model.loglik_ == approx(loglik(x), abs=1e-6)
    hessian, gradient = hessian_and_gradient(loglik, x)
    errors = np.linalg.inv(-hessian)
    assert 0 <= gradient @ errors @ gradient < 1e-4
    assert model.summary()["se"].to_numpy()[:4] == approx(np.sqrt(errors.diagonal()[:4]), rel=5e-3)
    slope = optimize.approx_fprime(x, total_correlation)
    found = model.correlations(at={"t": 2}).loc["total(a,b)"]
    assert found["estimate"] == approx(total_correlation(x))
    assert found["se"] == approx(np.sqrt(slope @ errors @ slope), rel=5e-3)


def test_one_outcome_sharpens_the_prediction_of_another(normal):
    _, model, sigma = normal
    new = pd.DataFrame({"id": "new", "t": [0, 1, 2], "a": [2.5, 3.9, 5.8], "b": np.nan})
    y, _, X, Z = stacked(new)
    D, coef = model.covariance_["id"].to_numpy(), model.fixed_effects_.to_numpy()
    effects = D @ Z.T @ np.linalg.solve(Z @ D @ Z.T + sigma[0] ** 2 * np.eye(3), y - X @ coef)
    expected = coef[2] + coef[3] * new["t"].to_numpy() + effects[2]
    assert model.predict(new, given=new)[:, 1] == approx(expected, abs=1e-6)
    alone, informed = (np.ptp(model.predict_interval(new, given=g)[:, 1], 1) for g in (None, new))
    assert (informed < alone).all()


@pytest.mark.parametrize("family", ["exponential", "bernoulli", "gaussian"])
def test_quadrature_matches_brute_force_integration(family):
    rng = np.random.default_rng(1)
    rows = poisson_gamma(rng, 40, 5, variance=0.6, rho=0.5)
    noisy = np.log(rows["b"]) + rng.logistic(size=len(rows)) / 2
    rows["b"] = {"exponential": np.exp(noisy), "bernoulli": 1.0 * (noisy > 0)}.get(family, noisy)
    rows = with_gaps(rows, rng)
    model = MultivariateMixedRegressor(
        ["a ~ (1 | id)", "b ~ (1 | id)"], family=["poisson", family], n_quad=15
    ).fit(rows)
    grid = np.linspace(-9, 9, 181)
    member = (rows["id"].to_numpy() == np.arange(40)[:, None]) * 1.0
    a, b = rows[["a"]].to_numpy(), rows[["b"]].to_numpy()

    def loglik(x):
        first, second = x[0] + x[2] * grid, x[1] + x[3] * grid
        if family == "exponential":
            other = stats.expon.logpdf(b, scale=np.exp(second))
        elif family == "bernoulli":
            other = special.log_expit((2 * b - 1) * second)
        else:
            other = stats.norm.logpdf(b, second, x[5])
        u, v = (
            np.exp(member @ np.where(np.isnan(y), 0, each))
            for y, each in ((a, stats.poisson.logpmf(a, np.exp(first))), (b, other))
        )
        rest = np.sqrt(1 - x[4] ** 2)
        density = stats.norm.pdf(grid[:, None]) * stats.norm.pdf(grid, x[4] * grid[:, None], rest)
        return np.log(((u @ density) * v).sum(axis=1) * 0.1**2).sum()

    def correlations(x):
        sd, rho = x[2:4], x[4]
        z = np.linspace(-9, 9, 181)
        binary = special.expit(x[1] + sd[1] * z) @ stats.norm.pdf(z) * 0.1
        means = np.exp(x[:2] + sd**2 / 2)
        return implied_correlations(
            np.outer(sd, sd) * [[1, rho], [rho, 1]],
            ["poisson", family],
            mean=[means[0], binary if family == "bernoulli" else means[1]],
            sigma=x[5] if family == "gaussian" else None,
            n_replicates=rows.groupby("id")[["a", "b"]].count().replace(0, np.nan).mean(),
        ).to_numpy()

    x = model.summary()["estimate"].to_numpy()
    assert model.loglik_ == approx(loglik(x), abs=1e-4)
    hessian, gradient = hessian_and_gradient(loglik, x)
    errors = np.linalg.inv(-hessian)
    assert 0 <= gradient @ errors @ gradient < 1e-4
    slopes, table = optimize.approx_fprime(x, correlations, 1e-6), model.correlations()
    assert table["estimate"].to_numpy() == approx(correlations(x), abs=1e-6)
    assert table["se"].to_numpy() == approx(np.sqrt(np.diag(slopes @ errors @ slopes.T)), rel=5e-3)
    laplace = model.set_params(n_quad=1).fit(rows).correlations()
    assert (abs(laplace["estimate"] - table["estimate"]) < 0.3 * table["se"]).all()


def test_a_missing_predictor_costs_only_the_outcomes_that_read_it():
    rows = poisson_gamma(np.random.default_rng(2), 20, 4)
    model = MultivariateMixedRegressor(
        ["a ~ x1 + (1 | id)", "b ~ x2 + (1 | id)"], family=["poisson", "gamma"]
    )
    gap = rows.index % 7 == 0
    expected = model.fit(rows.assign(a=rows["a"].mask(gap))).summary()
    with pytest.warns(UserWarning, match="Dropped 12 of 80"):
        model.fit(rows.assign(x1=rows["x1"].mask(gap)))
    assert model.n_obs_ == 148
    pd.testing.assert_frame_equal(model.summary(), expected)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_subjects_measured_once(estimator):
    rows, _ = poisson_exponential(np.random.default_rng(0), 50, 1)
    model = estimator(FORMULAS, family=["poisson", "exponential"])
    model.set_params(**{"random_state": 0} if hasattr(model, "prior") else {}).fit(rows)
    coefficients = model.summary().iloc[:6]
    assert (abs(coefficients["estimate"] - [0.5, 0.3, 0.7] * 2) < 3 * coefficients["se"]).all()
    table = model.correlations()
    assert table.loc["inter(a,b)"].to_numpy() == approx(table.loc["total(a,b)"].to_numpy())


def test_counts_that_are_mostly_zero():
    rows = mostly_zero(np.random.default_rng(0), subjects=400)
    model = MultivariateMixedRegressor(FORMULAS, family=["gaussian", "negative_binomial"], n_quad=9)
    table = model.fit(rows).summary()
    truth = [2, 0.3, -0.2, -3.5, 0.3, -0.2, 1, 3.2, 0.4, 0.7, 1.5]
    assert (rows["b"] == 0).mean() > 0.75
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()


class UsersPrior(priors.CovariancePrior):
    def logpdf(self, matrix):
        return -3 * np.linalg.slogdet(np.eye(len(matrix)) + matrix)[1]


def test_every_prior_on_the_joint_covariance_can_be_compared():
    rows, _ = poisson_exponential(np.random.default_rng(3), 30, 4)
    candidates = {
        "Huang-Wand": priors.HuangWand(),
        "inverse-Wishart": priors.InverseWishart(),
        "matrix-F": priors.MatrixF(scale="empirical"),
        "shrinkage": priors.UniformShrinkage(),
        "LKJ": priors.LKJ(),
        "user's": UsersPrior(),
        "absurd": priors.InverseWishart(df=2000, scale=2),
    }
    model = BayesianMultivariateMixedRegressor(
        FORMULAS, family=["poisson", "exponential"], n_chains=2, random_state=0
    )
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        search = PriorSearchCV(model, candidates, cv=2, random_state=0).fit(rows)
    table = search.comparison_
    assert table.index[-1] == "absurd" and table["elpd_diff"].iloc[-1] < -20
    assert (table["elpd_diff"].iloc[:-1] > -5).all()
    assert search.predict(rows).shape == (120, 2)


def test_a_study_can_follow_the_correlations():
    def simulate(rng):
        return poisson_gamma(rng, 30, 4)

    model = MultivariateMixedRegressor(FORMULAS, family=["poisson", "gamma"])
    truth = {"total(a,b)": 0.7128}
    row = prior_study(model, {"ML": None}, simulate, truth, n_replicates=10, random_state=0).iloc[0]
    assert row["n_failed"] == 0 and abs(row["bias"]) < 3 * row["bias_mcse"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": ["poisson"]}, "family has length 1, but there are 2 formulas"),
        ({"link": ["log"] * 3}, "link has length 3, but there are 2 formulas"),
        ({"formula": ["a ~ (1 | id)", "b ~ (1 | site)"]}, "no grouping factor in common"),
        ({"formula": ["a ~ (1 | id)", "b ~ x1"]}, "no grouping factor in common"),
        ({"formula": ["a ~ (1 | id)", "never ~ (1 | id)"]}, "'never' is never observed"),
    ],
)
def test_a_joint_model_that_cannot_be_fitted_says_why(estimator, options, message):
    rows = poisson_gamma(np.random.default_rng(0), 10, 4).assign(site=[0, 1] * 20, never=np.nan)
    model = estimator(**{"formula": FORMULAS, "family": ["poisson", "gamma"]} | options)
    with pytest.raises(ValueError, match=message):
        model.fit(rows)
    assert not hasattr(model, "n_obs_")


def test_a_quadrature_grid_too_large_is_refused():
    formulas = [f"{y} ~ (x1 + x2 | id)" for y in "ab"]
    model = MultivariateMixedRegressor(formulas, family=["poisson", "gamma"], n_quad=15)
    with pytest.raises(ValueError, match=r"grid is too large.*n_quad=6 or less"):
        model.fit(poisson_gamma(np.random.default_rng(0), 10, 4))


def test_given_needs_only_the_columns_of_the_outcomes_that_it_has():
    rows = load_sleepstudy().eval("k = Reaction // 50").assign(n=10, z=np.arange(180) % 7)
    formulas = ["Reaction ~ Days + (1 | Subject)", "k ~ z + (1 | Subject)"]
    model = MultivariateMixedRegressor(
        formulas, family=["gaussian", "binomial"], trials=[None, "n"]
    ).fit(rows)
    expected = model.predict(rows, given=rows.assign(k=np.nan))
    assert model.predict(rows, given=rows.drop(columns=["k", "n", "z"])) == approx(expected)
    pair = [rows, rows[["Reaction"]].assign(k=np.nan)]
    assert model.predict(rows, given=pair) == approx(expected)
    with pytest.raises(ValueError, match="by=None"):
        model.log_predictive_density(rows.drop(columns="Subject"), effects="marginal")
