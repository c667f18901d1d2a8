"""The summary's options, residuals, predictive sds and unseen levels of the mixed models."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.model_selection import cross_val_score

from skmixed import BayesianMixedRegressor, MixedRegressor, MultivariateMixedRegressor
from skmixed.datasets import load_cbpp, load_epil, load_oats
from skmixed.metrics import log_score
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.priors import HalfNormal, HuangWand
from tests.fitted_models import SHORT, fit_briefly, fitted

OATS, EPIL = load_oats(), load_epil().assign(noise=np.random.default_rng(0).normal(size=236))
PLOTS = "yield ~ Variety + nitro + (1 | Block/Variety)"
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"


@pytest.fixture(scope="module")
def herds():
    return MixedRegressor(HERDS).fit(load_cbpp()), load_cbpp()


def test_a_saved_model_has_each_df_without_its_rows():
    model = pickle.loads(pickle.dumps(MixedRegressor(PLOTS).fit(OATS)))
    # A balanced split plot: varieties are tested between plots, and the manure within them.
    table = model.summary(df="kenward-roger")
    assert_allclose(table.df.iloc[1:4], [10, 10, 53], rtol=1e-6)
    assert_allclose(table.se, model.summary(df="satterthwaite").se, rtol=1e-6)
    wald = model.summary(df="wald")[:4]
    assert "df" not in wald
    assert_allclose(wald.p_value, 2 * stats.norm.sf(abs(wald.estimate) / wald.se))


def test_unsuitable_options_name_their_remedy(herds):
    with pytest.raises(ValueError, match="needs a linear model"):
        herds[0].summary(df="satterthwaite")
    with pytest.raises(ValueError, match="reml=True"):
        MixedRegressor(PLOTS, reml=False).fit(OATS).summary(df="kenward-roger")
    for name in ("sleep", "sleep_ml", "domains"):
        with pytest.raises(ValueError, match="logit, log or cloglog"):
            fitted(name)[0].summary(exponentiate=True)


def test_only_log_ratios_are_exponentiated():
    formulas, ends = (
        ["y ~ trt + (1 | subject)", "I(lbase + noise) ~ trt + (1 | subject)"],
        ["estimate", "lower", "upper"],
    )
    model = MultivariateMixedRegressor(formulas, family=["poisson", "gaussian"]).fit(EPIL)
    plain, found = model.summary(), model.summary(exponentiate=True)
    assert_allclose(found[ends][:2], np.exp(plain[ends][:2]))
    assert_allclose(found.se[:2], (found.estimate * plain.se)[:2])
    assert_allclose(found.p_value, plain.p_value)
    assert_allclose(found[2:], plain[2:])
    sampler = fitted("counts")[0]
    drawn = sampler.summary(exponentiate=True).estimate
    assert_allclose(drawn[:3], np.exp(sampler.draws_.iloc[:, :3]).mean())
    assert_allclose(drawn[3:], sampler.draws_.iloc[:, 3:].mean())


def test_binomial_residuals(herds):
    model, data = herds
    p, k, n = model.predict(data), data["incidence"], data["size"]
    assert_allclose(model.residuals(data), k / n - p)
    assert_allclose(model.residuals(data, kind="pearson"), (k - n * p) / np.sqrt(n * p * (1 - p)))
    share = special.ndtr(model.residuals(data, kind="quantile"))
    assert ((stats.binom.cdf(k - 1, n, p) < share) & (share < stats.binom.cdf(k, n, p))).all()
    with pytest.warns(UserWarning, match="Left out 4 rows"):
        found = model.residuals(data.replace({"herd": {1: 99}}), kind="pearson")
    assert (np.isnan(found) == (data["herd"] == 1)).all()


@pytest.mark.parametrize("how", ["conditional", "marginal", "given"])
def test_the_sd_of_counts_and_proportions_is_that_of_their_draws(herds, how):
    for model, data in (herds, fitted("counts")):
        options = {"given": data[:4]} if how == "given" else {"effects": how}
        sd = model.predict(data[:4], return_std=True, **options)[1]
        draws = model.sample_y(data[:4], 20_000, 0, **options).std(axis=1)
        assert_allclose(sd, draws / data[:4].get("size", 1), rtol=0.1)


def test_draws_of_the_mean_share_a_group_and_need_no_trials(herds):
    model, data = herds
    rows = data[["herd"]][:6].assign(period=1)
    draws = model.sample_mean(rows, 5, 0, effects="marginal")
    assert (draws[0] == draws[3]).all() and (draws[0] != draws[4]).all()


def test_an_unseen_level_is_averaged_in_contrasts_and_random_slopes():
    formula = (
        "yield ~ C(Variety, contr.helmert) * nitro + factor(nitro > 0.3) + (0 + Variety | Block)"
    )
    model = MixedRegressor(formula, handle_unknown="average").fit(OATS[1:])
    known = [model.predict(OATS.assign(Variety=name)) for name in set(OATS["Variety"])]
    assert_allclose(model.predict(OATS.assign(Variety="new")), np.mean(known, axis=0))


def test_a_rare_level_does_not_spoil_cross_validation():
    data, folds = (
        OATS.assign(soil=["chalk"] + ["clay", "loam"] * 35 + ["clay"]),
        ClusterKFold("Block", 3),
    )
    formula = "yield ~ nitro + soil + (1 | Block)"
    model = MixedRegressor(formula, handle_unknown="average")
    assert np.isfinite(cross_val_score(model, data, cv=folds, scoring=log_score)).all()
    sampler = BayesianMixedRegressor(formula, handle_unknown="average", **SHORT)
    search = fit_briefly(PriorSearchCV(sampler, [HuangWand(), HalfNormal(20)], cv=3), data)
    assert np.isfinite(search.comparison_.elpd).all()
    assert_allclose(search.residuals(data), data["yield"] - search.predict(data))
