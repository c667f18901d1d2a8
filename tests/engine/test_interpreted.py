"""With `NUMBA_DISABLE_JIT=1` every estimator gives the compiled numbers, to rounding."""

import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from skmixed import priors
from skmixed._engine.interpreted import interpreted
from skmixed._engine.jit import kernel
from tests.contract import cases


class Plain(priors.CovariancePrior):
    def logpdf(self, matrix):
        return -float(np.trace(matrix))


def results():
    data = cases.trial()[:45]
    short = {"n_draws": 8, "n_warmup": 8, "n_chains": 1}
    models = {case.name: case.make("x", **short if case.is_sampler else {}) for case in cases.ALL}
    models["own prior"] = cases.BAYES_JOINT.make("x", prior=Plain(), **short)
    found = {}
    for name, model in models.items():
        model.fit(cases.trial() if name == cases.DROPOUT.name else data)
        parts = [cases.estimates(model), cases.means(model, data[:2])]
        if name in ("MixedClassifier", "BayesianMixedRegressor"):
            parts.append(model.log_predictive_density(data[:2].assign(id=0)))
        found[name] = np.concatenate([np.ravel(each) for each in parts])
    return found


SCRIPT = """
import pickle, sys
from tests.engine.test_interpreted import results
pickle.dump(results(), sys.stdout.buffer)
"""


@pytest.mark.filterwarnings("ignore")
def test_every_estimator_runs_without_the_compiler(pytestconfig):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    reply = subprocess.run(command, env=env, cwd=pytestconfig.rootpath, capture_output=True)
    assert reply.returncode == 0, reply.stderr.decode()
    assert b"compiling" not in reply.stderr
    plain = pickle.loads(reply.stdout)
    for name, compiled in results().items():
        np.testing.assert_allclose(plain[name], compiled, rtol=1e-5, atol=1e-6, err_msg=name)


def test_what_python_would_refuse_is_infinite_or_undefined():
    def edges(x):
        zero = 0.0
        roots = math.sqrt(x), x**0.5, math.log(x), math.log1p(x), math.lgamma(x)
        return roots, (1.0 / zero, math.exp(1e3 * x), math.cosh(1e3 * x), math.sin(x), 1 / x)

    compiled = kernel(edges)
    for x in (0.0, -1.0, -2.5, 2.0, math.inf, math.nan):
        np.testing.assert_allclose(interpreted(edges)(x), compiled(x), rtol=1e-14)
