"""`to_arviz` against ArviZ itself, whose interface differs between 0.23 and 1."""

import warnings

import arviz as az
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from skmixed import BayesianMixedRegressor
from skmixed.datasets import load_epil, load_sleepstudy
from skmixed.metrics import loo
from skmixed.priors import CovariancePrior, InverseGamma, InverseWishart, Normal
from tests.fitted_models import PRICE, SAMPLERS, SHORT, SLEEP, fit_briefly, fitted

matplotlib.use("Agg")
IS_OLD = az.__version__.startswith("0.")


@pytest.fixture(autouse=True)
def tidy():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pareto")
        warnings.filterwarnings("ignore", ".*alias_mapping", module="arviz")
        yield
    pyplot.close("all")


def readable(tree):
    return az.from_datatree(tree) if IS_OLD else tree


def sensitivity(tree):
    found = (
        az.psens(readable(tree), component="prior") if IS_OLD else az.psense(tree, group="prior")
    )
    return {name: float(found[name]) for name in found.data_vars}


@pytest.mark.parametrize("name", SAMPLERS)
def test_summary_and_trace(name):
    model, _ = fitted(name)
    tree, ours = readable(model.to_arviz()), model.summary()
    theirs = az.summary(tree, round_to="none")
    assert list(theirs.index) == list(ours.index)
    np.testing.assert_allclose(theirs[["mean", "sd"]], ours[["estimate", "se"]], rtol=1e-3)
    np.testing.assert_allclose(theirs["ess_bulk"], ours["ess_bulk"], rtol=0.01)
    az.plot_trace(tree, var_names=list(ours.index[[0, -1]]))
    assert sum(len(ax.lines) for ax in pyplot.gcf().axes) >= 2 * model.n_chains


