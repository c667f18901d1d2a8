"""What a subclass of a built-in prior defines is used, refused or reported."""

import numpy as np
import pytest

from skmixed import BayesianMixedRegressor, MeasurementErrorSplineRegressor
from skmixed.datasets import load_cbpp, load_sleepstudy
from skmixed.priors import Flat, HuangWand, InverseGamma, Jeffreys, Normal
from tests.models.domains import cases as domain_cases
from tests.models.measurement_error import cases as measurement_error_cases

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore:A prior confl")
SHORT = {"n_chains": 1, "n_draws": 60, "n_warmup": 100, "random_state": 0}


def mixed(**priors):
    model = BayesianMixedRegressor("Reaction ~ Days + (1 | Subject)", **SHORT, **priors)
    return model.fit(load_sleepstudy())


def domains(**priors):
    return domain_cases.estimator(**SHORT, **priors).fit(domain_cases.simulate())


def spline(**priors):
    model = MeasurementErrorSplineRegressor("y ~ me(w)", group="id", **SHORT, **priors)
    return model.fit(measurement_error_cases.simulate())


@pytest.mark.parametrize("fit", [domains, spline])
@pytest.mark.parametrize("base", [Normal, Flat])
def test_a_density_on_coefficients_is_refused_where_they_must_be_normal(fit, base):
    class Laplace(base):
        def logpdf(self, value):
            return -abs(value)

    for prior in (Laplace(), {"Intercept": Laplace()}):
        with pytest.raises(ValueError, match="defines logpdf, which cannot be used"):
            fit(coef_prior=prior)


class Pinned(InverseGamma):
    def logpdf(self, matrix):
        return -500 * np.log(matrix[0, 0] / self.scale) ** 2


def test_a_density_on_a_variance_is_used():
    patched = HuangWand()
    patched.logpdf = Pinned(1, 900).logpdf
    for prior in (Pinned(1, 900), patched):
        assert mixed(prior=prior).draws_["sd(Intercept|Subject)"].std() < 1
    found = domains(variance_prior={"var_subject": Pinned(1, 0.1)}).draws_["var_subject"]
    assert found.mean() == pytest.approx(0.1, rel=0.15)


def test_what_a_fit_cannot_use_is_reported():
    class Student(Normal):
        def __init__(self, df=3, scale=500):
            super().__init__(0, scale)
            self.df = df

    class Uniform(HuangWand):
        def rvs(self, size=None, random_state=None, *, dim=None):
            return np.random.default_rng(random_state).random((size, 1, 1))

    with pytest.warns(UserWarning, match="plain Normal, so its df has no effect"):
        mixed(coef_prior=Student())
    with pytest.warns(UserWarning, match="plain HuangWand, so its rvs has no effect"):
        mixed(prior=Uniform())


@pytest.mark.filterwarnings("error:.*no effect")
def test_a_subclass_that_only_sets_parameters_works():
    class Wide(Normal):
        def __init__(self, width=1000):
            super().__init__(0, width / 2)
            self.width = width

    assert mixed(coef_prior=Wide()).draws_.equals(mixed(coef_prior=Normal(0, 500)).draws_)


def test_a_subclass_of_jeffreys_is_refused_like_it():
    class Scale(Jeffreys):
        pass

    model = BayesianMixedRegressor(
        "incidence ~ (1 | herd)", family="negative_binomial", dispersion_prior=Scale()
    )
    with pytest.raises(ValueError, match="not allowed on the dispersion"):
        model.fit(load_cbpp())
