"""A Dask frame gives the fit that its rows would in memory."""

import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skmixed import (
    BayesianMixedRegressor,
    DomainNestedRegressor,
    MixedClassifier,
    MixedRegressor,
    MultivariateMixedRegressor,
    RandomEffectsRegressor,
    inference,
)
from skmixed._formula import partitions


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def rows(n=6000):
    rng = np.random.default_rng(0)
    g, h = rng.integers(150, size=n), rng.integers(12, size=n)
    data = pd.DataFrame({"g": [f"s{i}" for i in g], "h": h, "school": g // 10})
    data["x"], data["year"] = rng.lognormal(size=n), rng.integers(1990, 2020, size=n)
    data["f"] = rng.choice(["b", "a", "rare"], n, p=[0.5, 0.498, 0.002])
    data["twice"], data["w"] = 2 * data["x"], rng.integers(4, size=n)
    data["dose"] = rng.normal(size=150)[g]
    b = rng.normal(size=(4, 150))
    data["y"] = 1e4 + b[0, g] + b[1, h] + b[3, g // 10] + (1 + 0.4 * b[2, g]) * data["x"]
    data["y"] += (data["f"] == "a") * (1 + b[3, g]) + rng.normal(size=n)
    return data


DATA = rows()


def assert_same(found, expected, rtol=1e-5):
    assert_frame_equal(found.summary(), expected.summary(), rtol=rtol, atol=rtol)
    assert found.loglik_ == pytest.approx(expected.loglik_, abs=rtol)
    assert found.n_obs_ == expected.n_obs_


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + relevel(f, 'b') + cut(x, quantile(x, c(0, 0.3, 1)), include.lowest=TRUE)",
        "y ~ scale(x) + f + (scale(x) | g)",
        "y ~ poly(year, 2) + bs(x, df=4) + (1 | school/g)",
        "y ~ year + I(year^2) + dose + offset(x) + (x || g) + (dose | h)",
        "scale(y) ~ C(h) + scale(x * year) + cs(x + I(f == 'a') | g)",
    ],
)
@pytest.mark.parametrize("order", ["x", "g"])
def test_the_fit_is_that_of_the_rows_however_groups_are_spread(formula, order):
    frame = dd.from_pandas(DATA.sort_values(order).reset_index(drop=True), npartitions=6)
    found, expected = (MixedRegressor(formula).fit(each) for each in (frame, DATA))
    assert_same(found, expected, 1e-4)
    assert found._spec.same_rows(expected._spec)
    assert_allclose(found.feature_importances_, expected.feature_importances_, atol=1e-4)
    assert_allclose(found.predict(DATA), expected.predict(DATA), atol=1e-4)


def test_inference_and_saving_follow():
    model = MixedRegressor("y ~ x + f + (x | g)")
    found, expected = clone(model).fit(dd.from_pandas(DATA, npartitions=3)), model.fit(DATA)
    found = pickle.loads(pickle.dumps(found))
    tables = (inference.anova(each, DATA, df="kenward-roger") for each in (found, expected))
    assert_frame_equal(*tables, rtol=1e-4)


def test_weights_gaps_empty_partitions_and_a_separate_y():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 50 == 0), y=DATA["y"].mask(DATA.index < 1500))
    frame = dd.from_pandas(data, npartitions=7)
    model, fits, messages = MixedRegressor("~ scale(x) + twice + (1 | g)", reml=False), [], []
    for each in (frame, data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(clone(model).fit(each.drop(columns="y"), each["y"], each["w"]))
        messages.append([str(w.message) for w in caught if w.category is UserWarning])
    assert_same(*fits)
    assert messages[0] == messages[1] and len(messages[0]) == 2
    with pytest.raises(ValueError, match="rows have missing values"):
        MixedRegressor("y ~ x + (1 | g)", missing="raise").fit(frame)


def test_many_distinct_values_teach_transforms_the_same(monkeypatch):
    monkeypatch.setattr(partitions, "MAX_EXACT_VALUES", 900)
    monkeypatch.setattr(partitions, "_BINS", 400)
    frame, model = dd.from_pandas(DATA, npartitions=5), MixedRegressor()
    model.set_params(formula="y ~ poly(x, 3) + scale(log(x)) + (1 | g)")
    assert_same(clone(model).fit(frame), model.fit(DATA), 1e-3)
    with pytest.raises(ValueError, match=r"scale\(x \* year\).*single column"):
        MixedRegressor("y ~ scale(x * year) + (1 | g)").fit(frame)


def test_the_sampler_has_the_same_priors_and_posterior():
    model = BayesianMixedRegressor("y ~ x + f + (x | g)", random_state=0)
    found, expected = clone(model).fit(dd.from_pandas(DATA, npartitions=4)), model.fit(DATA)
    ours, theirs = found.summary(), expected.summary()
    error = theirs["se"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * error).all()
    assert_allclose(found.prior_["prior"]["g"].scale, expected.prior_["prior"]["g"].scale)


def test_predictions_are_lazy_and_keep_the_index():
    data, calls = DATA.set_index(DATA.index * 2), []
    frame = dd.from_pandas(data, npartitions=3)
    frame = frame.map_partitions(lambda part: calls.append(1) or part, meta=frame._meta)
    model = MixedRegressor("y ~ x + (1 | g)").fit(data)
    lazy, (_, std) = model.predict(frame), model.predict(frame, "marginal", return_std=True)
    expected = model.predict(data), model.predict(data, "marginal", return_std=True)[1]
    model.fit(data[:1000])
    assert not calls
    assert lazy.compute().index.equals(data.index)
    assert_allclose([lazy.compute(), std.compute()], expected)
    classifier = MixedClassifier("f ~ x + (1 | h)").fit(data.query("f != 'rare'"))
    assert_allclose(classifier.predict_proba(frame).compute(), classifier.predict_proba(data))
    assert classifier.predict(frame).compute().tolist() == classifier.predict(data).tolist()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MixedRegressor("w ~ x + (1 | g)", family="poisson"), "only with one Gaussian outcome"),
        (MultivariateMixedRegressor(["y ~ (1 | g)", "x ~ (1 | g)"]), "only with one Gaussian"),
        (MixedRegressor("y ~ (1 | g)", precision="x"), "cannot be fitted with precision"),
        (MixedRegressor("y ~ x", residual="ar1(year | g)"), "cannot be fitted with residual"),
        (MixedRegressor("y ~ (1 | g)", dispersion="f"), "cannot be fitted with dispersion"),
        (MixedRegressor("y ~ s(x) + (1 | g)"), r"cannot be fitted with s\(\)"),
        (RandomEffectsRegressor(formula="y ~ (1 | g)"), "is a Dask frame"),
        (MixedRegressor("y ~ z + (1 | g)"), "'z'"),
        (DomainNestedRegressor("1", exposure="x", domains={"a": ["y", "w"]}), "is a Dask frame"),
    ],
)
def test_what_cannot_be_summed_says_so(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(dd.from_pandas(DATA, npartitions=2))


def test_a_rare_level_that_a_function_makes_is_refused_with_its_remedy():
    data = DATA.assign(z=np.arange(len(DATA)) / 2)
    frame = dd.from_pandas(data, npartitions=2)
    with pytest.raises(ValueError, match=r"so rare that the first pass .* X\.assign"):
        MixedRegressor("y ~ cut(z, c(-1, 2001.2, 2001.7, 3000))").fit(frame)
    frame = frame.assign(bin=1 * (frame.z > 2001.2) + 1 * (frame.z > 2001.7))
    model = MixedRegressor("y ~ C(bin)")
    assert_same(clone(model).fit(frame), model.fit(frame.compute()))


def test_a_dask_too_old_to_predict_with_is_refused(monkeypatch):
    model = MixedRegressor("y ~ x + (1 | g)").fit(DATA)
    monkeypatch.setattr("dask.__version__", "2025.4.1")
    with pytest.raises(ImportError, match=r"2025\.5\.1 or later, not 2025\.4\.1\. Upgrade"):
        model.predict(dd.from_pandas(DATA, npartitions=2))
