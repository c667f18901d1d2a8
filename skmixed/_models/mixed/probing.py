"""What a likelihood fit tells of its solver, and of the iterative one's stochastic error."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmixed._formula.messages import warn
from skmixed._models.mixed.engine.likelihood.iterative_fit import ProbeErrors
from skmixed._models.mixed.results import scalars
from skmixed._models.mixed.results import summary as results
from skmixed._models.mixed.results.nearby import NUDGE, shifted

# An error of this many standard errors widens an honest interval by 3%.
_TOLERABLE = 0.25


class ProbesMixin:
    """The `solver` parameter's fitted attributes."""

    solver: str = "auto"
    _fitted: Any
    _probes: ProbeErrors | None = None

    def _keep_probes(self, errors: ProbeErrors | None) -> None:
        self._probes = errors
        if errors is not None and errors.share > _TOLERABLE:
            warn(
                f"The iterative solver's stochastic error is up to {errors.share:.2g} standard "
                "errors; see stochastic_errors_. Use solver='exact' if the model is small enough, "
                "or drop a variance that the data hardly determine.",
                ConvergenceWarning,
            )

    @property
    def solver_(self) -> str:
        """The solver that was used: "exact" or "iterative"."""
        self._fitted()
        return "exact" if self._probes is None else "iterative"

    @property
    def loglik_error_(self) -> float:
        """The sd of `loglik_` over the iterative solver's choice of probe vectors, or 0."""
        self._fitted()
        return 0.0 if self._probes is None else self._probes.loglik

    @property
    def stochastic_errors_(self) -> pd.Series:
        """The sd of each estimate over the iterative solver's choice of probe vectors, or 0."""
        spec, fit = self._fitted()
        rows, order = results.variance_rows(spec), results.shown_order(spec)
        labels = pd.Index(results.all_labels(spec))[order]
        if self._probes is None:
            return pd.Series(0.0, labels)
        fit = replace(fit, directions=self._probes.directions)
        step = NUDGE / max(self._probes.share, NUDGE)
        up, down = (
            np.hstack([scalars.coef_values(spec, at.coef), results.variance_values(rows, at)])
            for at in (shifted(fit, step), shifted(fit, -step))
        )
        return pd.Series(np.linalg.norm(up - down, axis=0)[order] / (2 * step), labels)

    def _solver_facts(self) -> list[str]:
        if (errors := self._probes) is None:
            return []
        return [
            f"iterative, {errors.n_probes} probes; stochastic error {errors.loglik:.2g} in the "
            f"log-likelihood, {2 * errors.loglik:.2g} in AIC and BIC, and up to "
            f"{errors.share:.1g} se in the estimates"
        ]
