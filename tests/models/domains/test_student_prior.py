"""Student-t priors on the domain model's coefficients, against weighted draws from the prior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skmixed import DomainNestedRegressor
from skmixed.metrics import log_evidence
from skmixed.priors import InverseGamma, StudentT

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(6, 1)) + RNG.normal(size=(6, 4)), columns=list("abcx"))
DATA["site"] = [0, 0, 1, 1, 2, 2]
VARIANCE = InverseGamma(30, 9)


def weighted_prior(shrinks, has_sites, count=20_000):
    """Return the evidence, and the means of the top-level slope and of the first intercept."""
    rng, scaled = np.random.default_rng(1), ((DATA - DATA.mean()) / DATA.std()).to_numpy()
    x, v, domain = scaled[:, 3], VARIANCE.rvs((8, count), rng), np.eye(2)[[0, 0, 1]]
    same, site = domain @ domain.T, np.equal.outer(*[DATA["site"].to_numpy()] * 2)
    slopes = shrinks * v[0] * same + v[1] * np.eye(3)
    person = v[2] + v[3] * same * [1, 1, 0] + v[4:7, :, 0, 0].T[:, None] * np.eye(3)
    top = np.kron(x[:, None], np.ones((3, 1)) if shrinks else domain)
    design = np.hstack([top, np.tile(np.eye(3), (6, 1))])
    loc, scale, df = np.repeat([[-0.8, 0.1, 2], [1, 0.3, 4]], [top.shape[1], 3], axis=0).T
    variances = scale**2 * df / rng.chisquare(df, (count, len(df)))
    matrices = np.kron(np.outer(x, x)[None], slopes) + np.kron(np.eye(6)[None], person)
    matrices += has_sites * v[7] * np.kron(site, np.ones((3, 3)))
    matrices += design * variances[:, None] @ design.T
    y = scaled[:, :3].ravel() - design @ loc
    solved = np.linalg.solve(matrices, y)
    logs = -(np.linalg.slogdet(2 * np.pi * matrices)[1] + solved @ y) / 2
    means = loc + special.softmax(logs) @ (variances * (solved @ design))
    evidence = special.logsumexp(logs) - np.log(count) - 6 * np.log(DATA.std()[:3]).sum()
    return evidence, means[[0, -3]]


@pytest.mark.parametrize(("shrinks", "has_sites"), [(False, False), (True, True)])
def test_the_posterior_and_evidence_match_weighted_prior_draws(shrinks, has_sites):
    model = DomainNestedRegressor(
        domains={"one": ["a", "b"], "two": ["c"]},
        exposure="x",
        **({"formula": "(1 | site)"} if has_sites else {}),
        shrink_domains=shrinks,
        prior=VARIANCE,
        variance_prior=VARIANCE,
        coef_prior={"x": StudentT(2, -0.8, 0.1), "Intercept": StudentT(4, 1, 0.3)},
        random_state=0,
    ).fit(DATA)
    evidence, means = weighted_prior(shrinks, has_sites)
    rows = ["overall_slope" if shrinks else "domain_slope[one]", "intercept[a]"]
    assert_allclose(model.draws_[rows].mean(), means, atol=0.05)
    assert_allclose(log_evidence(model, DATA).value, evidence, atol=0.15)
    assert model.prior_["coef_prior"]["x"] == StudentT(2, -0.8, 0.1)
