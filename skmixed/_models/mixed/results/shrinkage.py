"""What a fit's shrinkage priors have learned."""

from typing import Any

import numpy as np
import pandas as pd

from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.priors.joint import JointPrior
from skmixed._models.mixed.results.fitted import MixedFit


def shrunken_slopes(spec: DesignSpec, fit: MixedFit, described: Any) -> list[pd.DataFrame]:
    """Return the draws of the standardised slopes, for each outcome that has some shrunken."""
    if fit.parameters.scales is None:
        return []
    joint = JointPrior.of(spec, described, fit.column_means)
    sds, owners = np.zeros(len(joint.names)), np.full(len(joint.names), -1)
    for part, _, _ in joint.shrunken:
        sds[part.columns], owners[part.columns] = part.prior.predictor_sd, part.outcome
    draws = pd.DataFrame(fit.parameters.coef * sds, columns=joint.names)
    return [draws.loc[:, owners == j] for j in np.unique(owners[owners >= 0])]