@pytest.mark.parametrize("by", [None, "auto"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_loo_is_arvizs(name, by):
    model, data = fitted(name)
    theirs = az.loo(readable(model.to_arviz(data, by=by)), pointwise=True)
    ours = loo(model, data, by=by)
    elpd, k = np.asarray(theirs.loo_i if IS_OLD else theirs.elpd_i), np.asarray(theirs.pareto_k)
    # The versions' tails differ by one draw.
    np.testing.assert_allclose(elpd[k < 0.7], ours.pointwise[k < 0.7], atol=0.03)
    assert np.median(np.abs(k - ours.pareto_k)) < 0.05


@pytest.mark.parametrize("name", SAMPLERS)
def test_predictive_check_and_sensitivity(name):
    model, data = fitted(name)
    tree = model.to_arviz(data)
    for outcome, observed in tree["observed_data"].data_vars.items():
        simulated = tree["posterior_predictive"][outcome]
        assert simulated.dims == ("chain", "draw", *observed.dims)
        means = simulated.mean(observed.dims)
        assert abs(means.mean() - observed.mean()) < 2 * means.std()
        assert np.corrcoef(simulated.mean(["chain", "draw"]), observed)[0, 1] > -0.1
    if IS_OLD:
        az.plot_ppc(readable(tree), var_names=[outcome], num_pp_samples=5, mean=False)
    else:
        az.plot_ppc_dist(tree, var_names=[outcome], num_samples=5, kind="ecdf")
    assert len(pyplot.gcf().axes[0].lines) >= 6
    assert all(0 <= value < np.inf for value in sensitivity(tree).values())


def test_sensitivity_finds_a_prior_that_fights_the_data():
    model, data = fitted("sleep")
    strong = BayesianMixedRegressor(SLEEP, coef_prior={"Days": Normal(0, 2)}, random_state=0)
    assert sensitivity(model.to_arviz(data))["Days"] < 0.05
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        strong.fit(data)
    assert sensitivity(strong.to_arviz(data))["Days"] > 0.2


def covariances(posterior):
    a, b, r = (
        posterior[name].to_numpy().ravel()
        for name in ("sd(Intercept|Subject)", "sd(Days|Subject)", "cor(Intercept,Days|Subject)")
    )
    return np.array([[a * a, r * a * b], [r * a * b, b * b]])


def test_groups_hold_the_same_draws_as_the_posterior():
    data, scale = load_sleepstudy(), np.diag([900.0, 50.0])
    priors = {"prior": InverseWishart(4, scale), "dispersion_prior": InverseGamma(2, 500)}
    model = BayesianMixedRegressor(SLEEP, coef_prior=Normal(0, 300), n_draws=1500, random_state=0)
    tree = model.set_params(**priors).fit(data).to_arviz(data)
    posterior, found = tree["posterior"], tree["log_prior"]
    assert posterior.sizes["draw"] < 1500
    np.testing.assert_array_equal(
        posterior["Days"], model.draws_["Days"].unstack()[posterior["draw"].to_numpy()]
    )
    sigma = posterior["sd(residual)"].to_numpy().ravel()
    # These are densities of sds and correlations.
    psi = covariances(posterior)
    expected = {
        "prior": stats.invwishart(4, scale).logpdf(psi) + np.log(psi[0, 0] * psi[1, 1]),
        "coef_prior": sum(stats.norm(0, 300).logpdf(posterior[n]) for n in ("Intercept", "Days")),
        "dispersion_prior": stats.invgamma(2, scale=500).logpdf(sigma**2) + np.log(sigma),
    }
    for name, values in expected.items():
        assert np.ptp(found[name].to_numpy().ravel() - values.ravel()) < 1e-7
    # A draw's densities, solved for the squared error, fit that draw's sigma and no other.
    densities = tree["log_likelihood"]["Reaction"].to_numpy().reshape(len(sigma), -1)
    assert np.abs(densities.max(axis=1) + np.log(sigma * np.sqrt(2 * np.pi))).max() < 0.01


def test_group_log_likelihood_is_the_marginal_normal():
    model, data = fitted("sleep")
    tree = model.to_arviz(data, by="Subject")
    rows, draw = data[data["Subject"] == 330], tree["posterior"].to_dataset().isel(chain=1, draw=7)
    Z = np.column_stack([np.ones(10), rows["Days"]])
    variance = Z @ covariances(draw)[..., 0] @ Z.T + float(draw["sd(residual)"]) ** 2 * np.eye(10)
    mean = Z @ [float(draw["Intercept"]), float(draw["Days"])]
    found = tree["log_likelihood"]["Reaction"].sel(chain=1, draw=7, unit=330)
    assert float(found) == pytest.approx(
        stats.multivariate_normal(mean, variance).logpdf(rows["Reaction"])
    )


def test_the_default_intercept_prior_acts_at_the_centre():
    data = load_epil()
    model = BayesianMixedRegressor("y ~ age", family="poisson", **SHORT)
    tree = fit_briefly(model, data).to_arviz(data)
    draws, priors = tree["posterior"], model.prior_["coef_prior"].values()
    values = draws["Intercept"] + data["age"].mean() * draws["age"], draws["age"]
    expected = sum(
        stats.norm(p.loc, p.scale).logpdf(v) for p, v in zip(priors, values, strict=True)
    )
    np.testing.assert_allclose(tree["log_prior"]["coef_prior"], expected)


class Trace(CovariancePrior):
    def logpdf(self, matrix):
        return -0.01 * np.trace(matrix)


def test_a_users_prior_on_independent_blocks():
    data = load_sleepstudy()
    model = BayesianMixedRegressor("Reaction ~ Days + (Days || Subject)", prior=Trace(), n_draws=20)
    tree = fit_briefly(model.set_params(n_warmup=20, random_state=0), data).to_arviz(data)
    sds = [tree["posterior"][f"sd({term}|Subject)"] for term in ("Intercept", "Days")]
    expected = sum(np.log(sd) - 0.01 * sd**2 for sd in sds)
    np.testing.assert_allclose(tree["log_prior"]["prior"], expected)


def test_names_that_a_tree_cannot_hold():
    model, data = fitted("awkward")
    tree = model.to_arviz(data.set_index(np.zeros(180, int)))
    table = az.summary(readable(tree), round_to="none")
    assert table.loc["chain_", "mean"] == pytest.approx(model.fixed_effects_["chain"])
    assert any("\N{DIVISION SLASH}" in name for name in table.index)
    np.testing.assert_array_equal(tree["observed_data"][PRICE], data[PRICE])
    assert tree["observed_data"]["row"].to_numpy().tolist() == list(range(180))


def test_the_tree_is_repeatable_and_a_copy():
    model, data = fitted("sleep")
    assert model.to_arviz(data).identical(model.to_arviz(data))
    model.to_arviz()["posterior"]["Days"][:] = 0
    assert model.draws_["Days"].mean() > 5


def test_refusals():
    model, data = fitted("sleep")
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        model.to_arviz(data.iloc[10:])
    with pytest.raises(ValueError, match="pass X too"):
        model.to_arviz(by="Subject")
