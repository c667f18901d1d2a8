"""Inference on the dropout model's target regression."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import DoublyRobustRegressor
from skmixed.datasets import load_btheb
from skmixed.inference import anova, average_effects, hypothesis, marginal_means, marginal_trends
from tests.fitted_models import fit_briefly


@pytest.fixture(scope="module")
def fit():
    data = load_btheb().dropna()
    data = data.assign(base=data.groupby("id")["y"].transform("first")).sample(
        frac=1, random_state=0
    )
    options = {"visit": "time", "hazard": "y", "target": "trt + base", "target_visit": [4, 8]}
    model = DoublyRobustRegressor("y ~ time * trt + (time | id)", method="aipw", **options)
    return fit_briefly(model, data), data


def test_means_hold_covariates_at_the_subjects_mean(fit):
    found, expected = marginal_means(*fit, "trt").summary(), fit[0].arm_means(fit[1], "trt")
    assert found.index.names == ["trt", "time"]
    assert_allclose(found.loc[expected.index, expected.columns], expected)


def test_effects_and_tests_are_those_of_the_coefficients(fit):
    table = fit[0].summary()
    arms, slopes = table.loc[["4~trt", "8~trt"]], table.loc[["4~base", "8~base"]]
    assert_allclose(average_effects(*fit, "trt").summary()[table.columns], arms)
    assert_allclose(marginal_trends(*fit, None, "base").summary()[table.columns], slopes, 1e-6)
    for kind in (2, 3):
        tests, expected = anova(*fit, kind), pd.concat([arms, slopes])
        assert_allclose(tests.p_value[expected.index], expected.p_value)
    assert hypothesis(*fit, ["4~trt = 0", "8~trt = 0"]).joint().num_df == 2
    with pytest.raises(ValueError, match="Leave df='auto'"):
        anova(*fit, df="kenward-roger")
