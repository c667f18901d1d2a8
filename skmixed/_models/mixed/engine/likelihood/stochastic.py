"""Deviances whose determinant and gradient the iterative solver estimates from fixed probes.

Both are then smooth functions, but the one is not quite the other's slope, and the gradient is much
the more precise. So the estimate is where the gradient vanishes. To let an ordinary line search
find that point, values are carried along from point to point by integrating the gradient.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.linear import RESIDUAL_FLOOR, LinearDeviance
from skmixed._models.mixed.engine.linalg.krylov import Indefinite
from skmixed._models.mixed.engine.optimiser import Objective, Optimum, minimise
from skmixed._models.mixed.engine.problem import Problem

# Rounding and unfinished iterations move a deviance by less than this.
_JITTER = 1e-3


class _Point(NamedTuple):
    x: Floats
    gradient: Floats
    estimated: float
    carried: float


class Stochastic:
    """Comes before a deviance among a class's bases, and adds the estimated determinant."""

    solver: Any

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the deviance and its gradient."""
        try:
            value, gradient = super().__call__(x)  # type: ignore[misc]
        except Indefinite:
            return math.inf, np.zeros(len(x))
        return value + self.solver.system.logdet, gradient

    def known_hessian(self) -> Floats:
        """Return nothing: deriving it takes the exact solver."""
        return np.zeros((0, 0))


class _Carried:
    """An objective whose values follow a stochastic one's gradient from the nearest point seen."""

    def __init__(self, deviance: Objective) -> None:
        self.deviance, self.curvature = deviance, deviance.curvature
        self.points: list[_Point] = []

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.deviance(x)
        carried = value
        if self.points and math.isfinite(value):
            near = min(self.points, key=lambda point: np.linalg.norm(point.x - x))
            slopes = np.array([near.gradient, gradient]) @ (x - near.x)
            # The two disagree in proportion to the step in standard errors. The trapezium's own
            # error grows faster, so over long steps the estimated values prevail.
            change, slack = value - near.estimated, math.sqrt(np.abs(slopes).sum()) + _JITTER
            carried = near.carried + min(max(slopes.mean(), change - slack), change + slack)
        if math.isfinite(carried):
            self.points.append(_Point(x.copy(), gradient, value, carried))
        return carried, gradient


def minimise_stochastic(deviance: Objective, x: Floats, *, probe: float) -> Optimum:
    """Return the point where the gradient vanishes, with the value estimated there."""
    found = minimise(carried := _Carried(deviance), x, probe=probe)
    values = (each.estimated for each in carried.points[::-1] if np.array_equal(each.x, found.x))
    return found._replace(value=next(values, math.inf))


class _Linear(Stochastic, LinearDeviance):
    _solved_for: Any = None

    def eliminate(self, root: Floats) -> tuple[float, Floats, float]:
        solver, q = self.solver, self.solver.system.size
        logdet, right = solver.factorise(root), solver.apply_root(self.products, transposed=True)
        if math.isnan(logdet):
            return logdet, right, math.nan
        if self._solved_for is not solver.system.links:
            self._half, self._solved_for = solver.forward(right.copy()), solver.system.links
        half = self._half.copy()
        explained = float(right[:q] @ half[:q] + half[q:] @ half[q:])
        return logdet, half, max(self.squares - explained, RESIDUAL_FLOOR * self.count)


@functools.cache
def _stochastic(kind: type) -> type:
    return _Linear if kind is LinearDeviance else type(kind.__name__, (Stochastic, kind), {})


def suited(kind: Any, problem: Problem) -> Any:
    """Return the class of deviance, in its stochastic form if the problem asks for probes."""
    return _stochastic(kind) if problem.n_probes else kind
