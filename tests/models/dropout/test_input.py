from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skmixed.datasets import load_btheb
from tests.models.dropout.cases import (
    FORMULA,
    METHODS,
    STRICT,
    assert_same,
    completers,
    model,
    numbers,
    per_subject,
)

pytestmark = STRICT


@pytest.fixture
def data():
    return load_btheb()


@pytest.fixture(scope="module")
def fitted():
    return plain_fit("opt")


@cache
def plain_fit(method):
    return model(method=method).fit(load_btheb())


def row_of(data, time, subject=None):
    subject = completers(data)[0] if subject is None else subject
    return (data["id"] == subject) & (data["time"] == time)


SAME_DATA = {
    "missed visits absent": lambda d: d.dropna(),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicate index": lambda d: d.set_axis([0] * len(d)),
    "multi-level index": lambda d: d.set_index(["length", "drug"], drop=False),
    "relabelled subjects": lambda d: d.assign(id=d["id"].map(lambda i: f"<b>{str(i)[::-1]}")),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "float32": lambda d: d.astype({"y": "float32", "time": "float32"}),
    "polars": lambda d: pl.from_pandas(d),
    "boolean": lambda d: d.astype({"trt": bool, "drug": "boolean"}),
    "text factor": lambda d: d.assign(trt=np.where(d["trt"], "treated", "control")),
    "unused levels": lambda d: d.assign(trt=pd.Categorical(d["trt"], [7, 0, 1])),
    "unused column": lambda d: d.assign(junk=np.nan),
    "blank missed visits": lambda d: d.assign(drug=d["drug"].where(d["y"].notna())),
    "calendar years": lambda d: d.assign(time=2000 + d["time"] / 12),
    "time in other units": lambda d: d.assign(time=d["time"] * 1e6, drug=d["drug"] * 1e-6),
    "a visit that nobody attended": lambda d: pd.concat([d, d[::5].assign(time=3, y=np.nan)]),
}


# Once the data are read, the methods can differ only on order and on scale.
REARRANGED = ["shuffled", "relabelled subjects", "calendar years", "time in other units"]


