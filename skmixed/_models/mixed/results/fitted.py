"""What a fitted mixed model keeps, in the data's own units, whichever way it was fitted."""

from dataclasses import dataclass, replace

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._models.mixed.engine.likelihood.evidence import EffectiveCounts
from skmixed._models.mixed.engine.likelihood.inference import Inference, Sensitivity
from skmixed._models.mixed.engine.likelihood.iterative_inference import IterativeInference
from skmixed._models.mixed.engine.linalg.iterative_uncertainty import IterativeUncertainty
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.engine.parameters import Parameters


@dataclass(frozen=True)
class MixedFit:
    """The parameters and group effects of a mixed model.

    Attributes
    ----------
    parameters : Parameters
    effects : tuple of ndarray of shape (levels, k)
        For each factor, the conditional modes, or the posterior means.
    effect_draws : tuple of ndarray of shape (len(kept), levels, k)
        Samplers: joint draws of the effects. Likelihood fits: the modes, as a single draw.
    kept : ndarray of int
        The rows of `parameters` that go with `effect_draws`: equally many from each chain.
    n_chains : int
        0 for a likelihood fit.
    uncertainty : Uncertainty or None
        Likelihood fits: the joint normal error of the coefficients and modes.
    directions : Parameters or None
        Likelihood fits: derivatives of the parameters along each column of a square root of their
        sampling covariance. A function's delta-method variance is the sum of its squared
        derivatives along them.
    evidence : EffectiveCounts or None
        Likelihood fits: how many levels and rows stand behind each variance, in effect.
    sensitivity : Sensitivity or None
        Linear likelihood fits: how `uncertainty` moves with the variance parameters. Models saved
        by 0.1.0 have none.
    correlations : ndarray of shape (2, count) or None
        Likelihood fits: the estimates and errors of the structured blocks' correlations, which the
        roots do not show where an sd is 0.
    column_means : ndarray of shape (p,) or None
        Samplers: what `JointPrior.of` needs to centre the intercepts. None if every coefficient's
        prior is flat, or if the model was saved without it.
    unbounded : ndarray or None
        Likelihood fits: what `plateaus` has taken out of the coefficients' `directions`.
    """

    parameters: Parameters
    effects: tuple[Floats, ...]
    effect_draws: tuple[Floats, ...]
    kept: Ints
    n_chains: int
    uncertainty: Uncertainty | None = None
    directions: Parameters | None = None
    evidence: EffectiveCounts | None = None
    sensitivity: Sensitivity | None = None
    correlations: Floats | None = None
    column_means: Floats | None = None
    unbounded: Floats | None = None

    def wald_root(self) -> Floats:
        """Return the root of the coefficients' covariance that tables and tests use."""
        assert self.directions is not None
        if self.unbounded is None:
            return self.directions.coef
        root, (d, p) = self.directions.coef.copy(), self.unbounded.shape
        root[:d, :p] += self.unbounded
        return root

    def thinned(self, count: int) -> "MixedFit":
        """Return the fit with about so many joint draws of the effects."""
        per_chain = len(self.kept) // self.n_chains
        wanted = min(-(-count // self.n_chains), per_chain)
        within = np.arange(wanted) * per_chain // wanted
        at = (per_chain * np.arange(self.n_chains)[:, None] + within).ravel()
        draws = tuple(each[at] for each in self.effect_draws)
        return replace(self, effect_draws=draws, kept=self.kept[at])

    def inference(self) -> Inference | None:
        """Return the source of Satterthwaite's degrees of freedom, if the fit has any."""
        if self.uncertainty is None or self.sensitivity is None:
            return None
        if isinstance(self.uncertainty, IterativeUncertainty):
            return IterativeInference(self.uncertainty, self.sensitivity)
        return Inference(self.uncertainty, self.sensitivity)
