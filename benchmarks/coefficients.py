"""How a non-Gaussian likelihood fit grows with its number of coefficients.

python -m benchmarks.coefficients
"""

import time

import numpy as np
import pandas as pd
from scipy import special

from skmixed import MixedRegressor

N_ROWS = 10_000
MODELS = {
    "Poisson, 500 groups": ("poisson", "(1 | g)"),
    "binary, 500 groups with a slope": ("binomial", "(x1 | g)"),
    "binary, 500 x 300 crossed": ("binomial", "(1 | g) + (1 | h)"),
    "zero-inflated Poisson, 500 groups": ("poisson", "(1 | g)"),
}
OPTIONS = {"zero-inflated Poisson, 500 groups": {"zero_inflation": "x2"}}


def simulate(family: str, terms: str, n_coef: int) -> tuple[str, pd.DataFrame]:
    """Return a formula with this many coefficients, and its data."""
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(1, n_coef)]
    data = pd.DataFrame(rng.normal(size=(N_ROWS, len(names))), columns=names)
    g, h = rng.integers(500, size=N_ROWS), rng.integers(300, size=N_ROWS)
    eta = data.to_numpy() @ rng.normal(0, 0.6 / np.sqrt(n_coef), len(names))
    eta += rng.normal(0, 0.7, 500)[g] + ("| h" in terms) * rng.normal(0, 0.5, 300)[h]
    eta += ("x1" in terms) * rng.normal(0, 0.5, 500)[g] * data["x1"].to_numpy()
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return f"y ~ {' + '.join(names)} + {terms}", data.assign(g=g, h=h, y=y)


def main() -> None:
    print("| model | coefficients | evaluations | ms |\n|---|---|---|---|")
    for name, (family, terms) in MODELS.items():
        for n_coef in (5, 50, 200):
            formula, data = simulate(family, terms, n_coef)
            if options := OPTIONS.get(name, {}):
                data["y"] *= np.random.default_rng(1).logistic(size=N_ROWS) > data["x2"] - 1
            model, times = MixedRegressor(formula, family=family, **options), []
            for _ in range(2):
                began = time.perf_counter()
                model.fit(data)
                times.append(time.perf_counter() - began)
            print(f"| {name} | {n_coef} | {model.n_evaluations_} | {1e3 * min(times):.0f} |")


if __name__ == "__main__":
    main()
