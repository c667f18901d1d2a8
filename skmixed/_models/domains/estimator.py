"""The estimator for many outcomes nested in domains."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from skmixed._core import columns as by_column
from skmixed._core import saving
from skmixed._core.base import Estimator, SamplerMixin, atomic
from skmixed._core.coefficients import CoefficientsMixin
from skmixed._core.printing import Facts, formula_lines
from skmixed._models.domains import checks, results
from skmixed._models.domains import priors as domains_priors
from skmixed._models.domains.conflicts import check_priors
from skmixed._models.domains.design import EXPOSURE, DomainRows
from skmixed._models.domains.fitting import DomainData
from skmixed._models.domains.methods import DomainMethods
from skmixed._models.domains.prediction import Persons, mean_effects
from skmixed._models.domains.records import RECORDS
from skmixed._models.domains.sampling import SiteDraws
from skmixed._models.domains.sites import Sites
from skmixed._models.domains.view import DomainView

# The persons' mean effects vary little from draw to draw, so a few draws settle them.
_EFFECT_DRAWS = 400

saving.register(RECORDS)


class DomainNestedRegressor(
    CoefficientsMixin, DomainMethods, SamplerMixin, RegressorMixin, Estimator
):
    """One exposure's effect on many outcomes, pooled within and across domains.

    Each row is a person with several continuous outcomes, and each outcome belongs to one domain
    (Thurston, Ruppert & Davidson 2009). An outcome's slope on the exposure is shrunk towards its
    domain's slope, and that towards an overall slope. A person's outcomes share one random effect,
    and those of one domain share another. Outcomes may be missing at random, cell by cell.

    Outcomes, exposure and covariates are each standardised. The priors, `summary`, `draws_` and
    the effects are on that scale, after `flip`. `slopes_`, `coef_`, `intercept_` and all
    predictions are in the original units and signs.

    Parameters
    ----------
    formula : str or None, default="1"
        The covariates and any random intercepts, as in ``"male + (1 | site)"``; the exposure need
        not be listed. A site's effect is shared by all the outcomes of its persons. ``"."`` and
        None mean every column other than the outcomes, the exposure and the groups. A formula is
        code: do not take it from someone whom you do not trust.
    domains : dict
        Each domain's name and its outcome columns.
    exposure : str
        The column whose slopes are pooled: numbers, or two categories of which the first is the
        reference.
    flip : list of str, default=()
        Outcomes to multiply by -1, so that larger means the same in all of them.
    covariate_effects : {"common", "domain", "outcome", "shrunk"} or dict, default="domain"
        Whether a covariate has one coefficient for all outcomes, one for each domain, one for each
        outcome, or one for each outcome shrunk like the exposure's. A dict sets this by term, and
        may give a term its own grouping, ``{group: [outcomes]}``; other terms keep "domain".
    shrink_domains : bool, default=True
        If False, domain slopes are not shrunk towards one another and there is no overall slope.
        This applies to shrunk covariates too.
    prior : CovariancePrior or dict, optional
        The prior of each variance among slopes; by default ``InverseGamma(0.5, 0.00005)``. A dict
        is keyed by the summary's labels, such as ``"var_slope_domain"``.
    variance_prior : CovariancePrior or dict, optional
        The prior of each person, residual and site variance; by default
        ``InverseGamma(0.5, 0.005)``. A dict is keyed by labels, such as ``"var_group[site]"`` or
        ``"var_residual[words]"``, or ``"var_residual"`` for all.
    coef_prior : Normal, StudentT, Flat or dict, optional
        The prior of the intercepts, the overall slope (or unshrunk domain slopes) and the
        covariates' coefficients; by default ``Normal(0, 10)``. A dict is keyed by ``"Intercept"``,
        the exposure's name and the formula's terms.
    n_draws : int, default=1000
        Draws kept from each chain.
    n_warmup : int or "auto", default="auto"
        Sweeps discarded from each chain; "auto" continues until the chains agree.
    n_chains : int, default=4
        The number of chains.
    n_jobs : int, optional
        How many chains run at once; -1 uses every core. The draws do not depend on it.
    random_state : int, Generator or RandomState, optional
        The source of randomness.
    verbose : bool, default=False
        Show progress.
    context : dict, optional
        Functions and values that the formula may use.
    missing : {"drop", "raise"}, default="drop"
        What to do with a person whose exposure, covariate or group is missing.
    handle_unknown : {"error", "average"}, default="error"
        Whether a new row with an unseen level of a factor is refused, or gets the average of the
        known levels' effects.

    Attributes
    ----------
    slopes_ : DataFrame
        For each outcome: its `domain`; the pooled slope's `estimate`, `se` and 95% interval
        `lower` to `upper`; those four with the prefix `separate_`, from a least-squares regression
        of that outcome alone, without random intercepts; the number `n` of persons who have it; and
        its `deviation` from its domain's slope and, if there is an overall slope, the
        `domain_deviation` from that, each with `_se`, `_lower` and `_upper`.
    outcomes_ : list of str
        The order of outcomes in predictions: that of `y` if it was a frame, else of `domains`.
    predictors_ : list of str
        The exposure and the covariate columns; in X's order if they are all its columns.
    coef_ : ndarray of shape (n_outcomes, n_predictors)
        Posterior means, in the order of `outcomes_` and `predictors_`.
    intercept_ : ndarray of shape (n_outcomes,)
    feature_importances_ : ndarray
        For each column of X, the sd over the training rows of the standardised terms that read it.
        Posterior means.
    fixed_effects_ : Series
        The posterior means of the summary's slopes, covariate effects and intercepts.
    coef_covariance_ : DataFrame
        Their posterior covariance.
    covariance_ : dict
        Under ``"subject"``, the posterior mean of the diagonal covariance of a person's effects:
        ``Intercept``, which all outcomes share, and ``domain[name]`` for each domain. Under each
        factor of the formula, its variance.
    random_effects_ : dict
        Under ``"subject"``, those effects' posterior means, indexed by position in the training
        data. Under each factor, those of its levels.
    draws_ : DataFrame
        The draws, indexed by chain and draw, with the summary's rows as columns.
    prior_ : dict
        `prior`, `variance_prior` and `coef_prior` in numbers, as the constructor takes them.
    n_obs_ : int
        The number of persons used.
    n_warmup_, thin_ : int
        Sweeps of each chain before the first draw, and between draws.
    n_features_in_ : int
        The number of columns of the training `X`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skmixed import DomainNestedRegressor
    >>> rng = np.random.default_rng(0)
    >>> dose, ability = rng.normal(size=(2, 200, 1))
    >>> scores = ability - 0.2 * dose + rng.normal(size=(200, 4))
    >>> data = pd.DataFrame(scores, columns=["a", "b", "c", "d"]).assign(dose=dose)
    >>> domains = {"verbal": ["a", "b"], "motor": ["c", "d"]}
    >>> model = DomainNestedRegressor(domains=domains, exposure="dose", random_state=0).fit(data)
    >>> model.predict(data).shape
    (200, 4)
    """

    def __init__(
        self,
        formula: str | None = "1",
        *,
        domains: Mapping[Any, Sequence[str]],
        exposure: str,
        flip: Sequence[str] = (),
        covariate_effects: str | Mapping[str, Any] = "domain",
        shrink_domains: bool = True,
        prior: Any = None,
        variance_prior: Any = None,
        coef_prior: Any = None,
        n_draws: int = 1000,
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
        handle_unknown: str = "error",
    ) -> None:
        self.formula = formula
        self.domains = domains
        self.exposure = exposure
        self.flip = flip
        self.covariate_effects = covariate_effects
        self.shrink_domains = shrink_domains
        self.prior = prior
        self.variance_prior = variance_prior
        self.coef_prior = coef_prior
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.context = context
        self.missing = missing
        self.handle_unknown = handle_unknown

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : DataFrame or array of shape (n_persons, n_columns)
            The exposure and covariates, and the outcomes unless `y` is given.
        y : DataFrame or array of shape (n_persons, n_outcomes), optional
            The outcomes: a frame is read by name, an array in the order of `domains`. In a
            pipeline, pass them here and leave them out of `X`.

        Returns
        -------
        self : DomainNestedRegressor
            The fitted estimator.
        """
        settings = self._settings()
        data = DomainData(self, X, y, self._context)
        priors = data.resolve(self)
        checks.warn_of_reversals(data.spec, data.residuals)
        del data.residuals
        run, draws, labels, self._columns, sites = data.draw(priors, settings)
        check_priors(
            priors, self._columns, labels, draws, lambda weak: data.short_run(weak, settings)
        )
        self._keep_draws(run, draws, labels)
        self._spec, self.prior_ = data.spec, priors.described
        self._describe(data.rows, data.separate, sites)
        return self

    def _describe(self, rows: DomainRows, separate: pd.DataFrame, sites: SiteDraws | None) -> None:
        """Set the fitted attributes that follow from the draws."""
        spec, columns, means = self._spec, self._columns, self.draws_.mean()
        self.n_obs_, self._fingerprint = len(rows.y), rows.fingerprint
        self.n_features_in_ = spec.n_features
        if spec.feature_names is not None:
            self.feature_names_in_ = np.array(spec.feature_names, dtype=object)
        self.outcomes_ = [spec.outcomes[j] for j in spec.order]
        self.predictors_ = spec.predictors[EXPOSURE:]
        self.fixed_effects_ = means.iloc[: columns.n_coefficients]
        coef, terms = self._mean_coefficients(), spec.terms
        coef, self.intercept_ = results.original_coefficients(spec, coef)
        if self._keep_coef(coef, by_column.plain_columns(terms), terms.variables):
            self.predictors_ = self._input_names()
        self.slopes_ = results.slopes_table(spec, columns, self.draws_, separate)

        names = results.effect_names(spec)
        variances = np.append(means, 0.0)[columns.variances[: len(names)]]
        self.covariance_ = {"subject": pd.DataFrame(np.diag(variances), names, names)}
        known = None
        if sites is not None:
            self._site_draws, known = sites.draws, Sites.of(rows.codes, rows.codes >= 0)
        people = Persons(rows.predictors, given=(rows.predictors, rows.y), sites=known)
        effects = mean_effects(self._population(_EFFECT_DRAWS), people)[0]
        index = pd.Index(rows.positions, name="subject")
        self.random_effects_ = {"subject": pd.DataFrame(effects, index, names)}
        by_group = {} if sites is None else self._describe_sites(rows, sites)
        coef = self._mean_coefficients()
        self._column_variances = by_column.variances(terms, rows.predictors, coef, None, by_group)

    def _describe_sites(self, rows: DomainRows, sites: SiteDraws) -> dict[str, Any]:
        """Add the factors to the attributes, and return the effects that read each column."""
        factors, by_group = self._spec.factors, dict[str, Any]()
        variances = self.draws_.iloc[:, -len(factors) :].mean().to_numpy()
        covariances, effects = results.site_tables(self._spec, variances, sites.means)
        self.covariance_ |= covariances
        self.random_effects_ |= effects
        for factor, codes in zip(factors, rows.codes.T, strict=True):
            for name in factor.columns:
                by_group[name] = by_group.get(name, 0.0) + effects[factor.name].to_numpy()[codes]
        return by_group

    def _facts(self) -> Facts:
        spec = self._spec
        sizes = zip(spec.domains.names, np.bincount(spec.domains.codes), strict=True)
        return {
            "Formula": formula_lines(self._fitted_with["formula"]),
            "Exposure": spec.predictors[EXPOSURE],
            "Family": "gaussian; estimates and priors are on the standardised scale",
            "Persons": f"{self.n_obs_:,}",
            "Groups": ", ".join(f"{each.name} ({each.n_levels:,})" for each in spec.factors) or [],
            "Domains": ", ".join(f"{name} ({size} outcomes)" for name, size in sizes),
            "Flipped": ", ".join(np.array(spec.outcomes)[spec.y_scale < 0]) or [],
        }

    def _default_prior(self, name: str) -> Any:
        return domains_priors.default_prior(name)

    def _view(self) -> DomainView:
        return DomainView(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.target_tags.required = tags.target_tags.single_output = False
        tags.target_tags.multi_output = True
        return tags
