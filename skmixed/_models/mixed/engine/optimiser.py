"""A quasi-Newton minimiser that starts from the model's own curvature and ends on the true one.

scipy's minimisers start from the identity and cannot tell a minimum from a saddle. Here a variance
of zero is always stationary, and each evaluation is dear, so both matter.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from skmixed._engine.arrays import Floats

_MAX_STEPS = 400
_MAX_CHECKS = 12
# After a step longer than this, relative to the parameters, the old curvature is of no use.
_FAR = 0.15


class Objective(Protocol):
    """A function on the scale of a deviance."""

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the value and gradient; the value is not finite outside the domain."""

    def curvature(self) -> Floats:
        """Return a positive semidefinite guess at the Hessian at the last point evaluated."""


class Optimum(NamedTuple):
    """Where the search ended. `gap` estimates how much further the function could fall."""

    x: Floats
    value: float
    hessian: Floats
    gap: float
    n_evaluations: int


def minimise(
    objective: Objective, x: Floats, *, tolerance: float = 1e-10, probe: float = 1e-4
) -> Optimum:
    """Minimise from x until the predicted fall is below `tolerance`.

    The final Hessian comes from differences of gradients `probe` standard errors apart.
    """
    search = _Search(objective, x)
    if not len(x) or not np.isfinite(search.value):
        gap = 0.0 if np.isfinite(search.value) else np.inf
        return Optimum(x, search.value, np.eye(len(x)), gap, 1)
    hessian = objective.curvature()
    for check in range(_MAX_CHECKS):
        hessian = search.descend(hessian, tolerance, refresh=check == 0)
        hessian = search.differentiate(hessian, probe)
        scale, values, vectors = spectrum(hessian)
        gap = -0.5 * float(search.gradient @ _newton_step(hessian, search.gradient))
        before = search.value
        if values[0] < -1e-3 and search.leave_saddle(scale * vectors[:, 0], tolerance):
            continue
        if gap < 100 * tolerance or not search.step(_newton_step(hessian, search.gradient)):
            break
        if before - search.value < tolerance and gap < 1e4 * tolerance:
            break
    return Optimum(search.x, search.value, hessian, float(gap), search.n_evaluations)


def resume(objective: Objective, x: Floats, hessian: Floats | None, tolerance: float) -> Optimum:
    """Minimise from near a minimum, given about its Hessian. Only a search that stalls is checked.

    The Hessian returned is a guess, fit for the next such search.
    """
    search = _Search(objective, x)
    if not len(x) or not np.isfinite(search.value):
        return minimise(objective, x)
    guess = objective.curvature() if hessian is None else hessian
    guess = search.descend(guess, tolerance, refresh=hessian is None)
    gap = -0.5 * float(search.gradient @ _newton_step(guess, search.gradient))
    if gap < tolerance:
        return Optimum(search.x, search.value, guess, gap, search.n_evaluations)
    return minimise(objective, search.x, tolerance=tolerance)


def sharpened(objective: Objective, optimum: Optimum, probe: float = 3e-3) -> Optimum:
    """Return the optimum with a Hessian from central differences, wide enough for noisy slopes."""
    search = _Search(objective, optimum.x)
    hessian = search.differentiate(optimum.hessian, probe)
    hessian += search.differentiate(optimum.hessian, -probe)
    search.step(_newton_step(hessian / 2, search.gradient))
    count = optimum.n_evaluations + search.n_evaluations
    return Optimum(search.x, search.value, hessian / 2, optimum.gap, count)


def spectrum(hessian: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the scales that make the diagonal 1, and the scaled matrix's eigenpairs."""
    diagonal = np.abs(hessian.diagonal())
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-100))
    return scale, *np.linalg.eigh(hessian * scale * scale[:, None])


def positive(hessian: Floats, floor: float = 1e-10) -> Floats:
    """Return the Hessian with each eigenvalue replaced by its size."""
    if not lapack.dpotrf(hessian)[1]:
        return hessian
    scale, values, vectors = spectrum(hessian)
    vectors = vectors / scale[:, None]
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def covariance_root(hessian: Floats) -> Floats:
    """Return a square root of the estimates' covariance; a flat direction gets a vast variance."""
    if not len(hessian):
        return hessian
    scale, values, vectors = spectrum(hessian)
    return scale[:, None] * vectors * np.sqrt(2 / np.maximum(np.abs(values), 1e-9))


