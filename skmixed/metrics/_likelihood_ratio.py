"""The likelihood-ratio test of nested mixed models."""

from typing import Any, NamedTuple

from scipy import special

from skmixed._formula.arguments import check_flag
from skmixed._formula.messages import warn
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.fitting import LikelihoodModel
from skmixed.metrics._fitted import fitted_model
from skmixed.metrics._nesting import doubts, same_fixed_part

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
        fitted_model(each, "likelihood_ratio_test", LikelihoodModel, needs)
        for each in (small, large)
    )
    _check_same_data(small._spec, large._spec)
    _check_same_likelihood(small, large)
    df = large.n_parameters_ - small.n_parameters_
    if df <= 0:
        remedy = "Pass the smaller model first." if df else "Compare them by aic_ instead."
        raise ValueError(
            f"The small model has {small.n_parameters_} parameters and the large one "
            f"{large.n_parameters_}, so the first is not nested in the second. {remedy}"
        )
    _check_families(small._spec, large._spec)
    found = (
        [] if check_flag("assume_nested", assume_nested) else [*doubts(small._spec, large._spec)]
    )
    remedy = "Compare them by aic_, or pass assume_nested=True if you know that they are."
    for doubt in found:
        if doubt.is_firm:
            raise ValueError(f"The models are not nested: {doubt.reason}. {remedy}")
    gain = large.loglik_ - small.loglik_
    if gain < -_SLACK:
        raise ValueError(
            f"The large model's log-likelihood is {-gain:.3g} below the small one's, so either "
            "they are not nested, or its fit missed the maximum. Compare them by aic_."
        )
    if found:
        warn(f"The models may not be nested: {found[0].reason}. {remedy}")
    for name, model in (("small", small), ("large", large)):
        if model._status != "converged":
            warn(f"The test is unreliable, given how the {name} fit ended: {model._status}.")
    statistic = max(2 * gain, 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


def _check_same_data(small: DesignSpec, large: DesignSpec) -> None:
    if small.same_rows(large):
        return
    left = [[part.expression or part.name for part in spec.parts] for spec in (small, large)]
    if left[0] != left[1]:
        raise ValueError(
            f"The models have different responses, {left[0]} and {left[1]}, and likelihoods on "
            "different scales cannot be compared. To choose a transformation, use log_score."
        )
    raise ValueError(
        f"The models were fitted to different rows ({small.n_obs:,} and {large.n_obs:,} of them), "
        "or to different values, trials or weights. Fit both to one frame, having dropped the rows "
        "in which either model lacks a value."
    )


def _check_same_likelihood(small: Any, large: Any) -> None:
    if small._reml != large._reml:
        raise ValueError(
            "One model was fitted by REML and the other by maximum likelihood, and their "
            "likelihoods cannot be compared. Fit both with reml=False."
        )
    if small._reml and not same_fixed_part(small._spec, large._spec):
        raise ValueError(
            "REML likelihoods cannot be compared between different fixed parts. Fit both models "
            "with reml=False."
        )
    if small._n_quad and large._n_quad and small._n_quad != large._n_quad:
        raise ValueError(
            f"The fits used n_quad={small._n_quad} and n_quad={large._n_quad}, so part of their "
            "difference is one of approximation. Use the same n_quad for both."
        )


def _check_families(small: DesignSpec, large: DesignSpec) -> None:
    for own, other in zip(small.families, large.families, strict=True):
        is_inside = own == other or other.name in own.special_case_of
        if not is_inside or own.link_name != other.link_name:
            raise ValueError(
                f"The {own.name} family with the {own.link_name} link is not nested in the "
                f"{other.name} family with the {other.link_name} link. Compare them by aic_."
            )
