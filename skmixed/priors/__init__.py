"""Priors on covariances, dispersions and coefficients."""

from skmixed.priors._base import CovariancePrior
from skmixed.priors._coefficients import CoefficientPrior, Flat, Normal, StudentT
from skmixed.priors._covariance import HuangWand, InverseWishart, MatrixF, UniformShrinkage
from skmixed.priors._separated import LKJ, HalfNormal, HalfStudentT, PenalizedComplexity
from skmixed.priors._shrinkage import R2D2, Horseshoe, Ridge
from skmixed.priors._variance import InverseGamma, Jeffreys

__all__ = [
    "LKJ",
    "R2D2",
    "CoefficientPrior",
    "CovariancePrior",
    "Flat",
    "HalfNormal",
    "HalfStudentT",
    "Horseshoe",
    "HuangWand",
    "InverseGamma",
    "InverseWishart",
    "Jeffreys",
    "MatrixF",
    "Normal",
    "PenalizedComplexity",
    "Ridge",
    "StudentT",
    "UniformShrinkage",
]

# Saved models name priors by this public module, so the private ones are free to change.
for _name in __all__:
    globals()[_name].__module__ = __name__
