"""Reference grids, contrasts and average effects, against predictions averaged by brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor
from skmixed.inference import anova, average_effects, hypothesis, marginal_means, marginal_trends

FORMULA = "y ~ a * b + factor(dose) + x + (1 | g)"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame(
        {
            "a": rng.choice(["p", "q", "<b>"], n, p=[0.5, 0.3, 0.2]),
            "b": rng.choice(["u", "v"], n, p=[0.7, 0.3]),
            "dose": rng.choice([1, 2, 8], n),
            "x": rng.uniform(1, 5, n),
            "t": rng.uniform(1, 3, n),
            "g": rng.integers(20, size=n).astype(str),
        }
    )
    eta = 0.4 * (frame.a == "q") + 0.2 * frame.x + rng.normal(0, 0.5, 20)[frame.g.astype(int)]
    return frame.assign(
        y=5 + eta + rng.normal(0, 0.5, n),
        count=rng.poisson(frame.t * np.exp(eta)),
        event=rng.random(n) < special.expit(2 * eta - 1.5),
    )


@pytest.fixture(scope="module")
def model(data):
    return MixedRegressor(FORMULA).fit(data)


def full_grid(data):
    levels = [sorted(set(data[name])) for name in ("a", "b", "dose")]
    grid = pd.DataFrame(itertools.product(*levels), columns=["a", "b", "dose"])
    return grid.assign(x=data.x.mean(), t=data.t.mean(), g="new")


@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_means_average_the_whole_grid(data, weights):
    formula = "count ~ a * b + factor(dose) * ns(x, 3) + offset(log(t)) + (1 | g)"
    model, grid = MixedRegressor(formula, family="poisson").fit(data), full_grid(data)
    counts = data.value_counts(["b", "dose"]).loc[list(zip(grid.b, grid.dose, strict=True))]
    shares = (counts.to_numpy() if weights == "proportional" else np.ones(18)).reshape(3, 6)
    logs = np.log(model.predict(grid, effects="zero")).reshape(3, 6)
    expected = np.exp(np.average(logs, axis=1, weights=shares))
    means = marginal_means(model, pl.from_pandas(data), "a", weights=weights, scale="response")
    assert_allclose(means.summary().estimate, expected)
    ratios = means.contrast("reference").summary()
    assert list(ratios.index) == ["p - <b>", "q - <b>"]
    assert_allclose(ratios.estimate, expected[1:] / expected[0])
    assert "Ratios" in repr(means.contrast()) and "<b>" not in means._repr_html_()


def test_a_pipeline_has_its_grid_in_the_raw_columns(data, model):
    columns = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False, handle_unknown="ignore"), ["dose"]),
        (StandardScaler(), ["x"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    last = MixedRegressor("~ a * b + dose_2 + dose_8 + x + (1 | g)")
    X = data[["a", "b", "dose", "x", "t", "g"]]
    pipeline = make_pipeline(columns, last).fit(X, data.y)
    for call, args in (
        (marginal_means, ["a"]),
        (marginal_trends, ["b", "x"]),
        (average_effects, ["x"]),
    ):
        found, expected = call(pipeline, X, *args, y=data.y), call(model, data, *args)
        assert_allclose(found.summary(), expected.summary(), rtol=1e-4)


def test_an_empty_cell_spoils_only_what_needs_it(data):
    rest = data[(data.a != "q") | (data.b != "v")]
    with pytest.warns(UserWarning, match="aliased"):
        model = MixedRegressor(FORMULA).fit(rest)
    cells = marginal_means(model, rest, "a", by="b")
    assert list(cells.summary().index[cells.summary().se.isna()]) == [("q", "v")]
    assert list(cells.contrast().summary().se.isna()) == [False] * 4 + [True] * 2
    assert list(marginal_means(model, rest, "a").summary().se.isna()) == [False, False, True]
    # Each dose's mean needs the empty cell, but their differences do not.
    doses = marginal_means(model, rest, "dose")
    assert doses.summary().isna().all(axis=None) and doses.contrast().summary().notna().all(
        axis=None
    )
    assert list(anova(model, rest).num_df) == [2, 1, 2, 1, 1]


def test_a_nested_factor_is_averaged_within_its_nest(data):
    nested = data.assign(b=np.where(data.a == "p", data.b, data.a))
    with pytest.warns(UserWarning, match="aliased"):
        model = MixedRegressor("y ~ a + b + (1 | g)").fit(nested)
    cells = nested.groupby(["a", "b"], as_index=False).first()
    expected = pd.Series(model.predict(cells, effects="zero")).groupby(cells.a).mean()
    assert_allclose(marginal_means(model, nested, "a").summary().estimate, expected)
    assert_allclose(marginal_means(model, nested, None).summary().estimate, expected.mean())


@pytest.mark.parametrize(
    ("left", "undo"),
    [("log10(y)", lambda z: 10**z), ("sqrt(y + 1)", lambda z: z**2 - 1), ("1 / y", np.reciprocal)],
)
def test_a_transformed_response_is_undone(data, left, undo):
    model = MixedRegressor(f"{left} ~ a + (1 | g)").fit(data)
    link, shown = (marginal_means(model, data, "a", scale=s) for s in ("link", "response"))
    plain, found = link.summary(), shown.summary()
    assert_allclose(found.estimate, undo(plain.estimate))
    assert_allclose(found[["lower", "upper"]], np.sort(undo(plain[["lower", "upper"]]), axis=1))
    assert_allclose(
        found.se, abs(undo(plain.estimate + 1e-7) - found.estimate) * 1e7 * plain.se, 1e-4
    )
    first, second = found.estimate.iloc[:2]
    expected = first / second if "log" in left else first - second
    assert_allclose(shown.contrast().summary().estimate.iloc[0], expected)


def test_a_trend_is_the_slope_of_a_curve(data):
    model = MixedRegressor("y ~ a * x + I(x^2) + (1 | g)").fit(data)
    trends = marginal_trends(model, data, "a", "x", by="x", at={"x": [2, 4]}).summary()
    expected = hypothesis(model, data, "x + a[T.q]:x + 8 * I(x^2) = 0").summary()
    assert_allclose(trends.loc[("q", 4)], expected.iloc[0], rtol=1e-6)


def test_adjustments_match_scipy(data, model):
    means = marginal_means(model, data, ["a", "b"])
    plain = means.contrast(adjust=None).summary()
    t, tukey = (plain.estimate / plain.se).abs(), means.contrast().summary()
    assert_allclose(
        tukey.p_value[:4], stats.studentized_range.sf(t[:4] * 2**0.5, 6, plain.df[:4]), 1e-5
    )
    reach = ((tukey.upper - tukey.estimate) / tukey.se).iloc[0]
    assert_allclose(stats.studentized_range.sf(reach * 2**0.5, 6, plain.df.iloc[0]), 0.05, 1e-5)
    assert_allclose(
        means.contrast(adjust="bonferroni").summary().p_value, (15 * plain.p_value).clip(0, 1)
    )

    dunnett = marginal_means(model, data, "dose").contrast("reference").summary()
    se = [*dunnett.se, marginal_means(model, data, "dose").contrast().summary().se.iloc[2]]
    rho = (se[0] ** 2 + se[1] ** 2 - se[2] ** 2) / (2 * se[0] * se[1])
    row = dunnett.iloc[0]
    ends = np.full(2, (row.upper - row.estimate) / row.se)
    both = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=row.df, seed=0)
    assert_allclose(both.cdf(ends, lower_limit=-ends, maxpts=50_000), 0.95, atol=5e-4)


def test_named_and_own_contrasts(data, model):
    means = marginal_means(model, data, "x", at={"x": [1, 2, 3, 4]})
    slope = model.fixed_effects_["x"]
    assert_allclose(means.contrast("poly").summary().estimate, [10 * slope, 0, 0], atol=1e-9)
    assert_allclose(means.contrast("consecutive").summary().estimate, slope)
    own = means.contrast({"ends": {4: 1, 1: -1}, "twice": [0, -2, 2, 0]}).summary().estimate
    assert_allclose(own[["ends", "twice"]], [3 * slope, 2 * slope])


def test_average_effects_are_those_of_the_predictions(data):
    model = MixedRegressor("event ~ a + x + (1 | g)", family="bernoulli").fit(data)
    for effects in ("marginal", "conditional", "zero"):
        q, first = (model.predict(data.assign(a=level), effects) for level in ("q", "<b>"))
        found = average_effects(model, data, "a", by="b", effects=effects).summary().estimate
        assert_allclose(found["q - <b>"], pd.Series(q - first).groupby(data.b).mean(), atol=1e-4)
    slope = average_effects(model, data, "x").summary().iloc[0]
    up, down = (model.predict(data.assign(x=data.x + h), "marginal") for h in (1e-3, -1e-3))
    assert_allclose(slope.estimate, (up - down).mean() / 2e-3, rtol=1e-3)
    sampler = BayesianMixedRegressor(model.formula, family="bernoulli", random_state=0).fit(data)
    drawn = average_effects(sampler, data, "x").summary().iloc[0]
    assert abs(drawn.estimate - slope.estimate) < 0.3 * slope.se
    assert_allclose(drawn.se, slope.se, rtol=0.12)


def test_a_sampler_agrees_with_the_likelihood(data, model):
    sampler = BayesianMixedRegressor(FORMULA, random_state=0).fit(data)
    pairs, exact = (
        marginal_means(m, data, "a", by="b").contrast(adjust=None) for m in (sampler, model)
    )
    drawn, table = pairs.summary(), exact.summary()
    for column in ("estimate", "se", "lower", "upper"):
        assert (abs(drawn[column] - table[column]) < 0.15 * table.se).all()
    assert_allclose(1 - abs(2 * drawn.probability - 1), table.p_value, atol=0.04)
    assert_allclose(pairs.draws().mean(), drawn.estimate)
    assert_allclose(1 - anova(sampler, data).probability, anova(model, data).p_value, atol=0.05)
    sds = hypothesis(sampler, data, "sd(Intercept|g) = sd(residual)").summary().probability
    assert (
        sds.iloc[0] == (sampler.draws_["sd(Intercept|g)"] > sampler.draws_["sd(residual)"]).mean()
    )


def test_each_outcome_has_its_means(data):
    formulas, families = ["y ~ a + (1 | g)", "count ~ a + x + (1 | g)"], ["gaussian", "poisson"]
    model = MultivariateMixedRegressor(formulas, family=families).fit(data)
    means = marginal_means(model, data, "a", scale="response")
    expected = model.predict(full_grid(data)[::6], effects="zero")
    assert_allclose(means.summary().estimate.unstack("outcome")[["y", "count"]], expected)
    found = means.contrast().summary().estimate["<b> - p"]
    assert_allclose(found, [expected[0, 0] - expected[1, 0], expected[0, 1] / expected[1, 1]])
    assert list(anova(model, data).index) == ["y~a", "count~a", "count~x"]


def test_weights_count_as_repeated_rows(data):
    weights = 1 + (data.x > 3)
    repeated, options = data.loc[data.index.repeat(weights)], {"df": "kenward-roger"}
    weighted = pickle.loads(pickle.dumps(MixedRegressor(FORMULA).fit(data, sample_weight=weights)))
    found = marginal_means(weighted, data, "a", sample_weight=weights, **options)
    expected = marginal_means(MixedRegressor(FORMULA).fit(repeated), repeated, "a", **options)
    assert_allclose(found.summary(), expected.summary(), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: marginal_means(m, d[1:], "a"), "rows that the model was fitted to"),
        (lambda m, d: marginal_means(m, d, "g"), "do not depend on 'g'.*'a'"),
        (lambda m, d: marginal_means(m, d, "a", at={"dose": 3}), "takes the levels 1, 2, 8"),
        (lambda m, d: marginal_means(m, d, "x").contrast(), "several values with at="),
        (lambda m, d: marginal_means(m, d, "a").contrast({"c": [1, -1]}), "needs 3 finite weights"),
        (lambda m, d: marginal_trends(m, d, "a", "dose"), "is a factor"),
        (lambda m, d: hypothesis(m, d, "x * x = 0"), "one linear equation"),
        (lambda m, d: hypothesis(m, d, "z = 0"), "in these labels: 'Intercept'"),
        (lambda m, d: hypothesis(m, d, ["x = 0", "x = 1"]).joint(), "contradict"),
        (
            lambda m, d: anova(MixedRegressor(FORMULA, reml=False).fit(d), d, df="kenward-roger"),
            "reml=True",
        ),
    ],
)
def test_mistakes_name_their_remedy(data, model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model, data)
