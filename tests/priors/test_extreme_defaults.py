"""Default priors follow extreme data, and stay put for ordinary data."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skmixed import BayesianMixedRegressor, MeasurementErrorSplineRegressor, MixedRegressor
from skmixed.priors import Normal
from tests.models.domains import cases as domain_cases
from tests.models.measurement_error import cases as measurement_error_cases

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
SHORT = {"n_chains": 2, "n_draws": 400, "random_state": 0}
RARE = pd.DataFrame({"g": np.repeat(range(5), 3), "n": 2_000_000}).assign(
    k=np.repeat([14, 31, 22, 9, 40], 3) + np.tile([-3, 0, 3], 5)
)
LINKS = {
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda p: np.log(-np.log1p(-p)),
}


def binomial(data, link="logit", offset=""):
    formula = f"k ~ {offset} (1 | g)"
    return BayesianMixedRegressor(formula, family="binomial", link=link, trials="n", **SHORT).fit(
        data
    )


def centre(model):
    return model.prior_["coef_prior"]["centred(Intercept)"]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("data", [RARE, RARE.eval("k = n - k")], ids=["rare", "near-certain"])
def test_the_intercepts_prior_moves_to_an_extreme_rate(link, data):
    model, rates = binomial(data, link), data.groupby("g").k.mean() / 2e6
    assert centre(model).loc == pytest.approx(LINKS[link](rates.mean()), abs=0.01)
    assert model.intercept_ == pytest.approx(LINKS[link](rates).mean(), abs=0.2)
    assert model.draws_["sd(Intercept|g)"].median() < 1


def test_an_offset_that_explains_the_rarity_leaves_the_coefficient_near_zero():
    model = binomial(RARE.eval("t = k / n"), "cloglog", "offset(log(t)) +")
    assert centre(model).loc == pytest.approx(0, abs=0.01)


def test_an_uncommon_event_keeps_the_prior_at_one_half():
    assert centre(binomial(RARE.assign(n=1000))) == Normal(0, 2.5)


def test_scales_widen_for_collinear_predictors_steep_slopes_and_a_vast_range():
    rng, g = np.random.default_rng(0), np.repeat(range(20), 10)
    b, x = rng.normal(size=20)[g], rng.normal(size=200)
    data = pd.DataFrame({"g": g, "x": x, "year": rng.integers(2000, 2021, 200)})
    data["count"] = rng.poisson(np.exp(1 - 0.01 * (data.year - 2010) ** 2 + 0.3 * b))
    data["close"] = x + 0.02 * rng.normal(size=200)
    data["steep"] = rng.poisson(np.exp(1 + 15 * (data.close - x) + 0.3 * b))
    data["vast"] = rng.gamma(5, np.exp(x + 8 * b))
    for formula, family in [
        ("count ~ year + I(year^2) + (1 | g)", "poisson"),
        ("steep ~ x + close + (1 | g)", "poisson"),
        ("vast ~ x + (1 | g)", "gamma"),
    ]:
        want = MixedRegressor(formula, family=family).fit(data).summary()
        got = BayesianMixedRegressor(formula, family=family, **SHORT).fit(data).fixed_effects_
        assert ((got - want.estimate) / want.se).abs().max() < 0.4, formula


def test_a_very_precise_measure_keeps_its_precision():
    model = MeasurementErrorSplineRegressor("y ~ me(w)", group="id", n_warmup=200, **SHORT)
    model.fit(measurement_error_cases.simulate(gold_sd=0.001))
    assert model.draws_["sd(w~residual)"].mean() == pytest.approx(0.001, rel=0.2)


def test_a_very_precise_outcome_keeps_its_precision():
    data = domain_cases.simulate(missing=0)
    noise = 0.002 * np.random.default_rng(0).normal(size=(len(data), 6))
    data[domain_cases.OUTCOMES] = data[["dose"]].to_numpy() + noise
    model = domain_cases.estimator(flip=(), **SHORT).fit(data)
    found = model.draws_.filter(like="var_residual").mean().mean()
    assert found == pytest.approx(0.002**2 / data.dose.var(), rel=0.25)
