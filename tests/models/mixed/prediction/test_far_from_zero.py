"""Moving a predictor's origin to epoch seconds changes no prediction, density or metric."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import skmixed
from skmixed import MixedClassifier, MixedRegressor, MultivariateMixedRegressor, metrics
from skmixed._core.protocols import view_of
from tests.contract import cases

ORIGIN = 1.7e9
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore:Pareto k")


def simulated():
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(300), 12)
    level, slope = (rng.normal(size=(25, 2)) * [0.6, 0.08])[g].T
    eta = 0.3 + 0.05 * t + level + slope * (t - 5)
    data = pd.DataFrame({"g": g, "t": t, "h": rng.integers(0, 6, 300), "arm": g % 2 == 0})
    return data.assign(
        y=eta + rng.normal(0, 0.4, 300) + rng.normal(0, 0.3, 6)[data.h],
        k=rng.poisson(np.exp(eta + 1)),
        event=eta + rng.logistic(0, 0.5, 300) > 0.5,
        singular=level * (1 + 0.1 * t) + rng.normal(0, 0.4, 300),
    )


NEAR = simulated()
FAR = NEAR.assign(t=NEAR.t + ORIGIN)


def results(model, data):
    old = data[:24]
    new = old.assign(g=old.g + 100)
    found = {"r2": metrics.mixed_r2(model, data), "correlations": model.correlations(data)}
    for name, X, options in [
        ("known", old, {}),
        ("marginal", old, {"effects": "marginal"}),
        ("given", new, {"given": new[::2]}),
    ]:
        found[name, "mean"] = getattr(model, "predict_proba", model.predict)(X, **options)
        found[name, "interval"] = model.predict_interval(X, kind="mean", **options)
        found[name, "density"] = model.log_predictive_density(X, **options)
        found[name, "draws"] = model.sample_y(X, 5, 0, **options)
    return found


def assert_same(found, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=2e-4, atol=2e-4, err_msg=str(name))


@pytest.mark.parametrize(
    "model",
    [
        MixedRegressor("y ~ t * arm + (t | g) + (1 | h)"),
        MixedRegressor("singular ~ t + (t | g)"),
        MixedRegressor("k ~ t + (t | g)", family="poisson"),
        MixedClassifier("event ~ t + (t | g)"),
        MultivariateMixedRegressor(
            ["y ~ t + (t | g)", "k ~ t + (1 | g)"], family=["gaussian", "poisson"]
        ),
    ],
    ids=["crossed", "singular", "counts", "classes", "joint"],
)
def test_likelihood_fits(model):
    near, far = copy.copy(model).fit(NEAR), copy.copy(model).fit(FAR)
    assert_same(results(far, FAR), results(near, NEAR))
    slopes = [each.summary().filter(regex=r"^(y~)?t$|sd\((y~)?t\|", axis=0) for each in (far, near)]
    assert len(slopes[0]) == 2
    np.testing.assert_allclose(*(each.iloc[:, :4] for each in slopes), atol=1e-5)


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("k", "poisson")])
def test_the_same_draws_from_another_origin(response, family):
    # The prior can depend on the origin, so the draws are moved, not made again.
    near = skmixed.BayesianMixedRegressor(
        f"{response} ~ t + (t | g)", family=family, n_draws=40, n_chains=2, random_state=0
    ).fit(NEAR)
    far, fit, move = copy.copy(near), near._fit, np.array([[1, -ORIGIN], [0, 1]])
    coef, (root,) = fit.parameters.coef, fit.parameters.roots
    far._fit = replace(
        fit,
        parameters=replace(fit.parameters, coef=coef @ move.T, roots=(move @ root,)),
        effects=(fit.effects[0] @ move.T,),
        effect_draws=(fit.effect_draws[0] @ move.T,),
    )
    assert_same(results(far, FAR), results(near, NEAR))


@pytest.mark.filterwarnings("error::scipy.linalg.LinAlgWarning")
def test_the_dropout_target():
    near = cases.trial()
    found = [
        cases.DROPOUT.make("x", method="aipw").fit(data).predict_interval(data, kind="mean")
        for data in (near, near.assign(x=near.x + ORIGIN))
    ]
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.parametrize("origin", [2020, ORIGIN])
def test_the_default_prior_centres_a_far_slope(origin):
    centred = NEAR[NEAR.g < 8].assign(t=lambda d: d.t - 5.5)
    moved = centred.assign(t=centred.t + origin)
    model = skmixed.BayesianMixedRegressor(
        "y ~ t + (t | g)", n_draws=40, n_chains=2, random_state=0
    )
    near, far = copy.copy(model).fit(centred), copy.copy(model).fit(moved)
    assert_same(results(far, moved), results(near, centred))
    np.testing.assert_allclose(far.draws_["sd(t|g)"], near.draws_["sd(t|g)"], rtol=1e-4)
    densities = (
        view_of(far).log_prior_parts(moved, None),
        view_of(near).log_prior_parts(centred, None),
    )
    np.testing.assert_allclose(*(each["prior"] for each in densities), atol=1e-3)
    with pytest.warns(UserWarning, match="'t' on 'g' is far from zero"):
        model.set_params(prior=skmixed.priors.HuangWand()).fit(moved)
