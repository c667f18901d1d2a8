"""The predictive check of outcomes' correlations with domains."""

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from skmixed import DomainNestedRegressor, MixedRegressor
from skmixed.diagnostics import predictive_check
from skmixed.plots import plot_predictive_check

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

RIGHT = {"verbal": list("abcd"), "motor": list("efg"), "mood": list("hi")}
WRONG = {"verbal": list("abc"), "motor": list("defg"), "mood": list("hi")}


def cohort():
    """Persons in families of two; b is scored in reverse."""
    rng, family = np.random.default_rng(0), np.arange(400) // 2
    dose, domain = rng.normal(size=400), np.repeat([0, 1, 2], [4, 3, 2])
    y = 0.5 * rng.normal(size=(400, 1)) + 0.7 * rng.normal(size=(400, 3))[:, domain]
    y += (
        0.7 * rng.normal(size=(400, 9)) + (0.5 * dose + 0.5 * rng.normal(size=200)[family])[:, None]
    )
    y[rng.random(y.shape) < 0.1] = np.nan
    data = pd.DataFrame(y, columns=list("abcdefghi"))
    return data.assign(b=-3 * data["b"], dose=dose, family=family)


@functools.cache
def fitted(is_right, formula="1"):
    options = {"exposure": "dose", "flip": ["b"], "random_state": 0}
    options |= {"n_chains": 2, "n_draws": 100, "n_warmup": 60}
    model = DomainNestedRegressor(formula, domains=RIGHT if is_right else WRONG, **options)
    return model.fit(cohort()[["dose", "family"]], cohort()[list("ihgfedcba")])


def check(model):
    return predictive_check(model, cohort(), statistic="correlations", n_samples=400)


@pytest.mark.parametrize("formula", ["1", "(1 | family)"])
def test_a_misplaced_outcome_is_flagged_and_a_right_grouping_is_not(formula):
    wrong = check(fitted(False, formula))
    assert list(wrong.index[wrong["misplaced"]]) == [("d", "verbal")]
    assert wrong.loc[("d", "motor"), "flagged"] and wrong.loc[("d", "motor"), "p_value"] > 0.99
    assert not check(fitted(True, formula))["flagged"].any()


def test_the_statistic_is_the_mean_residual_correlation_after_flip():
    model, data = fitted(True), cohort()
    residuals = data[model.outcomes_] - model.predict(data)
    residuals["b"] *= -1
    counts = residuals.notna().astype(int).T @ residuals.notna().astype(int)
    expected = np.average(
        residuals.corr().loc["a", list("bcd")], weights=counts.loc["a", list("bcd")]
    )
    row = check(model).loc["a", "verbal"]
    assert row["observed"] == pytest.approx(expected) and row["own"]


def test_the_plot_marks_the_misplaced_outcome_in_its_true_domain():
    pyplot.switch_backend("agg")
    panels = plot_predictive_check(fitted(False), cohort(), statistic="correlations", n_samples=200)
    marked = [
        (panel.get_title(), panel.yaxis.get_major_formatter()(row))
        for panel in panels
        for row in panel.lines[-1].get_ydata()
    ]
    pyplot.close("all")
    assert marked == [("with verbal", "d")]


def test_what_has_no_meaning_is_refused():
    data = cohort()
    with pytest.raises(ValueError, match="Leave out by"):
        predictive_check(fitted(True), data, statistic="correlations", by="family")
    with pytest.raises(ValueError, match="'correlations' alone"):
        predictive_check(fitted(True), data, statistic=["mean", "correlations"])
    with pytest.raises(ValueError, match="at least three persons"):
        predictive_check(fitted(True), data.head(2), statistic="correlations")
    with pytest.raises(ValueError, match="needs a DomainNestedRegressor"):
        predictive_check(MixedRegressor("a ~ dose").fit(data.dropna()), data, None, "correlations")
