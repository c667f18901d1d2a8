"""The deviance of any family by Laplace's method, and its gradient."""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.families import (
    CURVATURE,
    SCORE,
    SKEW,
    VALUE,
    expected_curvature,
    having,
    held_dispersions,
)
from skmixed._engine.links import UNIT_FREE
from skmixed._models.mixed.engine.likelihood.coef_hessian import coef_hessian
from skmixed._models.mixed.engine.likelihood.evidence import least_dispersions
from skmixed._models.mixed.engine.likelihood.extras import coupled_slopes, softened
from skmixed._models.mixed.engine.likelihood.mode import Likelihood, Mode, ModeFinder
from skmixed._models.mixed.engine.likelihood.structured import roots_of
from skmixed._models.mixed.engine.linalg.layout import Blocks
from skmixed._models.mixed.engine.linalg.sparse_solver import solver_for
from skmixed._models.mixed.engine.problem import Problem

# No level's effect is believed to be this many times as variable given its data as before them.
_MOST_SPREAD = 16.0
_LEAST_SPREAD = 3e-14
_NUDGE = 1e-5


class Collapse(Exception):
    """The search is heading for a mode that flattens out, where Laplace's method is unbounded."""


class _Bend(NamedTuple):
    """The curvature that stands for each row in the determinant, and its slopes in eta and phi."""

    curvature: Floats
    skew: Floats
    slope: Floats | None
    logdet: float


