"""Search forty priors, against exact quadrature and against the cost of refitting each.

Run it as ``python -m benchmarks.search``; it takes about a minute. The cost of refitting is that of
a sample of the fits and their scores, times their number. The search's cost is its whole `fit`.
Both are CPU seconds on one thread.
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.model_selection import LeaveOneGroupOut

from skmixed import BayesianMixedClassifier, BayesianMixedRegressor
from skmixed.datasets import load_contraception
from skmixed.model_selection import ClusterKFold, PriorSearchCV
from skmixed.priors import HalfNormal, HuangWand, InverseGamma

FORMULA = "y ~ x + (1 | g)"


def simulate(n_groups, size, sd, seed):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    y = 3 + x + sd * rng.normal(size=n_groups)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": [f"g{each:02}" for each in g]})


def exact_scores(data, priors):
    """Return each group's density given the others, for `FORMULA` under each prior in numbers.

    The flat coefficients integrate out in closed form, and the two variances on a grid.
    """
    log_sds = np.arange(-12, 9, 0.04)
    between, within = np.exp(2 * log_sds)[:, None], np.exp(2 * np.arange(-1.6, 2.4, 0.025))
    parts = []
    for _, own in data.groupby("g"):
        W, n = np.column_stack([np.ones(len(own)), own["x"], own["y"]]), len(own)
        total, mean = within + n * between, W.mean(axis=0)
        products = ((W - mean).T @ (W - mean))[..., None, None] / within
        products = products + n * np.outer(mean, mean)[..., None, None] / total
        parts.append((products, (n - 1) * np.log(within) + np.log(total) + n * np.log(2 * np.pi)))
    log_priors = np.array([[each.logpdf(v[:, None]) for v in between] for each in priors])
    log_priors = log_priors.reshape(len(priors), -1) + 2 * log_sds

    def evidence(P, log_det):
        det = P[0, 0] * P[1, 1] - P[0, 1] ** 2
        fit = P[1, 1] * P[0, 2] ** 2 - 2 * P[0, 1] * P[0, 2] * P[1, 2] + P[0, 0] * P[1, 2] ** 2
        by_sd = special.logsumexp(-(log_det + np.log(det) + P[2, 2] - fit / det) / 2, axis=1)
        return special.logsumexp(log_priors + by_sd, axis=1)

    products, log_det = (sum(each) for each in zip(*parts, strict=True))
    whole = evidence(products, log_det)
    return np.array([whole - evidence(products - P, log_det - own) for P, own in parts])


def families(low=1e-3, high=1e3):
    """Return three sets of forty priors, from far too tight to far too wide for an sd near 1."""
    scales = np.geomspace(low, high, 40)
    return {
        "half-t": [HuangWand(scale=each) for each in scales],
        "half-normal": [HalfNormal(each) for each in scales],
        "inverse-gamma": [InverseGamma(2, each**2) for each in scales],
    }


def refitting_seconds(model, priors, data, splits):
    """Estimate the cost of every fit and score from every third prior, each in another fold."""
    sample, began = priors[1::3], time.process_time()
    for k, prior in enumerate(sample):
        train, test = splits[k % len(splits)]
        fitted = clone(model).set_params(prior=prior).fit(data.iloc[train])
        fitted.log_predictive_density(data.iloc[test])
    return (time.process_time() - began) / len(sample) * len(priors) * len(splits)


def measure(model, priors, data, splits, exact=None):
    # A small search first, so that compiling is in neither time.
    PriorSearchCV(model, priors[19:22], cv=splits[:2]).fit(data)
    began = time.process_time()
    search = PriorSearchCV(model, dict(enumerate(priors)), cv=splits).fit(data)
    seconds, table = time.process_time() - began, search.comparison_.sort_index()
    errors = np.nan if exact is None else np.abs(table["elpd"] - exact.sum(axis=0))
    return {
        "seconds": seconds,
        "times refitting": refitting_seconds(model, priors, data, splits) / seconds,
        "reused": table["reused"].mean(),
        "median error": np.median(errors),
        "worst error": np.max(errors),
    }


def main():
    warnings.simplefilter("ignore")
    rows, model = {}, BayesianMixedRegressor(FORMULA, random_state=0)
    for n_groups, size, target in ((6, 5, 5), (27, 4, 20)):
        data = simulate(n_groups, size, 1.2, seed=n_groups)
        splits = list(LeaveOneGroupOut().split(data, groups=data["g"]))
        for name, priors in families().items():
            found = measure(model, priors, data, splits, exact_scores(data, priors))
            rows[f"each of {n_groups} groups", name] = found | {"target": target}
    data = load_contraception()
    model = BayesianMixedClassifier("use ~ age + urban + (1 | district)", random_state=0)
    splits = list(ClusterKFold("district").split(data))
    found = measure(model, families()["half-t"], data, splits)
    rows["5 folds, binary", "half-t"] = found | {"target": 10}
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    main()
