"""The linear mixed model's deviance, with the coefficients and residual variance profiled out."""

import math

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.likelihood.structured import roots_of
from skmixed._models.mixed.engine.linalg.orthogonal import OrthogonalSolver
from skmixed._models.mixed.engine.linalg.solver import Solver
from skmixed._models.mixed.engine.linalg.sparse_solver import solver_for
from skmixed._models.mixed.engine.problem import Problem

# Added to the scaled sum of squares, a row: rounding leaves as much, and an exact fit stays finite.
RESIDUAL_FLOOR = 1e-14


def linear_statistics(problem: Problem, solver: Solver, y: Floats) -> tuple[Floats, float]:
    """Return [Z X]' W y and y' W y."""
    weighted = problem.weight * problem.size * y
    return solver.project(weighted), float(weighted @ y + RESIDUAL_FLOOR * problem.weight.sum())


class LinearDeviance:
    """Minus twice the (restricted) log-likelihood as a function of Lambda = chol(Psi) / sigma.

    The rows are visited once, here. After a call, `solution` is (v, beta) and `variance` sigma^2.
    A sigma that is fixed is 1 in a standardised problem, and is not profiled.
    """

    def __init__(self, problem: Problem, reml: bool) -> None:
        self.roots, self.reml = roots_of(problem.factors), reml
        self.is_profiled = problem.families[0].estimates_dispersion
        self._read(problem)
        self.count = float(problem.weight.sum()) - reml * problem.X.shape[1]
        self.constant = self.count * (1 + math.log(2 * math.pi))
        self.constant -= float(problem.weight @ np.log(problem.size))

    def _read(self, problem: Problem) -> None:
        self.solver = solver_for(problem.X, problem.factors, problem.n_probes)
        self.solver.set_weights(problem.weight * problem.size)
        self.products, self.squares = linear_statistics(problem, self.solver, problem.y)

    def eliminate(self, root: Floats) -> tuple[float, Floats, float]:
        """Return log det H, L^-1 [Z Lambda, X]' W y, and the penalised sum of squares."""
        solver = self.solver
        logdet = solver.factorise(root)
        half = solver.forward(solver.apply_root(self.products, transposed=True))
        # In an exact fit, rounding can take the difference below the floor that `squares` holds.
        return logdet, half, max(self.squares - float(half.dot(half)), RESIDUAL_FLOOR * self.count)

    def solve(self, theta: Floats) -> float:
        """Return the deviance alone."""
        solver = self.solver
        logdet, half, squares = self.eliminate(self.roots.matrix(theta))
        self.variance = squares / self.count if self.is_profiled else 1.0
        if not (self.variance > 0 and math.isfinite(logdet)):
            return math.inf
        self.solution = solver.backward(half)
        if not self.reml:
            logdet -= 2 * sum(np.log(solver.coef_diagonal()).tolist())
        misfit = self.count * math.log(self.variance) if self.is_profiled else squares - self.count
        return logdet + misfit + self.constant

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the deviance and its gradient."""
        value, solver, roots = self.solve(x), self.solver, self.roots
        if math.isinf(value) or not roots.size:
            return value, np.zeros(roots.size)
        explained = roots.explained(solver.covariances(given_coefficients=not self.reml))
        v = solver.by_factor(self.solution)
        return value, roots.gradient(
            solver.root, 2 * (explained - roots.sums(v, v) / self.variance)
        )

    def curvature(self) -> Floats:
        """Approximate the Hessian at the last point."""
        return self.roots.curvature(self.count if self.is_profiled else math.inf)

    def stiffness(self) -> float:
        """Return about how many times the last factorisation magnified rounding errors.

        That is the most by which the response's variance exceeds the noise's, or an effect's
        variance that of a level's mean.
        """
        effects = (self.solver.root[:-1] ** 2).sum(axis=1) * self.roots.information
        spread = 1 / self.variance if self.is_profiled else self.squares / max(self.count, 1.0)
        return max(spread, effects.max(initial=0.0))


class OrthogonalDeviance(LinearDeviance):
    """The same function without cross-products: slower, but right however small the noise is."""

    solver: OrthogonalSolver

    def _read(self, problem: Problem) -> None:
        self.solver = OrthogonalSolver(problem.X, problem.factors)
        self.solver.reduce(problem.weight * problem.size, problem.y)

    def eliminate(self, root: Floats) -> tuple[float, Floats, float]:
        logdet, half, squares = self.solver.eliminate(root)
        return logdet, half, squares + RESIDUAL_FLOOR**2 * self.count
