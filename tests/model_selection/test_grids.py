import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skmixed import MixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.metrics import log_score
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.model_selection._candidates import read_candidates, with_params
from skmixed.priors import LKJ, Flat, HuangWand, Normal
from tests.model_selection.test_search import model

DATA = load_sleepstudy()


@pytest.mark.parametrize(
    ("grid", "names"),
    [
        ({"prior__scale": np.array([0.1, 10**0.5]), "link": [None]}, ["scale=0.1", "scale=3.162"]),
        ({"m__prior": [HuangWand(nu=4), None]}, ["HuangWand(nu=4)", "prior=None"]),
        (
            [{"prior": [LKJ()], "prior__eta": [2]}, {"coef_prior": [Flat()]}, {}],
            ["LKJ(), eta=2", "coef_prior=Flat()", "as given"],
        ),
        (
            [{"prior__scale": [1]}, {"coef_prior__scale": [1]}],
            ["prior__scale=1", "coef_prior__scale=1"],
        ),
        ({"prior__nu": [2.00001, 2.00002]}, ["nu=2", "nu=2 #2"]),
    ],
)
def test_names_show_what_varies(grid, names):
    assert list(read_candidates(grid, "grid")) == names


def test_an_object_is_set_before_its_parts_and_is_not_changed():
    prior = Normal()
    found = with_params(model(), {"coef_prior__scale": 3, "coef_prior": prior})
    assert (found.coef_prior, prior) == (Normal(scale=3), Normal())


def test_a_grid_reaches_every_step_of_a_pipeline():
    root = FunctionTransformer(lambda X: X.assign(Days=X["Days"] ** 0.1))
    steps = Pipeline([("shape", root), ("model", MixedRegressor("Reaction ~ (1 | Subject)"))])
    formulas = ["Reaction ~ (1 | Subject)", "Reaction ~ Days + (1 | Subject)"]
    grid = {"shape": [root, "passthrough"], "model__formula": formulas}
    found = PriorSearchCV(steps, grid, param="grid", cv=2).fit(DATA)
    assert len(found.comparison_) == 4
    assert found.best_params_ == {"shape": "passthrough", "model__formula": formulas[1]}
    expected = sum(
        len(test) * log_score(MixedRegressor(formulas[1]).fit(DATA.iloc[train]), DATA.iloc[test])
        for train, test in ClusterKFold("Subject", 2).split(DATA)
    )
    assert_allclose(found.comparison_["elpd"].iloc[0], expected)


@pytest.mark.parametrize("grid", [[], [LKJ()], {"prior": LKJ()}, {"prior": []}, {"piror": [None]}])
def test_a_bad_grid_is_explained(grid):
    with pytest.raises(ValueError, match="grid"):
        PriorSearchCV(model(), grid, param="grid").fit(DATA)
