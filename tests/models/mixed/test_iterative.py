"""The iterative solver agrees with the exact one, to within the error that it reports."""

import functools
import pickle
import re
from copy import copy as shallow_copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, special

from skmixed import MixedClassifier, MixedRegressor, MultivariateMixedRegressor, inference
from skmixed._engine import limits
from skmixed._models.mixed.engine.linalg import krylov, whitened
from skmixed._models.mixed.engine.linalg.iterative_solver import IterativeSolver
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.problem import Factor
from skmixed.metrics import likelihood_ratio_test

pytestmark = pytest.mark.filterwarnings("error")


def simulate(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    user, item, day = (rng.integers(count, size=n) for count in (320, 260, 220))
    data = pd.DataFrame({"user": [f"u{j}" for j in user], "item": [f"i{j}" for j in item]})
    data["day"], data["genre"], data["x"] = day, item % 12, rng.normal(size=n)
    data["f"] = rng.choice(["a", "b", "c"], n)
    eta = 0.3 + 0.5 * data["x"] + rng.normal(size=320)[user] + rng.normal(0, 0.7, 260)[item]
    more = rng.normal(0, 0.4, 320)[user] * data["x"] + rng.normal(0, 0.4, 220)[day]
    more += rng.normal(0, 0.5, 12)[item % 12]
    data["y"], data["rich"] = rng.normal(eta), rng.normal(eta + more)
    data["noise"], data["event"] = rng.normal(size=n), rng.binomial(1, special.expit(eta))
    data["count"] = rng.poisson(np.exp((eta + more) / 2))
    data["zeros"] = data["count"] * rng.binomial(1, 0.7, n)
    data["stars"], data["curved"] = np.digitize(data["y"], [-1, 0, 1.5]), data["y"] + data["x"] ** 2
    return data


DATA = simulate()
NEW = DATA[:60].assign(user=[*DATA["user"][:30], *DATA["user"][60:85], *["unseen"] * 5])
CROSSED = "x + (1 | user) + (1 | item)"
RICH = "x + (x | user) + (1 | item) + (1 | day) + (1 | genre)"
MODELS = {
    "reml": MixedRegressor(f"y ~ f + {CROSSED}"),
    "ml, slopes, four factors": MixedRegressor(f"rich ~ {RICH}", reml=False),
    "singular": MixedRegressor("y ~ x + (x | user) + (x | item)"),
    "no signal": MixedRegressor(f"noise ~ {CROSSED}"),
    "structured": MixedRegressor("y ~ f + cs(0 + f | user) + (1 | item)"),
    "smooth": MixedRegressor("curved ~ s(x) + (1 | user) + (1 | item)"),
    "binary": MixedRegressor(f"event ~ {CROSSED}", family="bernoulli"),
    "binary smooth": MixedRegressor("event ~ s(x) + (1 | user) + (1 | item)", family="bernoulli"),
    "poisson, slopes": MixedRegressor(f"count ~ {RICH}", family="poisson"),
    "negative binomial": MixedRegressor(f"count ~ {CROSSED}", family="negative_binomial"),
    "zero-inflated": MixedRegressor(f"zeros ~ {CROSSED}", family="poisson", zero_inflation="1"),
    "ordinal": MixedClassifier(f"stars ~ {CROSSED}", ordinal=True),
    "two outcomes": MultivariateMixedRegressor(
        [f"y ~ {CROSSED}", f"count ~ {CROSSED}"], family=["gaussian", "poisson"]
    ),
}


def fit(name, solver, data=DATA):
    return type(MODELS[name])(**MODELS[name].get_params() | {"solver": solver}).fit(data)


@functools.cache
def both(name):
    return fit(name, "exact"), fit(name, "iterative")


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_exact_solver(name):
    exact, model = both(name)
    assert (exact.solver_, model.solver_, model.singular_) == (
        "exact",
        "iterative",
        exact.singular_,
    )
    assert abs(model.loglik_ - exact.loglik_) < 4 * model.loglik_error_ < 1
    right, found, errors = exact.summary(), model.summary(), model.stochastic_errors_
    assert errors.index.equals(right.index) and (errors < 0.05 * right["se"]).all()
    gaps = (found["estimate"] - right["estimate"]).abs()
    assert (gaps < 5 * errors + 1e-3 * right["se"]).all()
    assert_allclose(found["se"], right["se"], rtol=0.01)
    if "df" in right:
        assert_allclose(found["df"], right["df"], rtol=0.01)
    for factor, effects in exact.random_effects_.items():
        assert_allclose(model.random_effects_[factor], effects, atol=0.01)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ordinal"])
def test_its_predictions_agree(name):
    exact, model = both(name)
    assert_allclose(model.predict(NEW), exact.predict(NEW), rtol=0.01, atol=0.01)
    right, found = (np.diff(each.predict_interval(NEW, kind="mean")) for each in (exact, model))
    assert_allclose(found, right, rtol=0.03)
    for by in (None, "user"):
        right, found = (each.log_predictive_density(NEW, by=by) for each in (exact, model))
        assert_allclose(found, right, atol=0.05)


def test_small_factors_leave_nothing_to_chance():
    exact, model = (
        MixedRegressor("rich ~ x + (x | user) + (1 | genre) + (1 | f)", solver=solver).fit(DATA)
        for solver in ("exact", "iterative")
    )
    assert model.loglik_ == pytest.approx(exact.loglik_, abs=1e-6) and model.loglik_error_ < 1e-9
    assert_frame_equal(model.summary(), exact.summary(), rtol=1e-3, atol=1e-5)


def test_its_draws_have_the_stated_spread():
    model = both("ml, slopes, four factors")[1]
    draws = model.sample_mean(NEW, 2000, random_state=0)
    widths = np.diff(model.predict_interval(NEW, kind="mean"))[:, 0]
    assert_allclose(
        np.reshape(draws.std(axis=np.argmax(draws.shape)), -1), widths / 3.92, rtol=0.07
    )


def test_the_reported_errors_are_those_between_other_probes(monkeypatch):
    exact, squares = both("reml")[0], []
    for seed in range(25):
        monkeypatch.setattr(whitened, "_SEED", seed)
        model = fit("reml", "iterative")
        gaps = [*(model.summary() - exact.summary())["estimate"], model.loglik_ - exact.loglik_]
        squares.append(np.square([gaps, [*model.stochastic_errors_, model.loglik_error_]]))
    found, stated = np.sqrt(np.mean(squares, axis=0))
    assert_allclose(np.log(found / stated), 0, atol=0.5)


@pytest.mark.parametrize("name", ["reml", "poisson, slopes"])
def test_it_is_repeatable_in_any_order_of_the_rows(name):
    model, again = both(name)[1], fit(name, "iterative")
    assert again.loglik_ == model.loglik_ and again.summary().equals(model.summary())
    shuffled = fit(name, "iterative", DATA.sample(frac=1, random_state=0))
    assert shuffled.loglik_ == pytest.approx(model.loglik_, abs=1e-6)
    assert_allclose(shuffled.summary()["estimate"], model.summary()["estimate"], atol=1e-6)


def test_a_saved_fit_predicts_prints_and_compares():
    exact, model = both("reml")
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.predict_interval(NEW), model.predict_interval(NEW))
    assert_allclose(copy.predict_interval(NEW[:3]), model.predict_interval(NEW)[:3])
    assert "stochastic error" in str(copy) and "stochastic" not in str(exact)
    assert exact.loglik_error_ == 0 and not exact.stochastic_errors_.any()
    for table in (inference.anova, functools.partial(inference.marginal_means, terms="f")):
        right, found = (table(each, DATA) for each in (exact, copy))
        if not isinstance(right, pd.DataFrame):
            right, found = right.summary(), found.summary()
        assert_frame_equal(found, right, rtol=0.02, atol=1e-3)
    with pytest.raises(ValueError, match="needs the exact solver"):
        model.summary(df="kenward-roger")


