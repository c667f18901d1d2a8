"""A row that the training design cannot estimate is named, and gets no finite interval."""

import functools
import pickle

import numpy as np
import pytest

from skmixed import MixedRegressor, MultivariateMixedRegressor
from tests.contract import cases
from tests.contract.cases import ALL, each, trial

pytestmark = cases.strict
DATA = trial().assign(dose=3.0)
NEW = DATA.groupby("id").head(1)[:4].assign(dose=[3.0, 4.0, 3.0, 3.0])
SAME, BAD = NEW.assign(dose=3.0), (NEW.dose != 3).to_numpy()


def named(text="row 1 \\(dose = 4.0\\)"):
    return pytest.warns(UserWarning, match=f"not estimable, such as {text}")


def fit(model, data=DATA):
    with pytest.warns(UserWarning, match="aliased"):
        return model.fit(data)


@functools.cache
def fitted(name):
    case = next(case for case in ALL if case.name == name)
    return pickle.loads(pickle.dumps(fit(case.make("x + dose"))))


@each(ALL)
def test_every_estimator(case):
    model = fitted(case.name)
    with named():
        found = cases.means(model, NEW)
    np.testing.assert_array_equal(found, cases.means(model, SAME))
    for kind in ("mean", "observation"):
        with named():
            bounds = model.predict_interval(NEW, kind=kind)
        assert (bounds[BAD] == [-np.inf, np.inf]).all()
        np.testing.assert_array_equal(bounds[~BAD], model.predict_interval(SAME, kind=kind)[~BAD])


@each(cases.WITH_DENSITY)
def test_draws_and_densities(case):
    model = fitted(case.name)
    with named():
        draws = model.sample_y(NEW, 3, 0)
    assert np.isnan(draws[BAD]).all() and np.isfinite(draws[~BAD]).all()
    with named():
        found = model.log_predictive_density(NEW)
    np.testing.assert_array_equal(found, model.log_predictive_density(SAME))


@each([cases.LINEAR, cases.BAYES_JOINT, cases.DOMAINS])
def test_effects_inferred_from_such_a_row(case):
    with pytest.warns(UserWarning, match="of given are not estimable"):
        bounds = fitted(case.name).predict_interval(SAME, given=NEW)
    assert np.isinf(bounds[BAD]).all() and np.isfinite(bounds[~BAD]).all()


@pytest.mark.parametrize("method", ["posterior", "inverse"])
def test_calibration(method):
    model = fitted(cases.SPLINE.name)
    with named():
        found = model.calibrate(NEW, method)["gold"]
    np.testing.assert_array_equal(found.estimate, model.calibrate(SAME, method)["gold"].estimate)
    assert (np.isinf(found[["se", "lower", "upper"]]) == BAD[:, None]).all(axis=None)
    assert np.isfinite(model.curve()["gold"]).all(axis=None)


def test_the_other_methods():
    with named():
        fitted(cases.DOMAINS.name).impute(NEW.assign(y=np.nan))
    with named():
        assert np.isnan(fitted(cases.DOMAINS.name).sample_effects(NEW)[BAD]).all()
    with named("row"):
        fitted(cases.DROPOUT.name).score(DATA.assign(dose=4.0))


def test_only_the_outcome_that_lacks_the_cell():
    cell = (DATA.arm == "control") & (DATA.t == 0)
    formulas = [f"{y} ~ arm * C(t) + (1 | id)" for y in ("y", "y2")]
    model = fit(MultivariateMixedRegressor(formulas), DATA.assign(y2=DATA.y2.mask(cell)))
    with named(r"row 0 \(arm = control, t = 0.0\). They need 'y2~"):
        unbounded = np.isinf(model.predict_interval(DATA)).all(axis=2)
    assert not unbounded[:, 0].any() and (unbounded[:, 1] == cell).all()


def test_a_random_term_counts_where_it_is_used():
    model = fit(MixedRegressor("y ~ x + (dose | id)"))
    for effects in ("conditional", "marginal"):
        with named(r".* They need 'dose\|id'"):
            assert (np.isinf(model.predict_interval(NEW, effects=effects)[:, 0]) == BAD).all()
    assert np.isfinite(model.predict_interval(NEW, effects="zero")).all()
    assert np.isfinite(model.predict(NEW, effects="marginal")).all()


def test_a_missing_predictor_is_only_missing():
    new = NEW.assign(x=np.where(BAD, np.nan, NEW.x))
    assert np.isnan(fitted(cases.LINEAR.name).predict_interval(new)[BAD]).all()
