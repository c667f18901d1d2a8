"""`random_state=None` follows `np.random.seed`, as in scikit-learn."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.diagnostics import predictive_check
from skmixed.model_selection import ClusterKFold, PriorSearchCV, prior_study
from skmixed.priors import HuangWand

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

DATA = load_sleepstudy()
FORMULA = "Reaction ~ Days + (1 | Subject)"


def sampler(**options):
    return BayesianMixedRegressor(FORMULA, n_draws=20, n_warmup=20, n_chains=2, **options)


def simulate(rng):
    return DATA.assign(Reaction=DATA.Reaction + rng.normal(size=len(DATA)))


def folds(_):
    return np.concatenate([test for _, test in ClusterKFold("Subject", shuffle=True).split(DATA)])


CALLS = {
    "fit": lambda jobs: sampler(n_jobs=jobs).fit(DATA).draws_,
    "sample_y": lambda _: MixedRegressor(FORMULA).fit(DATA).sample_y(DATA),
    "check": lambda _: predictive_check(MixedRegressor(FORMULA).fit(DATA), DATA, random_state=None),
    "rvs": lambda _: HuangWand(scale=1).rvs(3, dim=2),
    "split": folds,
    "search": lambda jobs: PriorSearchCV(sampler(), [None], cv=2, n_jobs=jobs).fit(DATA).pointwise_,
    "study": lambda jobs: prior_study(
        sampler(), [None], simulate, {"Days": 10}, n_replicates=2, n_jobs=jobs
    )["bias"],
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_global_seed_fixes_the_result_whatever_n_jobs(call):
    np.random.seed(3)  # noqa: NPY002
    first, second = call(1), call(1)
    np.random.seed(3)  # noqa: NPY002
    with joblib.parallel_config("threading"):
        assert_array_equal(call(2), first)
    assert not np.array_equal(first, second)
