"""Tests, marginal means, contrasts, intervals and power from a fitted model."""

from skmixed.inference._anova import anova
from skmixed.inference._average_effects import average_effects
from skmixed.inference._bootstrap import Bootstrap, bootstrap
from skmixed.inference._estimates import Estimates
from skmixed.inference._hypothesis import hypothesis
from skmixed.inference._influence import influence
from skmixed.inference._intervals import confidence_intervals
from skmixed.inference._means import marginal_means, marginal_trends
from skmixed.inference._power import power

__all__ = [
    "Bootstrap",
    "Estimates",
    "anova",
    "average_effects",
    "bootstrap",
    "confidence_intervals",
    "hypothesis",
    "influence",
    "marginal_means",
    "marginal_trends",
    "power",
]
