"""The domain model's training rows, ready to be sampled under any priors."""

import functools
from typing import Any

from skmixed._core.prior_conflicts import short_run
from skmixed._engine import limits
from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.chains import Settings
from skmixed._formula.arguments import check_flag
from skmixed._models.domains import checks, results
from skmixed._models.domains.design import learn_domains
from skmixed._models.domains.engine.layout import ParameterLayout, make_layout
from skmixed._models.domains.priors import ResolvedDomainPriors, resolve_domain_priors
from skmixed._models.domains.sampling import DomainSampler


class DomainData:
    """What a fit learns from its rows before it looks at the priors."""

    def __init__(self, model: Any, X: Any, y: Any, context: dict[str, Any]) -> None:
        self.shrink_domains = check_flag("shrink_domains", model.shrink_domains)
        self.spec, self.rows = spec, rows = learn_domains(
            model.formula,
            X,
            y,
            domains=model.domains,
            exposure=model.exposure,
            flip=model.flip,
            covariate_effects=model.covariate_effects,
            context=context,
            missing=model.missing,
        )
        sharing = [None if groups is None else groups.codes for groups in spec.sharing]
        self.layout = make_layout(spec.domains.codes, sharing, self.shrink_domains)
        _check_size(self.layout)
        model._settings().check_storage(self.layout.sections()[-1].stop)
        self.separate, self.residuals = checks.separate_regressions(*rows[:2], spec.slope_units())

    def resolve(self, model: Any) -> ResolvedDomainPriors:
        """Put a model's priors in numbers."""
        return resolve_domain_priors(
            self.spec,
            self.layout,
            self.rows,
            self.residuals,
            prior=model.prior,
            variance_prior=model.variance_prior,
            coef_prior=model.coef_prior,
        )

    @functools.cached_property
    def _sampler(self) -> DomainSampler:
        return DomainSampler(self.layout, self.rows)

    def draw(self, priors: ResolvedDomainPriors, settings: Settings) -> tuple[Any, ...]:
        """Return the run, what `label_draws` makes of it, and any factors' effects."""
        run, sites = self._sampler.run(priors, settings)
        labelled = results.label_draws(self.spec, self.layout, run.draws, self.shrink_domains)
        return run, *labelled, sites

    def short_run(self, priors: ResolvedDomainPriors, settings: Settings) -> Floats:
        """Return the labelled draws against which a conflict is judged."""
        return self.draw(priors, short_run(settings))[1]


def _check_size(layout: ParameterLayout) -> None:
    if len(layout.group) > limits.MAX_DOMAIN_COEFFICIENTS:
        raise ValueError(
            f"The model has {len(layout.group):,} coefficients; the limit is "
            f"{limits.MAX_DOMAIN_COEFFICIENTS:,}. Use fewer covariates or outcomes, or share the "
            "covariates' effects more widely with covariate_effects."
        )
