import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.model_selection import prior_study
from skmixed.priors import LKJ, HuangWand, InverseGamma

FORMULA = "y ~ (1 | g)"
MODEL = BayesianMixedRegressor(FORMULA, n_draws=300, n_chains=2)
TRUTH = {"Intercept": 3.0, "sd(Intercept|g)": 1.0, "intra": 0.5}
GROUPS = np.repeat(np.arange(12), 4)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def simulate(rng):
    effects = rng.normal(size=12)
    return pd.DataFrame({"g": GROUPS, "y": 3 + effects[GROUPS] + rng.normal(size=48)}), effects


def study(estimator=MODEL, priors=(None,), simulate=simulate, truth=TRUTH, **options):
    return prior_study(
        estimator, priors, simulate, truth, **{"n_replicates": 4, "random_state": 0} | options
    )


def test_every_figure_is_what_a_loop_over_the_data_sets_gives():
    made = []

    def recorded(rng):
        made.append(simulate(rng))
        return made[-1]

    table = study(MixedRegressor(FORMULA), {"REML": None}, recorded, n_replicates=20, level=0.5)
    assert len(made) == 20
    fits = [MixedRegressor(FORMULA).fit(frame) for frame, _ in made]
    rows = [pd.concat([fit.summary(0.5), fit.correlations(level=0.5)]) for fit in fits]
    for label, true in TRUTH.items():
        each = pd.DataFrame([row.loc[label] for row in rows])
        expected = {
            "bias": each.estimate - true,
            "mse": (each.estimate - true) ** 2,
            "width": each.upper - each.lower,
            "coverage": (each.lower <= true) & (true <= each.upper),
            "risk": [
                np.mean((fit.random_effects_["g"]["Intercept"] - effects) ** 2)
                for fit, (_, effects) in zip(fits, made, strict=True)
            ],
        }
        for name, values in expected.items():
            found = table.loc[("REML", label), [name, f"{name}_mcse"]]
            assert_allclose(found, [np.mean(values), np.std(values, ddof=1) / np.sqrt(20)])
    assert (table[["n_replicates", "n_failed"]] == [20, 0]).all(axis=None)


def test_priors_see_the_same_data_and_a_wrong_one_shows():
    with pytest.warns(UserWarning, match="A prior conflicts with the data"):
        table = study(priors={"a": HuangWand(), "b": HuangWand(), "wrong": InverseGamma(100, 1)})
    pd.testing.assert_frame_equal(table.loc["a"], table.loc["b"])
    wrong, weak = table.loc["wrong", "sd(Intercept|g)"], table.loc["a", "sd(Intercept|g)"]
    assert wrong.coverage == 0 < weak.coverage
    assert wrong.bias < -0.8
    assert wrong.risk > 1.5 * weak.risk


def test_highest_density_intervals_are_shorter():
    equal, hdi = study(), study(interval="hdi")
    assert_allclose(hdi.bias, equal.bias)
    assert (hdi.width < equal.width).drop("Intercept", level="parameter").all()
    # The intercept's posterior is symmetric, so there the two intervals are the same one.
    assert_allclose(*(t.width.xs("Intercept", level="parameter") for t in (hdi, equal)), rtol=0.03)


def test_effects_are_matched_by_label():
    def relabelled(rng):
        frame, effects = simulate(rng)
        return frame, {"g": pd.DataFrame({"Intercept": effects}).iloc[::-1]}

    assert_allclose(study(simulate=relabelled).risk, study().risk)
    assert "risk" not in study(simulate=lambda rng: simulate(rng)[0])


def test_failed_replicates_are_counted_and_reported():
    broken = []

    def sometimes(rng):
        frame, _ = simulate(rng)
        broken.append(len(broken) % 3 == 0)
        return frame.assign(g=0) if broken[-1] else frame

    with pytest.warns(UserWarning, match="3 of 7 fits failed"):
        table = study(simulate=sometimes, n_replicates=7)
    assert (table[["n_replicates", "n_failed"]] == [4, 3]).all(axis=None)
    assert [each["replicate"] for each in table.attrs["failures"]] == [0, 3, 6]
    assert np.isfinite(table.bias).all()


def test_unmixed_chains_are_counted_and_progress_is_optional(capsys):
    with pytest.warns(UserWarning, match="4 of 4 fits"):
        table = study(BayesianMixedRegressor(FORMULA, n_draws=30))
    assert (table.n_unconverged == 4).all()
    assert capsys.readouterr() == ("", "")
    study(verbose=True)
    assert "4/4" in capsys.readouterr().err


def text_labels(rng):
    frame, effects = simulate(rng)
    return frame.assign(g=[f"s{g}" for g in GROUPS]), effects


def reversed_categories(rng):
    frame, effects = simulate(rng)
    return [frame.assign(g=pd.Categorical(GROUPS, np.unique(GROUPS)[::-1])), effects]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"sd(g)": 1.0}}, r"'sd\(g\)'.*sd\(Intercept\|g\)"),
        ({"truth": {}}, "truth must map"),
        ({"priors": [HuangWand(), LKJ(0)]}, "eta must be"),
        ({"simulate": lambda rng: None}, "must return a data frame"),
        ({"simulate": lambda rng: (simulate(rng)[0], np.zeros(5))}, "12 groups"),
        ({"simulate": lambda rng: (simulate(rng)[0], {"h": 0})}, r"\['g'\]"),
        ({"simulate": text_labels}, "ambiguous"),
        ({"simulate": reversed_categories}, "ambiguous"),
        ({"interval": "hpd"}, "interval"),
        ({"estimator": MixedRegressor(FORMULA), "interval": "hdi"}, "posterior draws"),
        ({"n_replicates": 0}, "n_replicates"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)
