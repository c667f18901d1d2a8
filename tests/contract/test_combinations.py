"""Any combination of the pieces works, or is refused with its reason.

Each family's wrappers compile loops of their own, so by default only a few families are drawn with
them. `SKMIXED_COMBINATIONS=500` adds that many draws with nothing left out.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

from skmixed import BayesianMultivariateMixedRegressor, MultivariateMixedRegressor
from tests.contract import combinations as c

CASES = [
    *(c.draw(seed, ["gaussian"]) for seed in range(24)),
    *(c.draw(seed, ["poisson", "bernoulli", "ordinal"]) for seed in range(24, 36)),
    *(c.draw(seed, [name], c.WRAPPERS) for seed, name in enumerate(c.FAMILIES, 36)),
    *(c.draw(1000 + seed) for seed in range(int(os.environ.get("SKMIXED_COMBINATIONS", "0")))),
]


def reasons(case):
    """Return the words of each refusal that the manual gives for these pieces."""
    is_count = case.family in (*c.COUNTS, *c.BOUNDED)
    has_zeros = is_count or case.family == "tweedie"
    has_sds = case.residual.startswith(("us", "ar1h", "csh"))
    has_intercept = case.random.endswith(("id)", "rater)"))
    is_sampled, has_effects = case.method == "sampler", "|" in case.dispersion
    is_mixed = case.partner not in ("", "gaussian")
    applies = {
        "can be negative": case.zero and case.family in ("gaussian", "student"),
        "hurdle": case.zero.startswith("zero_inflation") and not has_zeros,
        "dispersion cannot be used": case.dispersion and case.family in c.UNDISPERSED,
        "censoring": case.censoring and (has_zeros or case.residual or case.zero),
        "needs Gaussian residuals": case.residual and case.family != "gaussian",
        "cannot be told apart": has_intercept and case.residual.startswith(("us", "cs(", "toep")),
        "dispersion": case.residual and case.dispersion and (has_effects or has_sds or is_sampled),
        "no grouping factor in common": case.partner and not case.random.startswith("("),
        "has zeros of its own": case.family == "tweedie" and case.zero.startswith("hurdle"),
        "the formula has none": case.prior and not (case.random or case.term),
        "not built beside": case.residual and case.dispersion and is_mixed and not is_sampled,
        "cannot be sampled with both": is_sampled and case.residual and is_mixed,
    }
    return [words for words, holds in applies.items() if holds]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_combination_works_or_is_refused_with_its_reason(case):
    data = c.simulate(case)
    try:
        model = c.fit(case, data)
    except ValueError as error:
        if not any(words in str(error) for words in reasons(case)):
            raise
        return
    c.check_report(case, model)
    c.check_predictions(case, model, data)
    c.check_densities(case, model, data)
    c.check_saved(model, data)
    if case.method != "sampler":
        c.check_likelihood(case, model, data)


def test_an_importance_sampled_density_ignores_the_order_of_the_rows():
    case = c.Combination(0, "poisson", "ml", random="(x | id) + (1 | rater)", term="(1 | kin)")
    data = c.simulate(case)
    model, rows = c.fit(case, data), data[:8].assign(id="new")
    forward, backward = (model.log_predictive_density(r, by="id") for r in (rows, rows[::-1]))
    assert forward.item() == pytest.approx(backward.item(), abs=1e-9)


def test_a_correlation_of_one_beside_straight_smooths_leaves_the_plain_models_errors():
    case = c.Combination(2110, "gamma", "ml", dispersion="arm", term="s(z, k=4, by=arm)")
    data = c.simulate(case)
    tied, plain = (
        c.fit(replace(case, random=term), data).summary()
        for term in ("ar1(0 + visit | site)", "(1 | site)")
    )
    assert tied.estimate["cor(visit[start],visit[week 2]|site)"] == pytest.approx(1)
    tied = tied.rename({"sd(visit[start]..visit[end]|site)": "sd(Intercept|site)"})
    rows = ["Intercept", "x", "arm[T.placebo]", "sd(Intercept|site)"]
    assert tied.se[rows].to_numpy() == pytest.approx(plain.se[rows].to_numpy(), rel=1e-3)


def _beside(family, zero=""):
    data = c.simulate(c.Combination(0, "gaussian", "ml"))
    return data.assign(other=c.simulate(c.Combination(0, family, "ml", zero)).y)


JOINT = ["y ~ x + (1 | site)", "other ~ x + (1 | site)"]


@pytest.mark.parametrize(("family", "hurdle"), [("ordinal", None), ("gamma", "1")])
def test_another_outcomes_parts_are_not_taken_for_a_formula_for_the_sd(family, hurdle):
    model = MultivariateMixedRegressor(
        JOINT, family=["gaussian", family], residual=["us(visit | id)", None], hurdle=[None, hurdle]
    )
    with pytest.raises(ValueError, match="not built beside a zero part, an ordinal outcome"):
        model.fit(_beside(family, hurdle))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_correlated_residuals_are_forecast_beside_an_ordinal_outcome():
    data = _beside("ordinal")
    model = BayesianMultivariateMixedRegressor(
        JOINT,
        family=["gaussian", "ordinal"],
        residual=["cs(visit | id)", None],
        n_draws=60,
        n_warmup=60,
        n_chains=2,
        random_state=0,
    ).fit(data)
    rows = data[data.id == data.id.iloc[0]].assign(id="new", y=13.0)
    row, given = rows[:1], rows[1:]
    draws = model.sample_y(row, 4000, random_state=0, given=given)[0]
    error = draws.std(axis=1) / np.sqrt(4000)
    assert (np.abs(draws.mean(axis=1) - model.predict(row, given=given)[0]) < 5 * error).all()
    low, high = model.predict_interval(row, 0.8, given=given)[0, 0]
    assert ((low < draws[0]) & (draws[0] < high)).mean() == pytest.approx(0.8, abs=0.03)
    # Rows given at another site say nothing of this one's rating.
    elsewhere = data[data.site != row.site.iloc[0]][:1]
    found = model.predict(elsewhere, given=given)[0, 1]
    assert found == pytest.approx(model.predict(elsewhere)[0, 1], abs=1e-6)
