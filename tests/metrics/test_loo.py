import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmixed import BayesianMixedRegressor, priors
from skmixed.datasets import load_sleepstudy
from skmixed.metrics import _loo, loo
from tests.cases import load_reference
from tests.fitted_models import SAMPLERS, SHORT, SLEEP, fit_briefly, fitted

REFERENCE = load_reference("prior-cv")


def quiet_loo(*args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Pareto k")
        return loo(*args, **options)


@pytest.mark.parametrize("name", REFERENCE["priors"])
def test_groups_agree_with_refitting_or_are_flagged(name):
    given, expected = dict(REFERENCE["priors"][name]), REFERENCE["expected"][name]
    prior, data = getattr(priors, given.pop("kind"))(**given), load_sleepstudy()
    model = BayesianMixedRegressor(SLEEP, prior=prior, random_state=0).fit(data)
    result = quiet_loo(model, data, by="Subject")
    errors = result.pointwise - pd.Series(expected["by_group"]).rename(int)
    assert len(errors) == 18
    assert len(result.flagged) <= 3
    trusted = errors.drop(result.flagged)
    assert trusted.abs().max() < 0.3
    assert abs(trusted.sum()) < 1.0
    assert result.se == pytest.approx(expected["se"], rel=0.05)


def test_an_influential_group_is_flagged_even_if_the_draws_hide_its_tail(monkeypatch):
    def lucky(*args, leave_out=_loo._leave_out):
        elpd, _, _, in_sample = leave_out(*args)
        return elpd, 0.5, 0.0, in_sample

    monkeypatch.setattr(_loo, "_leave_out", lucky)
    data = load_sleepstudy()
    model = BayesianMixedRegressor(SLEEP, random_state=0).fit(data)
    with pytest.warns(UserWarning, match="1 of 18 units: 332"):
        loo(model, data, by="Subject")


def test_rows_agree_with_a_regressions_exact_densities():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    data = pd.DataFrame({"x": x, "y": x + rng.normal(size=40)}, index=list("ab") * 20)
    design, y, exact = np.column_stack([np.ones(40), x]), data["y"].to_numpy(), []
    for i in range(40):
        rest = np.delete(design, i, axis=0)
        coef, squares = np.linalg.lstsq(rest, np.delete(y, i))[:2]
        variance = squares[0] / 37 * (1 + design[i] @ np.linalg.solve(rest.T @ rest, design[i]))
        exact.append(stats.t.logpdf(y[i], 37, design[i] @ coef, np.sqrt(variance)))
    result = loo(BayesianMixedRegressor("y ~ x", random_state=0).fit(data), data)
    assert result.pointwise.index.equals(data.index)
    np.testing.assert_allclose(result.pointwise, exact, atol=0.1)
    assert abs(result.elpd - sum(exact)) < 4 * result.mcse < 0.4
    assert result.p_loo == pytest.approx(3, abs=1)


def test_an_influential_group_is_named():
    data = load_sleepstudy()
    data.loc[data["Subject"] == 333, "Reaction"] += 400 * (-1.0) ** np.arange(10)
    model = fit_briefly(BayesianMixedRegressor(SLEEP, **SHORT), data)
    with pytest.warns(UserWarning, match="Pareto k is over .*333"):
        result = loo(model, data, by="auto")
    assert 333 in result.flagged
    assert np.isnan(result.mcse)


@pytest.mark.parametrize("by", [None, "auto"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_in_any_order(name, by):
    model, data = fitted(name)
    result = quiet_loo(model, data, by=by)
    shuffled = quiet_loo(model, data.sample(frac=1, random_state=0), by=by)
    assert result.p_loo > 0
    assert result.elpd == pytest.approx(result.pointwise.sum())
    np.testing.assert_allclose(shuffled.pointwise[result.pointwise.index], result.pointwise, 1e-6)
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        loo(model, data.iloc[1:], by=by)


def test_rows_in_batches_with_missing_values(monkeypatch):
    data = load_sleepstudy().astype(float)
    data.loc[[0, 50], "Reaction"] = np.nan
    data.loc[7, "Days"] = data.loc[100, "Subject"] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        model = fit_briefly(BayesianMixedRegressor(SLEEP, **SHORT), data)
    whole = quiet_loo(model, data)
    assert whole.pointwise.index.equals(data.dropna().index)
    monkeypatch.setattr(_loo, "_MOST_POINTWISE", 20_000)
    pd.testing.assert_series_equal(quiet_loo(model, data).pointwise, whole.pointwise)


def test_weights_are_repeated_rows():
    data = load_sleepstudy()
    weights = np.arange(180) % 3
    model = fit_briefly(BayesianMixedRegressor(SLEEP, **SHORT), data, sample_weight=weights)
    repeated = data.loc[data.index.repeat(weights)]
    assert quiet_loo(model, data, sample_weight=weights).elpd == quiet_loo(model, repeated).elpd
    with pytest.raises(ValueError, match="sample_weight"):
        loo(model, data)


def test_pipelines_and_searches():
    search, data = fitted("search")
    assert quiet_loo(search, data).elpd == quiet_loo(search.best_estimator_, data).elpd
    scaler = ColumnTransformer(
        [("days", StandardScaler(), ["Days"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    X, y = data[["Days", "Subject"]], data["Reaction"]
    pipeline = fit_briefly(make_pipeline(scaler, BayesianMixedRegressor(SLEEP, **SHORT)), X, y)
    assert quiet_loo(pipeline, X, y).elpd == quiet_loo(pipeline[-1], scaler.transform(X), y).elpd


def test_degenerate_weights():
    assert _loo._leave_out(np.full(400, -2.0), 1.0)[:2] == pytest.approx((-2.0, 0.0))
    assert _loo._leave_out(np.repeat([-1.0, -3.0], 200), 1.0)[1] == np.inf
    assert _loo._leave_out(np.append(np.zeros(399), -np.inf), 1.0)[:2] == (-np.inf, np.inf)


def test_refusals():
    model, data = fitted("sleep")
    with pytest.raises(ValueError, match="rows that the model was fitted to"):
        loo(model, data.assign(Days=data["Days"].to_numpy()[::-1]))
    with pytest.raises(ValueError, match="has one level"):
        loo(model, data.assign(site="a"), by="site")
    with pytest.raises(ValueError, match="needs posterior draws"):
        loo(*fitted("sleep_ml"))
    with pytest.raises(NotFittedError):
        loo(BayesianMixedRegressor(SLEEP), data)
    with pytest.raises(ValueError, match="Raise n_draws"):
        loo(fit_briefly(BayesianMixedRegressor(SLEEP, n_draws=10, random_state=0), data), data)
