"""Priors that fight the data are reported by name; others are let be."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    MeasurementErrorSplineRegressor,
)
from skmixed._core import prior_conflicts
from skmixed._engine.priors import PriorTable
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV
from skmixed.priors import (
    LKJ,
    CoefficientPrior,
    CovariancePrior,
    HuangWand,
    InverseGamma,
    InverseWishart,
    MatrixF,
    Normal,
    StudentT,
)
from tests.models.domains import cases as domain_cases
from tests.models.measurement_error import cases as measurement_error_cases

SLEEP, LINE = load_sleepstudy(), "Reaction ~ Days + (Days | Subject)"
SHORT = {"n_chains": 2, "n_draws": 300, "random_state": 0}


def conflicts(model, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data)
    return [str(each.message) for each in caught if prior_conflicts.OPENING in str(each.message)]


def assert_names(model, data, label):
    """With no label, there must be no conflict."""
    found = conflicts(model, data)
    assert [f"'{label}'" in message for message in found] == [True] * (label is not None), found


def grouped():
    rng, g = np.random.default_rng(0), np.repeat(range(20), 10)
    return rng, pd.DataFrame({"g": g, "x": rng.normal(size=200), "b": rng.normal(size=20)[g]})


class SmallTrace(CovariancePrior):
    def logpdf(self, matrix):
        return -np.trace(matrix) * 100


@pytest.mark.parametrize(
    ("argument", "prior", "label"),
    [
        ("coef_prior", Normal(0, 1), "Intercept"),
        ("coef_prior", {"Days": Normal(0, 1)}, "Days"),
        ("coef_prior", {"centred(Intercept)": Normal(0, 10)}, "centred(Intercept)"),
        ("coef_prior", {"Days": Normal(0, 5)}, None),
        ("coef_prior", {"Days": Normal(10, 0.01)}, None),
        ("coef_prior", Normal(0, 100), None),
        ("prior", InverseWishart(50, 0.01), "sd(Days|Subject)"),
        ("prior", InverseWishart(20, 1e6), "sd(Days|Subject)"),
        ("prior", HuangWand(scale=0.001), "sd(Intercept|Subject)"),
        ("prior", SmallTrace(), "sd(Days|Subject)"),
        (
            "prior",
            InverseWishart(200, [[125_000, -28_400], [-28_400, 7200]]),
            "cor(Intercept,Days|Subject)",
        ),
        ("prior", InverseWishart(20, [12_000, 700]), None),
        ("prior", InverseWishart(2, 1), None),
        ("prior", HuangWand(scale=1e6), None),
        ("dispersion_prior", InverseGamma(100, 100), "sd(residual)"),
        ("dispersion_prior", InverseGamma(3, 1e6), "sd(residual)"),
        ("dispersion_prior", InverseGamma(1, 1), None),
    ],
    ids=str,
)
def test_a_linear_model_names_the_parameter(argument, prior, label):
    assert_names(BayesianMixedRegressor(LINE, **SHORT, **{argument: prior}), SLEEP, label)


def test_the_prior_keeps_its_meaning_and_the_check_leaves_the_draws_alone(monkeypatch):
    model = BayesianMixedRegressor(LINE, coef_prior=Normal(0, 1), **SHORT)
    (message,) = conflicts(model, SLEEP)
    assert "near 25" in message and "slopes only" in message and "sd(" not in message
    assert abs(model.intercept_) < 1
    checked = model.draws_
    monkeypatch.setattr(prior_conflicts, "given", lambda model: [])
    assert not conflicts(model, SLEEP)
    pd.testing.assert_frame_equal(model.draws_, checked)


@pytest.mark.parametrize("priors", [{}, {"prior": LKJ(2), "coef_prior": Normal(0, 500)}])
def test_weak_priors_need_no_second_run(priors, monkeypatch):
    monkeypatch.setattr(prior_conflicts, "short_run", pytest.fail)
    assert not conflicts(BayesianMixedRegressor(LINE, **SHORT, **priors), SLEEP)


def test_collinear_coefficients_are_judged_together():
    rng, data = grouped()
    data = data.assign(z=data.x + 0.01 * rng.normal(size=200), y=4 * data.x + data.b)
    data["y"] += rng.normal(size=200)
    prior = dict.fromkeys("xz", Normal(0, 0.05))
    assert_names(
        BayesianMixedRegressor("y ~ x + z + (1 | g)", coef_prior=prior, **SHORT), data, "x"
    )


def test_other_families_and_several_outcomes():
    rng, data = grouped()
    data["yes"] = data.x + rng.logistic(size=200) > 0
    data["count"] = rng.poisson(rng.gamma(1, np.exp(2 + 0.3 * data.b)))
    data["y"] = 50 + data.b + rng.normal(size=200)
    model = BayesianMixedClassifier("yes ~ x + (1 | g)", coef_prior={"x": Normal(-2, 0.2)}, **SHORT)
    assert_names(model, data, "x")
    model = BayesianMixedRegressor(
        "count ~ (1 | g)",
        family="negative_binomial",
        dispersion_prior=InverseGamma(200, 2),
        **SHORT,
    )
    assert_names(model, data, "shape(residual)")
    model = BayesianMultivariateMixedRegressor(
        ["y ~ (1 | g)", "yes ~ (1 | g)"],
        family=["gaussian", "bernoulli"],
        coef_prior=Normal(0, 1),
        **SHORT,
    )
    assert_names(model, data, "y~Intercept")


@pytest.mark.parametrize("prior", [None, Normal(0, 1)])
def test_a_prior_that_regularises_separation_is_let_be(prior):
    data = grouped()[1].eval("y = x > 0")
    model = BayesianMixedClassifier("y ~ x + (1 | g)", coef_prior=prior, **SHORT)
    assert_names(model, data, None)
    assert model.prior_["coef_prior"]["x"].scale == pytest.approx(
        1 if prior else 2.5 / data.x.std()
    )


@pytest.mark.parametrize(
    ("priors", "label"),
    [
        ({"coef_prior": {"dose": Normal(-1, 0.02)}}, "overall_slope"),
        ({"variance_prior": {"var_subject": InverseGamma(3, 300)}}, "var_subject"),
        ({"prior": InverseGamma(50, 500)}, "var_slope_outcome"),
        ({"coef_prior": Normal(0, 0.2), "variance_prior": InverseGamma(2, 0.5)}, None),
    ],
)
def test_the_domain_model(priors, label):
    assert_names(domain_cases.estimator(**SHORT, **priors), domain_cases.simulate(), label)


@pytest.mark.parametrize(
    ("replicates", "priors", "label"),
    [
        (2, {"coef_prior": Normal(0, 0.02)}, "y~me(w)"),
        (2, {"dispersion_prior": InverseGamma(200, 0.1)}, "sd(w~residual)"),
        (2, {"prior": InverseWishart(50, 5000)}, "sd(me(w)) within a component"),
        (1, {"dispersion_prior": InverseGamma(20, 300)}, "sd(y~residual)"),
        (1, {"dispersion_prior": InverseGamma(200, 25), "coef_prior": Normal(0, 1)}, None),
    ],
)
def test_the_measurement_error_model(replicates, priors, label):
    model = MeasurementErrorSplineRegressor(
        "y ~ me(w)", group="id", n_warmup=200, **SHORT, **priors
    )
    assert_names(model, measurement_error_cases.simulate(replicates=replicates), label)


def test_a_search_reports_its_bad_priors_once():
    priors = {"tight": Normal(0, 1), "loose": Normal(0, 500), "slope": {"Days": Normal(-20, 1)}}
    search = PriorSearchCV(BayesianMixedRegressor(LINE, **SHORT), priors, param="coef_prior", cv=2)
    (message,) = conflicts(search, SLEEP)
    # Each prior is fitted to both folds, and to all rows for estimates_.
    assert "6 of 9 fits, under 'slope', 'tight'" in message


@pytest.mark.parametrize(
    "prior",
    [
        HuangWand(3, [1, 2]),
        LKJ(2, [1, 2]),
        InverseWishart(5, [[2, 1], [1, 3]]),
        MatrixF(3, 2, [[2, 1], [1, 3]]),
    ],
    ids=str,
)
def test_marginal_densities_agree_with_the_generators(prior):
    logs = np.linspace(-12, 12, 4001)
    table = PriorTable.of([prior._marginal(2, 1)])
    mass = np.exp(table.evaluate(0, np.exp(logs)[:, None, None]) + 2 * logs).cumsum()
    drawn = np.log(prior.rvs(4000, random_state=0)[:, 1, 1]) / 2
    assert stats.kstest(drawn, lambda x: np.interp(x, logs, mass / mass[-1])).pvalue > 0.001


class Laplace(CoefficientPrior):
    def logpdf(self, values):
        return -np.abs(values)


@pytest.mark.parametrize(
    ("prior", "n_rows", "label"),
    [
        (StudentT(3, 0, 1), 50, "Intercept"),
        (StudentT(3, 0, 1), 180, None),  # Eighteen subjects overrule its tail.
        ({"Days": StudentT(30, 0, 0.1)}, 180, "Days"),
        (Laplace(), 180, "Intercept"),
        ({"slopes": Laplace()}, 180, None),
    ],
)
def test_other_priors_on_coefficients_conflict_where_they_hold_the_estimate(prior, n_rows, label):
    formula = "Reaction ~ Days + (1 | Subject)"
    assert_names(BayesianMixedRegressor(formula, coef_prior=prior, **SHORT), SLEEP[:n_rows], label)
