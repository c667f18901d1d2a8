import os
import warnings

import joblib
import numba
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from skmixed import BayesianMixedRegressor
from skmixed.datasets import load_sleepstudy
from skmixed.model_selection import PriorSearchCV, prior_study
from skmixed.model_selection._parallel import run_tasks
from skmixed.priors import LKJ, HuangWand, MatrixF

DATA = load_sleepstudy()
OPTIONS = {"formula": "Reaction ~ Days + (Days | Subject)", "n_draws": 50, "random_state": 0}
OPTIONS |= {"n_warmup": 50, "n_chains": 2}


def scores(n_jobs=None, estimator=None, **options):
    estimator = estimator or BayesianMixedRegressor(**OPTIONS)
    search = PriorSearchCV(
        estimator, [HuangWand(), LKJ(), MatrixF()], cv=4, n_jobs=n_jobs, **options
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        search.fit(DATA)
    mixing = [str(each.message) for each in caught if "not mixed" in str(each.message)]
    return search.pointwise_.to_numpy().tolist(), mixing


def study(n_jobs=None):
    def simulate(rng):
        return DATA.assign(Reaction=DATA.Reaction + rng.normal(0, 10, 180))

    estimator, options = BayesianMixedRegressor(**OPTIONS), {"n_replicates": 4, "random_state": 0}
    with pytest.warns(UserWarning, match="not mixed"):
        return prior_study(estimator, [LKJ()], simulate, {"Days": 10}, n_jobs=n_jobs, **options)


@pytest.fixture(scope="module")
def serial():
    found = scores()
    assert len(found[1]) == 1
    return found


@pytest.fixture(scope="module")
def client(serial):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_local_backends_agree_with_a_serial_run(serial, backend):
    with joblib.parallel_config(backend=backend):
        assert scores(2, verbose=True) == serial
        pd.testing.assert_frame_equal(study(2), study(1), check_exact=True)


def test_dask_agrees_and_its_workers_compile_nothing(serial, client):
    def watch():
        numba.compilations = numba.core.event.RecordingListener()
        numba.core.event.register("numba:compile", numba.compilations)

    client.run(watch)
    with joblib.parallel_config(backend="dask"):
        assert scores(verbose=True) == serial
        found = study()
        pools = run_tasks([threadpool_info] * 2, None, False, "task")
    pd.testing.assert_frame_equal(found, study(), check_exact=True)
    assert {pool["num_threads"] for each in pools for pool in each} == {1}
    assert set(client.run(lambda: len(numba.compilations.buffer)).values()) == {0}


def test_dask_survives_the_loss_of_a_worker(serial, client, tmp_path):
    parent, marker = os.getpid(), tmp_path / "killed"

    class Doomed(BayesianMixedRegressor):
        def fit(self, X, y=None, sample_weight=None):
            if os.getpid() != parent:
                assert self.n_jobs == 1
                if isinstance(self.prior, LKJ):
                    try:
                        marker.touch(exist_ok=False)
                        os._exit(1)
                    except FileExistsError:
                        pass
            return super().fit(X, y, sample_weight)

    with joblib.parallel_config(backend="dask"):
        assert scores(estimator=Doomed(**OPTIONS, n_jobs=2)) == serial
    assert marker.exists()
