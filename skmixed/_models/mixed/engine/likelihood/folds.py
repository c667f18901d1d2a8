"""The Hessian of a fit that ends where a group's effects jump from one mode to another.

A group whose outliers may be noise or its level has two modes, and one of them ends at a fold. The
deviance has a notch there, which can hold the search. Its curvature says nothing of the errors.
"""

import contextlib
import math

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.laplace import Collapse, LaplaceDeviance
from skmixed._models.mixed.engine.optimiser import Optimum, covariance_root

# A coefficient with this many times the information that its rows hold is in a notch.
_NOTCH = 4.0


def across_folds(deviance: LaplaceDeviance, optimum: Optimum) -> Optimum:
    """Return the optimum; in a notch, with a Hessian from slopes a standard error to each side."""
    if not math.isfinite(optimum.value) or (mode := deviance.locate(x := optimum.x)) is None:
        return optimum

    def slope(at: Floats) -> Floats | None:
        deviance.finder.last = mode
        deviance.finder.forget_products()
        with contextlib.suppress(Collapse):
            value, gradient = deviance(at)
            return gradient if math.isfinite(value) else None
        return None

    slope(x)
    problem, guess = deviance.problem, deviance.curvature()
    first = len(x) - problem.X.shape[1]
    own = slice(first, first + problem.coef_starts[problem.n_outcomes])
    if (np.abs(optimum.hessian.diagonal()) > _NOTCH * guess.diagonal())[own].any():
        steps = covariance_root(guess).T
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1.0)
        changes = steps @ guess
        for change, step in zip(changes, steps, strict=True):
            if (up := slope(x + step)) is not None and (down := slope(x - step)) is not None:
                change[:] = (up - down) / 2
        hessian = np.linalg.solve(steps, changes)
        optimum = optimum._replace(hessian=(hessian + hessian.T) / 2)
    slope(x)
    return optimum
