"""Marginal likelihoods and Bayes factors."""

from typing import Any, NamedTuple

import numpy as np

from skmixed._core.protocols import Posterior
from skmixed._core.scales import ScoredResponse
from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.bridge import MIN_CHAIN_DRAWS, MIN_DRAWS, Estimate
from skmixed._engine.threads import one_blas_thread
from skmixed._formula.arguments import check_flag
from skmixed._formula.frame import as_table, read_weights
from skmixed._formula.messages import warn
from skmixed.metrics._comparable import jacobians, needs_jacobians
from skmixed.metrics._fitted import fitted_view, model_data, seed_of
from skmixed.metrics._pipelines import take_rows

# Past this the proposal and the posterior barely overlap, and the error itself is understated.
_MAX_ERROR = 0.25
_MAX_R_HAT = 1.05
_NEEDS = "posterior draws, as from BayesianMixedRegressor (compare likelihood fits by bic_)"


class LogEvidence(NamedTuple):
    """The log marginal likelihood, and its Monte Carlo error."""

    value: float
    mcse: float


class BayesFactor(NamedTuple):
    """The log of the first model's evidence over the second's, and its Monte Carlo error."""

    log_value: float
    mcse: float


def log_evidence(
    model: Any, X: Any, y: Any = None, *, sample_weight: Any = None, jacobian: bool = False
) -> LogEvidence:
    """Estimate the log density of the data with every parameter averaged over its prior.

    It uses bridge sampling [1]_ on the fit's own draws, and the same fit always gives the same
    result. The value depends on how wide the priors are, however much data there is.

    Parameters
    ----------
    model : fitted sampler
        A Bayesian mixed, multivariate or domain model with proper priors, or a search or pipeline
        that ends in one.
    X, y : DataFrame or array
        The training data, as passed to `fit`, in any order.
    sample_weight : array of shape (n,), optional
        The frequencies that `fit` was given.
    jacobian : bool, default=False
        Give the density of the column that a transformed left side reads, as `log_score` does.

    Returns
    -------
    LogEvidence
        `value`, with all constants and in the data's units, and `mcse`, which allows for the
        draws' autocorrelation.

    Raises
    ------
    ValueError
        If a prior is improper, as a linear model's defaults are, or the rows are not the fit's.

    Warns
    -----
    UserWarning
        If the error is over 0.25, or the chains have not mixed.

    References
    ----------
    .. [1] Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
       Statistica Sinica.
    """
    check_flag("jacobian", jacobian)
    fit = _Fit.of(model, X, y, sample_weight, "log_evidence")
    return LogEvidence(*fit.evidence("The log evidence", jacobian))


def bayes_factor(
    first: Any, second: Any, X: Any, y: Any = None, *, sample_weight: Any = None
) -> BayesFactor:
    """Estimate how much more probable the data are under one model than under another.

    If the left sides differ, as ``y`` and ``log(y)`` do, each is taken to the scale of its column
    by its Jacobian.

    Parameters
    ----------
    first, second : fitted samplers
        Models that `log_evidence` takes, fitted to the same rows.
    X, y : DataFrame or array
        Their training data, in any order.
    sample_weight : array of shape (n,), optional
        The frequencies that both fits were given.

    Returns
    -------
    BayesFactor
        `log_value`, the natural log, which is positive if the data favour `first`; and `mcse`.

    Raises
    ------
    ValueError
        If a prior is improper, or the models score different rows or columns, or one gives a
        count's probability and the other a density.
    """
    fits = {
        name: _Fit.of(model, X, y, sample_weight, f"bayes_factor's {name} model")
        for name, model in (("first", first), ("second", second))
    }
    jacobian = needs_jacobians({name: fit.responses() for name, fit in fits.items()})
    ours, theirs = (
        fit.evidence(f"The {name} model's log evidence", jacobian) for name, fit in fits.items()
    )
    return BayesFactor(*ours.plus(theirs, -1.0))


class _Fit(NamedTuple):
    """A sampler with its training rows."""

    view: Posterior
    X: Any
    y: Any
    weights: Floats | None

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, sample_weight: Any, caller: str) -> "_Fit":
        view = fitted_view(model, caller, Posterior, _NEEDS)
        X, y = model_data(model, X, y)
        weights = read_weights(sample_weight, len(as_table(X)))
        if weights is not None:
            X, y, weights = (take_rows(each, np.flatnonzero(weights)) for each in (X, y, weights))
        if not view.is_weighted_training_data(X, y, weights):
            raise ValueError(
                f"{caller} needs the rows that it was fitted to, and these differ. Pass the same "
                "X, y and sample_weight as to fit; models of different data cannot be compared. "
                "To score new rows, use log_predictive_density."
            )
        return cls(view, X, y, weights)

    def responses(self) -> list[ScoredResponse]:
        return self.view.fitted_responses(self.X, self.y)

    def evidence(self, what: str, jacobian: bool) -> Estimate:
        view, count = self.view, len(self.view.draws())
        if count < MIN_DRAWS or count < MIN_CHAIN_DRAWS * view.n_chains():
            raise ValueError(
                f"{what} needs {MIN_DRAWS} draws, {MIN_CHAIN_DRAWS} in each chain, and has {count} "
                f"in {view.n_chains()}. Raise n_draws."
            )
        rng = np.random.default_rng(seed_of(view))
        with one_blas_thread():
            value, mcse = view.log_evidence(self.X, self.y, self.weights, rng)
        if jacobian:
            slopes = jacobians(self.responses())
            value += slopes.sum() if self.weights is None else self.weights @ slopes
        if (r_hat := view.convergence()[0]) > _MAX_R_HAT:
            warn(
                f"{what} is unreliable, because the chains have not mixed (R-hat is {r_hat:.2f}). "
                "Raise n_draws."
            )
        elif not mcse <= _MAX_ERROR:
            warn(
                f"{what} is unreliable: its Monte Carlo error is {mcse:.2g}, and may be much more. "
                "Raise n_draws, or compare the models by loo."
            )
        return Estimate(float(value), float(mcse))
