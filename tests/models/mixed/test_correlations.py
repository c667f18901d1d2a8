"""Fitted models' correlations, against formulas applied to their parameters and rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from sklearn.exceptions import NotFittedError

from benchmarks.joint_designs import FORMULAS, poisson_gamma
from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    MixedClassifier,
    MixedRegressor,
    MultivariateMixedRegressor,
    datasets,
    implied_correlations,
)
from skmixed._models.mixed.results.averages import marginal_mean

FAMILIES = ["poisson", "gamma"]
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def data():
    """Unequal replicates, gaps in each outcome, and a group that shifts the means."""
    rng = np.random.default_rng(0)
    rows = poisson_gamma(rng, 80, 8, variance=0.5, rho=0.6).sample(frac=0.8, random_state=0)
    rows.loc[rng.random(len(rows)) < 0.3, "a"] = np.nan
    rows.loc[rows["id"] < 5, "b"] = np.nan
    return rows.assign(half=np.where(rows["x1"] > 0, "high", "low"))


@pytest.fixture(scope="module")
def joint(data):
    return MultivariateMixedRegressor(FORMULAS, family=FAMILIES).fit(data)


@pytest.fixture(scope="module")
def sleep():
    model = MixedRegressor("Reaction ~ Days + (Days | Subject)")
    return model.fit(datasets.load_sleepstudy())


def by_hand(values, rows):
    """The Poisson and gamma coefficients, from a column of estimates or a frame of draws."""
    sd, means, counts = [], [], []
    for name in "ab":
        own = rows.dropna(subset=name)
        coef = np.array([values[f"{name}~{term}"] for term in ("Intercept", "x1", "x2")])
        sd.append(np.asarray(values[f"sd({name}~Intercept|id)"]))
        eta = np.column_stack([np.ones(len(own)), own["x1"], own["x2"]]) @ coef
        means.append(np.exp(eta + sd[-1] ** 2 / 2).mean(axis=0))
        counts.append(own.groupby("id").size().mean())
    between = [m**2 * np.expm1(s**2) for m, s in zip(means, sd, strict=True)]
    noise = [means[0], means[1] ** 2 * np.exp(sd[1] ** 2) / values["shape(b~residual)"]]
    cross = (
        means[0] * means[1] * np.expm1(values["cor(a~Intercept,b~Intercept|id)"] * sd[0] * sd[1])
    )
    pairs = [
        cross / np.sqrt((between[0] + noise[0] / t) * (between[1] + noise[1] / u))
        for t, u in (counts, (1, 1))
    ]
    return np.array([c / (c + e) for c, e in zip(between, noise, strict=True)] + pairs)


def test_estimates_follow_the_formulas(joint, data):
    table = joint.correlations()
    assert list(table.index) == ["intra(a)", "intra(b)", "inter(a,b)", "total(a,b)"]
    assert list(table.columns) == ["estimate", "se", "lower", "upper"]
    expected = by_hand(joint.summary()["estimate"], data)
    assert table["estimate"].to_numpy() == approx(expected, abs=1e-8)
    pd.testing.assert_frame_equal(joint.correlations(data.iloc[::-1]), table, atol=1e-8)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(joint)).correlations(), table)


def test_subgroups_average_their_own_rows(joint, data):
    table = joint.correlations(data, by="half")
    assert list(table.index.unique("half")) == ["high", "low"]
    for level, rows in data.groupby("half"):
        expected = by_hand(joint.summary()["estimate"], rows)
        assert table.loc[level, "estimate"].to_numpy() == approx(expected, abs=1e-8)


def test_responses_passed_apart_and_frequencies(data):
    weight = np.arange(len(data)) % 3
    X, y = data.drop(columns=["a", "b"]), data[["a", "b"]]
    model = MultivariateMixedRegressor(FORMULAS, family=FAMILIES)
    repeated = model.fit(data.iloc[np.repeat(np.arange(len(data)), weight)]).correlations()
    model.fit(X, y, sample_weight=weight)
    for table in (model.correlations(), model.correlations(X, y=y, sample_weight=weight)):
        pd.testing.assert_frame_equal(table, repeated, atol=1e-5)


def test_the_intervals_are_fishers_and_walds(joint):
    fisher, wald = joint.correlations(level=0.9), joint.correlations(level=0.9, interval="wald")
    r, reach = wald["estimate"].to_numpy(), stats.norm.ppf(0.95) * wald["se"].to_numpy()
    for end, sign in (("lower", -1), ("upper", 1)):
        assert wald[end].to_numpy() == approx(r + sign * reach)
        assert fisher[end].to_numpy() == approx(np.tanh(np.arctanh(r) + sign * reach / (1 - r**2)))


def test_delta_errors_match_the_spread_over_data_sets():
    model, count = MultivariateMixedRegressor(FORMULAS, family=FAMILIES), 120
    rng = np.random.default_rng(1)
    tables = np.array(
        [model.fit(poisson_gamma(rng, 100, 4, 0.25, 0.5)).correlations() for _ in range(count)]
    )
    ratio = np.sqrt((tables[:, :, 1] ** 2).mean(axis=0)) / tables[:, :, 0].std(axis=0, ddof=1)
    assert ratio == approx(1, abs=3 / np.sqrt(2 * count))


def test_a_one_way_layout_has_the_classical_error():
    rng, groups, size = np.random.default_rng(2), 30, 6
    g = np.repeat(np.arange(groups), size)
    rows = pd.DataFrame({"g": g, "y": rng.normal(size=groups)[g] + rng.normal(size=len(g))})
    table = MixedRegressor("y ~ (1 | g)", reml=False).fit(rows).correlations()
    assert list(table.index) == ["intra"]
    r = table.loc["intra", "estimate"]
    variance = 2 * (1 - r) ** 2 * (1 + (size - 1) * r) ** 2 / (groups * size * (size - 1))
    assert table.loc["intra", "se"] == approx(np.sqrt(variance), rel=2e-3)


def test_posterior_coefficients_are_computed_for_each_draw(data):
    model = BayesianMultivariateMixedRegressor(FORMULAS, family=FAMILIES, random_state=0).fit(data)
    draws = by_hand(model.draws_, data)
    table = model.correlations()
    assert table["estimate"].to_numpy() == approx(draws.mean(axis=1), abs=1e-5)
    assert table["se"].to_numpy() == approx(draws.std(axis=1, ddof=1), rel=1e-3)
    ends = np.quantile(draws, [0.025, 0.975], axis=1).T
    assert table[["lower", "upper"]].to_numpy() == approx(ends, abs=3e-4)
    narrow = model.correlations(interval="hdi")
    assert (narrow.eval("upper - lower") <= table.eval("upper - lower") + 1e-3).all()
    inside = (narrow[["lower"]].to_numpy() <= draws) & (draws <= narrow[["upper"]].to_numpy())
    assert inside.mean(axis=1) == approx(0.95, abs=2e-3)
    with pytest.raises(ValueError, match="'equal', 'hdi'"):
        model.correlations(interval="fisher")


def test_pooled_rows_give_each_draws_marginal_mean():
    rows = datasets.load_contraception()
    rows = rows.assign(urban=(rows["urban"] == "Y") * 1.0)
    model = BayesianMixedClassifier("use ~ age + urban + (age | district)", n_draws=100, n_chains=1)
    with pytest.warns(Warning, match="not mixed"):
        draws = model.set_params(random_state=0, n_warmup=200).fit(rows).draws_
    age = rows[["age"]].to_numpy()
    eta = np.column_stack([age**0, age, rows["urban"]]) @ draws.iloc[:, :3].to_numpy().T
    first, second, rho = draws.iloc[:, 3:].to_numpy().T
    sd = np.sqrt(first**2 + 2 * rho * first * second * age + (second * age) ** 2)
    nodes, weights = special.roots_hermitenorm(20)
    exact = special.expit(eta[..., None] + sd[..., None] * nodes).mean(axis=0) @ weights
    exact /= weights.sum()
    pooled = marginal_mean(model._spec, model._averages[0].cells, model._fit.parameters, 0)
    assert np.abs(pooled - exact).max() < 0.02 * exact.std()
    variance = first**2 + 2 * rho * first * second * age.mean() + (second * age.mean()) ** 2
    pairs = zip(variance, exact, strict=True)
    expected = np.mean([implied_correlations(v, "bernoulli", mean=m) for v, m in pairs])
    assert model.correlations().loc["intra", "estimate"] == approx(expected, abs=1e-5)


def test_what_is_kept_does_not_grow_with_the_rows():
    sizes = []
    for replicates in (200, 2000):
        rows = poisson_gamma(np.random.default_rng(0), 10, replicates)
        sizes.append(len(pickle.dumps(MixedRegressor(FORMULAS[0], family="poisson").fit(rows))))
    assert sizes[1] < 1.3 * sizes[0] < 50_000


@pytest.mark.parametrize("days", [None, 0, 9])
def test_random_slopes_are_at_their_mean_or_where_asked(sleep, days):
    z = np.array([1, 4.5 if days is None else days])
    between = z @ sleep.covariance_["Subject"].to_numpy() @ z
    expected = between / (between + sleep.summary().loc["sd(residual)", "estimate"] ** 2)
    table = sleep.correlations(at=None if days is None else {"Days": days})
    assert table.loc["intra", "estimate"] == approx(expected)


def test_at_goes_through_transforms_and_levels(sleep):
    rows = datasets.load_sleepstudy()
    scaled = MixedRegressor("Reaction ~ Days + (scale(Days) | Subject)").fit(rows)
    expected = sleep.correlations(at={"Days": 7})
    pd.testing.assert_frame_equal(scaled.correlations(at={"Days": 7}), expected, atol=1e-4)

    rows["shift"] = np.where(rows["Days"] % 2, "odd", "even")
    model = MixedRegressor("Reaction ~ Days + (Days + shift | Subject)").fit(rows)
    for at in ({"shift": "odd"}, {"Days": 2}, {"Days": 2, "shift": "even"}):
        expected = model.correlations(rows.assign(**at))
        pd.testing.assert_frame_equal(model.correlations(at=at), expected)
    model = MixedRegressor("Reaction ~ Days + (0 + Days:shift | Subject)").fit(rows)
    with pytest.raises(ValueError, match="also reads 'shift'"):
        model.correlations(at={"Days": 2})


def test_a_slope_in_one_outcome_of_several():
    rows = datasets.load_pbcseq().query("id <= 100")
    formulas = ["log(bili) ~ years + (years | id)", "hepato ~ years + (1 | id)"]
    model = MultivariateMixedRegressor(formulas, family=["gaussian", "bernoulli"]).fit(rows)
    z = np.array([[1, 3, 0], [0, 0, 1]])
    counts = rows.groupby("id")[["bili", "hepato"]].count().replace(0, np.nan).mean()
    expected = implied_correlations(
        z @ model.covariance_["id"].to_numpy() @ z.T,
        ["gaussian", "bernoulli"],
        mean=model.predict(rows.dropna(subset="hepato"), effects="marginal")[:, 1].mean(),
        sigma=model.summary().loc["sd(log(bili)~residual)", "estimate"],
        n_replicates=counts,
    )
    found = model.correlations(at={"years": 3})["estimate"]
    assert found.to_numpy() == approx(expected.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_classifier_uses_its_marginal_probability(link):
    rows = datasets.load_contraception()
    model = MixedClassifier("use ~ age + urban + livch + (1 | district)", link=link).fit(rows)
    mean = model.predict_proba(rows, effects="marginal")[:, 1].mean()
    expected = implied_correlations(
        model.covariance_["district"], "bernoulli", link=link, mean=mean
    )
    assert model.correlations().loc["intra", "estimate"] == approx(expected["intra"], abs=1e-8)


def test_trials_precisions_and_offsets():
    herds = datasets.load_cbpp()
    model = MixedRegressor("incidence ~ C(period) + (1 | herd)", family="binomial", trials="size")
    mean = model.fit(herds).predict(herds, effects="marginal").mean()
    trials = stats.hmean(herds["size"])
    expected = implied_correlations(model.covariance_["herd"], "binomial", mean=mean, trials=trials)
    assert model.correlations()["estimate"].to_numpy() == approx(expected.to_numpy())

    model = MixedRegressor("incidence ~ offset(log(size)) + (1 | herd)", family="poisson")
    mean = model.fit(herds).predict(herds, effects="marginal").mean()
    expected = implied_correlations(model.covariance_["herd"], "poisson", mean=mean)
    assert model.correlations()["estimate"].to_numpy() == approx(expected.to_numpy())

    rows = datasets.load_sleepstudy().assign(w=4.0)
    plain, weighted = (
        MixedRegressor("Reaction ~ Days + (1 | Subject)", precision=w).fit(rows).correlations()
        for w in (None, "w")
    )
    pd.testing.assert_frame_equal(plain, weighted, atol=1e-5)


def test_crossed_factors_are_all_shared_unless_one_is_named():
    model = BayesianMixedRegressor("diameter ~ (1 | plate) + (1 | sample)", random_state=0)
    plate, sample, noise = (
        model.fit(datasets.load_penicillin()).draws_.iloc[:, 1:].T.to_numpy() ** 2
    )
    for factor, between in {None: plate + sample, "plate": plate, "sample": sample}.items():
        expected = np.mean(between / (plate + sample + noise))
        assert model.correlations(factor=factor).loc["intra", "estimate"] == approx(expected)


def test_nested_factors_in_a_joint_model():
    rng, ward, patient = np.random.default_rng(3), np.arange(240) // 12, np.arange(240) // 3
    y = rng.normal(size=(20, 2))[ward] + rng.normal(size=(80, 2))[patient]
    y = y @ [[1, 0.6], [0, 0.8]] + rng.normal(size=(240, 2))
    rows = pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "ward": ward, "id": patient})
    model = MultivariateMixedRegressor([f"{y} ~ (1 | ward) + (1 | id)" for y in "ab"]).fit(rows)
    outer, inner = (each.to_numpy() for each in model.covariance_.values())
    noise = model.summary()["estimate"].to_numpy()[-2:] ** 2
    both = implied_correlations(outer + inner, sigma=np.sqrt(noise), n_replicates=3)
    wards = implied_correlations(outer, sigma=np.sqrt(noise + inner.diagonal()), n_replicates=12)
    for factor, expected in {None: both, "id": both, "ward": wards}.items():
        found = model.correlations(factor=factor)["estimate"]
        assert found.to_numpy() == approx(expected.to_numpy())


def test_an_effect_for_each_row_is_noise():
    rows = datasets.load_epil()
    rows["row"] = np.arange(len(rows))
    model = MixedRegressor("y ~ lbase + (1 | subject) + (1 | row)", family="poisson").fit(rows)
    subject, row = (each.iloc[0, 0] for each in model.covariance_.values())
    mean = model.predict(rows, effects="marginal").mean()
    expected = np.expm1(subject) / (np.expm1(subject + row) + 1 / mean)
    assert model.correlations().loc["intra", "estimate"] == approx(expected)


def test_a_variance_at_zero_has_an_interval_like_the_profile_likelihoods():
    rng, groups, size = np.random.default_rng(4), 20, 5
    y = rng.normal(size=(groups, size))
    y -= y.mean(axis=1, keepdims=True)
    within = (y**2).sum()
    means = stats.zscore(rng.normal(size=groups)) * np.sqrt(
        0.5 * within / (size - 1) / groups / size
    )
    rows = pd.DataFrame(
        {"g": np.repeat(np.arange(groups), size), "y": (y + means[:, None]).ravel()}
    )
    model = MixedRegressor("y ~ (1 | g)", reml=False).fit(rows)
    r = np.linspace(0, 0.9, 901)
    ratio = 1 + size * r / (1 - r)
    deviance = y.size * np.log(within + size * (means**2).sum() / ratio) + groups * np.log(ratio)
    limit = r[deviance - deviance[0] < Z**2].max()
    found = model.correlations().loc["intra"]
    assert model.singular_ and found["estimate"] == found["lower"] == 0
    assert found["upper"] == approx(limit, rel=0.3)


def test_an_idle_slope_or_shape_widens_the_errors_only_a_little():
    rows = poisson_gamma(np.random.default_rng(0), 60, 6)
    formulas, families = ["b ~ x1 + (1 | id)", "a ~ (1 | id)"], ["gamma", "poisson"]
    plain = MultivariateMixedRegressor(formulas, family=families).fit(rows).correlations()
    model = MultivariateMixedRegressor(["b ~ x1 + (x1 | id)", formulas[1]], family=families)
    ratio = model.fit(rows).correlations()["se"] / plain["se"]
    assert model.singular_ and ratio.between(0.8, 2.5).all()

    rows["a"] = np.random.default_rng(0).binomial(40, special.expit(rows["id"] / 60 - 2))
    poisson, wider = (
        MixedRegressor(formulas[1], family=family).fit(rows).correlations().loc["intra"]
        for family in ("poisson", "negative_binomial")
    )
    assert wider["estimate"] == approx(poisson["estimate"], abs=1e-4)
    assert 1.001 < wider["se"] / poisson["se"] < 2.5


def test_boundary_fits_of_small_joint_samples_have_usable_intervals():
    model, singular = MultivariateMixedRegressor(FORMULAS, family=FAMILIES), 0
    for seed in range(10):
        model.fit(poisson_gamma(np.random.default_rng(seed), 10, 5, variance=0.02))
        singular += model.singular_
        estimate, se, lower, upper = model.correlations().to_numpy().T
        assert np.isfinite(se).all() and (se > 0).all()
        assert ((lower >= -1) & (lower <= estimate) & (estimate < upper) & (upper <= 1)).all()
    assert singular > 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "Days"}, "by needs X"),
        ({"at": {"days": 1}}, "Those are 'Days'"),
        ({"at": {"Days": [1, 2]}}, "one value"),
        ({"at": {"Days": np.nan}}, "one value"),
        ({"at": 3}, "at must map"),
        ({"interval": "hdi"}, "'fisher', 'wald'"),
        ({"level": 95}, "level must"),
        ({"factor": "Days"}, "'Subject'"),
        ({"X": {"Days": [1]}, "by": "sex"}, "no column 'sex'"),
        ({"X": {"Days": [1], "Reaction": [np.nan]}}, "no complete row"),
    ],
)
def test_bad_arguments_are_refused(sleep, options, message):
    with pytest.raises(ValueError, match=message):
        sleep.correlations(**options)


def test_models_without_correlations_say_why():
    rows = datasets.load_sleepstudy()
    with pytest.raises(NotFittedError):
        MixedRegressor("Reaction ~ (1 | Subject)").correlations()
    with pytest.raises(ValueError, match="no random effects"):
        MixedRegressor("Reaction ~ Days").fit(rows).correlations()
    model = MixedRegressor("Reaction ~ (1 | Subject)", family="gamma", link="inverse").fit(rows)
    with pytest.raises(ValueError, match="do not exist"):
        model.correlations()


def test_rows_without_a_predictor_or_level_are_counted(joint, data):
    gaps = data.assign(half=data["half"].where(data["id"] != 7))
    with pytest.warns(UserWarning, match="Dropped 6 of 512 .*'half'"):
        found = joint.correlations(gaps, by="half")
    pd.testing.assert_frame_equal(found, joint.correlations(data[data["id"] != 7], by="half"))


def test_one_extreme_predictor_does_not_coarsen_the_marginal_mean():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(200), 10)
    x = np.r_[9999, rng.lognormal(-1, 1.3, 1999)]
    y = rng.random(2000) < special.expit(x - 4 + rng.normal(size=200)[g])
    data = pd.DataFrame({"g": g, "x": x, "y": y * 1})
    model = MixedRegressor("y ~ x + (1 | g)", family="bernoulli").fit(data)
    mean = model.predict(data, effects="marginal").mean()
    expected = implied_correlations(model.covariance_["g"].iloc[0, 0], "bernoulli", mean=mean)
    assert model.correlations()["estimate"].item() == approx(expected.item(), abs=1e-4)
