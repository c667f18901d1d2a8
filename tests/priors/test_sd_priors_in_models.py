"""Priors on sds in the samplers and structures that the quadrature tests do not reach."""

import numpy as np
import pytest
from sklearn.base import clone

from skmixed import BayesianMixedRegressor
from skmixed.priors import LKJ, HalfNormal, PenalizedComplexity
from tests.covariance.test_own_structure import CONTEXT, simulate
from tests.fitted_models import fit_briefly, fitted

pytestmark = pytest.mark.filterwarnings("ignore:A prior conflicts")


@pytest.mark.parametrize(
    ("name", "argument", "label", "power"),
    [
        ("counts", "prior", "sd(Intercept|subject)", 1),
        ("domains", "prior", "var_slope_outcome", 0.5),
        ("spline", "dispersion_prior", "sd(measured~residual)", 1),
    ],
)
def test_a_tight_prior_holds_an_sd_down(name, argument, label, power):
    model, data = fitted(name)
    tight = fit_briefly(clone(model).set_params(**{argument: HalfNormal(0.004)}), data)
    assert np.mean(tight.draws_[label] ** power) < np.mean(model.draws_[label] ** power) / 2


def test_a_structure_takes_them_on_its_sds_alone():
    model = BayesianMixedRegressor("y ~ ar1(0 + f | g)", context=CONTEXT, n_draws=20, n_warmup=20)
    fit_briefly(model.set_params(prior=PenalizedComplexity(3), random_state=0), simulate())
    assert model.prior_["prior"]["g"] == PenalizedComplexity(3)
    with pytest.raises(ValueError, match="would be ignored"):
        model.set_params(prior=HalfNormal(correlation=LKJ(2))).fit(simulate())
