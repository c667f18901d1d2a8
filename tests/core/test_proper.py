"""The refusal of improper priors."""

import pytest

from skmixed._core.proper import check_proper
from skmixed.priors import Flat, HuangWand, Jeffreys, Normal


class Bounded(Jeffreys):
    def logpdf(self, matrix):
        return -matrix[0, 0]


def test_each_improper_prior_is_named_with_a_remedy():
    described = {
        "prior": {"g": [HuangWand()]},
        "coef_prior": {"Intercept": Normal(), "x": Flat()},
        "dispersion_prior": [None, Jeffreys()],
    }
    with pytest.raises(ValueError, match="This needs proper priors") as caught:
        check_proper(described, "This")
    for part in ("Flat() on 'x' and", "is Jeffreys()", "{'x': Normal(), ...}", "=HalfStudentT()"):
        assert part in str(caught.value)
    check_proper({"dispersion_prior": Bounded(), "coef_prior": Normal()}, "This")