def test_a_likelihood_ratio_allows_for_the_errors():
    exact, model = both("reml")
    formula = "y ~ f + x + (x || user) + (1 | item)"
    right, large = (MixedRegressor(formula, solver=s).fit(DATA) for s in ("exact", "iterative"))
    with pytest.warns(UserWarning, match="iterative solver leaves an error") as caught:
        likelihood_ratio_test(model, large)
    least, most = re.search(r"from (\S+) to (\S+)\. If", str(caught[0].message)).groups()
    assert float(least) <= likelihood_ratio_test(exact, right).p_value <= float(most)
    # Chance can leave the large model below the small one, but only so far.
    large = shallow_copy(large)
    large.loglik_ = exact.loglik_ - 0.01 - 2.5 * large.loglik_error_
    assert likelihood_ratio_test(exact, large).statistic == 0
    large.loglik_ = exact.loglik_ - 0.01 - 5 * large.loglik_error_
    with pytest.raises(ValueError, match="below the small one's"):
        likelihood_ratio_test(exact, large)
    large.loglik_ = exact.loglik_ + 20
    assert likelihood_ratio_test(exact, large).p_value < 1e-9


def test_the_exact_solver_is_chosen_wherever_it_can_run(monkeypatch):
    assert fit("reml", "auto").solver_ == "exact"
    monkeypatch.setattr(limits, "MAX_DENSE_ENTRIES", 100**2)
    assert fit("reml", "auto").solver_ == "iterative"
    assert MixedRegressor("y ~ (1 | user/f)").fit(DATA).solver_ == "exact"
    assert MixedRegressor("y ~ (1 | user)", solver="iterative").fit(DATA).solver_ == "exact"
    monkeypatch.setattr(limits, "MAX_CONJUGATE_STEPS", 2)
    with pytest.raises(ValueError, match="did not converge in 2 steps"):
        fit("reml", "iterative")


