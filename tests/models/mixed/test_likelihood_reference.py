"""Likelihood fits against lme4 and glmmTMB."""

import numpy as np
import pytest
from pytest import approx

from skmixed import MixedRegressor
from tests.cases import case_data, load_cases


@pytest.mark.parametrize("case", load_cases("likelihood"), ids=lambda case: case["name"])
def test_reference_fit(case):
    model = MixedRegressor(
        case["formula"] + (f" + offset({case['offset']})" if "offset" in case else ""),
        family=case["family"],
        link=case["link"],
        reml=case["method"] == "REML",
        n_quad=case.get("n_quad", 1),
        trials=case.get("trials"),
        precision=case.get("weights"),
    ).fit(case_data(case))
    table, expected, allow = model.summary(), case["expected"], case["tolerance"]
    estimate = table["estimate"]

    assert model.n_obs_ == expected["n_obs"]
    assert model.loglik_ == approx(expected["loglik"], abs=allow["loglik_abs"])
    assert set(model.fixed_effects_.index) == set(expected["coef"])
    for name, se in expected["se"].items():
        assert estimate[name] == approx(expected["coef"][name], abs=allow["coef_in_se"] * se)
        assert table.loc[name, "se"] == approx(se, rel=allow["se_rel"])
    for name, df in expected.get("df", {}).items():
        assert table.loc[name, "df"] == approx(df, rel=allow["df_rel"])
    for group, random in expected["random"].items():
        for term, sd in random["sd"].items():
            assert estimate[f"sd({term}|{group})"] == approx(sd, abs=allow["sd_abs"])
        if "corr" in random:
            label = f"cor({','.join(random['sd'])}|{group})"
            assert estimate[label] == approx(random["corr"][0][1], abs=allow["corr_abs"])
    for key, label in (("sigma", "sd"), ("theta", "shape"), ("shape", "shape")):
        if key in expected:
            assert estimate[f"{label}(residual)"] == approx(expected[key], rel=allow[f"{key}_rel"])
    for group, levels in expected.get("modes", {}).items():
        effects = model.random_effects_[group].rename(index=str)
        for level, modes in levels.items():
            assert effects.loc[level].to_dict() == approx(modes, abs=allow["modes_abs"])

    assert model.singular_ == ("boundary" in case["name"])
    assert np.isfinite(table[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert (table["lower"] <= estimate).all() and (estimate <= table["upper"]).all()
    assert model.n_evaluations_ < 60


# lme4 drops the same rows and columns, as the counts show.
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("case", load_cases("published"), ids=lambda case: case["data"]["item"])
def test_published_model_as_pasted(case):
    model = MixedRegressor(case["formula"], family=case["family"], reml=False).fit(case_data(case))
    assert (model.n_obs_, len(model.fixed_effects_)) == (case["n_obs"], case["n_coef"])
    assert case["loglik"] - 0.01 <= model.loglik_ <= case["loglik"] + 0.05
