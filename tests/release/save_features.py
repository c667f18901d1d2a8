"""Save small models that between them use every argument, family, prior, structure and record.

    python -m tests.release.save_features

It writes tests/release/saved/<version>/features. Never rewrite the files of a released version.
"""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import skmixed
from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    MixedClassifier,
    MixedRegressor,
    MultivariateMixedRegressor,
    covariance,
    datasets,
    families,
    priors,
)
from skmixed.model_selection import PriorSearchCV
from tests.release.learner import LeastSquares
from tests.release.save_models import CHAINS, SAVED, persons, results_on


def visits():
    """Sixteen subjects at five visits, with outcomes of each kind, made without random numbers."""
    row = np.arange(80)
    subject, visit = row // 5, row % 5
    noise = np.sin(row**2 * np.array([[0.7], [1.3], [2.9], [0.31]]))
    x = np.cos(row**2 * 0.53)
    level = np.sin(subject * 2.3) + 0.5 * np.cos((row % 7) * 1.9) + 0.4 * x
    y = level + 0.2 * visit + np.sin(2 * x) * (subject % 2) + noise[0] + 0.4 * np.roll(noise[0], 1)
    count = np.floor(np.exp(1.2 + 0.5 * level + 0.8 * noise[1])) * (noise[2] > -0.7)
    columns = {
        "id": subject,
        "visit": visit,
        "time": visit + 0.3 * noise[3],
        "arm": np.where(subject % 2, "drug", "placebo"),
        "rater": [f"r{each}" for each in row % 7],
        "second": [f"r{each}" for each in (row % 7 + 1 + row % 3) % 7],
        "x": x,
        "z": noise[3],
        "y": y,
        "other": np.cos(subject * 1.1) + 0.5 * level + 0.5 * noise[0] + noise[1],
        "count": count,
        "size": 25,
        "amount": count * (1.2 + noise[3]),
        "positive": np.exp(y / 2),
        "share": 1 / (1 + np.exp(-y / 2)),
        "flag": np.where(y > 0.4, "yes", "no"),
        "rating": np.digitize(y, [-0.5, 0.5, 1.5]),
        "limit": np.where(row % 9 == 0, "right", "none"),
        "w": 1.0 + row % 3,
    }
    return pd.DataFrame(columns)


def kinship():
    """A matrix for the subjects, and for two more who have no rows."""
    ids = np.arange(18)
    return pd.DataFrame(0.4 ** np.abs(ids[:, None] - ids), ids, ids)


def pedigree():
    ids = np.arange(16)
    return covariance.from_pedigree(
        pd.DataFrame({"id": ids, "sire": 100 + ids % 3, "dam": 200 + ids % 5})
    )


def children():
    return datasets.load_holzinger().iloc[::4]


