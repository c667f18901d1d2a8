"""The parts of the mixed estimators' docstrings that they have in common."""

import textwrap
from typing import TypeVar

C = TypeVar("C", bound=type)

_PARTS = {
    "formula": """
        formula : str, optional
            An lme4-style formula, such as ``"y ~ x + (x | group)"``. It is code: never take one
            from an untrusted source. None makes every column a fixed effect.""",
    "family": """
        family : str or Family, default="gaussian"
            "gaussian", "bernoulli", "binomial", "beta_binomial", "poisson", "negative_binomial",
            "negative_binomial_1", "beta", "gamma", "exponential", "inverse_gaussian",
            "lognormal", "student" or "tweedie"; or an object from `skmixed.families`.
        link : str, optional
            "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt", where the
            family allows it. The default is identity for Gaussian and Student data, logit for
            binary data and proportions, else log.""",
    "sizes": """
        trials : str, optional
            The column that holds a binomial response's trials. The response is then the successes,
            or their proportion.
        precision : str, optional
            The column that holds precision weights w, as lme4's `weights`: Var = sigma^2 / w.""",
    "residual": """
        residual : str, optional
            Correlates Gaussian residuals within subjects, as in ``"us(visit | id)"``. The other
            structures are cs, csh, ar1, ar1h, toep, toeph, diag, and ``"car1(time | id)"`` in
            continuous time; h gives each visit its own sd. ``visit | arm / id`` gives each arm its
            own parameters. `residual_covariance_` holds the result.""",
    "residual_correlation": """
        residual_correlation : bool, default=False
            Whether the Gaussian outcomes of one row have correlated residuals, as measurements
            taken together often do. The summary gains rows like ``cor(a~residual,b~residual)``.""",
    "parts": """
        zero_inflation, hurdle : str, optional
            A formula for the log-odds of a zero, such as ``"1"`` or ``"~ x + (1 | group)"``. The
            first adds zeros to those that the family gives. With the second, every zero comes from
            this part, and the family describes the other values. Its rows start with ``zero~``.
        dispersion : str, optional
            A formula for the log of the family's sd, shape or precision. Its rows start with
            ``dispersion~``.
        censoring : str, optional
            The column that marks each continuous response as "none" if it was measured, "left" if
            the true value is at most the one given, and "right" if it is at least that.
            Predictions are of the true value, and do not need the column.""",
    "known_covariance": """
        known_covariance : dict, optional
            ``{factor: K}`` makes that factor's effects N(0, sd^2 K). K is a DataFrame with the
            levels as its index and columns, or comes from `skmixed.covariance.from_pedigree`. It
            may be singular, and may have levels without rows, whose effects are predicted.""",
    "binary_link": """
        link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
            The link of the second class's probability. An ordinal model takes the first three.
        ordinal : bool, default=False
            Whether the classes are ordered, and may be more than two: the link of the probability
            of a class or a lower one is then its threshold less the linear predictor. The order is
            a categorical's own, and otherwise sorted. The thresholds replace the intercept.""",
    "classes": """
        classes_ : ndarray
            The two classes, of which the second is the event; or the ordered ones, lowest first.
        thresholds_ : Series
            The thresholds of an ordinal model, by name.""",
    "n_quad": """
        n_quad : int, default=1
            1 is Laplace's approximation. More is adaptive Gauss-Hermite quadrature with that many
            nodes for each effect of a group, and needs a single grouping factor.""",
    "solver": """
        solver : {"auto", "exact", "iterative"}, default="auto"
            "iterative" fits large crossed designs, with a small stochastic error that is the same
            in every run. "auto" takes it where the exact solver cannot run: beyond 12,000 crossed
            effects outside the largest factor. One factor alone is always solved exactly.""",
    "priors": """
        prior : CovariancePrior or dict, optional
            The prior on each block of the effects' covariance, or ``{factor: prior}``. The
            default is ``HuangWand()``, scaled to the data. The key "residual" gives correlated
            residuals their prior.
        coef_prior : CoefficientPrior or dict, optional
            The prior on the coefficients, or ``{term: prior}``, where "slopes" stands for all but
            the intercept. The default is flat for a linear model, and otherwise a weak normal
            scaled to the predictors. `Ridge`, `Horseshoe` and `R2D2` learn how far to shrink the
            slopes, which may then outnumber the rows; `shrinkage_` has what they learned.""",
    "dispersion_prior": """
        dispersion_prior : prior, optional
            The prior on sigma^2 or 1/shape. The default is ``Jeffreys()`` for Gaussian data where
            that gives a proper posterior, and otherwise a half-t on the square root. Under
            ``residual="us(...)"`` it is on the whole matrix, and under another structure with
            several sds on each of them; the default is then ``HuangWand()``.""",
    "chains": """
        n_draws : int, default=1000
            Draws kept from each chain.
        n_warmup : int or "auto", default="auto"
            Warm-up transitions for each chain. "auto" goes on until the chains agree.
        n_chains : int, default=4
            Independent chains.
        n_jobs : int, optional
            Threads for the chains; -1 uses every core. The draws do not depend on it.
        random_state : int, Generator or RandomState, optional
            The seed.
        verbose : bool, default=False
            Whether to show progress.""",
    "input": """
        context : dict, optional
            Functions, values and covariance structures that the formula may use, by name.
        missing : {"drop", "raise"}, default="drop"
            What to do with a row that lacks a predictor.
        handle_unknown : {"error", "average"}, default="error"
            Whether a new row with an unseen level of a factor is refused, or gets the average of
            the known levels' effects.""",
    "fitted": """
        fixed_effects_ : Series
            The coefficients by name. `coef_` and `intercept_` are scikit-learn's plain forms.
        coef_covariance_ : DataFrame
            The covariance of their errors, or of their posterior.
        feature_importances_ : ndarray
            For each column of X, the sd over the training rows of the terms that read it.
        covariance_, random_effects_ : dict of str to DataFrame
            For each factor: the effects' covariance, and each level's effects.
        smooths_ : DataFrame
            The effective degrees of freedom of each `s(x)`. `smooth` gives its curve.
        n_obs_ : int
            The measurements used, counted by their weights.""",
    "likelihood_fitted": """
        loglik_, aic_, bic_ : float
            The maximised log-likelihood, with every constant, and the information criteria.
        singular_ : bool
            Whether the estimate is on the boundary: a variance of 0, a correlation of 1, or a
            negative binomial that is Poisson. Such a fit is valid.
        n_parameters_, n_evaluations_ : int
            The parameters estimated, and the evaluations of the likelihood that it took.
        solver_ : str
            "exact" or "iterative".
        loglik_error_ : float
            The sd of the iterative solver's error in `loglik_`; 0 for the exact one.
        stochastic_errors_ : Series
            The same for each estimate in `summary`.""",
    "learner": """
        formula : str, optional
            The random terms and any offset, such as ``"y ~ (1 | a) + (x | b)"``. It is code: never
            take one from an untrusted source. None gives the learner no effects.
        n_folds : int, optional
            The folds of held-out rows, each with a full fit of the learner. More take longer, and
            overstate its error less. The default is 3, but a regressor with 2,000 rows or more
            then saves time: one held-out fifth serves unless the learner memorises its rows, and
            gradient boosting takes fewer and longer steps in all but its last fit.
        max_iter : int, default=10
            The most rounds, each of which fits the learner to every fold and then the effects.
        tol : float, default=0.5
            The rounds end once the effects move by less than this many sds of a row's noise.
        random_state : int, Generator or RandomState, optional
            Shuffles the folds, and seeds a learner that has no seed of its own. With None, the
            folds depend on the data alone.
        context : dict, optional
            Functions, values and covariance structures that the formula may use, by name.
        missing : {"drop", "raise"}, default="drop"
            What to do with a row that lacks a group, or a column that the learner needs. A learner
            that takes NaN, and any pipeline, gets its missing values as they are.""",
    "learner_fitted": """
        estimator_ : estimator
            The learner, fitted to all rows. `learner_input` gives rows in the form that it takes.
        covariance_, random_effects_ : dict of str to DataFrame
            For each factor: the effects' covariance, and each level's effects.
        singular_ : bool
            Whether the known groups' effects have a variance of 0 or a correlation of 1.
        n_iter_, n_fits_ : int
            The rounds, and how often the learner was fitted.
        n_obs_ : int
            The rows used, counted by their weights.""",
    "sampler_fitted": """
        draws_ : DataFrame
            The draws by (chain, draw), with the summary's rows as columns.
        prior_ : dict
            The priors used, with every "auto" as numbers.
        n_warmup_, thin_ : int
            Each chain's transitions in warm-up, and between two draws.""",
}


def documented(estimator: C) -> C:
    """Fill in each ``{part}`` of a class's docstring."""
    if estimator.__doc__:
        summary, _, body = estimator.__doc__.partition("\n")
        body = textwrap.dedent(body)
        for name, text in _PARTS.items():
            body = body.replace(f"{{{name}}}", textwrap.dedent(text).strip())
        estimator.__doc__ = f"{summary}\n{body}"
    return estimator
