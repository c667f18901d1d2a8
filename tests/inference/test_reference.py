"""Every table against lmerTest, pbkrtest, emmeans and car."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import MixedRegressor, inference
from tests.cases import case_data, load_cases

CASES = {case["name"]: case for case in load_cases("inference")}


@functools.cache
def fitted(name):
    case = CASES[name]
    data = case_data(case)
    if case["skip_every"]:
        data = data[np.arange(1, len(data) + 1) % case["skip_every"] != 0]
    data = data.astype(dict.fromkeys(case["factors"], "category")).sample(frac=1, random_state=0)
    return MixedRegressor(case["formula"], family=case["family"]).fit(data), data


def listed(part):
    return [(name, key) for name, case in CASES.items() for key in case["expected"].get(part, ())]


def assert_p_values(found, expected):
    # Far in the tail, R's studentized range is mostly rounding error.
    assert_allclose(found, expected, rtol=0.02, atol=1e-6)


def assert_table(result, expected):
    found, expected = result.summary(), pd.DataFrame(expected)
    for name in found.index.names:
        labels = expected[name].str.replace(r"period|nutrient", "", regex=True)
        own = found.index.get_level_values(name)
        assert [f"{each:g}" if isinstance(each, float) else str(each) for each in own] == list(
            labels
        )
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose((found[column].to_numpy() - expected[column]) / expected.se, 0, atol=0.02)
    assert_allclose(found.df, expected.df.astype(float).fillna(np.inf), rtol=0.02)
    assert_p_values(found.p_value, expected.p_value)


@pytest.mark.parametrize(("name", "key"), listed("anova"))
def test_terms(name, key):
    kind, df = key.split("/")
    found = inference.anova(*fitted(name), type=int(kind), df=df)
    expected = pd.DataFrame(CASES[name]["expected"]["anova"][key]).set_index("term")
    assert list(found.index) == list(expected.index)
    columns = expected.columns.drop("p_value")
    assert_allclose(found[columns], expected[columns], rtol=1e-3)
    assert_p_values(found.p_value, expected.p_value)


@pytest.mark.parametrize(("name", "df"), listed("means"))
def test_means_and_contrasts(name, df):
    arguments, expected = CASES[name]["means"] | {"df": df}, CASES[name]["expected"]["means"][df]
    means = inference.marginal_means(*fitted(name), **arguments)
    assert_table(means, expected["means"])
    assert_table(means.contrast("pairwise", adjust="tukey"), expected["pairwise_tukey"])
    assert_table(means.contrast("reference", adjust="holm"), expected["reference_holm"])
    if "response" in expected:
        shown = inference.marginal_means(*fitted(name), **arguments, scale="response")
        assert_table(shown, expected["response"])


@pytest.mark.parametrize("name", [name for name in CASES if "trends" in CASES[name]])
def test_trends(name):
    trends = inference.marginal_trends(*fitted(name), **CASES[name]["trends"])
    assert_table(trends, CASES[name]["expected"]["trends"]["trends"])
    assert_table(trends.contrast(), CASES[name]["expected"]["trends"]["pairwise_tukey"])


@pytest.mark.parametrize("name", [name for name in CASES if "profile" in CASES[name]["expected"]])
def test_profiles(name):
    model, data = fitted(name)
    found, expected = (
        inference.confidence_intervals(model, data),
        CASES[name]["expected"]["profile"],
    )
    assert list(found.index) == list(model.summary().index)

    def words(label):
        label = label.replace("sigma", "sd(residual)").replace("[T.", "")
        return sorted(re.findall(r"[A-Za-z]+[\d.]*\d|[A-Za-z]+", label))

    own = {str(words(label)): bounds for label, bounds in found.iterrows()}
    assert len(own) == len(expected)
    for row in expected:
        bounds = [row["lower"], row["upper"]]
        assert_allclose(own[str(words(row["parameter"]))], bounds, atol=0.01 * np.ptp(bounds))
