"""Small simulated data for the domain model's tests."""

import functools

import numpy as np
import pandas as pd
import pytest

from skmixed import DomainNestedRegressor

DOMAINS = {"verbal": ["a", "b", "c"], "motor": ["d", "e"], "mood": ["f"]}
OUTCOMES = list("abcdef")
DOMAIN = np.array([0, 0, 0, 1, 1, 2])
# The outcome c is scored in reverse.
UNITS = np.array([1.0, 10.0, -3.0, 0.1, 2.0, 5.0])


def simulate(n=150, seed=0, missing=0.1):
    rng = np.random.default_rng(seed)
    dose, age = rng.normal(5, 2, n), rng.normal(40, 10, n)
    sex = np.array(["F", "M"])[np.arange(n) % 2]
    y = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 3))[:, DOMAIN]
    y += 0.7 * rng.normal(size=(n, 6)) + (0.2 * dose + 0.02 * age + 0.5 * (sex == "M"))[:, None]
    y[rng.random(y.shape) < missing] = np.nan
    data = pd.DataFrame(y * UNITS + 7, columns=OUTCOMES)
    return data.assign(dose=dose, age=age, sex=sex, site=np.arange(n) % 4)


def estimator(formula="age + sex", **params):
    defaults = {"domains": DOMAINS, "exposure": "dose", "flip": ["c"], "random_state": 0}
    return DomainNestedRegressor(formula, **defaults | {"n_chains": 2} | params)


def brief(formula="age + sex", **params):
    """Chains too short to mix, for comparing two routes to the same draws."""
    return estimator(formula, **{"n_draws": 20, "n_warmup": 20} | params)


unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@functools.cache
def fitted():
    return estimator().fit(simulate())
