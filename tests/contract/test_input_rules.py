"""Every rule of docs/input.md, through `fit` and `predict` of every reader that it concerns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skmixed.priors import InverseWishart, Normal
from tests.contract import cases
from tests.contract.cases import (
    ALL,
    BAYES,
    GROUPED,
    LIKELIHOOD,
    MIXED,
    SAMPLERS,
    assert_same_fit,
    each,
    fitted,
    means,
    trial,
)

pytestmark = cases.strict
DATA = trial()
FIRST = DATA["id"] == 301
CONTINUOUS = [case for case in ALL if not case.is_classifier]
REGRESSORS = [cases.LINEAR, cases.BAYES_LINEAR, cases.JOINT, cases.BAYES_JOINT]


def table(rules):
    return pytest.mark.parametrize("rule", rules.values(), ids=rules)


def put(column, value, rows=FIRST, data=DATA):
    values = data[column].astype(object) if isinstance(value, str) else data[column]
    return data.assign(**{column: values.mask(rows, value)})


FORMS = {
    "duplicate index": lambda d: d.set_axis(np.arange(len(d))[::-1] % 5),
    "multi-level index": lambda d: d.set_index(["t", "id"], drop=False),
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda d: d.astype(dict.fromkeys(d.select_dtypes("number"), "float32")),
    "categorical": lambda d: d.astype(
        {
            "arm": pd.CategoricalDtype(["unused", "control", "high", "low"], ordered=True),
            "id": pd.CategoricalDtype(range(290, 350)),
            "event": "category",
        }
    ),
    "polars": pl.from_pandas,
    "text labels": lambda d: d.astype({"id": str}),
    "dates as labels": lambda d: d.assign(id=pd.to_datetime(d["id"], unit="D")),
    "unused columns": lambda d: d.assign(a=np.nan, b=np.inf, c=[[1]] * len(d), d=pd.Timestamp(0)),
}


@each(cases.READERS)
@table(FORMS)
def test_the_form_of_the_data_does_not_matter(case, rule):
    model, plain = case.make().fit(rule(DATA)), fitted(case)
    assert_same_fit(model, plain)
    assert_allclose(means(model, rule(DATA[:7])), means(plain, DATA[:7]), rtol=1e-9)


@each(cases.READERS)
def test_a_categorical_sets_the_reference_level(case):
    data = DATA.astype({"arm": pd.CategoricalDtype(["low", "control", "high"])})
    labels = " ".join(case.make().fit(data).fixed_effects_.index)
    assert "arm[T.control]" in labels
    assert "arm[T.low]" not in labels


@each(cases.READERS)
@pytest.mark.parametrize("column, value", [("x", np.nan), ("arm", None), ("x", pd.NA)], ids=str)
def test_a_missing_predictor_drops_rows_before_transforms_learn(case, column, value):
    data = put(column, value, data=DATA.astype(object))
    with pytest.warns(UserWarning, match=rf"Dropped \d+ of \d+.*'{column}'") as caught:
        model = case.make("scale(x) + arm").fit(data)
    assert sum("Dropped" in str(each.message) for each in caught) == 1
    assert_same_fit(model, case.make("scale(x) + arm").fit(DATA[~FIRST]))
    with pytest.raises(ValueError, match=f"'{column}'"):
        case.make(missing="raise").fit(data)


@each(GROUPED)
def test_a_missing_group_label_drops_its_rows(case):
    with pytest.warns(UserWarning, match="Dropped.*'id'"):
        model = case.make().fit(put("id", np.nan))
    assert_same_fit(model, case.make().fit(DATA[~FIRST]))


@each(GROUPED)
def test_a_mark_for_a_missing_group_label_is_pointed_out(case):
    with pytest.warns(UserWarning, match="'id' has the label 'nan'"):
        case.make().fit(put("id", "nan"))


@each(cases.READERS)
def test_a_missing_response_is_dropped_quietly(case):
    data, gone = DATA.copy(), (DATA["t"] == 2) & (DATA["id"] < 310)
    data.loc[gone, [*case.responses, "gold"]] = np.nan
    model = case.make(missing="raise").fit(data)
    assert_same_fit(model, case.make().fit(DATA[~gone]))
    assert model.n_obs_ < fitted(case).n_obs_


@each([cases.JOINT, cases.BAYES_JOINT])
def test_a_missing_response_costs_only_its_own_outcome(case):
    assert case.make().fit(put("y2", np.nan)).n_obs_ == 2 * len(DATA) - FIRST.sum()


@each(ALL)
@pytest.mark.parametrize("column", ["x", "arm"])
def test_a_missing_predictor_is_nan_in_its_own_row(case, column):
    model, new = fitted(case), DATA[::20]
    gap = np.arange(len(new)) == 1
    holed = put(column, None, gap, new)
    for method in (means, type(model).predict_interval):
        found, expected = method(model, holed), method(model, new)
        assert np.isnan(found[gap]).all()
        assert_allclose(found[~gap], expected[~gap], rtol=1e-6)
    assert np.isnan(means(model, holed[gap])).all()


TEXT = DATA["x"].astype(str)
REFUSED = {
    "infinity": (put("x", np.inf), "x + arm", "'x'"),
    "log of zero": (put("x", 0.0), "log(x^2)", r"log\(x"),
    "decimal commas": (DATA.assign(x=TEXT.str.replace(".", ",")), "x", r"'x'.*\d,\d"),
    "trailing spaces": (DATA.assign(x=TEXT + " "), "x", r"'x'.*\d '"),
    "a dot for missing": (put("x", "."), "x", r"'x'.*'\.'"),
    "dates": (DATA.assign(x=pd.to_datetime(DATA["id"], unit="D")), "x", "'x'.*dates.*days"),
    "a misspelt name": (DATA, "x + arn", "'arn'.*Did you mean 'arm'"),
    "a name to quote": (DATA.rename(columns={"x": "body mass"}), "body + arm", "backticks"),
    "a variable of the caller": (DATA, "FIRST", "no column 'FIRST'"),
    "a repeated column": (pd.concat([DATA, DATA["x"]], axis=1), "x", "2 columns called 'x'"),
    "a column with no values": (DATA.assign(x=np.nan), "x", "'x'"),
    "no rows": (DATA[:0], "x", "0 (sample|rows)"),
}


@each(ALL)
@table(REFUSED)
def test_a_bad_predictor_is_refused_by_name(case, rule):
    data, terms, message = rule
    model = case.make(terms)
    with pytest.raises(ValueError, match=message):
        model.fit(data)
    assert vars(model).keys() == model.get_params(deep=False).keys()


@each(ALL)
@table({name: REFUSED[name] for name in ("infinity", "decimal commas", "dates")})
def test_a_bad_predictor_is_refused_in_prediction(case, rule):
    with pytest.raises(ValueError, match="'x'"):
        fitted(case).predict(rule[0])


@each(CONTINUOUS)
@table({"infinity": put("y", np.inf), "text": put("y", "n/a"), "constant": DATA.assign(y=2.0)})
def test_a_bad_response_is_refused_by_name(case, rule):
    model = case.make(hazard="x") if case is cases.DROPOUT else case.make()
    with pytest.raises(ValueError, match="'y'"):
        model.fit(rule)


@each(cases.READERS)
def test_codes_are_factors(case):
    codes = DATA["arm"].map({"control": "0", "high": "1", "low": "2+"})
    assert_same_fit(case.make().fit(DATA.assign(arm=codes)), fitted(case))


@each(cases.READERS)
def test_labels_that_differ_by_case_are_named(case):
    data = put("arm", "Control ", DATA["id"] % 6 == 1)
    with pytest.warns(UserWarning, match="'Control ', 'control'"):
        case.make().fit(data)


@each(cases.READERS)
@pytest.mark.parametrize("name", ["dosé 1-a.b <b>$5-$9", "yield", "f(x)"])
def test_any_name_works_in_backticks(case, name):
    data = DATA.rename(columns={"x": name, "id": "the id"})
    group = "the id" if case is cases.SPLINE else "`the id`"
    model = case.make(f"`{name}` + arm", id=group).fit(data)
    assert_same_fit(model, fitted(case))
    assert any(name in label for label in model.fixed_effects_.index)


@each([cases.LINEAR, cases.BAYES_LOGISTIC, cases.JOINT, cases.DOMAINS, cases.SPLINE])
def test_a_dot_takes_names_as_text(case):
    needed = {cases.DOMAINS.name: ["t"], cases.SPLINE.name: ["id", "gold"]}.get(case.name, ["id"])
    data = DATA[[*case.responses, *needed, "x", "arm"]].rename(columns={"x": "log(1/0)"})
    assert_same_fit(case.make(".").fit(data), fitted(case))


@each([*MIXED, cases.SPLINE])
def test_a_group_is_known_in_any_type_and_an_unlabelled_one_is_unseen(case):
    model, new = fitted(case), DATA[::20].assign(gold=np.nan)
    for kind in (float, str, "category"):
        assert_array_equal(means(model, new.astype({"id": kind})), means(model, new))
    unseen = means(model, new.assign(id=999))
    assert_allclose(means(model, new.assign(id=None)), unseen)
    assert_allclose(means(model, new.drop(columns="id"), effects="marginal"), unseen)
    assert not np.allclose(unseen, means(model, new))
    known, wider = (
        np.diff(model.predict_interval(each, kind="mean")) for each in (new, new.assign(id=999))
    )
    assert wider.mean() > known.mean()


@each(GROUPED)
def test_identifiers_that_floats_cannot_hold_are_pointed_out(case):
    with pytest.warns(UserWarning, match="'id'.*float64.*too few digits"):
        case.make().fit(DATA.assign(id=DATA["id"] * 1e15))


@each([*MIXED, cases.SPLINE])
def test_groups_are_never_quietly_all_unseen(case):
    with pytest.warns(UserWarning, match="Every label in 'id' counts as an unseen group"):
        fitted(case).predict(DATA[:9].assign(id=DATA["id"] / 7.3))
    dates = DATA.assign(id=pd.to_datetime(DATA["id"], unit="D"))
    model = case.make().fit(dates)
    with pytest.warns(UserWarning, match="Every label in 'id' counts as an unseen group"):
        model.predict(dates[:9].assign(id=dates["id"].dt.tz_localize("UTC")))


@each([cases.LINEAR, cases.LOGISTIC, cases.BAYES_LINEAR])
def test_a_predictor_called_y_is_kept_beside_an_unnamed_response(case):
    y = DATA[case.responses[0]].to_numpy()
    model = case.make(formula=None).fit(DATA[["x"]].assign(y=DATA["t"]), y)
    assert model.fixed_effects_.index.tolist() == ["Intercept", "x", "y"]
    assert model.score(DATA[["x"]].assign(y=DATA["t"]), y) > 0
    model.fit(DATA[["x"]].assign(y=y), y)
    assert model.fixed_effects_.index.tolist() == ["Intercept", "x"]


@each(ALL)
def test_an_unseen_level_is_refused(case):
    with pytest.raises(ValueError, match=r"'arm'.*'medium'"):
        fitted(case).predict(put("arm", "medium"))


@each(cases.READERS)
def test_one_row_is_predicted_as_in_a_batch_also_beyond_a_spline(case):
    model, new = case.make("bs(x, df=3, degree=2) + arm").fit(DATA), DATA[::30].copy()
    new["x"] = [-9.0, 0.5, 9.0]
    batch = means(model, new)
    assert np.isfinite(batch).all()
    assert_allclose([means(model, new[i : i + 1])[0] for i in range(3)], batch, rtol=1e-6)


@each([cases.LOGISTIC, cases.BAYES_LOGISTIC])
@pytest.mark.parametrize("classes", [(False, True), (0, 1), (-1, 1), ("a", "b")], ids=str)
def test_the_second_class_is_the_event(case, classes):
    data = DATA.assign(event=np.where(DATA["event"] == "yes", classes[1], classes[0]))
    model = case.make().fit(data)
    assert_same_fit(model, fitted(case))
    assert model.classes_.tolist() == list(classes)
    assert_array_equal(model.predict(data) == classes[1], means(model, data) > 0.5)


COUNTS = DATA.assign(y=DATA["id"] % 3 + 1.0, y2=DATA["t"] + 1, n=4)
IMPOSSIBLE = {
    "negative count": ({"family": "poisson"}, -1),
    "fractional count": ({"family": "negative_binomial"}, 0.5),
    "too many successes": ({"family": "binomial", "trials": "n"}, 5),
    "gamma of zero": ({"family": "gamma"}, 0),
}


@each(REGRESSORS)
@table(IMPOSSIBLE)
def test_an_impossible_response_names_the_family_and_row(case, rule):
    options, value = rule
    with pytest.raises(ValueError, match=f"(?s){options['family']}.*row 11"):
        case.make(**options).fit(put("y", value, COUNTS.index == 11, COUNTS))


@each(ALL)
def test_an_aliased_column_is_dropped_and_named(case):
    data = DATA.assign(twice=2 * DATA["x"] + 1)
    with pytest.warns(UserWarning, match="aliased.*'twice'"):
        model = case.make("x + arm + twice").fit(data)
    assert_same_fit(model, fitted(case), 1e-7)
    assert_allclose(means(model, data[:5]), means(fitted(case), DATA[:5]), rtol=1e-6)


def test_separation_is_named_and_a_prior_cures_it():
    data = put("event", "yes", DATA["arm"] == "high")
    with pytest.warns(UserWarning, match=r"Separation: 'arm\[T.high\]'.*prior"):
        cases.LOGISTIC.make().fit(data)
    assert 0 < cases.BAYES_LOGISTIC.make().fit(data).fixed_effects_["arm[T.high]"] < 20


@each(LIKELIHOOD)
def test_a_variance_of_zero_gives_the_reduced_model(case):
    # The two halves are alike, so they differ less than chance would have them.
    data = pd.concat([DATA.assign(half=0), DATA.assign(half=1)])
    model = case.make("x + (1 | half)").fit(data)
    assert model.singular_
    assert_allclose(model.fixed_effects_, case.make("x").fit(data).fixed_effects_, atol=1e-3)


@each(MIXED)
def test_a_factor_with_one_level_is_refused(case):
    with pytest.raises(ValueError, match="'id'"):
        case.make().fit(DATA.assign(id=1))


@each(REGRESSORS)
def test_a_gaussian_factor_with_one_row_per_level_is_refused(case):
    with pytest.raises(ValueError, match="'id' has one row per level"):
        case.make().fit(DATA.assign(id=DATA.index))


@each([cases.LINEAR, cases.LOGISTIC])
def test_calendar_years_give_the_centred_fit(case):
    model = case.kind(f"{case.responses[0]} ~ t + (t | id)")
    years = DATA.assign(t=DATA["t"] + 2019)
    loglik, expected = model.fit(DATA).loglik_, means(model, DATA)
    assert model.fit(years).loglik_ == pytest.approx(loglik, abs=1e-5)
    assert_allclose(means(model, years), expected, atol=1e-3)


def test_a_sampler_converges_on_calendar_years():
    model = cases.BAYES_LINEAR.kind("y ~ t + (t | id)", random_state=0)
    summary = model.fit(DATA.assign(t=DATA["t"] + 2019)).summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400


@each([cases.LINEAR, cases.BAYES_LINEAR])
def test_a_double_bar_is_diagonal_for_a_factor(case):
    data = DATA.assign(late=np.where(DATA["t"] > 0, "yes", "no"))
    model = case.make(formula="y ~ x + (0 + late || id)").fit(data)
    assert model.covariance_["id"].shape == (2, 2)
    assert model.covariance_["id"].iloc[0, 1] == 0
    assert not model.summary().index.str.startswith("cor").any()


@each([cases.LINEAR, cases.BAYES_LINEAR, cases.JOINT])
def test_nested_labels_are_distinct_groups(case):
    # "a" with "b:1" and "a:b" with "1" would both be "a:b:1".
    outer, number = DATA["id"] % 2 == 0, (DATA["id"] // 2).astype(str)
    data = DATA.assign(site=np.where(outer, "a", "a:b"), id=number.mask(outer, "b:" + number))
    effects = case.make(id="site/id").fit(data).random_effects_
    assert {name: each.index.nunique() for name, each in effects.items()} == {
        "site": 2,
        "site:id": cases.N_SUBJECTS,
    }


BAD_PRIORS = {
    "no such key": ({"prior": {"nobody": InverseWishart()}}, "nobody"),
    "no such term": ({"coef_prior": {"nothing": Normal()}}, "(?s)nothing.*x"),
    "wrong size": ({"prior": InverseWishart(df=9, scale=np.eye(5))}, "scale"),
    "not positive": ({"prior": InverseWishart(df=9, scale=-1.0)}, "positive"),
    "wrong kind": ({"prior": Normal()}, "prior"),
}


@each(SAMPLERS)
@table(BAD_PRIORS)
def test_a_bad_prior_is_refused(case, rule):
    with pytest.raises((ValueError, TypeError), match=rule[1]):
        case.make(**rule[0]).fit(DATA)


@each(SAMPLERS)
def test_chains_that_have_not_mixed_name_a_parameter_and_the_remedy(case):
    with pytest.warns(ConvergenceWarning, match=r"ESS is \d+ for \S+.*Raise n_draws"):
        case.make().fit(DATA)


@each([*BAYES, cases.LINEAR, cases.DROPOUT])
def test_an_unknown_option_is_refused(case):
    with pytest.raises(ValueError, match="missing must be"):
        case.make(missing="ignore").fit(DATA)
