import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.verdict import rates
from skmixed.metrics._ranking import ranking


def table(losses, index=None):
    return ranking(pd.DataFrame({"other": -np.array(losses, float), "best": 0.0}, index))


@pytest.mark.parametrize(
    ("losses", "trails"),
    [
        ([0.6] * 6, False),  # sure, but small
        ([0.7] * 6, True),
        ([3, 3, 3, 2, -1, 0], False),  # 2.3 errors are too few for six units
        ([3, 3, 3, 2, -1, 0] * 2, True),
        ([90, 4, 3, 5, 2, 4], True),  # a heavy loss is no excuse
        ([90, 0, 0, 0, 0, 0], False),  # nor is it enough
        ([np.inf, 0, 0], True),
        ([np.nan, 0, 0], True),
    ],
)
def test_who_trails(losses, trails):
    assert table(losses)["trails"].to_dict() == {"best": False, "other": trails}


def test_large_leads_are_judged_by_the_paired_t_test():
    losses = np.random.default_rng(0).uniform(-2, 4, size=(12, 200))
    losses = losses[:, losses.sum(axis=0) > 4]
    found = ranking(pd.DataFrame(np.column_stack([-losses, np.zeros(12)]))).sort_index()
    assert list(found["trails"][:-1]) == list(stats.ttest_1samp(losses, 0).pvalue < 0.05)


def test_scoring_the_same_rows_twice_adds_no_certainty():
    losses = [3, 3, 3, 2, -1, 0]
    index = pd.MultiIndex.from_product([["a", "b"], range(6)], names=["by", "unit"])
    once, twice = table(losses), table(losses * 2, index)
    assert_allclose(twice.iloc[:, :4], 2 * once.iloc[:, :4])
    assert not twice["trails"].any()


def test_weak_priors_tie_and_a_bad_one_trails_in_simulated_data():
    found = rates(n_groups=6, n_data_sets=40)
    assert found["weak priors parted"] <= 0.05 < found["the same, by two errors alone"]
    assert found["sd near 100 found"] >= 0.9
