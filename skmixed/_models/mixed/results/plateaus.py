"""The errors that predictions take for a zero part or a dispersion whose likelihood levels off.

Out there Wald's error is vast, and is normal only in name. Zero inflation of -20 +- 10,000 on the
log-odds scale is none at all, but half of a normal's draws would make every response 0.
"""

from dataclasses import replace

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.results.fitted import MixedFit

# The most that one independent error moves such a predictor, in the rows that it moves at all.
_WIDEST = 2.0


def with_bounded_errors(spec: DesignSpec, problem: Problem, fit: MixedFit) -> MixedFit:
    """Return a likelihood fit with those errors cut down. Its `wald_root` stays as it was."""
    along, errors = fit.directions, fit.uncertainty
    assert along is not None and errors is not None
    if (to := _narrowing(spec, problem, along.coef)) is None:
        return fit
    coef = along.coef @ to.T
    fit = replace(fit, directions=replace(along, coef=coef), unbounded=along.coef - coef)
    every = errors.loadings(Problem.of_design(np.eye(len(to))), ())
    root = np.hstack([np.vstack([own.T, solved]) for _, own, solved in every])
    if (to := _narrowing(spec, problem, root)) is None:
        return fit
    return replace(fit, uncertainty=replace(errors, coef_root=to @ errors.coef_root))


def _narrowing(spec: DesignSpec, problem: Problem, root: Floats) -> Floats | None:
    """Return the map that cuts down errors whose covariance is root' root, if any are too wide."""
    to = None
    for b, part in enumerate(spec.extras, len(spec.parts)):
        own, predictor = problem.columns[b], part.family.predictor
        X, weight = problem.X[problem.rows[b], own], problem.weight[problem.rows[b]]
        if not ((predictor.levels_off or predictor.is_share) and X.size):
            continue
        upper = np.linalg.qr(X * np.sqrt(weight)[:, None], mode="r")
        axes, sizes, _ = np.linalg.svd(upper @ root[:, own].T, full_matrices=False)
        back = np.linalg.solve(upper, axes)
        widths = sizes * np.sqrt(weight @ (X @ back) ** 4)
        if widths.max() > _WIDEST:
            to = np.eye(root.shape[1]) if to is None else to
            to[own, own] = back * (_WIDEST / np.maximum(widths, _WIDEST)) @ axes.T @ upper
    return to
