import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.model_selection._targets import Targets
from tests.fitted_models import fitted
from tests.model_selection.test_study import FORMULA, MODEL, TRUTH, simulate, study

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
COV, VAR = "cov(Days,Intercept|Subject)", "var(Days|Subject)"


def estimates(model, truth):
    return Targets.read(truth, 0.9, "equal").estimates(model)


@pytest.mark.parametrize("name", ["sleep", "sleep_ml"])
def test_variances_and_covariances_are_the_models_own(name):
    model, _ = fitted(name)
    found = estimates(model, {COV: 0, VAR: 1})
    assert_allclose(found[:, 0], model.covariance_["Subject"].loc["Days", ["Intercept", "Days"]])
    ends = model.summary(0.9).loc["sd(Days|Subject)", ["lower", "upper"]]
    assert_allclose(found[1, 2:], ends**2, rtol=1e-3)


def test_labels_with_outcomes_and_commas():
    labels = ["sd(a~f(x,2)|g)", "sd(b~Intercept|g)", "cor(a~f(x,2),b~Intercept|g)"]
    targets = Targets.read({"cov(a~f(x,2),b~Intercept|g)": 1}, 0.9, "equal")
    assert_allclose(targets.draws(pd.DataFrame([[2, 3, -0.5]], columns=labels)), [[-3]])


def test_a_function_of_the_draws():
    table = study(truth={"Intercept": 3, "half": (lambda draws: draws["Intercept"] / 2, 1.5)})
    whole, half = table[["bias", "se", "width"]].to_numpy()
    assert_allclose(half, whole / 2)
    with pytest.raises(ValueError, match="one number for each row"):
        study(truth={"mean": (lambda draws: draws["Intercept"].mean(), 3)})
    with pytest.raises(ValueError, match="needs posterior draws"):
        study(MixedRegressor(FORMULA), truth={"f": (len, 3)})


def test_the_replicates_give_the_table_and_do_not_get_in_its_way():
    table = study(MODEL, {"prior__nu": [2, 5]}, param="grid")
    rows = pickle.loads(pickle.dumps(table)).attrs["replicates"]
    assert rows.index.names == ["prior", "replicate", "parameter"]
    assert len(rows) == 2 * 4 * len(TRUTH)
    means = rows.groupby(["prior", "parameter"], sort=False).mean()
    assert_allclose(means["estimate"] - means["truth"], table["bias"])
    assert_allclose(means["risk"], table["risk"])
    assert len(pd.concat([table, table.round(1), pickle.loads(pickle.dumps(table))])) == 18
    loaded = pickle.loads(pickle.dumps(table))
    assert "..." in loaded.to_string(max_rows=2, max_cols=2)
    # Parquet holds attrs as JSON.
    for each in (table, loaded, loaded.reset_index()):
        assert json.dumps(each.attrs) == '{"failures": []}'
        pd.testing.assert_frame_equal(each, pd.read_parquet(io.BytesIO(each.to_parquet())))


def test_reweighted_replicates_agree_with_their_own_fits():
    model, grid = BayesianMixedRegressor(FORMULA), {"prior__scale": [0.2, 0.3, 0.5, 1, 3, 10]}
    shared, own = (
        study(model, grid, param="grid", n_replicates=1, reuse=reuse).attrs["replicates"]
        for reuse in ("auto", False)
    )
    assert shared["reused"].mean() >= 0.5 and not own["reused"].any()
    # About four Monte Carlo errors of a difference, given some 1,000 effective draws.
    assert ((shared["estimate"] - own["estimate"]).abs() < 0.15 * own["se"]).all()
    assert_allclose(shared["risk"], own["risk"], rtol=0.15)


def test_a_failed_replicate_has_blank_rows():
    frames = iter([simulate(np.random.default_rng(0))[0].eval(e) for e in ("z = 0", "g = 0")])
    with pytest.warns(UserWarning, match="1 of 2 fits failed"):
        table = study(simulate=lambda rng: next(frames), n_replicates=2)
    assert list(table.attrs["replicates"]["estimate"].isna()) == [False] * 3 + [True] * 3


def test_a_pipeline_that_ends_in_the_dropout_model():
    model, data = fitted("dropout")

    def hidden(X):
        assert "y" not in X
        return X

    steps = make_pipeline(FunctionTransformer(hidden), model)
    table = study(steps, simulate=lambda rng: data, truth={"Intercept": 0}, n_replicates=1)
    assert_allclose(table["estimate"], model.summary().loc["Intercept", "estimate"])
