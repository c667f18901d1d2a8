"""Sampling with many variance parameters, and with correlated residuals.

python -m benchmarks.structures [effects | outcomes | residuals | references] [--small]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmixed import BayesianMixedRegressor, BayesianMultivariateMixedRegressor, datasets
from tests.cases import case_data, load_cases


def as_users_have_it(data, rng):
    return data.assign(id="s" + data["id"].astype(str)).sample(frac=1, random_state=rng)


def effects(small, rng):
    """Yield models of 100 groups of 20 rows, with 1 to 7 correlated slopes."""
    group = np.repeat(np.arange(100), 20)
    for k in (2, 6) if small else (2, 4, 6, 8):
        X = pd.DataFrame(rng.normal(size=(len(group), k - 1))).add_prefix("x")
        b = rng.multivariate_normal(np.zeros(k), 0.3 + 0.7 * np.eye(k), 100)[group]
        y = b[:, 0] + (X * b[:, 1:]).sum(axis=1) + rng.normal(size=len(group))
        terms, data = " + ".join(X), as_users_have_it(X.assign(id=group, y=y), rng)
        yield (
            f"{k} correlated effects",
            BayesianMixedRegressor(f"y ~ {terms} + ({terms} | id)"),
            data,
        )


def outcomes(small, rng):
    """Yield models of thirty Gaussian outcomes, with a random intercept each."""
    k = 8 if small else 30
    formulas, shared = [f"y{j} ~ x + (1 | id)" for j in range(k)], 0.3 + 0.7 * np.eye(k)
    cells = [(100, 4, np.eye(k), False, 0.0), (300, 5, shared, False, 0.0)]
    cells += [
        (100, 4, shared, True, 0.0),
        (300, 5, shared, True, 0.0),
        (200, 5, shared, False, 0.1),
    ]
    for m, visits, between, together, missed in cells[: 1 if small else None]:
        group, x = np.repeat(np.arange(m), visits), rng.normal(size=m * visits)
        y = rng.multivariate_normal(np.zeros(k), shared if together else np.eye(k), len(group))
        y += 0.5 * x[:, None] + rng.multivariate_normal(np.zeros(k), between, m)[group]
        data = pd.DataFrame(y).add_prefix("y").mask(rng.random(y.shape) < missed)
        yield (
            f"{k} outcomes, {m} x {visits}"
            + ", unrelated" * (between is not shared)
            + ", correlated residuals" * together
            + f", {missed:.0%} missing" * bool(missed),
            BayesianMultivariateMixedRegressor(formulas, residual_correlation=together),
            as_users_have_it(data.assign(id=group, x=x), rng),
        )


def trial(m, rng, *, monotone):
    """Return ten visits of m subjects, who drop out, or else miss a tenth of them at random."""
    subject, visit = np.divmod(np.arange(10 * m), 10)
    lags = np.abs(np.subtract.outer(range(10), range(10)))
    y = rng.multivariate_normal(np.zeros(10), 0.5 + 0.5 * 0.8**lags, m) * np.linspace(1, 3, 10)
    data = pd.DataFrame({"id": subject, "visit": pd.Categorical(visit), "y": y.ravel()})
    data = data.assign(
        arm=np.where(subject % 2, "drug", "placebo"), base=rng.normal(size=m)[subject]
    )
    seen = visit < rng.geometric(0.06, m)[subject] if monotone else rng.random(10 * m) > 0.1
    return as_users_have_it(data[seen], rng)


def residuals(small, rng):
    """Yield trials under several structures, and a joint model."""
    cells = [("us", 100, True), ("us", 1000, True), ("us", 1000, False), ("us", 10_000, True)]
    cells += [("toeph", 1000, True), ("ar1", 1000, False)]
    for name, m, monotone in cells[: 1 if small else None]:
        model = BayesianMixedRegressor("y ~ base + arm * visit", residual=f"{name}(visit | id)")
        gaps = "dropout" if monotone else "missed visits"
        yield f"`{name}`, 10 visits of {m:,}, {gaps}", model, trial(m, rng, monotone=monotone)
    formulas = [f"log({each}) ~ years + (years | id)" for each in ("bili", "albumin", "platelet")]
    data = datasets.load_pbcseq().eval("years = day / 365.25")
    model = BayesianMultivariateMixedRegressor(formulas, residual_correlation=True)
    yield "`pbcseq`, three outcomes", model, as_users_have_it(data[: 200 if small else None], rng)


def references(small, rng):
    """Yield the reference cases of structured effects."""
    for case in load_cases("random_structures")[-1 if small else 0 :]:
        data = case_data(case)
        data = data.assign(**{c: pd.Categorical(data[c], own) for c, own in case["levels"].items()})
        model = BayesianMixedRegressor(case["formula"], family=case["family"])
        yield case["name"], model, data.sample(frac=1, random_state=rng)


PARTS = {part.__name__: part for part in (effects, outcomes, residuals, references)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--small", action="store_true", help="only see that it runs")
    options = parser.parse_args()
    print("| model | variance parameters | seconds | largest R-hat | least ESS |")
    print("|---|---|---|---|---|")
    for part in [PARTS[options.part]] if options.part else PARTS.values():
        for name, model, data in part(options.small, np.random.default_rng(0)):
            # A short fit loads or compiles the kernels.
            with warnings.catch_warnings(action="ignore"):
                clone(model).set_params(n_draws=10, n_warmup=100, n_chains=1).fit(data)
            model.set_params(random_state=0, n_jobs=2)
            began = time.perf_counter()
            model.fit(data)
            seconds, table = time.perf_counter() - began, model.summary()
            count, ess = (
                len(table) - len(model.fixed_effects_),
                table.filter(like="ess").min().min(),
            )
            print(f"| {name} | {count} | {seconds:.2f} | {table['r_hat'].max():.3f} | {ess:.0f} |")


if __name__ == "__main__":
    main()
