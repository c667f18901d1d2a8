"""Save one small model of each estimator, with its results, for later releases to load.

    python -m tests.release.save_models

It writes tests/release/saved/<version>. Never rewrite the folder of a version that was released.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import skmixed
from skmixed import datasets, families, priors
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from tests.release.learner import LeastSquares

SAVED = Path(__file__).parent / "saved"
CHAINS = {"n_draws": 20, "n_warmup": 50, "n_chains": 2, "random_state": 0}
SLEEP = "Reaction ~ Days + (Days | Subject)"
JOINT = ["log(bili) ~ years + (1 | id)", "hepato ~ years + sex + (1 | id)"]


def patients():
    return datasets.load_pbcseq().query("id <= 25")


def women():
    return datasets.load_contraception().query("district <= 8")


def plates():
    """Two crossed factors, one of them labelled by times in a zone."""
    data = datasets.load_penicillin()
    days = pd.to_timedelta(pd.factorize(data["sample"])[0], unit="D")
    times = pd.Timestamp("2020-06-01", tz="Europe/London") + days
    return data.assign(sample=times, order=np.arange(len(data)) % 7)


def persons():
    """Two replicates each of a gold standard and of a biased report."""
    ids = np.repeat(np.arange(30), 2)
    true, noise = np.sin(ids * 1.7) * 2, np.sin(np.arange(60) ** 2 * np.array([[0.7], [1.3]]))
    measures = {"gold": true + 0.4 * noise[0], "report": np.tanh(true) + 0.2 * noise[1]}
    return pd.DataFrame({"id": ids, "sex": np.where(ids % 2, "F", "M"), **measures})


# Each estimator with its data. Later releases predict from the same data, so keep them as they are.
CASES = {
    type(model).__name__: (model, load)
    for model, load in [
        (skmixed.MixedRegressor("diameter ~ ns(order, 2) + (1 | plate) + (1 | sample)"), plates),
        (skmixed.MixedClassifier("use ~ poly(age, 2) + C(urban, Sum) + (1 | district)"), women),
        (
            skmixed.BayesianMixedRegressor(
                "y ~ scale(age) + trt + offset(log(base)) + (1 | subject)",
                family=families.NegativeBinomial(),
                prior={"subject": priors.MatrixF(scale="empirical")},
                coef_prior=priors.Normal(0, 5),
                **CHAINS,
            ),
            datasets.load_epil,
        ),
        (
            skmixed.BayesianMixedClassifier(
                "use ~ livch + (urban || district)", link="probit", prior=priors.LKJ(), **CHAINS
            ),
            women,
        ),
        (skmixed.MultivariateMixedRegressor(JOINT, family=["gaussian", "bernoulli"]), patients),
        (
            skmixed.BayesianMultivariateMixedRegressor(
                JOINT, family=["gaussian", "bernoulli"], prior=priors.UniformShrinkage(), **CHAINS
            ),
            patients,
        ),
        (
            skmixed.DomainNestedRegressor(
                "Gender",
                domains={"spatial": ["visual", "cubes"], "verbal": ["general", "wordc"]},
                exposure="age",
                **CHAINS,
            ),
            lambda: datasets.load_holzinger().head(60),
        ),
        (
            skmixed.MeasurementErrorSplineRegressor(
                "report ~ me(gold) + sex", group="id", max_knots=2, n_components=2, **CHAINS
            ),
            persons,
        ),
        (
            skmixed.DoublyRobustRegressor(
                "y ~ time*trt + (1 | id)", visit="time", hazard="y", target="trt"
            ),
            datasets.load_btheb,
        ),
        (
            PriorSearchCV(
                skmixed.BayesianMixedRegressor(SLEEP, **CHAINS),
                [priors.HuangWand(), priors.InverseWishart(2, 1)],
                cv=ClusterKFold("Subject", 2),
            ),
            datasets.load_sleepstudy,
        ),
        (
            skmixed.RandomEffectsRegressor(
                LeastSquares(), "Reaction ~ (Days | Subject)", random_state=0
            ),
            datasets.load_sleepstudy,
        ),
        (
            skmixed.RandomEffectsClassifier(LeastSquares(), "use ~ (1 | district)", random_state=0),
            lambda: datasets.load_contraception()[["use", "age", "district"]].head(600),
        ),
    ]
}


def fit(name):
    model, load = CASES[name]
    # The chains are short, to keep the files small.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return clone(model).fit(load())


def results(name, model):
    found = results_on(CASES[name][1](), model)
    if hasattr(model, "correlations"):
        found["correlations"] = np.asarray(model.correlations()).tolist()
    return found


def results_on(data, model):
    """Return what a model says of itself, and of some known and some unseen groups."""
    rows = data.iloc[:: len(data) // 6].copy()
    for column in {"Subject", "subject", "district", "id"} & set(rows):
        rows[column] += 1000 * (np.arange(len(rows)) % 2)
    summary = model.summary()
    found = {"summary": summary[["estimate", "se", "lower", "upper"]]}
    for method in ("predict", "predict_proba", "predict_interval", "log_predictive_density"):
        if hasattr(model, method):
            found[method] = getattr(model, method)(rows)
    if hasattr(model, "calibrate"):
        found["calibrate"] = model.calibrate(rows)["gold"]
    found["labels"] = summary.index
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def fitted_attributes(model):
    return sorted(
        name for name in dir(model) if name[0] != "_" == name[-1] and hasattr(model, name)
    )


def main():
    folder = SAVED / skmixed.__version__
    folder.mkdir()
    for name in CASES:
        model = fit(name)
        record = {"attributes": fitted_attributes(model), "results": results(name, model)}
        # Under protocol 5, a newer NumPy writes arrays that an older one cannot read.
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n", encoding="utf-8")
    print(f"Wrote {len(CASES)} models to {folder}")


if __name__ == "__main__":
    main()
