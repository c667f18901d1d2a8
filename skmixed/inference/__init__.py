"""Tests, marginal means and contrasts from a fitted model."""

from skmixed.inference._anova import anova
from skmixed.inference._average_effects import average_effects
from skmixed.inference._estimates import Estimates
from skmixed.inference._hypothesis import hypothesis
from skmixed.inference._means import marginal_means, marginal_trends

__all__ = [
    "Estimates",
    "anova",
    "average_effects",
    "hypothesis",
    "marginal_means",
    "marginal_trends",
]
