"""One small trial, and all nine estimators set up to read the same columns of it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import skmixed

N_SUBJECTS, N_VISITS = 36, 3
CHAINS = {"n_draws": 40, "n_warmup": 40, "n_chains": 2, "random_state": 0}


def trial():
    """Subjects `id` at visits `t`, with a baseline number `x` and factor `arm`, and dropout."""
    rng = np.random.default_rng(7)
    subject, t = np.divmod(np.arange(N_SUBJECTS * N_VISITS), N_VISITS)
    x, level, other, true = rng.normal(size=(4, N_SUBJECTS))[:, subject]
    arm = np.array(["control", "high", "low"])[subject % 3]
    noise = rng.normal(size=(6, len(t)))
    signal = 0.6 * x + 0.5 * (arm == "high") + 0.3 * t
    data = pd.DataFrame({"id": 301 + subject, "t": t.astype(float), "x": x, "arm": arm})
    # Sixty-fourths are exact in float32 and in six decimals.
    data["x"] = np.round(64 * x) / 64
    for name, values in {
        "gold": level + 0.2 * true + 0.4 * noise[0],
        "y": 5 + signal + level + 0.6 * noise[1],
        "y2": signal + 0.7 * level + 0.7 * other + 0.6 * noise[2],
        "y3": signal + 0.7 * level + 0.5 * true + 0.6 * noise[3],
        "y4": signal + 0.7 * level + 0.5 * true + 0.6 * noise[4],
    }.items():
        data[name] = np.round(64 * values) / 64
    data["event"] = np.where(signal - 0.5 + 1.5 * level + 1.3 * noise[5] > 0, "yes", "no")
    n_seen = rng.choice([1, 2, 3], N_SUBJECTS, p=[0.2, 0.2, 0.6])
    return data[t < n_seen[subject]].reset_index(drop=True)


@dataclass(frozen=True)
class Case:
    """An estimator whose formulas hold `{terms}`, and perhaps `{y}` and `{id}`."""

    name: str
    templates: dict
    responses: tuple = ("y",)
    options: dict = field(default_factory=dict)

    def __str__(self):
        return self.name

    @property
    def kind(self):
        return getattr(skmixed, self.name)

    @property
    def is_sampler(self):
        return "n_draws" in self.options

    @property
    def is_classifier(self):
        return self.name.endswith("Classifier")

    def make(self, terms="x + arm", *, y=None, id="id", **params):
        words = {"terms": terms, "y": y or self.responses[0], "id": id}
        texts = {
            name: text.format(**words)
            if isinstance(text, str)
            else [t.format(**words) for t in text]
            for name, text in self.templates.items()
        }
        return self.kind(**texts | self.options | params)

    def split(self, data):
        """Return X without the responses, and y."""
        names = list(self.responses)
        return data.drop(columns=names), data[names if len(names) > 1 else names[0]]


_ONE = {"formula": "{y} ~ {terms} + (1 | {id})"}
_TWO = {"formula": ["{y} ~ {terms} + (1 | {id})", "y2 ~ {terms} + (1 | {id})"]}
LINEAR = Case("MixedRegressor", _ONE)
LOGISTIC = Case("MixedClassifier", _ONE, ("event",))
JOINT = Case("MultivariateMixedRegressor", _TWO, ("y", "y2"))
BAYES_LINEAR = Case("BayesianMixedRegressor", _ONE, options=CHAINS)
BAYES_LOGISTIC = Case("BayesianMixedClassifier", _ONE, ("event",), CHAINS)
BAYES_JOINT = Case("BayesianMultivariateMixedRegressor", _TWO, ("y", "y2"), CHAINS)
DOMAINS = Case(
    "DomainNestedRegressor",
    {"formula": "{terms}"},
    ("y", "y2", "y3", "y4"),
    CHAINS | {"domains": {"a": ["y", "y2"], "b": ["y3", "y4"]}, "exposure": "t"},
)
SPLINE = Case(
    "MeasurementErrorSplineRegressor",
    {"formula": "{y} ~ me(gold) + {terms}", "group": "{id}"},
    options=CHAINS | {"n_draws": 20, "max_knots": 2, "n_components": 2},
)
DROPOUT = Case(
    "DoublyRobustRegressor",
    {"formula": "{y} ~ t + {terms} + (1 | {id})", "hazard": "{y}", "target": "{terms}"},
    options={"visit": "t"},
)

LIKELIHOOD = [LINEAR, LOGISTIC, JOINT]
BAYES = [BAYES_LINEAR, BAYES_LOGISTIC, BAYES_JOINT]
MIXED = LIKELIHOOD + BAYES
SAMPLERS = [*BAYES, DOMAINS, SPLINE]
WITH_DENSITY = [*MIXED, DOMAINS, SPLINE]
GROUPED = [*MIXED, SPLINE, DROPOUT]
ALL = [*WITH_DENSITY, DROPOUT]
# The six mixed estimators read data alike: three cover each kind of response and both methods.
READERS = [BAYES_LINEAR, LOGISTIC, JOINT, DOMAINS, SPLINE, DROPOUT]

# The chains are far too short to mix, and the trial too small for sandwich errors. Any other
# warning that a test does not expect is a fault.
strict = pytest.mark.filterwarnings(
    "error::UserWarning",
    "error::RuntimeWarning",
    "ignore:The chains have not mixed",
    "ignore:The sandwich errors may be too small",
)


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=str)


_fits = {}


def fitted(case):
    """Return the shared fit to the clean trial. Do not change it."""
    if repr(case) not in _fits:
        _fits[repr(case)] = case.make().fit(trial())
    return _fits[repr(case)]


def means(model, X, **options):
    """Return predictions as numbers: for a classifier, the probability of the event."""
    if hasattr(model, "predict_proba"):
        return model.predict_proba(X, **options)[:, 1]
    return model.predict(X, **options)


def estimates(model):
    """Return all that a fit found: its draws, or its estimates with their errors."""
    table = model.draws_ if hasattr(model, "draws_") else model.summary()[["estimate", "se"]]
    return table.to_numpy()


def assert_same_fit(model, other, tolerance=1e-9):
    np.testing.assert_allclose(estimates(model), estimates(other), rtol=tolerance, atol=tolerance)
