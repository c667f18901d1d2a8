"""Checks of a model's priors, of its fit to the data, and of a sampler's length."""

from skmixed.diagnostics._predictive import predictive_check
from skmixed.diagnostics._prior_predictive import PriorPredictive, prior_predictive
from skmixed.diagnostics._run_length import run_length
from skmixed.diagnostics._sensitivity import prior_sensitivity

__all__ = [
    "PriorPredictive",
    "predictive_check",
    "prior_predictive",
    "prior_sensitivity",
    "run_length",
]
