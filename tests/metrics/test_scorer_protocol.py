"""The log score beside scikit-learn's own scorers: weights, routing and containers."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.diagnostics import predictive_check
from skmixed.metrics import log_score, loo, make_log_score, mixed_r2
from skmixed.model_selection import ClusterKFold, PriorSearchCV

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

DATA = load_sleepstudy().eval("k = Reaction // 20")
X, Y = DATA[["Days", "Subject"]], DATA.Reaction
FORMULA = "Reaction ~ Days + (1 | Subject)"
CV, WEIGHTS = ClusterKFold("Subject", 3), np.where(DATA.Days < 3, 2, 1)


@pytest.fixture(scope="module")
def repeated():
    data = DATA.loc[DATA.index.repeat(WEIGHTS)]
    return cross_validate(MixedRegressor(FORMULA), data, scoring=log_score, cv=CV)["test_score"]


@pytest.fixture
def routed():
    with sklearn.config_context(enable_metadata_routing=True):
        yield MixedRegressor(FORMULA).set_fit_request(sample_weight=True)


def test_routed_weights_reach_the_scorers_that_ask(routed, repeated):
    scoring = {
        "shared": log_score,
        "made": make_log_score().set_score_request(sample_weight=True),
        "alias": log_score.set_score_request(sample_weight="other"),
        "declined": log_score.set_score_request(sample_weight=False),
    }
    options = {"cv": CV, "params": {"sample_weight": WEIGHTS, "other": np.ones(180)}}
    pipeline = make_pipeline(FunctionTransformer(), routed)
    found = cross_validate(pipeline, X, Y, scoring=pickle.loads(pickle.dumps(scoring)), **options)
    assert_allclose([found["test_shared"], found["test_made"]], [repeated] * 2, 1e-6)
    assert_allclose(found["test_alias"], found["test_declined"])
    assert not np.allclose(found["test_declined"], repeated)


def test_a_request_is_needed_and_checked(routed):
    with pytest.raises(UnsetMetadataPassedError, match="make_log_score"):
        cross_validate(routed, DATA, scoring=make_log_score(), params={"sample_weight": WEIGHTS})
    with pytest.raises(ValueError, match="alias"):
        make_log_score().set_score_request(sample_weight="no name")
    with sklearn.config_context(enable_metadata_routing=False), pytest.raises(RuntimeError):
        make_log_score().set_score_request(sample_weight=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scorer", [log_score, make_log_score()], ids=["shared", "made"])
def test_weights_reach_a_dict_of_scorers_without_routing(scorer, repeated):
    options = {"scoring": {"log": scorer, "r2": "r2"}, "refit": "log", "error_score": "raise"}
    grid = GridSearchCV(MixedRegressor(FORMULA), {"reml": [True]}, cv=CV, **options)
    assert_allclose(grid.fit(X, Y, sample_weight=WEIGHTS).best_score_, repeated.mean(), 1e-6)
    options = {"scoring": {"log": scorer}, "n_repeats": 1, "random_state": 0}
    found = permutation_importance(grid, X, Y, sample_weight=WEIGHTS / 3, **options)
    assert found["log"].importances_mean[0] > 0


@pytest.mark.parametrize("left", ["log(Reaction)", "k"])
def test_a_fractional_weight_is_a_power_inside_the_integral(left):
    family = "poisson" if left == "k" else "gaussian"
    model = MixedRegressor(f"{left} ~ Days + (1 | Subject)", family=family).fit(DATA[10:])
    new, weights = DATA[:10], np.linspace(0, 2.3, 10)
    eta, sds = model.intercept_ + model.coef_[0] * new.Days, model.summary().estimate.iloc[2:]

    def joint(b):
        if left == "k":
            each = stats.poisson.logpmf(new.k, np.exp(eta + b))
        else:
            each = stats.lognorm.logpdf(new.Reaction, sds.iloc[1], scale=np.exp(eta + b))
        return np.exp(weights @ each) * stats.norm.pdf(b, 0, sds.iloc[0])

    grid = np.linspace(-1, 1, 201)
    expected = np.log(integrate.trapezoid(list(map(joint, grid)), grid)) / weights.sum()
    assert_allclose(log_score(model, new, sample_weight=weights), expected, 1e-6)


@pytest.mark.parametrize("by", ["auto", None])
@pytest.mark.parametrize(("left", "family"), [("Reaction", "gaussian"), ("k", "poisson")])
def test_weights_near_whole_numbers_score_as_repeated_rows(left, family, by):
    model = MixedRegressor(f"{left} ~ Days + (1 | Subject)", family=family).fit(DATA[:120])
    # Known groups, unseen ones, rows with no group, and rows with no response.
    new = DATA[100:150].assign(Subject=DATA.Subject.mask(DATA.Days == 1))
    new[left] = new[left].mask(new.Days == 5)
    weights, scorer = np.arange(50) % 4, make_log_score(by)
    expected = scorer(model, new.loc[new.index.repeat(weights)])
    assert_allclose(scorer(model, new, sample_weight=weights * (1 + 1e-9)), expected, 1e-6)


def test_a_transformed_target_is_refused_with_the_remedy():
    model = TransformedTargetRegressor(MixedRegressor(), func=np.log, inverse_func=np.exp)
    with pytest.raises(ValueError, match="transformation in the formula"):
        log_score(model.fit(X, Y), X, Y)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_an_arrow_table_gives_what_a_frame_does():
    table = pa.Table.from_pandas(DATA)
    model = BayesianMixedRegressor(FORMULA, n_draws=60, n_chains=2, random_state=0)
    search = PriorSearchCV(make_pipeline(FunctionTransformer(), model), [None], cv=CV)
    model.fit(DATA)
    for call in (
        lambda data: log_score(model, data, sample_weight=WEIGHTS),
        lambda data: log_score(model, data, data["Reaction"]),
        lambda data: loo(model, data).pointwise,
        lambda data: loo(model, data, data["Reaction"], by="auto").pointwise,
        lambda data: mixed_r2(model, data, sample_weight=WEIGHTS).marginal,
        lambda data: predictive_check(model, data, by="Subject", n_samples=5),
        lambda data: search.fit(data).pointwise_,
        lambda data: search.predict(data),
        lambda data: search.fit(data, data["Reaction"]).pointwise_,
    ):
        assert_allclose(call(table), call(DATA))
