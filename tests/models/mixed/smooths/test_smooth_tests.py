"""Tests of smooths at their boundary, and between models."""

import numpy as np
import pandas as pd
import pytest

from skmixed import MixedRegressor, inference, metrics


def test_a_cycle_that_is_flat_is_no_evidence_of_one():
    data = pd.DataFrame({"hour": np.repeat(np.arange(24.0), 2), "y": np.tile([1.0, -1.0], 24)})
    model = MixedRegressor("y ~ s(hour, bs='cc', knots=c(0, 24))").fit(data)
    row = inference.anova(model, data).loc["s(hour)"]
    assert (row.statistic, row.num_df, row.p_value) == (0, 0, 1)


@pytest.mark.filterwarnings("error")
def test_smooths_of_one_size_are_nested_only_with_one_basis():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 80))
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(2 * x) + z + noise / 2})
    small, same, other = (
        MixedRegressor(f"y ~ {terms}", reml=False).fit(data)
        for terms in ("s(x)", "z + s(x, k=10)", "z + s(x, bs='cr')")
    )
    assert metrics.likelihood_ratio_test(small, same).df == 1
    with pytest.warns(UserWarning, match="different bases"):
        metrics.likelihood_ratio_test(small, other)


def test_each_level_has_one_straight_part_under_any_contrast():
    x, noise = np.random.default_rng(0).normal(size=(2, 90))
    data = pd.DataFrame({"x": x, "f": np.tile(["a", "b", "c"], 30), "y": np.sin(2 * x) + noise / 2})
    model = MixedRegressor("y ~ f + s(x, k=5) + s(x, k=5, by=C(f, Sum))").fit(data)
    assert model.smooths_.max_df.tolist() == [4, 4, 4, 4]
    with pytest.raises(ValueError, match="by has several columns"):
        MixedRegressor("y ~ s(x, by=poly(x, 2))").fit(data)
