"""Priors on coefficients as a user gives them: keys, wide designs, densities and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from skmixed import BayesianMixedRegressor, BayesianMultivariateMixedRegressor
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed.priors import R2D2, CoefficientPrior, Flat, Horseshoe, Normal, Ridge, StudentT
from tests.priors import slope_priors

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
SHORT = {"n_chains": 1, "n_draws": 30, "n_warmup": 40, "random_state": 0}
FORMULA = "y ~ x0 + x1 + x2 + x3 + (1 | g)"


def simulate(n_rows=60, n_slopes=4):
    rng = np.random.default_rng(0)
    X, g = rng.normal(size=(n_rows, n_slopes)), np.arange(n_rows) % 6
    y = 5 + 2 * X[:, 0] + rng.normal(size=6)[g] + rng.normal(0, 0.5, n_rows)
    return pd.DataFrame(X).add_prefix("x").assign(g=g, y=y)


def fit(coef_prior, formula=FORMULA, data=None, **settings):
    model = BayesianMixedRegressor(formula, coef_prior=coef_prior, **SHORT | settings)
    return model.fit(simulate() if data is None else data)


def joint_of(model):
    return JointPrior.of(model._spec, model.prior_["coef_prior"], model._fit.column_means)


def test_slopes_is_every_term_but_the_intercept_unless_a_term_has_that_name():
    found = fit({"slopes": Normal(0, 3), "x1": Normal(0, 2)}).prior_["coef_prior"]
    assert list(found.values()) == [Flat(), Normal(0, 3), Normal(0, 2), Normal(0, 3), Normal(0, 3)]
    data = simulate().rename(columns={"x0": "slopes"})
    found = fit({"slopes": Normal(0, 3)}, "y ~ slopes + x1", data).prior_["coef_prior"]
    assert found == {"Intercept": Flat(), "slopes": Normal(0, 3), "x1": Flat()}
    assert ("slopes", "x1") in fit(Ridge(), "y ~ slopes + x1", data).prior_["coef_prior"]


def test_each_entry_learns_one_scale_and_the_resolved_prior_gives_the_same_fit():
    model = fit({"slopes": Ridge(), ("x2", "x3"): Horseshoe(), "Intercept": StudentT()})
    assert list(model.prior_["coef_prior"]) == ["centred(Intercept)", "slopes", ("x2", "x3")]
    assert len(model.shrinkage_) == 3
    assert "Horseshoe(n_relevant=1," in str(model)
    again = clone(model).set_params(**pickle.loads(pickle.dumps(model)).prior_).fit(simulate())
    assert again.prior_ == model.prior_
    np.testing.assert_allclose(again.draws_, model.draws_)
    changed = clone(model).set_params(coef_prior__slopes__df=7)
    assert changed.coef_prior["slopes"] == Ridge(df=7)


@pytest.mark.parametrize("prior", [Horseshoe(), R2D2()])
def test_scales_follow_units_and_count_weights_as_rows(prior):
    data, weights = simulate(), np.arange(60) % 2 + 1
    repeated = fit(prior, data=data.loc[data.index.repeat(weights)])
    moved = data.assign(x0=1e4 * data["x0"] + 1e6, y=1e-3 * data["y"])
    weighted = clone(repeated).fit(moved, sample_weight=weights)
    first, second = (each.prior_["coef_prior"]["slopes"] for each in (repeated, weighted))
    assert second.scale == pytest.approx(first.scale)
    np.testing.assert_allclose(second.predictor_sd, first.predictor_sd * [1e4, 1, 1, 1])
    assert 1e7 * weighted.coef_[0] == pytest.approx(repeated.coef_[0], abs=0.05)


def test_a_rare_indicator_gets_no_wider_prior_than_a_common_one():
    data = simulate().assign(x1=np.arange(60) < 2, x2=10.0 * (np.arange(60) % 2))
    sds = fit(Ridge(), data=data).prior_["coef_prior"]["slopes"].predictor_sd
    np.testing.assert_allclose(sds, [data["x0"].std(), 0.5, 5, data["x3"].std()])


def test_shrunken_columns_may_outnumber_the_rows_repeat_others_or_be_constant():
    data = simulate(90, 70).assign(twin=lambda d: d["x1"], rare=np.arange(90) // 80)
    with pytest.warns(UserWarning, match="cannot estimate 'rare'"):
        model = fit(Horseshoe(), "y ~ . + (1 | g)", data[:30], n_draws=60, n_warmup=100)
    assert len(model.coef_) == 72
    assert model.coef_[0] == pytest.approx(2, abs=0.4)
    assert model.prior_["dispersion_prior"].nu == 3
    assert np.isfinite(model.predict_interval(data[30:])).all()
    with pytest.raises(ValueError, match=r"Too few rows.*Horseshoe"):
        fit(Normal(), "y ~ . + (1 | g)", data[:30])


def test_other_aliased_columns_are_still_dropped():
    data = simulate().assign(twin=lambda d: 2 * d["x1"])
    with pytest.warns(UserWarning, match="Dropped 1 aliased.*twin"):
        model = fit({("x0", "x2"): Ridge()}, "y ~ x0 + x1 + x2 + twin", data)
    assert np.isfinite(model.predict_interval(data.assign(x0=9.0))).all()
    with pytest.warns(UserWarning, match="not estimable"):
        model.predict(data.assign(twin=0.0))


@pytest.mark.parametrize("prior", [Horseshoe(), [Ridge(), {"slopes": R2D2()}]])
def test_each_outcome_has_its_own_scale(prior):
    data = simulate()
    data["k"] = np.random.default_rng(0).poisson(np.exp(1 + 0.8 * data["x1"]))
    model = BayesianMultivariateMixedRegressor(
        [FORMULA, "k" + FORMULA[1:]], family=["gaussian", "poisson"], coef_prior=prior, **SHORT
    ).fit(data)
    assert {"global(y~slopes)", "global(k~slopes)"} <= set(model.shrinkage_.index)
    np.testing.assert_allclose(model.fixed_effects_[["y~x0", "k~x1"]], [2, 0.8], atol=0.25)


def test_a_density_of_your_own_may_bound_the_support_and_take_one_number():
    class Negative(Normal):
        def logpdf(self, value):
            return -np.inf if value > 0 else super().logpdf(value)

    draws = fit({("x1", "x2", "x3"): Negative(0, 1)}, n_draws=100).draws_
    assert (draws[["x1", "x2", "x3"]] < 0).all(axis=None)
    assert draws["x1"].std() > 0.01


@pytest.mark.parametrize("name", ["ridge", "horseshoe", "R2D2"])
def test_the_joint_prior_draws_what_is_defined(name):
    joint = joint_of(fit({"Intercept": Normal(), "slopes": slope_priors.PRIORS[name]}))
    rng, variance = np.random.default_rng(0), np.full((4000, 1), 4.0)
    coef, scales = joint.draw(variance, rng)
    slopes, level = slope_priors.draw(name, 4, np.full(4000, 2.0), rng)
    assert stats.ks_2samp(coef[:, 2], slopes[:, 1]).pvalue > 1e-3
    assert stats.ks_2samp(np.exp(scales[:, 0]), level).pvalue > 1e-3
    centred = joint.parts[0].prior
    assert (
        stats.kstest(coef @ joint.rows[0], stats.norm(centred.loc, centred.scale).cdf).pvalue > 1e-3
    )


def test_the_joint_density_is_normalised():
    model = fit({"Intercept": StudentT(5, 1, 2), "slopes": slope_priors.PRIORS["horseshoe"]})
    found = model._fit.parameters
    (tau, c), local = np.exp(found.scales[:, :2].T), np.exp(found.scales[:, 2:])
    top = stats.t.logpdf(found.coef[:, 0], 5, 1, 2)
    top += stats.halfcauchy.logpdf(tau, scale=0.3 * found.dispersion[:, 0] ** 0.5) + np.log(tau)
    top += stats.invgamma.logpdf(c**2, 3, scale=3 * 0.8**2) + np.log(2 * c**2)
    sds = ((tau[:, None] * local) ** -2 + c[:, None] ** -2) ** -0.5 / slope_priors.PREDICTOR_SD
    rest = (
        stats.halfcauchy.logpdf(local)
        + np.log(local)
        + stats.norm.logpdf(found.coef[:, 1:], 0, sds)
    )
    ours = joint_of(model).log_densities(found.coef, found.scales, found.dispersion)
    np.testing.assert_allclose(ours, [top, rest.sum(axis=1)])


class Faulty(CoefficientPrior):
    def logpdf(self, values):
        return np.nan


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Horseshoe(n_relevant=4), "n_relevant must be less than the 4"),
        (R2D2(mean=1), "between 0 and 1"),
        (Ridge(scale=-1), "scale must be a positive"),
        (Ridge(predictor_sd=[1, 2]), "predictor_sd must be"),
        (StudentT(df=0), "df must be a positive"),
        ({"Intercept": Ridge()}, "shrinks only slopes"),
        ({("x0", "x1"): Ridge(), "x1": Normal()}, "names 'x1' twice"),
        ({("x0", "nothing"): Ridge()}, "no fixed term"),
        (CoefficientPrior(), "must define logpdf"),
        (Faulty(), "never NaN"),
        (Ridge, "coef_prior must be"),
    ],
)
def test_refusals(prior, message):
    with pytest.raises(ValueError, match=message):
        fit(prior)


def test_a_wide_design_needs_neither_an_intercept_nor_groups():
    data = simulate(30, 70).drop(columns="g").assign(y=lambda d: 2 * d["x0"] + d["y"] % 0.5 - 0.25)
    model = fit(Horseshoe(), "y ~ 0 + .", data, n_warmup=100)
    assert model.coef_[0] == pytest.approx(2, abs=0.2)
    assert np.isfinite(model.log_predictive_density(data)).all()


def test_cell_means_far_from_zero_are_not_shrunk_in_silence(recwarn):
    data = simulate().assign(y=lambda d: d["y"] + 1000, f=np.arange(60) // 30)
    formula = "y ~ 0 + C(f) + x0 + (1 | g)"
    fit({"x0": Ridge()}, formula, data)
    assert not [each for each in recwarn if "no intercept" in str(each.message)]
    with pytest.warns(UserWarning, match=r"no intercept, 'C\(f\)\[0\]', 'C\(f\)\[1\]' must"):
        fit(Ridge(), formula, data)
