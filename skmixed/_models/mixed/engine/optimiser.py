"""A quasi-Newton minimiser that starts from the model's own curvature and ends on the true one.

scipy's minimisers start from the identity and cannot tell a minimum from a saddle. Here a variance
of zero is always stationary, and each evaluation is dear, so both matter.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from skmixed._engine.arrays import Floats, Ints

_MAX_STEPS = 400
_MAX_CHECKS = 12
# After a step longer than this, relative to the parameters, the old curvature is of no use.
_FAR = 0.15
# Up to this order, NumPy's checks and LAPACK's divide and conquer cost more than the eigenvalues.
_SMALL = 24
# A step, in standard errors, over which noisy slopes can be differenced.
_WIDE = 3e-3


class Objective(Protocol):
    """A function on the scale of a deviance.

    It may also have `known_hessian()`, which gives the exact Hessian in some of the last parameters
    at the last point evaluated. Only the others then cost an evaluation each.
    """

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
        gap = -0.5 * float(search.gradient @ _newton_step(hessian, search.gradient))
        before = search.value
        if lapack.dpotrf(hessian)[1] or math.isnan(gap):
            scale, values, vectors = spectrum(hessian)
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


def sharpened(objective: Objective, optimum: Optimum, probe: float = _WIDE) -> Optimum:
    """Return the optimum with a Hessian from central differences, wide enough for noisy slopes."""
    search = _Search(objective, optimum.x)
    hessian = search.differentiate(optimum.hessian, probe)
    hessian += search.differentiate(optimum.hessian, -probe)
    search.step(_newton_step(hessian / 2, search.gradient))
    count = optimum.n_evaluations + search.n_evaluations
    return Optimum(search.x, search.value, hessian / 2, optimum.gap, count)


def hessian_without(objective: Objective, x: Floats, guess: Floats, held: Ints) -> Floats:
    """Return the Hessian by wide central differences, with the identity for `held` parameters.

    They are not among those of `known_hessian`.
    """
    free, hessian = np.setdiff1d(np.arange(len(x)), held), np.eye(len(x))
    if len(free):
        search, at = _Search(_Partial(objective, x, free), x[free]), np.ix_(free, free)
        hessian[at] = sum(search.differentiate(guess[at], each) for each in (_WIDE, -_WIDE)) / 2
    return hessian


def eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, in rising order, and its eigenvectors."""
    if 0 < len(matrix) <= _SMALL:
        values, vectors, failed = lapack.dsyev(matrix, 1, 1)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


def spectrum(hessian: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the scales that make the diagonal 1, and the scaled matrix's eigenpairs."""
    diagonal = np.abs(hessian.diagonal())
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-100))
    return scale, *eigenpairs(hessian * scale * scale[:, None])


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


class _Partial:
    """An objective in its `free` parameters, with the others as they are in x."""

    def __init__(self, whole: Objective, x: Floats, free: Ints) -> None:
        self._whole, self._x, self._free = whole, x, free
        if hasattr(whole, "known_hessian"):
            self.known_hessian = whole.known_hessian

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        whole = self._x.copy()
        whole[self._free] = x
        value, gradient = self._whole(whole)
        return value, gradient[self._free]

    def curvature(self) -> Floats:
        return self._whole.curvature()[np.ix_(self._free, self._free)]


