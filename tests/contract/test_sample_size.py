"""Predictive draws have a limit, and take little memory beyond their own."""

import tracemalloc

import numpy as np
import pytest

from skmixed._core import samples
from skmixed._engine.limits import MAX_SAMPLED_VALUES
from tests.contract import cases
from tests.contract.cases import each, trial
from tests.contract.test_limits import assert_refused

pytestmark = cases.strict
DATA = trial()


@each(cases.WITH_DENSITY)
def test_too_many_are_refused(case):
    model = cases.fitted(case)
    assert_refused(lambda: model.sample_y(DATA, 10**7), MAX_SAMPLED_VALUES)


@each([cases.LINEAR, cases.BAYES_JOINT, cases.DOMAINS, cases.SPLINE])
@pytest.mark.parametrize("n_rows, n_samples", [(len(DATA), 2_000), (2, 20_000)])
def test_batches_are_small_and_fill_the_result(case, n_rows, n_samples, monkeypatch):
    model, X = cases.fitted(case), DATA[:n_rows]
    whole = model.sample_y(X, 2_000, 0)
    monkeypatch.setattr(samples, "_LEAST", 10_000)
    tracemalloc.start()
    try:
        draws = model.sample_y(X, n_samples, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * draws.nbytes + 1e6
    error = whole.std(axis=-1) * np.sqrt(2 / 2_000)
    assert (np.abs(draws.mean(axis=-1) - whole.mean(axis=-1)) < 5 * error).all()
