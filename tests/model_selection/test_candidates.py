"""Reading a search's candidates."""

import pytest

from skmixed import BayesianMixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV
from skmixed.priors import LKJ


def test_a_grid_without_its_param_is_told_so():
    search = PriorSearchCV(BayesianMixedRegressor("Reaction ~ (1 | Subject)"), {"prior": [LKJ()]})
    with pytest.raises(ValueError, match="Pass param='grid'"):
        search.fit(load_sleepstudy())
