"""The plots of profiles and of power."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from skmixed import MixedRegressor, datasets, inference
from skmixed.plots import plot_power, plot_profile


def test_a_profile_is_the_likelihoods_and_marks_the_interval():
    data = datasets.load_sleepstudy()
    model, name = MixedRegressor("Reaction ~ Days", reml=False).fit(data), "sd(residual)"
    curve, interval = plot_profile(model, data, name, 0.9, Figure().subplots()).lines
    ratio = (model.summary().estimate[name] / curve.get_xdata()) ** 2
    rise = len(data) * (ratio - 1 - np.log(ratio))
    np.testing.assert_allclose(curve.get_ydata() ** 2, rise, atol=0.005)
    bounds = inference.confidence_intervals(model, data, level=0.9).loc[name]
    np.testing.assert_allclose(interval.get_xdata(), bounds)


def test_power_curves_are_sorted_and_named():
    table = pd.DataFrame({"power": [0.9, 0.4], "lower": [0.8, 0.3], "upper": [1, 0.5]}, [40, 10])
    ax = plot_power({"large": table, "small": table / 2}, ax=Figure().subplots())
    assert ax.lines[1].get_xydata().tolist() == [[10, 0.2], [40, 0.45]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["large", "small"]
    with pytest.raises(ValueError, match="needs the table"):
        plot_power([0.4, 0.9])
