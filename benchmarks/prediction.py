"""Speed of prediction, and the error of summarising a sampler's draws.

python -m benchmarks.prediction speed      a million rows, beside building their design matrix,
                                           and one row of a model with 50,000 levels
python -m benchmarks.prediction one_row    the last alone
python -m benchmarks.prediction accuracy   `predict` against the same average over every draw
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed._engine.links import LOG
from skmixed._models.mixed.engine.predictive.averages import normal_average
from skmixed._models.mixed.prediction.mixtures import mixtures
from skmixed.datasets import load_contraception, load_epil, load_sleepstudy

CASES = {
    "sleepstudy": (load_sleepstudy, "Reaction ~ Days + (Days | Subject)", "gaussian"),
    "epil": (load_epil, "y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    "contraception": (
        load_contraception,
        "use ~ age + I(age^2) + urban + livch + (urban | district)",
        "bernoulli",
    ),
}


# For each data set, its group and a predictor that is made continuous.
COLUMNS = {
    "sleepstudy": ("Subject", "Days"),
    "epil": ("subject", "lbase"),
    "contraception": ("district", "age"),
}
KINDS = {"likelihood": MixedRegressor, "sampler": partial(BayesianMixedRegressor, random_state=0)}


def seconds(call, repeats=3, pick=min):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return pick(times)


def labelled(name):
    """Return a data set with its rows shuffled and its groups as text."""
    data, group = CASES[name][0]().sample(frac=1, random_state=0), COLUMNS[name][0]
    return data.assign(**{group: "group " + data[group].astype(str)})


def many_rows(name, n_rows):
    """Resample a data set, and move a predictor a little so that no two rows are alike."""
    rows, column = labelled(name).sample(n_rows, replace=True, random_state=0), COLUMNS[name][1]
    noise = np.random.default_rng(0).normal(0, rows[column].std() / 20, n_rows)
    return rows.assign(**{column: rows[column] + noise})


def speed(n_rows=1_000_000):
    print("| data | fit | design (s) | known groups (s) | marginal (s) | scoring the data (s) |")
    print("|---|---|---|---|---|---|")
    for name, (_, formula, family) in CASES.items():
        data, rows = labelled(name), many_rows(name, n_rows)
        for kind, make in KINDS.items():
            model = make(formula, family=family).fit(data)
            calls = [partial(model._spec.transform, rows), partial(model.predict, rows)]
            calls += [partial(model.predict, rows, "marginal")]
            calls += [partial(model.log_predictive_density, data, effects="marginal")]
            print(f"| {name} | {kind} |", " | ".join(f"{seconds(c):.2f}" for c in calls), "|")
    print()
    one_row()


def wide_models(n_levels=50_000):
    """Yield models of many text levels, each with its data. The chains are as short as can be."""
    rng, level = np.random.default_rng(0), np.repeat(np.arange(n_levels), 3)
    data = pd.DataFrame({"g": [f"user {i}" for i in level], "x": rng.normal(size=len(level))})
    eta = 0.5 * data.x + rng.normal(size=n_levels)[level]
    data["gaussian"] = eta + rng.normal(size=len(eta))
    data["bernoulli"] = 1 * (eta > rng.logistic(size=len(eta)))
    data = data.sample(frac=1, random_state=0)
    for family in ("gaussian", "bernoulli"):
        formula = f"{family} ~ x + (1 | g)"
        yield family, "likelihood", MixedRegressor(formula, family=family).fit(data), data
        model = KINDS["sampler"](formula, family=family, n_draws=25, n_warmup=10)
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(data)._fit
        # A default run keeps as many draws of the effects, but 4,000 of the parameters.
        parameters = fit.parameters.map(lambda each: each.repeat(40, axis=0))
        model._fit = replace(fit, parameters=parameters, kept=40 * fit.kept)
        yield family, "sampler", model, data


def one_row():
    print("| family | fit | one row of a known group (ms) | of a new group (ms) |")
    print("|---|---|---|---|")
    for family, kind, model, data in wide_models():
        calls = [partial(model.predict, row) for row in (data[:1], data[:1].assign(g="newcomer"))]
        times = (f"{1000 * seconds(call, 101, np.median):.2f}" for call in calls)
        print(f"| {family} | {kind} |", " | ".join(times), "|")


def accuracy():
    print("| data | effects | rms error | largest error | in a large batch: rms | largest |")
    print("|---|---|---|---|---|---|")
    for name, (load, formula, family) in list(CASES.items())[1:]:
        data = load()
        model = BayesianMixedRegressor(formula, family=family, random_state=0).fit(data)
        for effects in ("conditional", "marginal"):
            rows, _ = model._rows(data, effects=effects)
            link, parts = rows.families[0].link_code, mixtures(model._fit, rows, None, None)
            draws = np.vstack([normal_average(link, m.mean, m.variance)[:, :, 0] for m in parts])
            pool = np.median if link == LOG and effects == "marginal" else np.mean
            figures = []
            for batch in (data, pd.concat([data] * (50_000 // len(data)))):
                error = np.abs(model.predict(batch, effects)[: len(data)] - pool(draws, axis=1))
                error /= draws.std(axis=1)
                figures += [np.sqrt((error**2).mean()), error.max()]
            print(f"| {name} | {effects} |", " | ".join(f"{x:.3f}" for x in figures), "|")
    print("\nIn posterior sds of each row's mean. That of 4,000 independent draws is 0.016.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "one_row", "accuracy"])
    {"speed": speed, "one_row": one_row, "accuracy": accuracy}[parser.parse_args().study]()
