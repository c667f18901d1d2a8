"""The rows' likelihood at a linear predictor, and the effects that maximise it with their prior."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skmixed._engine.arrays import Floats, gram
from skmixed._engine.families import (
    SCORE,
    VALUE,
    dispersion_bracket,
    having,
    held_dispersions,
    row_terms,
)
from skmixed._engine.links import LINKS
from skmixed._models.mixed.engine.coupling import Coupling
from skmixed._models.mixed.engine.linalg.protocol import PenalisedSolver
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.standardise import rough_predictor

_MAX_STEPS = 100
_HOLD = 0.1
NO_NOISE = (
    "Separation in the dispersion part: its formula can take all the noise from some rows that the "
    "model fits exactly, so the likelihood has no maximum. Look for a level with one row or with "
    "equal responses, and merge it with another."
)


class CoefPrior(NamedTuple):
    """The log density ``linear @ beta - (beta @ precision @ beta + constant) / 2``."""

    precision: Floats
    linear: Floats
    constant: float


def noise_blocks(problem: Problem) -> list[int]:
    """Return the blocks that give the dispersion of a continuous response."""
    return [
        b
        for j, family in enumerate(problem.families[: problem.n_outcomes])
        for b in problem.extras_of(j)
        if problem.families[b].predictor.name == "dispersion" and not family.discrete
    ]


class Likelihood:
    """The log-likelihood of every outcome's rows, given one dispersion an outcome."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, len(problem.y)
        self.coupling = coupling = Coupling(problem)
        #: Each outcome's loops, the stretch of rows that they take, and its y, size and weight.
        self.outcomes = [
            (family.loops, coupling.span(j), (problem.y[at], problem.size[at], problem.weight[at]))
            for j, (family, at) in enumerate(zip(problem.families, problem.rows, strict=True))
            if family.predictor is None
        ]
        self._blank = np.zeros if problem.has_extras else np.empty
        #: The outcomes that have a dispersion to estimate.
        self.dispersed = np.flatnonzero(having(problem.families, "estimates_dispersion"))
        self._constants: dict[int, tuple[float, float]] = {}

    def terms(self, eta: Floats, phi: Floats) -> tuple[float, Floats]:
        """Return the part that depends on eta, and the results of the rows' `terms` loops."""
        out, total = self._blank((self.coupling.depth, self.n)), 0.0
        for (loops, rows, data), each in zip(self.outcomes, phi.tolist(), strict=False):
            total += row_terms(loops.terms, each, *data, eta[rows], out, rows.start)
        return total, out

    def slopes(self, eta: Floats, phi: Floats) -> Floats:
        """Return the results of the rows' `slopes` loops."""
        out = np.zeros((3, self.n))
        for j in self.dispersed:
            loops, rows, data = self.outcomes[j]
            row_terms(loops.slopes, phi[j], *data, eta[rows], out, rows.start)
        return out

    def _sum(self, j: int, address: int, phi: float) -> float:
        y, size, weight = self.outcomes[j][2]
        return row_terms(address, phi, y, size, weight, y, np.empty((1, len(y))), 0)

    def constant(self, phi: Floats) -> float:
        """Return the part that does not depend on eta."""
        for j, (loops, _, _) in enumerate(self.outcomes):
            if self._constants.get(j, (0.0,))[0] != phi[j]:
                self._constants[j] = phi[j], self._sum(j, loops.constant, phi[j])
        return sum(value for _, value in self._constants.values())

    def constant_slope(self, j: int, phi: Floats) -> float:
        """Return the slope in outcome j's dispersion that `slopes` leaves out."""
        return self._sum(j, self.outcomes[j][0].constant_slope, phi[j])

    def rough_dispersion(self, eta: Floats) -> Floats:
        """Estimate each dispersion at this predictor: by the mean deviance, where there is one."""
        phi = held_dispersions(self.problem.families)
        if not len(self.dispersed):
            return phi
        value = self.terms(eta, phi)[1][VALUE]
        for j in self.dispersed.tolist():
            family, rows = self.problem.families[j], self.problem.rows[j]
            if family.scales_with_dispersion:
                phi[j] = max(-2 * value[rows].sum() / self.problem.weight[rows].sum(), 1e-200)
            else:
                phi[j] = 0.25 if family.dispersion_may_vanish else self._likeliest(j, eta)
        return phi

    def _likeliest(self, j: int, eta: Floats) -> float:
        loops, span, data = self.outcomes[j]
        eta, out = eta[span], np.empty((loops.depth, span.stop - span.start))

        def deviance(log_phi: float) -> float:
            phi = math.exp(log_phi)
            total = row_terms(loops.terms, phi, *data, eta, out, 0)
            total += self._sum(j, loops.constant, phi)
            return -total if math.isfinite(total) else 1e300

        # Far from the answer, rounding can put false minima in a density: start near it.
        family, (y, size, _) = self.problem.families[j], data
        bounds = dispersion_bracket(family, y, LINKS[family.link_code].inverse(eta[: len(y)]), size)
        return math.exp(optimize.minimize_scalar(deviance, bounds=bounds).x)

    def anchor(self) -> CoefPrior | None:
        """Return a weak prior that holds each further predictor near its start.

        A rough fit could otherwise leave one on a plateau, from which no search returns.
        """
        problem = self.problem
        if not problem.has_extras:
            return None
        weight = np.zeros(self.n)
        for rows in problem.rows[problem.n_outcomes :]:
            weight[rows] = problem.weight[rows] / problem.weight[rows].sum()
        # Rows that the means fit exactly would carry their dispersion all the way to zero.
        for b in noise_blocks(problem):
            weight[problem.rows[b]] += _HOLD * problem.weight[problem.rows[b]]
        # Thresholds have no plateau, and holding them would hide separation.
        for _, b in problem.ordered:
            weight[problem.rows[b]] = 0.0
        target = weight * (rough_predictor(problem, 1.0) - problem.offset)
        return CoefPrior(gram(problem.X, weight), target @ problem.X, 0.0)


