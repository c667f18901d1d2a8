"""Prediction takes zero exposure, and reads no column that the result does not depend on."""

import numpy as np
import pandas as pd
import pytest

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor, datasets

pytestmark = pytest.mark.filterwarnings("error", "ignore:The chains have not mixed")
EPIL, SLEEP = datasets.load_epil(), datasets.load_sleepstudy()
RATE = "y ~ offset(log(base)) + (1 | subject)"
SOME = EPIL[:8].assign(base=[0, 11, 11, 11, 0, 0, 0, 0], y=[0, 3, 3, 3, 0, 0, 0, 0])
EMPTY = (SOME.base == 0).to_numpy()


@pytest.fixture(scope="module", params=["poisson", "negative_binomial", "sampler"])
def rates(request):
    if request.param == "sampler":
        return BayesianMixedRegressor(RATE, family="poisson", n_draws=20, random_state=0).fit(EPIL)
    return MixedRegressor(RATE, family=request.param).fit(EPIL)


@pytest.mark.parametrize(
    "options", [{}, {"effects": "marginal"}, {"effects": "zero"}, {"given": SOME[:3]}]
)
def test_no_exposure_no_events(rates, options):
    for method in (
        lambda X: rates.predict(X, **options),
        lambda X: rates.predict_interval(X, **options),
        lambda X: rates.predict_interval(X, kind="mean", **options),
        lambda X: rates.log_predictive_density(X, by=None, **options).to_numpy(),
    ):
        found = method(SOME)
        assert not found[EMPTY].any() and not method(SOME[EMPTY]).any()
        np.testing.assert_allclose(found[~EMPTY], method(SOME[~EMPTY]))
    draws = rates.sample_y(SOME, 20, 0, **options)
    assert not draws[EMPTY].any() and draws[~EMPTY].any()
    assert not rates.sample_y(SOME[EMPTY], 2, 0, **options).any()


def test_an_event_without_exposure_is_impossible(rates):
    wrong = SOME.assign(y=[1, 3, 3, 3, 0, 0, 0, 0])
    assert rates.log_predictive_density(wrong).tolist() == [-np.inf, 0]
    with pytest.raises(ValueError, match=r"Row 0 of given .* zero exposure"):
        rates.predict(SOME, given=wrong)


def test_other_faults_of_an_offset_are_still_refused(rates):
    assert np.isnan(rates.predict(SOME[:2].assign(base=[0, np.nan]))).tolist() == [False, True]
    for bad in (-1, np.inf):
        with pytest.raises(ValueError, match="row 1"):
            rates.predict(SOME[:2].assign(base=[0, bad]))
    with pytest.raises(ValueError, match="infinite in row 0"):
        MixedRegressor(RATE).fit(EPIL).predict(SOME)


def test_one_outcome_without_exposure():
    data = EPIL.assign(log_base=np.log(EPIL.base), root=np.sqrt(EPIL.y))
    formulas = ["y ~ offset(log_base) + (1 | subject)", "root ~ 1 + (1 | subject)"]
    model = MultivariateMixedRegressor(formulas, family=["poisson", "gaussian"]).fit(data)
    found = model.predict(data[:1].assign(log_base=-np.inf), effects="marginal")
    np.testing.assert_allclose(found, [[0, data.root.mean()]], rtol=1e-5)


def test_slopes_are_needed_only_where_they_matter():
    model = MixedRegressor("Reaction ~ 1 + (Days | Subject)").fit(SLEEP)
    bare = pd.DataFrame({"other": [1, 2]})
    for effects in ("zero", "marginal"):
        np.testing.assert_allclose(model.predict(bare, effects), model.intercept_)
    for method in (
        model.predict_interval,
        lambda X, effects: model.sample_y(X, 3, 0, effects=effects),
    ):
        np.testing.assert_allclose(method(bare, effects="zero"), method(SLEEP[:2], effects="zero"))
        with pytest.raises(ValueError, match="Days"):
            method(bare, effects="marginal")
    counts = MixedRegressor("y ~ 1 + (lbase | subject)", family="poisson").fit(EPIL)
    np.testing.assert_allclose(counts.predict(bare, "zero"), np.exp(counts.intercept_))
    with pytest.raises(ValueError, match="lbase"):
        counts.predict(bare, "marginal")