def _newton_step(hessian: Floats, gradient: Floats) -> Floats:
    _, step, failed = lapack.dposv(hessian, -gradient)
    return -np.linalg.solve(positive(hessian), gradient) if failed else step


class _Search:
    """The best point so far, and the moves from it."""

    def __init__(self, objective: Objective, x: Floats) -> None:
        self.objective, self.x, self.n_evaluations = objective, x, 0
        self.value, self.gradient = self._evaluate(x)

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        self.n_evaluations += 1
        value, gradient = self.objective(x)
        # An unbounded likelihood ends in slopes whose squares would overflow.
        is_usable = np.isfinite(value) and np.abs(gradient).max(initial=0.0) < 1e50
        return (value if is_usable else np.inf), gradient

    def step(self, direction: Floats) -> bool:
        """Backtrack along the direction; return whether a better point was found."""
        reach = (np.abs(direction) / (2 + 2 * np.abs(self.x))).max()
        length = 1.0 if reach < 1 else 1 / reach
        slope, noise = self.gradient @ direction, 1e-13 * abs(self.value) + 1e-12
        for _ in range(30):
            x = self.x + length * direction
            value, gradient = self._evaluate(x)
            rise = value - self.value
            # Where rounding hides the fall, a flatter slope is the evidence.
            flatter = rise < 1e4 * noise and abs(gradient @ direction) < -0.8 * slope
            if rise <= 1e-4 * length * slope or flatter:
                self.x, self.value, self.gradient = x, value, gradient
                return True
            if -length * slope < noise:
                break
            length *= min(max(0.5 * length * slope / (length * slope - rise), 0.1), 0.5)
        return False

    def descend(self, hessian: Floats, tolerance: float, *, refresh: bool) -> Floats:
        """Take BFGS steps until they promise too little; return the Hessian that they built."""
        hessian = positive(hessian)
        for count in range(_MAX_STEPS):
            direction = _newton_step(hessian, self.gradient)
            x, gradient = self.x, self.gradient
            if -0.5 * gradient @ direction < tolerance or not self.step(direction):
                break
            moved, change = self.x - x, self.gradient - gradient
            if refresh and count < 25 and (np.abs(moved) > _FAR * (0.3 + np.abs(x))).any():
                hessian = positive(self.objective.curvature())
                continue
            expected = hessian @ moved
            assumed, found = moved @ expected, moved @ change
            if not assumed > 0:
                break
            if found < 0.2 * assumed:
                # Powell's damping keeps the matrix positive definite.
                share = 0.8 * assumed / (assumed - found)
                change, found = share * change + (1 - share) * expected, 0.2 * assumed
            hessian = hessian + change * change[:, None] / found
            hessian -= expected * expected[:, None] / assumed
        return hessian

    def differentiate(self, guess: Floats, probe: float) -> Floats:
        """Return the Hessian by forward differences, or backward ones at the domain's edge.

        Stepping along the guess's own axes keeps the errors of steep directions out of flat ones.
        """
        scale, values, vectors = spectrum(guess)
        # Rounding picks the eigenvectors' signs, and must not pick the side of a difference.
        vectors = vectors * np.where(np.sqrt(2.0 + np.arange(len(scale))) @ vectors < 0, -1, 1)
        axes = vectors.T * scale
        reach = (np.abs(axes) / np.sqrt(1 + self.x**2)).max(axis=1)
        steps = probe / np.maximum(np.sqrt(np.abs(values)), reach)
        changes = axes @ guess
        for change, axis, step in zip(changes, axes, steps, strict=True):
            for signed in (step, -step):
                value, gradient = self._evaluate(self.x + signed * axis)
                if np.isfinite(value):
                    change[:] = (gradient - self.gradient) / signed
                    break
        hessian, back = changes @ axes.T, vectors / scale[:, None]
        # Of each pair's two estimates, trust more the one from the longer step.
        trust = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps**2)
        return back @ (trust * hessian + (trust * hessian).T) @ back.T

    def leave_saddle(self, direction: Floats, tolerance: float) -> bool:
        """Try a direction of negative curvature at several lengths."""
        direction = direction / max(1.0, np.abs(direction).max())
        direction *= -1.0 if self.gradient @ direction > 0 else 1.0
        for length in (1.0, 0.2, 0.03):
            x = self.x + length * direction
            value, gradient = self._evaluate(x)
            if value < self.value - 100 * tolerance:
                self.x, self.value, self.gradient = x, value, gradient
                return True
        return False