@pytest.mark.parametrize(
    ("change", "method"), [*product(SAME_DATA, ["opt"]), *product(REARRANGED, ["br"])]
)
def test_the_same_data_give_the_same_fit(data, change, method):
    changed = SAME_DATA[change](data)
    fit, expected = model(method=method).fit(changed), plain_fit(method)
    assert_same(fit, expected)
    assert fit.score(changed) == pytest.approx(expected.score(data), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_outcomes_units_carry_through(data, method, scale, shift):
    found = numbers(model(method=method).fit(data.assign(y=data["y"] * scale + shift)))
    found[0, 0] -= shift
    assert_allclose(found / scale, numbers(plain_fit(method)), rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_targets_units_carry_through(data, method):
    found = numbers(model(target="I(1e6 * trt)", method=method).fit(data))
    assert_allclose(found * [[1], [1e6]], numbers(plain_fit(method)), rtol=1e-6)


def test_the_callers_data_are_not_changed(data):
    before = data.copy()
    model().fit(data, 2 * data["y"]).score(data, 2 * data["y"])
    pd.testing.assert_frame_equal(data, before)


def test_the_response_may_come_as_y(data, fitted):
    X, right = data.drop(columns="y"), FORMULA.removeprefix("y ~")
    assert_same(model().fit(X, data["y"].to_numpy()), fitted)
    assert_same(model().fit(X.assign(y=0.0), data["y"]), fitted)
    assert_same(model(right).fit(X, data["y"].tolist()), fitted)
    assert_same(model(right, hazard="bdi + drug").fit(X, data["y"].rename("bdi")), fitted)
    with pytest.raises(ValueError, match="requires y to be passed"):
        model(right).fit(X)
    with pytest.raises(ValueError, match="is an expression"):
        model("log1p(y) ~" + right).fit(X, data["y"])


def test_arrays(data, fitted):
    X = data[["id", "time", "trt", "drug"]].to_numpy(dtype=float)
    fit = model("x1*x2 + x3 + (x1 | x0)", visit="x1", hazard="y + x3", target="x2")
    assert_same(fit.fit(X, data["y"].to_numpy()), fitted)
    assert fit.n_features_in_ == 4
    assert_allclose(fit.predict(X), fitted.predict(data))


def test_odd_names_transforms_and_context(data, fitted):
    names = {"y": "BDI score", "time": "month-no", "id": "class", "trt": "f(x)"}
    fit = model(
        "`BDI score` ~ `month-no`*`f(x)` + drug + (`month-no` | class)",
        visit="month-no",
        hazard="scale(`BDI score`) + twice(drug)",
        target="`f(x)`",
        context={"twice": lambda x: 2 * x},
    ).fit(data.rename(columns=names))
    assert_same(fit, fitted)
    assert fit.score(data.rename(columns=names)[100:]) == pytest.approx(fitted.score(data[100:]))


def test_a_transformed_left_side_sets_the_scale_and_the_hazard_sees_the_column(data):
    fit = model("sqrt(y) ~ time + (1 | id)").fit(data)
    rooted = data.assign(root=np.sqrt(data["y"]))
    expected = model("root ~ time + (1 | id)").fit(rooted)
    assert_same(fit, expected)
    assert fit.score(data) == pytest.approx(expected.score(rooted))


def test_a_dot_leaves_out_the_response_the_subject_and_the_visit(data):
    data = data.drop(columns="length")
    fit = model(hazard=". + y - trt", target=".").fit(data)
    assert fit.hazard_coef_.columns.tolist() == ["Intercept", "drug", "y"]
    assert set(fit.fixed_effects_.index) == {"Intercept", "trt", "drug"}


def test_a_subject_may_be_a_combination_of_columns(data, fitted):
    number = per_subject(data, np.arange(100))
    fit = model("y ~ time*trt + drug + (time | site:id)")
    assert_same(fit.fit(data.assign(site=number // 10, id=number % 10)), fitted)
    assert fit.weights_.index.name == "site:id"


def test_ordered_and_dated_visits(data, fitted):
    labels = {0: "pre", 2: "early", 4: "mid", 6: "late", 8: "end"}
    data["stage"] = pd.Categorical(data["time"].map(labels), [*labels.values(), "x"], ordered=True)
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * data["time"], "D")
    data["code"] = pd.Categorical(data["time"], [8, 0, 2, 6, 4])
    for visit in ("date", "code", "stage"):
        fit = model(visit=visit).fit(data)
        assert_same(fit, fitted)
        assert fit.score(data) == pytest.approx(fitted.score(data))
    assert fit.visits_.index.tolist() == list(labels.values())
    for unordered in (data["stage"].astype(str), data["stage"].cat.as_unordered()):
        with pytest.raises(ValueError, match=r"no order.*ordered=True"):
            model(visit="stage").fit(data.assign(stage=unordered))


def test_the_visit_may_be_a_factor_in_the_outcome_model(data):
    fit = model("y ~ C(time) + (1 | id)").fit(data.dropna())
    assert_same(fit, model("y ~ poly(time, 4) + (1 | id)").fit(data))


def test_gaps_raise_by_default(data):
    data.loc[row_of(data, 4), "y"] = np.nan
    for rows in (data, data.dropna()):
        with pytest.raises(ValueError, match=r"1 subject\(s\) have a gap.*time = 4.*'truncate'"):
            model().fit(rows)


def test_truncating_discards_the_later_rows_and_counts_them(data):
    later = (data["id"] == completers(data)[0]) & (data["time"] >= 4)
    expected = model(method="aipw").fit(data[~later])
    data.loc[row_of(data, 6), "drug"] = np.nan
    data = data[~row_of(data, 4)]
    with pytest.warns(UserWarning, match=r"Discarded 2 row\(s\).* 1 subject") as caught:
        fit = model(gaps="truncate", method="aipw").fit(data)
    assert len(caught) == 1
    assert_same(fit, expected)
    assert fit.n_obs_ == fit.outcome_model_.n_obs_ == expected.n_obs_


@pytest.mark.parametrize("gaps", ["raise", "truncate"])
def test_the_first_visit_is_required(data, gaps):
    never = data.assign(y=data["y"].mask(data["id"] == data["id"][0]))
    for rows in (data[~row_of(data, 0)], never):
        with pytest.raises(ValueError, match=r"1 subject\(s\).*first visit, time = 0"):
            model(gaps=gaps).fit(rows)


def test_repeated_visits_are_refused(data):
    with pytest.raises(ValueError, match=r"repeated visit: rows 1 and 500 both have time = 2"):
        model().fit(pd.concat([data, data[1:2]]))


def test_a_last_visit_without_completers_is_not_quietly_replaced(data):
    with pytest.raises(ValueError, match=r"no completers.*time = 8.*positivity"):
        model().fit(data.assign(y=data["y"].where(data["time"] < 8)))
    broken = data[~(data["id"].isin(completers(data)) & (data["time"] == 6))]
    with pytest.warns(UserWarning, match="Discarded"), pytest.raises(ValueError, match="no compl"):
        model(gaps="truncate").fit(broken)


def test_time_varying_columns_unknown_at_missed_visits_belong_in_the_hazard(data):
    data["dose"] = np.random.default_rng(0).normal(size=len(data))
    data["dose"] = data["dose"].where(data["y"].notna())
    for term in ("dose", "(0 + dose | id)", "offset(dose)"):
        with pytest.raises(ValueError, match=r"predictor 'dose' is time-varying.*hazard formula"):
            model(f"{FORMULA} + {term}").fit(data)
    for column in ("dose", "y", "time"):
        with pytest.raises(ValueError, match=f"baseline covariates, but '{column}' is time-var"):
            model(target=column).fit(data)
    # A copy of the outcome shows that such a column means its latest value.
    assert_same(model(hazard="copy + drug").fit(data.assign(copy=data["y"])), model().fit(data))


@pytest.mark.parametrize("column", ["trt", "drug", "time", "z"])
def test_a_missing_predictor_drops_the_whole_subject_with_one_warning(data, column):
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    options = {"hazard": "y + scale(z)", "target": "scale(trt)", "method": "aipw"}
    expected = model(**options).fit(data[data["id"] != completers(data)[0]])
    data[column] = data[column].mask(row_of(data, 2))
    with pytest.warns(UserWarning, match=rf"1 of 100 subjects.*'{column}': 1") as caught:
        fit = model(**options).fit(data)
    assert len(caught) == 1
    assert_same(fit, expected)
    assert fit.weights_.index.equals(expected.weights_.index)
    with pytest.raises(ValueError, match=r"1 of 100 subjects.*missing='drop'"):
        model(missing="raise", **options).fit(data)


def test_the_hazards_columns_are_not_needed_at_the_last_visit(data, fitted):
    data["copy"] = data["y"].where(data["time"] < 8)
    assert_same(model(hazard="copy + drug").fit(data), fitted)


def test_a_row_without_a_subject_is_dropped(data, fitted):
    with pytest.warns(UserWarning, match=r"1 row\(s\) with a missing 'id'"):
        assert_same(model().fit(pd.concat([data, data[:1].assign(id=np.nan)])), fitted)


def test_aliased_target_columns_are_dropped(data, fitted):
    with pytest.warns(UserWarning, match=r"aliased.*target formula: 'twin'"):
        assert_same(model(target="trt + twin").fit(data.assign(twin=data["trt"])), fitted)


def test_an_unseen_level_at_prediction(data):
    fit = model(target="C(trt)").fit(data)
    with pytest.raises(ValueError, match="not seen in training: 2"):
        fit.predict(pd.DataFrame({"trt": [2]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ time"}, "exactly one grouping factor.*none"),
        ({"formula": "y ~ (1 | id) + (1 | time)"}, "exactly one grouping factor.*'id', 'time'"),
        ({"formula": None}, "must be text"),
        ({"formula": "cbind(y, drug) ~ (1 | id)"}, "Gaussian"),
        ({"visit": "tme"}, "Did you mean 'time'"),
        ({"visit": 3}, "visit must be the name"),
        ({"hazard": "drugs"}, "Did you mean 'drug'"),
        ({"hazard": None}, "hazard must be a formula"),
        ({"hazard": "0"}, "has no terms"),
        ({"hazard": "y + (1 | id)"}, "plain terms"),
        ({"hazard": "log(drug)"}, r"log\(drug\)"),
        ({"target": "y ~ trt"}, "plain terms"),
        ({"target": "C(id)"}, "identifier"),
    ],
)
def test_bad_formulas(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(**options).fit(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "0 sample"),
        (lambda d: d[d["time"] == 0], "at least two visits"),
        (lambda d: d.assign(y=np.nan), "at least two visits"),
        (lambda d: d.assign(time=d["time"] + np.arange(500) / 1e3).dropna(), "limit is 100 visits"),
        (lambda d: d.assign(time=d["time"].replace(8, np.inf)), "'time' is infinite"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 0, np.inf)), "(?i)'y'.*inf"),
        (lambda d: d.assign(y=d["y"].astype(str).str.replace(".", ",")), "holds text"),
        (lambda d: d.assign(drug=d["drug"].where(d["time"] == 2)), "No subject is left"),
        (lambda d: d.assign(id=np.nan), "No subject is left"),
    ],
)
def test_bad_data(data, change, message):
    with pytest.raises(ValueError, match=message):
        model().fit(change(data))


def test_a_first_visit_with_no_response_at_all_is_refused(data):
    data["y"] = data["y"].mask(data["time"] == 0)
    with pytest.raises(ValueError, match="Every subject is missing the response at the first"):
        model().fit(data)
