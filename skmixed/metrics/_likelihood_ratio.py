"""The likelihood-ratio test of nested mixed models."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skmixed._core.linear import linear_model_of
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import check_flag, check_option
from skmixed._formula.messages import warn
from skmixed._models.mixed import nesting
from skmixed._models.mixed.part_checks import AT_LIMIT
from skmixed._models.mixed.resampling import replicates
from skmixed._models.mixed.view import MaximumView
from skmixed.metrics._fitted import fitted_view, model_data

# How far below the small model's log-likelihood an optimiser may leave the large one's.
_SLACK = 0.01
# So many of the iterative solver's errors may add to that.
_SIGMAS = 4.0
# Its error is not worth a warning where the p-value stays below this, or within this ratio.
_DECISIVE, _STEADY = 1e-3, 1.1


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, the parameters that bought it, and its chi-square tail."""

    statistic: float
    df: int
    p_value: float


class BootstrapRatio(LikelihoodRatio):
    """The same with a simulated p-value, its Monte Carlo error, and the statistics behind it."""

    mcse: float
    n_failed: int
    replicates: Floats

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, mcse={self.mcse:.2g}, n_failed={self.n_failed})"


def likelihood_ratio_test(
    small: Any,
    large: Any,
    X: Any = None,
    *,
    assume_nested: bool = False,
    method: str = "chi-square",
    n_replicates: int = 1000,
    y: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    random_state: Any = None,
) -> LikelihoodRatio:
    """Test a mixed model against a larger one that contains it.

    By default the p-value is chi-square's, as in lme4's ``anova``. If the small model lies on the
    boundary of the large one, as when it drops a variance, a negative binomial's shape or zero
    inflation, that is conservative: for one such parameter it is twice the asymptotically right
    value. The bootstrap allows for that, and for small samples.

    Parameters
    ----------
    small, large : fitted likelihood models
        Fitted to the same rows. REML fits must have the same fixed part; otherwise use
        ``reml=False``.
    X : DataFrame or array, optional
        Those rows. Only the bootstrap needs them.
    assume_nested : bool, default=False
        Skip the comparison of the formulas, for models that are nested in a way that their text
        does not show, such as through a column computed beforehand.
    method : {"chi-square", "bootstrap"}, default="chi-square"
        "bootstrap" refits both models to responses simulated from the small one. The p-value is
        the share of statistics, the observed one included, that are at least as large as it.
    n_replicates : int, default=1000
        For the bootstrap.
    y, sample_weight : array, optional
        As they were passed to `fit`.
    n_jobs : int, optional
        The number of processes; -1 for all. The results do not depend on it.
    verbose : bool, default=False
        Whether to show a progress bar.
    random_state : int, Generator or RandomState, optional
        The seed.

    Returns
    -------
    LikelihoodRatio
        `statistic`, `df` and `p_value`. The bootstrap adds the attributes `mcse`, `n_failed` and
        `replicates`.

    Raises
    ------
    ValueError
        If the likelihoods cannot be compared, or the models cannot be nested.

    Warns
    -----
    UserWarning
        If the formulas leave nesting in doubt, a fit did not reach a maximum, or the iterative
        solver's `loglik_error_` blurs the p-value.
    """
    check_option("method", method, ("chi-square", "bootstrap"))
    estimators = small, large
    needs = "likelihood fits, as from MixedRegressor (compare samplers with loo or PriorSearchCV)"
    small, large = (
        fitted_view(each, "likelihood_ratio_test", MaximumView, needs) for each in (small, large)
    )
    nesting.check_same_data(small.spec, large.spec)
    nesting.check_same_likelihood(small, large)
    few, many = small.model.n_parameters_, large.model.n_parameters_
    df = many - few
    if df <= 0:
        remedy = "Pass the smaller model first." if df else "Compare them by aic_ instead."
        raise ValueError(
            f"The small model has {few} parameters and the large one "
            f"{many}, so the first is not nested in the second. {remedy}"
        )
    nesting.check_families(small.spec, large.spec)
    found = (
        []
        if check_flag("assume_nested", assume_nested)
        else [*nesting.doubts(small.spec, large.spec)]
    )
    remedy = "Compare them by aic_, or pass assume_nested=True if you know that they are."
    for doubt in found:
        if doubt.is_firm:
            raise ValueError(f"The models are not nested: {doubt.reason}. {remedy}")
    gain = large.model.loglik_ - small.model.loglik_
    error = math.hypot(small.model.loglik_error_, large.model.loglik_error_)
    if gain < -_SLACK - _SIGMAS * error:
        raise ValueError(
            f"The large model's log-likelihood is {-gain:.3g} below the small one's, so either "
            "they are not nested, or its fit missed the maximum. Compare them by aic_."
        )
    if found:
        warn(f"The models may not be nested: {found[0].reason}. {remedy}")
    for name, view in (("small", small), ("large", large)):
        if view.status() != "converged" and not view.status().startswith(AT_LIMIT):
            warn(f"The test is unreliable, given how the {name} fit ended: {view.status()}.")
    statistic = max(2 * gain, 0.0)
    _warn_if_blurred(2 * gain, 2 * error, df)
    if method == "chi-square":
        return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))
    null, full = (
        _training(*each, X, y, sample_weight)
        for each in zip(estimators, (small, large), strict=True)
    )
    work = functools.partial(
        replicates.likelihood_ratios, null.maximum(), full.maximum(), null.truth
    )
    size = replicates.batch_size(full.problem, together=True)
    drawn = replicates.Runner(n_jobs, verbose).random(work, n_replicates, size, random_state)
    return _among(statistic, df, replicates.collected(drawn, "replicates", "They are left out.", 1))


def _warn_if_blurred(statistic: float, error: float, df: int) -> None:
    least, most = special.chdtrc(df, np.maximum(statistic + error * np.array([2, -2]), 0.0))
    if most > max(_DECISIVE, _STEADY * least):
        warn(
            f"The iterative solver leaves an error of about {error:.2g} in the statistic, so "
            f"chi-square's p-value could be anywhere from {least:.2g} to {most:.2g}. If that "
            "matters, refit with solver='exact', or test coefficients with inference.anova or "
            "inference.hypothesis, which do not use the log-likelihood."
        )


def _training(
    estimator: Any, view: MaximumView, X: Any, y: Any, sample_weight: Any
) -> replicates.Training:
    if X is not None:
        X, y = model_data(estimator, X, y, sample_weight)
        linear = linear_model_of(view.model)
        if linear.is_training_data(table := linear.table(X), y):
            return replicates.Training(view, table, y, "method='bootstrap'")
    raise ValueError(
        "method='bootstrap' needs the rows that the models were fitted to. Pass the same X, with "
        "the same y and sample_weight if the fits had them."
    )


def _among(statistic: float, df: int, results: replicates.Results) -> BootstrapRatio:
    values = np.delete(results.values[:, 0], results.failed)
    # Statistics of zero, which are common on a boundary, tie only up to the searches' tolerance.
    p_value = float(1 + (values >= statistic - 1e-5).sum()) / (1 + len(values))
    found = BootstrapRatio(statistic, df, p_value)
    found.mcse = float(np.sqrt(p_value * (1 - p_value) / len(values)))
    found.n_failed, found.replicates = len(results.failed), values
    return found