ONE = "y ~ x + (1 | id)"
COUNT = "count ~ x + (1 | id)"
CROSSED = " ~ x + (1 | id) + (1 | rater)"
PAIR = [ONE, "other ~ x + (1 | id)"]
AVERAGED = {"handle_unknown": "average"}
PARTS = {
    **AVERAGED,
    "formula": [ONE, COUNT, "amount ~ x + (1 | id)"],
    "family": ["gaussian", "poisson", "gamma"],
    "censoring": ["limit", None, None],
    "dispersion": ["arm", None, None],
    "zero_inflation": [None, "1", None],
    "hurdle": [None, None, "1"],
}
BY_LIKELIHOOD = {
    "mmrm": MixedRegressor("y ~ arm * C(visit)", residual="us(visit | id)", **AVERAGED),
    "by_arm": MixedRegressor(ONE, residual="ar1h(visit | arm / id)"),
    "continuous_time": MixedRegressor(ONE, residual="car1(time | id)"),
    "structured": MixedRegressor("y ~ x + cs(x + z | id) + diag(1 | rater)"),
    "zero_inflated": MixedRegressor(COUNT, family="negative_binomial", zero_inflation="x"),
    "hurdle": MixedRegressor(COUNT, family=families.NegativeBinomial1(), hurdle="1"),
    "censored": MixedRegressor(
        "positive ~ x + (1 | id)", family="lognormal", censoring="limit", dispersion="arm"
    ),
    "beta": MixedRegressor("share ~ x + (1 | id)", family="beta"),
    "beta_binomial": MixedRegressor(COUNT, family=families.BetaBinomial(), trials="size"),
    "student": MixedRegressor(ONE, family=families.Student(nu=4)),
    "tweedie": MixedRegressor("amount ~ x + (1 | id)", family="tweedie"),
    "known_sd": MixedRegressor(ONE, family=families.Gaussian(sigma=1), precision="w"),
    "smooths": MixedRegressor("y ~ arm + s(x, k=5, by=arm) + s(time, k=5, bs='cc') + (1 | id)"),
    "kinship": MixedRegressor(ONE, known_covariance={"id": kinship()}),
    "pedigree": MixedClassifier("flag ~ x + (1 | id)", known_covariance={"id": pedigree()}),
    "members": MixedRegressor("y ~ x + (1 | id) + (1 | mm(rater, second))"),
    "iterative": MixedRegressor("y" + CROSSED, solver="iterative"),
    "iterative_binary": MixedClassifier("flag" + CROSSED, reml=False, solver="iterative"),
    "ordinal": MixedClassifier("rating ~ arm + (1 | id)", ordinal=True, **AVERAGED),
    "joint_residuals": MultivariateMixedRegressor(PAIR, residual_correlation=True),
    "joint_visits": MultivariateMixedRegressor(PAIR, residual=["ar1(visit | id)", None]),
    "joint_parts": MultivariateMixedRegressor(**PARTS),
    "joint_related": MultivariateMixedRegressor(
        PAIR, known_covariance={"id": kinship()}, solver="exact"
    ),
}
SAMPLED = {
    "sampled_visits": BayesianMixedRegressor(
        ONE, residual="toep(visit | id)", prior=priors.HalfNormal(2), coef_prior=priors.StudentT()
    ),
    "sampled_zeros": BayesianMixedRegressor(
        COUNT, family="negative_binomial", zero_inflation="1", dispersion="arm", **AVERAGED
    ),
    "sampled_hurdle": BayesianMixedRegressor(COUNT, family="poisson", hurdle="x"),
    "sampled_censored": BayesianMixedRegressor(ONE, censoring="limit"),
    "sampled_smooth": BayesianMixedRegressor(
        "y ~ s(x, k=5) + (1 | id)", prior=priors.PenalizedComplexity()
    ),
    "sampled_shrinkage": BayesianMixedRegressor(
        "y ~ x + z + time + (1 | id)", coef_prior=priors.Horseshoe(1)
    ),
    "sampled_pedigree": BayesianMixedRegressor(ONE, known_covariance={"id": pedigree()}),
    "sampled_ordinal": BayesianMixedClassifier("rating ~ arm + (1 | id)", ordinal=True, **AVERAGED),
    "sampled_kinship": BayesianMixedClassifier(
        "flag ~ x + (1 | id)", known_covariance={"id": kinship()}
    ),
    "sampled_joint_residuals": BayesianMultivariateMixedRegressor(PAIR, residual_correlation=True),
    "sampled_joint_visits": BayesianMultivariateMixedRegressor(
        PAIR, residual=["ar1(visit | id)", None]
    ),
    "sampled_joint_parts": BayesianMultivariateMixedRegressor(**PARTS),
    "sampled_joint_related": BayesianMultivariateMixedRegressor(
        PAIR, known_covariance={"id": kinship()}
    ),
}
LEARNING = {
    "n_folds": 2,
    "max_iter": 3,
    "tol": 0.1,
    "random_state": 0,
    "context": {"unit": 2.0},
    "missing": "raise",
    "known_covariance": {"id": kinship()},
}
# Each model with its data. Later releases predict from the same data, so keep them as they are.
FEATURES = {
    **{name: (model, visits) for name, model in BY_LIKELIHOOD.items()},
    **{name: (model.set_params(**CHAINS), visits) for name, model in SAMPLED.items()},
    "learner": (
        skmixed.RandomEffectsRegressor(LeastSquares(), "y ~ (1 | id) + (1 | rater)", **LEARNING),
        lambda: visits()[["y", "x", "id", "rater"]],
    ),
    "binary_learner": (
        skmixed.RandomEffectsClassifier(LeastSquares(), "flag ~ (1 | id)", **LEARNING),
        lambda: visits()[["flag", "x", "id"]],
    ),
    "sites": (
        skmixed.DomainNestedRegressor(
            "Gender + (1 | school:grade)",
            domains={"spatial": ["visual", "cubes"], "verbal": ["general", "wordc"]},
            exposure="age",
            coef_prior=priors.StudentT(),
            variance_prior=priors.HalfStudentT(),
            **AVERAGED,
            **CHAINS,
        ),
        children,
    ),
    "latent": (
        skmixed.MeasurementErrorSplineRegressor(
            "report ~ me(gold) + sex",
            group="id",
            latent="sex",
            mean_prior=priors.Normal(0, 3),
            max_knots=2,
            n_components=2,
            **AVERAGED,
            **CHAINS,
        ),
        persons,
    ),
    "dropout_course": (
        skmixed.DoublyRobustRegressor(
            "y ~ C(time) * trt",
            visit="time",
            hazard={0: "1", 2: "y", 4: "y + drug", 6: "1"},
            target="trt",
            target_visit=[4, 8],
            delta="2 * trt",
            residual="cs(time | id)",
            method="aipw",
            se="bootstrap",
            **AVERAGED,
            n_replicates=20,
            random_state=0,
        ),
        datasets.load_btheb,
    ),
    "grid": (
        PriorSearchCV(
            BayesianMixedRegressor(ONE, **CHAINS),
            {"prior": [priors.HalfNormal()], "prior__scale": [0.5, 2.0]},
            param="grid",
            cv=2,
            by="id",
            holdout="rows",
            reuse=False,
            error_score=np.nan,
        ),
        visits,
    ),
}


