import copy
import html
import logging
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.datasets import load_sleepstudy
from tests.fitted_models import EVERY, PRICE, SAMPLERS, SLEEP, TAG, fit_briefly, fitted


@pytest.mark.parametrize("name", EVERY)
def test_every_model_shows_its_formula_and_estimates(name):
    model, _ = fitted(name)
    text, page = str(model), html.unescape(model._repr_html_())
    for formula in np.atleast_1d(model.formula):
        assert formula in text
        assert formula in page
    for label, row in model.summary().iterrows():
        shown = re.search(rf"^{re.escape(label)}\s+(\S+)\s+(\S+)", text.partition("\n\n")[2], re.M)
        assert list(map(float, shown.groups())) == pytest.approx([row.estimate, row.se], rel=1e-3)
        assert f">{label}<" in page
    assert all(word in text for word in ("Family", "Convergence", f"{model.n_obs_:,}"))
    assert ("Priors" in text) == (name in SAMPLERS)
    assert str(pickle.loads(pickle.dumps(model))) == text
    assert model._repr_mimebundle_() == {"text/plain": text, "text/html": model._repr_html_()}


def test_a_sampler_shows_the_priors_that_it_used():
    model, _ = fitted("sleep")
    assert f"{model.prior_['prior']['Subject']!r} on Subject" in str(model)
    assert "Subject (18)" in str(model)
    assert "NOT MIXED" not in str(model)


def test_a_search_shows_its_ranking_and_verdict():
    search, data = fitted("search")
    for each in (search, fit_briefly(clone(search).set_params(refit=False), data)):
        assert each.verdict() in " ".join(str(each).split())
        assert f"{each.comparison_['elpd'].iloc[1]:.2f}" in str(each)


@pytest.mark.parametrize("name", ["sleep", "dropout", "search"])
def test_repr_and_unfitted_models_stay_scikit_learns(name):
    model, _ = fitted(name)
    blank = clone(model)
    assert repr(model) == repr(blank) == str(blank)
    assert str(make_pipeline(model)) == str(make_pipeline(blank))
    assert "sk-estimator" in blank._repr_html_()
    with config_context(display="text"):
        assert not hasattr(model, "_repr_html_")
        assert model._repr_mimebundle_() == {"text/plain": str(model)}


@pytest.mark.parametrize("name", ["awkward", "search"])
def test_users_text_stays_text(name):
    model, _ = fitted(name)
    assert PRICE in str(model)
    assert TAG in str(model)
    for page in (model._repr_html_(), make_pipeline(model)._repr_html_()):
        assert html.escape(TAG) in page
        assert TAG not in page


def test_control_characters_are_spelt_out():
    data = load_sleepstudy().assign(f=["a", "\x1b[31mb\n"] * 90)
    assert r"f[T.a]" in str(MixedRegressor("Reaction ~ f").fit(data))
    text = str(MixedRegressor("Reaction ~ 0 + f").fit(data))
    assert "\x1b" not in text
    assert r"\x1b[31mb\n" in text


def test_the_report_describes_the_fit_and_not_later_settings():
    model = copy.deepcopy(fitted("sleep_ml")[0])
    before = str(model)
    assert str(model.set_params(formula="Reaction ~ 1", reml=False)) == before
    assert "maximum likelihood" in str(model.fit(load_sleepstudy()))


def test_trouble_is_shown():
    data = load_sleepstudy()
    with pytest.warns(ConvergenceWarning):
        assert "NOT MIXED" in str(BayesianMixedRegressor(SLEEP, n_draws=1).fit(data))
    assert "singular" in str(MixedRegressor("Reaction ~ Days + (1 | Days)").fit(data))
    with pytest.warns(UserWarning, match="Separation"):
        model = MixedRegressor("Days", family="bernoulli").fit(data, data["Days"].to_numpy() > 4)
    assert "NO MAXIMUM" in str(model)


def test_a_long_table_is_cut_short():
    rng = np.random.default_rng(0)
    model = MixedRegressor().fit(pd.DataFrame(rng.normal(size=(200, 69))), rng.normal(size=200))
    assert "summary() has 21 more rows" in str(model)


@pytest.mark.parametrize("name", [*EVERY, "search"])
def test_only_verbose_fits_show_progress(name, capfd, caplog):
    model, data = fitted(name)
    capfd.readouterr()
    caplog.clear()
    with caplog.at_level(logging.INFO, "skmixed"):
        fit_briefly(clone(model), data)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")
    if "verbose" in model.get_params():
        fit_briefly(clone(model).set_params(verbose=True), data)
        out, err = capfd.readouterr()
        assert not out
        # tqdm writes [elapsed<remaining, rate].
        assert re.search(r"100%.*\[\d+:\d\d<\d+:\d\d", err)
