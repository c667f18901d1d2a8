"""The likelihood-ratio test of nested mixed models."""

from typing import Any, NamedTuple

from scipy import special

from skmixed._formula.arguments import check_flag
from skmixed._formula.messages import warn
from skmixed._models.mixed import nesting
from skmixed._models.mixed.view import MaximumView
from skmixed.metrics._fitted import fitted_view

# How far below the small model's log-likelihood an optimiser may leave the large one's.
_SLACK = 0.01


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, the parameters that bought it, and its chi-square tail."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio_test(
    small: Any, large: Any, *, assume_nested: bool = False
) -> LikelihoodRatio:
    """Test a mixed model against a larger one that contains it.

    The p-value is the chi-square one, as in lme4's ``anova``. If the small model lies on the
    boundary of the large one, as when it drops a variance or a negative binomial's shape, that is
    conservative: for one such parameter it is twice the asymptotically right value.

    Parameters
    ----------
    small, large : fitted likelihood models
        Fitted to the same rows. REML fits must have the same fixed part; otherwise use
        ``reml=False``.
    assume_nested : bool, default=False
        Skip the comparison of the formulas, for models that are nested in a way that their text
        does not show, such as through a column computed beforehand.

    Returns
    -------
    LikelihoodRatio
        `statistic`, `df` and `p_value`.

    Raises
    ------
    ValueError
        If the likelihoods cannot be compared, or the models cannot be nested.

    Warns
    -----
    UserWarning
        If the formulas leave nesting in doubt, or a fit did not reach a maximum.
    """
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
    if gain < -_SLACK:
        raise ValueError(
            f"The large model's log-likelihood is {-gain:.3g} below the small one's, so either "
            "they are not nested, or its fit missed the maximum. Compare them by aic_."
        )
    if found:
        warn(f"The models may not be nested: {found[0].reason}. {remedy}")
    for name, view in (("small", small), ("large", large)):
        if view.status() != "converged":
            warn(f"The test is unreliable, given how the {name} fit ended: {view.status()}.")
    statistic = max(2 * gain, 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))