def parameter_objects():
    """Return the families, priors and structures, with the arguments that 0.2.0 added."""
    return [
        families.Beta(precision=5),
        families.BetaBinomial("probit", precision=5),
        families.Gamma(shape=2),
        families.Gaussian(sigma=2),
        families.InverseGaussian(shape=2),
        families.Lognormal(sigma=2),
        families.NegativeBinomial(shape=2),
        families.NegativeBinomial1(alpha=2),
        families.Ordinal("probit"),
        families.Student(nu=4, scale=2),
        families.Tweedie(power=1.5, phi=2),
        priors.HalfNormal(2, correlation=priors.LKJ(2)),
        priors.HalfStudentT(4, 2, correlation=priors.LKJ(2)),
        priors.PenalizedComplexity(2, 0.05, correlation=priors.LKJ(2)),
        priors.StudentT(4, 1, 2),
        priors.Ridge(2, 4, 1),
        priors.Horseshoe(2, 3, 5, 1, 1),
        priors.R2D2(0.3, 4, 1, 2, 1),
        covariance.AR1(shares_sd=False),
        covariance.CompoundSymmetry(shares_sd=False),
        covariance.Toeplitz(shares_sd=False),
        covariance.Diagonal(),
        covariance.Identity(),
        covariance.Unstructured(),
    ]


def results(name, model):
    return results_on(FEATURES[name][1](), model)


def main():
    folder = SAVED / skmixed.__version__ / "features"
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(parameter_objects(), protocol=4))
    for name, (model, load) in FEATURES.items():
        # The chains are short, to keep the files small.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            record = {"results": results(name, model.fit(load()))}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
