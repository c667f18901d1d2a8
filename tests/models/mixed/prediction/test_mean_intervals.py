"""The mean at zero predictors and effects is the intercept, so the two share an interval."""

import numpy as np
import pandas as pd
from scipy import special

from skmixed import MixedClassifier


def test_a_classifiers_interval_counts_the_error_of_its_variance():
    # In pairs with a large sd, the intercept's error is mostly that of the sd.
    rng, g = np.random.default_rng(0), np.arange(200) // 2
    data = pd.DataFrame({"g": g, "y": rng.normal(2, 2, 100)[g] + rng.logistic(size=200) > 0})
    model = MixedClassifier("y ~ (1 | g)", n_quad=15).fit(data)
    bounds = model.predict_interval(data[:1], kind="mean", effects="zero")[0]
    expected = model.summary().loc["Intercept", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(special.logit(bounds), expected)
