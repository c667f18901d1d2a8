"""Data and models that the dropout tests share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmixed import DoublyRobustRegressor

METHODS = ["ipw", "aipw", "br", "opt"]
# The trial is too small for the sandwich, which test_errors.py checks. Any other warning fails.
STRICT = pytest.mark.filterwarnings("error::UserWarning", "ignore:The sandwich errors may be too")
FORMULA = "y ~ time*trt + drug + (time | id)"


def model(formula=FORMULA, **options):
    defaults = {"visit": "time", "hazard": "y + drug", "target": "trt"}
    return DoublyRobustRegressor(formula, **defaults | options)


def per_subject(data, values):
    return np.asarray(values)[data["id"].factorize()[0]]


def completers(data):
    return data.loc[(data["time"] == 8) & data["y"].notna(), "id"].to_numpy()


def numbers(fit):
    return fit.summary()[["estimate", "se"]].to_numpy(copy=True)


def assert_same(fit, expected, rtol=1e-5):
    assert_allclose(numbers(fit), numbers(expected), rtol=rtol)
