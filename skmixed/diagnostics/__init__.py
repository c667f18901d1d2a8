"""Checks of a fitted model against its data, and of a sampler's length."""

from skmixed.diagnostics._predictive import predictive_check
from skmixed.diagnostics._run_length import run_length
from skmixed.diagnostics._sensitivity import prior_sensitivity

__all__ = ["predictive_check", "prior_sensitivity", "run_length"]