class LaplaceDeviance:
    """Minus twice the log-likelihood in x = (Lambda's entries, dispersions, coefficients).

    A dispersion's parameter is its logarithm. One that may vanish is t^2 plus a negligible `least`,
    so that its limit is an ordinary point. After a call, `mode` holds the effects' mode.

    Where rows can curve upwards, the observed curvature can cancel the prior's, and the search
    raises `Collapse`. The `expected` curvature, which lme4 uses, is always positive. A response
    with several predictors has the `softened` curvature in its place.
    """

    def __init__(self, problem: Problem, *, expected: bool = False) -> None:
        self.problem, self.likelihood, self.expected = problem, Likelihood(problem), expected
        self.coupling = self.likelihood.coupling
        self.joint = solver_for(*self.coupling.design(), problem.n_probes)
        self.roots = roots_of(problem.factors)
        self.solver = self.joint.without_coefficients()
        self.finder = ModeFinder(self.likelihood, self.solver)
        self.dispersed = self.likelihood.dispersed
        self.may_vanish = having(problem.families, "dispersion_may_vanish")[self.dispersed]
        self.least = least_dispersions(problem)[self.dispersed]
        self._held, self._has_extras = held_dispersions(problem.families), problem.has_extras
        self._zero, self._lowest = np.zeros(self.solver.size), math.inf

    def start(self, scale: float, coef: Floats, phi: Floats) -> Floats:
        """Return a starting point: the joint mode's coefficients, for effects with this sd."""
        theta = self.roots.start(scale)
        vector = np.concatenate([self._zero, coef])
        finder = ModeFinder(self.likelihood, self.joint, self.likelihood.anchor())
        mode = finder(self.roots.matrix(theta), phi, self.problem.offset, vector, 1e-2)
        if mode is not None:
            self.finder.last = mode
            self.finder.forget_products()
            coef = mode.vector[len(self._zero) :]
            if len(self.dispersed):
                phi = np.maximum(self.likelihood.rough_dispersion(mode.eta), phi / 20)
        own = phi[self.dispersed]
        return np.concatenate([theta, np.where(self.may_vanish, np.sqrt(own), np.log(own)), coef])

    def split(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return Lambda's entries, every outcome's dispersion, and the coefficients."""
        edge = self.roots.size + len(self.dispersed)
        phi = self._held.copy()
        if len(self.dispersed):
            t = x[self.roots.size : edge]
            scale = np.exp(np.clip(t, -500, 500))
            phi[self.dispersed] = np.where(self.may_vanish, t * t + self.least, scale)
        return x[: self.roots.size], phi, x[edge:]

    def dispersion_rates(self, x: Floats) -> Floats:
        """Return each dispersion's derivative in its parameter."""
        t = x[self.roots.size :][: len(self.dispersed)]
        return np.where(self.may_vanish, 2 * t, self.split(x)[1][self.dispersed])

    def locate(self, x: Floats, *, floored: bool = True) -> Mode | None:
        """Find the effects' mode, keep it as `mode`, and leave the solver factored for `bend`."""
        theta, self.phi, coef = self.split(x)
        self.x, self.offset = x, self.problem.offset + self.problem.X.dot(coef)
        root = self.roots.matrix(theta, floored=floored)
        mode = self.finder(root, self.phi, self.offset, self._zero, 1e-15)
        if mode is None:
            return None
        self.mode = mode
        self.bend = _Bend(self.coupling.curvature(mode.terms), mode.terms[SKEW], None, mode.logdet)
        if self.expected:
            self.bend = self._expected_bend()
        return mode if math.isfinite(self.bend.logdet) else None

    def _expected_bend(self) -> _Bend:
        problem, out = self.problem, np.zeros((3, len(self.offset)))
        for family, rows, phi in zip(problem.families, problem.rows, self.phi, strict=True):
            if family.predictors or family.predictor:
                out[0, rows] = softened(self.mode.terms[:, rows], problem.weight[rows])[0]
                out[0, rows] /= problem.weight[rows]
                continue
            eta, size = self.mode.eta[rows], problem.size[rows]
            step = _NUDGE * (1.0 if family.link_code in UNIT_FREE else np.abs(eta) + 1e-100)
            # These weights are products of smooth factors, so differences lose little.
            points = [(eta + s * step, phi) for s in (0, 1, -1)]
            points += [(eta, phi * (1 + s * _NUDGE)) for s in (1, -1)]
            with np.errstate(over="ignore", invalid="ignore"):
                w = [expected_curvature(family, e, size, each) for e, each in points]
                out[:, rows] = w[0], (w[1] - w[2]) / (2 * step), (w[3] - w[4]) / (2 * _NUDGE * phi)
        out *= problem.weight
        return _Bend(out[0], out[1], out[2], self.refactor(out[0]))

    def refactor(self, curvature: Floats) -> float:
        """Factor the effects with another curvature, and return the log determinant."""
        self.finder.forget_products()
        self.coupling.weigh(self.solver, curvature)
        return self.solver.factorise(self.solver.root)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the deviance and its gradient."""
        mode, solver, roots = self.locate(x), self.solver, self.roots
        if mode is None:
            return math.inf, np.zeros(len(x))
        inverse = solver.invert()
        covariances = solver.level_covariances(inverse)
        explained, v = roots.explained(covariances), solver.by_factor(mode.vector)
        # Rounding leaves the mode a slope, which for large counts is as large as the gradient.
        direct = explained - roots.sums(solver.by_factor(mode.vector + mode.gradient), v)
        value, gradient = self.through_mode(inverse, 2 * direct, mode.terms[SCORE], mode.gradient)
        return self.trusted(value, covariances), gradient

    def can_flatten(self) -> bool:
        """Return whether some row's curvature at the last mode is negative."""
        return hasattr(self, "bend") and self.coupling.curves_upwards(self.bend.curvature)

    def is_beyond_precision(self) -> bool:
        """Return whether the rows fix an effect so closely that rounding hides its prior."""
        covariances = self.solver.level_covariances(self.solver.invert())
        return any(each.diagonal().min() < _LEAST_SPREAD for each in covariances)

    def trusted(self, value: float, covariances: list[Floats]) -> float:
        """Return the deviance, unless a mode has flattened out."""
        if self.can_flatten() and (
            math.isinf(self.mode.gain)
            or any(each.diagonal().max() > _MOST_SPREAD for each in covariances)
        ):
            if value < self._lowest:
                raise Collapse
            return math.inf
        self._lowest = min(self._lowest, value)
        return value

    def row_variances(self, inverse: Blocks) -> Floats:
        """Return the variance of the part of each row's predictor that is integrated out."""
        return self.solver.leverage(inverse)

    def through_mode(
        self,
        inverse: Blocks,
        direct: Floats,
        score: Floats,
        pull: Floats,
        dispersion: Floats | None = None,
    ) -> tuple[float, Floats]:
        """Add to the direct derivatives those that act by moving the mode and its curvature.

        The deviance changes by tr(inverse dH) with the curvature and by -2 pull'dv with the mode.
        `direct` is Lambda' times the direct gradient in Lambda; `score` and `dispersion` are the
        log-likelihood's derivatives in eta and in the dispersions.
        """
        mode, solver, roots, bend = self.mode, self.solver, self.roots, self.bend
        every, curvature = self.row_variances(inverse), self.coupling.curvature(mode.terms)
        leverage, moved = every[: len(mode.eta)], np.zeros(len(mode.eta))
        if self.expected and math.isnan(self.refactor(curvature)):
            return math.inf, np.zeros(len(self.x))
        # The log determinant's slope in each row's predictor.
        logdet_slope = bend.skew * leverage
        if self._has_extras:
            logdet_slope = logdet_slope * self.coupling.is_lone + self._coupled(every, moved)[0]
        pull = 2 * pull
        adjoint = solver.backward(solver.forward(solver.gather(logdet_slope) - pull))
        moved = solver.expand(solver.apply_root(adjoint), moved)
        #: What the slope in a row's weight needs.
        self.leverage, self.moved = leverage, moved
        v, s = solver.by_factor(mode.vector), solver.by_factor(adjoint)
        spherical = direct + roots.sums(solver.by_factor(adjoint + pull), v) + roots.sums(v, s)
        in_eta = logdet_slope - self.coupling.times(curvature, moved) - 2 * score

        in_phi = np.zeros(len(self.dispersed))
        self._phi_curvature = in_phi.copy()
        if len(in_phi):
            slopes, rates = (
                self.likelihood.slopes(mode.eta, self.phi),
                self.dispersion_rates(self.x),
            )
            bend_slope = slopes[CURVATURE] if bend.slope is None else bend.slope
            by_row = leverage * bend_slope + moved * slopes[SCORE]
            others = self._coupled(every, moved)[1] if self._has_extras else np.zeros(len(self.phi))
            for d, j in enumerate(self.dispersed):
                rows = self.problem.rows[j]
                own = slopes[VALUE, rows].sum() if dispersion is None else dispersion[d]
                own += self.likelihood.constant_slope(int(j), self.phi)
                in_phi[d] = rates[d] * (by_row[rows].sum() + others[j] - 2 * own)
                self._phi_curvature[d] = self._dispersion_curvature(d, rows, in_phi[d])
        gradient = np.concatenate(
            [roots.gradient(solver.root, spherical), in_phi, in_eta.dot(self.problem.X)]
        )
        value = bend.logdet - 2 * (mode.value + self.likelihood.constant(self.phi))
        # The step that was too small to take still has a first-order effect.
        return value + (float(adjoint.dot(mode.gradient)) if mode.gain < 1e-3 else 0.0), gradient

    def _coupled(self, leverage: Floats, moved: Floats) -> tuple[Floats, Floats]:
        return coupled_slopes(self.likelihood, self.mode, self.phi, leverage, moved, self.expected)

    def _dispersion_curvature(self, d: int, rows: slice, slope: float) -> float:
        weight = self.problem.weight[rows]
        if not self.may_vanish[d]:
            return max(weight.sum() - slope, 0.3 * weight.sum())
        phi = self.phi[self.dispersed[d]]
        growth = self.problem.families[self.dispersed[d]]._variance_growth(
            self.mode.terms[CURVATURE, rows] / weight, self.problem.size[rows], phi
        )
        return 4 * phi * float(weight @ growth**2) + abs(slope) / math.sqrt(phi)

    def factor_jointly(self) -> bool:
        """Factor the effects and coefficients together at the mode; return whether that worked."""
        self.finder.forget_products()
        weight = self.bend.curvature
        for is_plain in (True, False):
            self.coupling.weigh(self.joint, weight if is_plain else self.coupling.absolute(weight))
            if not math.isnan(self.joint.factorise(self.solver.root)):
                return True
        return False

    def curvature(self) -> Floats:
        """Approximate the Hessian at the last point."""
        p = self.problem.X.shape[1]
        chol = self.joint.coef_cholesky() if self.factor_jointly() else np.eye(p)
        guess, size, edge = np.zeros((len(self.x),) * 2), self.roots.size, len(self.x) - p
        guess[:size, :size], guess[edge:, edge:] = self.roots.curvature(), 2 * chol.dot(chol.T)
        for at, each in enumerate(self._phi_curvature.tolist(), size):
            guess[at, at] = each
        return guess

    def known_hessian(self) -> Floats:
        """Return the coefficients' Hessian at the last point, under the observed curvature."""
        if self.expected or not self.problem.X.shape[1]:
            return np.zeros((0, 0))
        return coef_hessian(self)
