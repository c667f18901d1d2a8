"""Scores and comparisons of fitted models."""

from skmixed.metrics._compare import compare
from skmixed.metrics._evidence import BayesFactor, LogEvidence, bayes_factor, log_evidence
from skmixed.metrics._likelihood_ratio import LikelihoodRatio, likelihood_ratio_test
from skmixed.metrics._log_score import log_score, make_log_score
from skmixed.metrics._loo import LooResult, loo
from skmixed.metrics._r2 import MixedR2, mixed_r2

__all__ = [
    "BayesFactor",
    "LikelihoodRatio",
    "LogEvidence",
    "LooResult",
    "MixedR2",
    "bayes_factor",
    "compare",
    "likelihood_ratio_test",
    "log_evidence",
    "log_score",
    "loo",
    "make_log_score",
    "mixed_r2",
]