class Mode(NamedTuple):
    """The most probable (v, beta), with the solver left factored there.

    `value` is the penalised log-likelihood less `Likelihood.constant`, and `gradient` its gradient.
    `gain` is the deviance that one more Newton step promised; infinite where there is no peak.
    """

    vector: Floats
    eta: Floats
    terms: Floats
    value: float
    logdet: float
    gradient: Floats
    gain: float


class ModeFinder:
    """Damped Newton iterations, each search starting from the quadratic model of the last."""

    def __init__(
        self, likelihood: Likelihood, solver: PenalisedSolver, prior: CoefPrior | None = None
    ) -> None:
        self.likelihood, self.solver, self.prior = likelihood, solver, prior
        self._n_effects = solver.size - solver.pattern.p
        self._precision = None if prior is None else prior.precision
        self.last: Mode | None = None
        self._has_products = False

    def forget_products(self) -> None:
        """Note that somebody else has used the solver's storage."""
        self._has_products = False

    def __call__(
        self, root: Floats, phi: Floats, offset: Floats, start: Floats, tolerance: float = 1e-11
    ) -> Mode | None:
        """Return the mode, or None if there is no starting point inside the link's range."""
        self.solver.root = root
        best = None
        if self.last is not None:
            best = self.at(self._extrapolate(self.last, root, offset), phi, offset)
        # A long jump can land where the quadratic model is worse than no guess at all.
        if best is None or self.last is None or not best.value > self.last.value - 50:
            plain = self.at(start, phi, offset)
            best = plain if best is None or not best.value > plain.value else best
        found = self._climb(best, phi, offset, tolerance) if math.isfinite(best.value) else None
        self._has_products = found is not None
        self.last = found or self.last
        return found

    def _extrapolate(self, last: Mode, root: Floats, offset: Floats) -> Floats:
        solver, coupling = self.solver, self.likelihood.coupling
        curvature = coupling.curvature(last.terms)
        if not self._has_products:
            coupling.weigh(solver, curvature)
        solver.factorise(root, self._precision)
        vector = solver.gather(coupling.times(curvature, last.eta - offset) + last.terms[SCORE])
        if self.prior is not None:
            vector[self._n_effects :] += self.prior.linear
        return solver.solve(vector)

    def at(self, vector: Floats, phi: Floats, offset: Floats) -> Mode:
        """Evaluate the penalised log-likelihood at any vector, for the last root."""
        eta = self.solver.expand(self.solver.apply_root(vector), offset)
        value, terms = self.likelihood.terms(eta, phi)
        v = vector[: self._n_effects]
        value -= 0.5 * float(v.dot(v))
        if self.prior is not None:
            coef = vector[self._n_effects :]
            value += float(coef @ (self.prior.linear - 0.5 * self.prior.precision @ coef))
        return Mode(vector, eta, terms, value, math.nan, vector, math.inf)

    def _climb(self, at: Mode, phi: Floats, offset: Floats, tolerance: float) -> Mode | None:
        solver, q, coupling = self.solver, self._n_effects, self.likelihood.coupling
        previous = math.inf
        for _ in range(_MAX_STEPS):
            coupling.weigh(solver, coupling.curvature(at.terms))
            logdet = solver.factorise(solver.root, self._precision)
            concave = not math.isnan(logdet)
            if not concave:
                coupling.weigh(solver, coupling.absolute(coupling.curvature(at.terms)))
                if math.isnan(logdet := solver.factorise(solver.root, self._precision)):
                    return None
            gradient = solver.gather(at.terms[SCORE])
            gradient[:q] -= at.vector[:q]
            if self.prior is not None:
                gradient[q:] += self.prior.linear - self.prior.precision @ at.vector[q:]
            step = solver.solve(gradient.copy())
            gain = float(gradient.dot(step))
            at = Mode(*at[:4], logdet, gradient, gain if concave else math.inf)
            if gain < tolerance or (gain < 1e-9 and gain > 0.9 * previous):
                break
            previous, length = gain, 1.0
            while length > 1e-9:
                trial = self.at(at.vector + length * step, phi, offset)
                if trial.value > at.value - 1e-12 * abs(at.value):
                    break
                length /= 3
            else:
                break
            at, settled = trial, at
        else:
            return self._climb(settled, phi, offset, math.inf)
        return at


def fit_fixed(problem: Problem, prior: CoefPrior | None = None) -> tuple[Mode, Floats]:
    """Fit a standardised problem without its random effects; return the mode and dispersions."""
    likelihood = Likelihood(replace(problem, factors=()))
    solver, prior = Solver(*likelihood.coupling.design()), prior or likelihood.anchor()
    phi = held_dispersions(problem.families)
    if len(likelihood.dispersed):
        phi = likelihood.rough_dispersion(rough_predictor(problem, 1.0))
    for shrink in (0.5, 1.0):
        target = rough_predictor(problem, shrink) - problem.offset
        right = (problem.weight * target) @ problem.X
        start = np.linalg.solve(gram(problem.X, problem.weight), right)
        mode = ModeFinder(likelihood, solver, prior)(np.eye(1), phi, problem.offset, start)
        if mode is not None:
            return mode, likelihood.rough_dispersion(mode.eta)
        is_inside = np.isfinite(likelihood.terms(problem.offset + problem.X @ start, phi)[0])
        if is_inside and noise_blocks(problem):
            raise ValueError(NO_NOISE)
    raise ValueError(
        "No starting coefficients keep every mean inside the range that this link allows. "
        "Include an intercept, check the offset, or use the family's default link."
    )