class _Search:
    """The best point so far, and the moves from it."""

    def __init__(self, objective: Objective, x: Floats) -> None:
        self.objective, self.x, self.n_evaluations = objective, x, 0
        self.value, self.gradient = self._evaluate(x)

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        self.n_evaluations, self._evaluated = self.n_evaluations + 1, x
        value, gradient = self.objective(x)
        # An unbounded likelihood ends in slopes whose squares would overflow.
        is_usable = math.isfinite(value) and math.hypot(*gradient.tolist()) < 1e50
        return (value if is_usable else np.inf), gradient

    def step(self, direction: Floats) -> bool:
        """Backtrack along the direction; return whether a better point was found."""
        pairs = zip(direction.tolist(), self.x.tolist(), strict=True)
        reach = max([abs(move) / (2 + 2 * abs(at)) for move, at in pairs])
        length = 1.0 if reach < 1 else 1 / reach
        slope, noise = self.gradient.dot(direction), 1e-13 * abs(self.value) + 1e-12
        for _ in range(30):
            x = self.x + length * direction
            value, gradient = self._evaluate(x)
            rise = value - self.value
            # Where rounding hides the fall, a flatter slope is the evidence.
            if rise <= 1e-4 * length * slope or (
                rise < 1e4 * noise and abs(gradient @ direction) < -0.8 * slope
            ):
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
            if -0.5 * gradient.dot(direction) < tolerance or not self.step(direction):
                break
            moved, change = self.x - x, self.gradient - gradient
            pairs = zip(moved.tolist(), x.tolist(), strict=True)
            if refresh and count < 25 and any(abs(d) > _FAR * (0.3 + abs(at)) for d, at in pairs):
                hessian = positive(self.objective.curvature())
                continue
            expected = hessian.dot(moved)
            assumed, found = moved.dot(expected), moved.dot(change)
            if not assumed > 0:
                break
            if found < 0.2 * assumed:
                # Powell's damping keeps the matrix positive definite.
                share = 0.8 * assumed / (assumed - found)
                change, found = share * change + (1 - share) * expected, 0.2 * assumed
            pair = np.array([change, expected])
            hessian = hessian + (pair.T / (found, -assumed)).dot(pair)
        return hessian

    def differentiate(self, guess: Floats, probe: float) -> Floats:
        """Return the Hessian: what the objective knows of it, and the rest by differences."""
        known = self._known_hessian()
        d = len(guess) - len(known)
        if not len(known):
            return self._differences(guess, guess, np.eye(d), probe)[0]
        if not d:
            return known
        # The known parameters follow the others along the valley's floor.
        follow = _newton_step(guess[d:, d:], guess[d:, :d])
        valley = np.concatenate([np.eye(d), follow])
        along, across = self._differences(guess, valley.T @ guess @ valley, valley, probe)
        hessian = np.empty_like(guess)
        hessian[d:, d:], hessian[d:, :d] = known, across - known @ follow
        hessian[:d, d:] = hessian[d:, :d].T
        hessian[:d, :d] = along - hessian[:d, d:] @ follow - follow.T @ across
        return hessian

    def _known_hessian(self) -> Floats:
        if not hasattr(self.objective, "known_hessian"):
            return np.zeros((0, 0))
        if self._evaluated is not self.x and math.isinf(self._evaluate(self.x)[0]):
            return np.zeros((0, 0))
        known = self.objective.known_hessian()
        return known if np.isfinite(known).all() else np.zeros((0, 0))

    def _differences(
        self, guess: Floats, reduced: Floats, basis: Floats, probe: float
    ) -> tuple[Floats, Floats]:
        """Return basis' H basis, of which `reduced` is a guess, and the last rows of H basis.

        The differences are forward ones, or backward ones at the domain's edge. Stepping along the
        guess's own axes keeps the errors of steep directions out of flat ones.
        """
        scale, values, vectors = spectrum(reduced)
        # Rounding picks the eigenvectors' signs, and must not pick the side of a difference.
        vectors = vectors * np.copysign(1.0, np.sqrt(np.arange(2.0, 2 + len(scale))).dot(vectors))
        axes = (vectors.T * scale).dot(basis.T)
        reach = (np.abs(axes) / np.hypot(1.0, self.x)).max(axis=1)
        steps = probe / np.maximum(np.sqrt(np.abs(values)), reach)
        changes = axes.dot(guess)
        for i, step in enumerate(steps.tolist()):
            for signed in (step, -step):
                value, gradient = self._evaluate(self.x + signed * axes[i])
                if math.isfinite(value):
                    changes[i] = (gradient - self.gradient) / signed
                    break
        back, squares = vectors / scale[:, None], steps * steps
        # Of each pair's two estimates, trust more the one from the longer step.
        half = squares[:, None] / (squares[:, None] + squares) * changes.dot(axes.T)
        return back.dot(half + half.T).dot(back.T), back.dot(changes[:, len(scale) :]).T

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
