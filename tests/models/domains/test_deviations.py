"""Each slope's deviation from the level above."""

import numpy as np

from tests.models.domains.cases import brief, fitted, simulate, unmixed


def test_deviations_are_in_each_outcome_s_units_and_sign():
    data, draws, row = simulate(), fitted().draws_, fitted().slopes_.loc["c"]
    unit = -data["c"].std() / data["dose"].std()
    for name, values in [
        ("deviation", unit * (draws["slope[c]"] - draws["domain_slope[verbal]"])),
        ("domain_deviation", unit * (draws["domain_slope[verbal]"] - draws["overall_slope"])),
    ]:
        found = row[[name, f"{name}_se", f"{name}_lower", f"{name}_upper"]].astype(float)
        np.testing.assert_allclose(
            found, [values.mean(), values.std(), *values.quantile([0.025, 0.975])]
        )


@unmixed
def test_unshrunk_domains_have_no_level_above():
    slopes = brief(shrink_domains=False).fit(simulate()).slopes_
    assert "deviation" in slopes and "domain_deviation" not in slopes
    assert slopes.notna().all(axis=None)
