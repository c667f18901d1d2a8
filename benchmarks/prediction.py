"""Speed of prediction, and the error of summarising a sampler's draws.

python -m benchmarks.prediction speed      a million rows, beside building their design matrix
python -m benchmarks.prediction accuracy   `predict` against the same average over every draw
"""

import argparse
import time
from functools import partial

import numpy as np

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


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def speed(n_rows=1_000_000):
    print("| data | fit | design (s) | known groups (s) | marginal (s) | scoring the data (s) |")
    print("|---|---|---|---|---|---|")
    kinds = {
        "likelihood": MixedRegressor,
        "sampler": partial(BayesianMixedRegressor, random_state=0),
    }
    for name, (load, formula, family) in CASES.items():
        data = load()
        rows = data.sample(n_rows, replace=True, random_state=0)
        for kind, make in kinds.items():
            model = make(formula, family=family).fit(data)
            score = partial(model.log_predictive_density, data, effects="marginal")
            # Compile first.
            model.predict(data, "marginal")
            score()
            calls = [partial(model._spec.transform, rows), partial(model.predict, rows)]
            calls += [partial(model.predict, rows, "marginal"), score]
            print(f"| {name} | {kind} |", " | ".join(f"{seconds(c):.2f}" for c in calls), "|")


def accuracy():
    print("| data | effects | rms error | largest error | Monte Carlo error |")
    print("|---|---|---|---|---|")
    for name, (load, formula, family) in list(CASES.items())[1:]:
        data = load()
        model = BayesianMixedRegressor(formula, family=family, random_state=0).fit(data)
        for effects in ("conditional", "marginal"):
            rows, _ = model._rows(data, effects=effects)
            link, parts = rows.links[0], mixtures(model._fit, rows, None, None)
            draws = np.vstack([normal_average(link, m.mean, m.variance)[:, :, 0] for m in parts])
            pool = np.median if link == LOG and effects == "marginal" else np.mean
            error = np.abs(model.predict(data, effects) - pool(draws, axis=1)) / draws.std(axis=1)
            figures = np.sqrt((error**2).mean()), error.max(), draws.shape[1] ** -0.5
            print(f"| {name} | {effects} |", " | ".join(f"{x:.3f}" for x in figures), "|")
    print("\nIn posterior sds of each row's mean. The last column is that of independent draws.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "accuracy"])
    {"speed": speed, "accuracy": accuracy}[parser.parse_args().study]()