def test_a_design_beyond_the_exact_solver_recovers_its_parameters():
    rng = np.random.default_rng(0)
    a, b = rng.integers(14_000, size=(2, 60_000))
    y = rng.normal(rng.normal(size=14_000)[a] + rng.normal(0, 0.5, 14_000)[b])
    table = MixedRegressor("y ~ (1 | a) + (1 | b)").fit(pd.DataFrame({"a": a, "b": b, "y": y}))
    table = table.summary()
    assert ((table["estimate"] - [0, 1, 0.5, 1]).abs() < 4 * table["se"]).all()
    assert table["se"].max() < 0.02


def test_a_variance_that_the_probes_blur_gets_more_of_them():
    """Each kind holds only one or two items, so the two variances are hard to tell apart."""
    data = DATA.assign(kind=DATA["item"].str[1:].astype(int) % 205)
    data["y"] += np.random.default_rng(1).normal(0, 0.7, 205)[data["kind"]]
    exact, model = (
        MixedRegressor(f"y ~ {CROSSED} + (1 | kind)", solver=solver).fit(data)
        for solver in ("exact", "iterative")
    )
    assert model._probes.n_probes > both("reml")[1]._probes.n_probes
    gaps = (model.summary() - exact.summary())["estimate"].abs()
    assert (gaps < 5 * model.stochastic_errors_).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "cg"}, "solver must be one of"),
        ({"solver": "iterative", "dispersion": "x"}, "does not take .* dispersion formula"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        MixedRegressor(f"y ~ {CROSSED}", **options).fit(DATA)


def test_too_many_products_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CROSSED_PRODUCTS", 2999)
    with pytest.raises(ValueError, match="the limit is 2,999"):
        fit("reml", "iterative")


def test_a_complete_set_of_probes_gives_the_exact_inverse(monkeypatch):
    """The rows of a Hadamard matrix leave no error, so every term of the estimate must be right."""
    rng, n = np.random.default_rng(0), 200
    shapes = [(9, 1), (12, 2), (3, 1), (6, 2)]
    factors = [
        Factor(np.arange(n) * 7 % 199 % m, rng.normal(size=(n, k)), m, (k,)) for m, k in shapes
    ]
    root, X, weight = np.eye(7), rng.normal(size=(n, 2)), rng.uniform(size=n)
    root[2, 1], root[5, 4] = 0.5, -0.7
    signs = linalg.hadamard(64)[:45].astype(float)
    monkeypatch.setattr(whitened, "_MOST_BORDER", 3)
    monkeypatch.setattr(whitened.WhitenedSystem, "_batches", lambda *_: [signs.copy()])
    results = []
    for solver in (Solver(X, factors), own := IterativeSolver(X, factors, 64)):
        solver.set_weights(weight)
        logdet, inverse = solver.factorise(root), solver.invert()
        solution = solver.apply_root(solver.solve(solver.gather(X[:, 0] ** 2)))
        fitted = solver.expand(solution, np.zeros(n))
        logdet += own.system.logdet if solver is own else 0.0
        results.append(
            [logdet, fitted, solver.leverage(inverse), *solver.level_covariances(inverse)]
        )
    for right, found in zip(*results, strict=True):
        assert_allclose(found, right, atol=1e-5)


def test_an_indefinite_matrix_is_noticed():
    links = krylov.Links(np.array([0, 0, 1]), np.zeros(1, np.uint32), np.array([1.5]), 1)
    with pytest.raises(krylov.Indefinite):
        krylov.solve(links, np.ones((2, 1)))
