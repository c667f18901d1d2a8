"""The samplers leave the joint distribution of parameters and data unchanged."""

import pytest

from skmixed._models.mixed.engine.sampling import stage
from tests.models.mixed.joint_distribution import DESIGNS, largest_z

# About 30 moments a design: a correct sampler passes 4 with probability 0.998.
LIMIT = 4.0


@pytest.mark.parametrize("design", DESIGNS)
def test_one_stage(design):
    assert largest_z(design, 12_000) < LIMIT


@pytest.mark.parametrize("design", ["binary, slope", "gamma, crossed"])
def test_any_warp_is_exact(design):
    assert largest_z(design, 12_000, is_warped=True) < LIMIT


@pytest.mark.parametrize("design", ["linear, crossed", "gamma, crossed"])
def test_a_stage_for_each_factor(design, monkeypatch):
    monkeypatch.setattr(stage, "BUDGET_BASE", -1e9)
    assert largest_z(design, 6_000) < LIMIT


@pytest.mark.parametrize("design", ["linear, crossed", "gamma, crossed"])
def test_the_test_sees_a_missing_jacobian(design):
    def drop_jacobian(table):
        # Dividing a variance's density by the variance cancels the Jacobian of its logarithm.
        table.values[0, 0] -= 1.0

    assert largest_z(design, 6_000, drop_jacobian) > 2 * LIMIT
