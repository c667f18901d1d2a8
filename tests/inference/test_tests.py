"""F tests against dense algebra and classical analyses of variance."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.inference import anova, hypothesis
from skmixed.priors import Ridge
from tests.covariance.test_own_structure import CONTEXT, simulate
from tests.fitted_models import SHORT, fit_briefly


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 90
    g, h = rng.integers(12, size=n), rng.integers(5, size=n)
    frame = pd.DataFrame({"g": g, "h": h, "outer": g // 3, "x": rng.normal(size=n)})
    frame = frame.assign(a=rng.choice(list("pqr"), n), b=np.where(g % 2, "u", "v"))
    effects = rng.normal(size=(4, 12))
    y = effects[0, g] + effects[1, g] * frame.x + effects[2, h] + 2 * effects[3, g // 3]
    return frame.assign(y=y + rng.normal(size=n), w=rng.uniform(0.5, 2, n))


def dense_kenward_roger(model, data, X, L):
    """Kenward and Roger's (1997) formulas as they are written, for a linear covariance."""
    parts = [np.diag(1 / data.w)]
    V = parts[0] * model.summary().estimate["sd(residual)"] ** 2
    for name, psi in model.covariance_.items():
        same = np.equal.outer(*[data[name].to_numpy()] * 2)
        Z = data.assign(Intercept=1.0)[psi.columns].to_numpy()
        V = V + same * (Z @ psi.to_numpy() @ Z.T)
        for a, b in itertools.combinations_with_replacement(Z.T, 2):
            parts.append(same * (np.outer(a, b) + np.outer(b, a)))
    inverse = np.linalg.inv(V)
    phi, moved = np.linalg.inv(X.T @ inverse @ X), [inverse @ G for G in parts]
    P = [-X.T @ each @ inverse @ X for each in moved]
    pairs = list(itertools.product(range(len(parts)), repeat=2))
    Q = {(i, j): X.T @ moved[i] @ moved[j] @ inverse @ X for i, j in pairs}
    twice = [
        np.trace(moved[i] @ moved[j]) - np.trace(2 * phi @ Q[i, j] - phi @ P[i] @ phi @ P[j])
        for i, j in pairs
    ]
    W = 2 * np.linalg.inv(np.reshape(twice, (len(parts), -1)))
    adjusted = phi + 2 * phi @ sum(W[i, j] * (Q[i, j] - P[i] @ phi @ P[j]) for i, j in pairs) @ phi
    q, theta = len(L), L.T @ np.linalg.inv(L @ phi @ L.T) @ L
    M = [theta @ phi @ each @ phi for each in P]
    A1 = sum(W[i, j] * np.trace(M[i]) * np.trace(M[j]) for i, j in pairs)
    A2 = sum(W[i, j] * np.trace(M[i] @ M[j]) for i, j in pairs)
    B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    value = L @ model.fixed_effects_.to_numpy()
    return df / (mean * (df - 2)) * value @ np.linalg.solve(L @ adjusted @ L.T, value) / q, df


@pytest.mark.parametrize(
    "random",
    ["(x | g)", "(x | g) + (1 | h)", "(1 | outer) + (x | g)", "(1 | outer) + (1 | g) + (1 | h)"],
)
def test_kenward_roger_matches_dense_algebra(data, random):
    model = MixedRegressor(f"y ~ a + b + x + {random}", precision="w").fit(data)
    X = np.column_stack([data.x**0, data.a == "q", data.a == "r", data.b == "v", data.x])
    for L in (np.eye(5)[3:4], np.eye(5)[2:]):
        found = hypothesis(model, data, L, df="kenward-roger").joint()
        assert_allclose(
            [found.statistic, found.den_df], dense_kenward_roger(model, data, X, L), 1e-7
        )


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_a_balanced_design_gives_the_classical_test(df):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    data = pd.DataFrame({"g": g, "a": g % 3, "y": 2 * rng.normal(size=12)[g] + rng.normal(size=48)})
    means = data.groupby("g").y.mean()
    expected = stats.f_oneway(*(means[means.index % 3 == level] for level in range(3)))
    found = anova(MixedRegressor("y ~ C(a) + (1 | g)").fit(data), data, df=df).iloc[0]
    assert_allclose(found, [expected.statistic, 2, 9, expected.pvalue], rtol=1e-3)
    plain = anova(MixedRegressor("y ~ C(a)").fit(data), data, df=df).iloc[0]
    expected = stats.f_oneway(*(data.y[data.a == level] for level in range(3)))
    assert_allclose(plain, [expected.statistic, 2, 45, expected.pvalue], rtol=1e-6)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_table_does_not_depend_on_the_contrasts(data, family, kind):
    data = data.assign(y=np.round(np.exp(data.y / 4)))
    plain, summed = (
        MixedRegressor(f"y ~ {a} * {b} + x + (1 | g)", family=family).fit(data)
        for a, b in (("a", "b"), ("C(a, contr.sum)", "C(b, contr.helmert)"))
    )
    table = anova(plain, data, kind)
    assert_allclose(anova(summed, data, kind), table, rtol=1e-3)
    # Under contrasts that sum to zero, a type III test is that of the term's own coefficients.
    own = hypothesis(summed, data, np.eye(7)[1:3]).joint().statistic
    if kind == 3:
        assert_allclose(table.statistic["a"], own, rtol=1e-3)
    elif family == "poisson":
        above, both = (
            hypothesis(plain, data, np.eye(7)[at]).joint() for at in ([5, 6], [1, 2, 5, 6])
        )
        assert_allclose(table.statistic["a"], both.statistic - above.statistic, rtol=1e-6)


def test_an_equation_is_its_left_side_less_its_right(data):
    model = MixedRegressor("y ~ a * x + (1 | g)").fit(data)
    table, coef = model.summary(), model.fixed_effects_
    found = hypothesis(model, data, ["x = 0", "a[T.q]:x - 2*(a[T.r] + 1) = `x`/4"]).summary()
    assert_allclose(found.iloc[0], table.loc["x", found.columns])
    expected = coef["a[T.q]:x"] - 2 * (coef["a[T.r]"] + 1) - coef["x"] / 4
    assert_allclose(found.estimate.iloc[1], expected)


def test_kenward_roger_moves_a_structure_only_as_it_allows():
    rows = simulate()[3:]
    tables = (
        MixedRegressor(f"y ~ x + f + {random}", context=CONTEXT)
        .fit(rows)
        .summary(df="kenward-roger")
        for random in ("ex(0 + f | g)", "(1 | g / f)")
    )
    assert_allclose(*(table[["se", "df"]][:5] for table in tables), rtol=1e-3)


@pytest.mark.parametrize("kind", [2, 3])
def test_columns_that_outnumber_the_rows_are_each_tested(kind):
    X = np.random.default_rng(0).normal(size=(20, 31))
    X, y = X[:, 1:], X[:, 0] + 3 * X[:, 1]
    model = fit_briefly(BayesianMixedRegressor(coef_prior=Ridge(), **SHORT), X, y)
    draws = model.draws_.iloc[:, 1:31]
    assert_allclose(anova(model, X, kind, y=y).statistic, draws.mean() ** 2 / draws.var(), 1e-6)
