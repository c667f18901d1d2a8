"""Adaptive Gauss-Hermite quadrature over one factor's effects, with its exact gradient."""

import itertools
import math

import numpy as np

from skmixed._engine import limits
from skmixed._engine.arrays import Floats
from skmixed._engine.families import SCORE, VALUE
from skmixed._models.mixed.engine.likelihood.laplace import LaplaceDeviance
from skmixed._models.mixed.engine.problem import Problem


def check_grid(problem: Problem, order: int) -> None:
    """Refuse a model that quadrature cannot handle."""
    if any(factor.is_smooth for factor in problem.factors):
        raise ValueError(
            f"n_quad={order} integrates each group by itself, and a smooth ties them all together. "
            "Use n_quad=1 (Laplace), or a Bayesian estimator, which is exact."
        )
    if len(problem.factors) > 1:
        raise ValueError(
            f"n_quad={order} needs a single grouping factor, but the model has "
            f"{len(problem.factors)}. Use n_quad=1 (Laplace), or a Bayesian estimator."
        )
    k = sum(factor.size for factor in problem.factors)
    if order > limits.MAX_QUADRATURE_ORDER or order**k > limits.MAX_QUADRATURE_NODES:
        most = min(
            int(limits.MAX_QUADRATURE_NODES ** (1 / max(k, 1)) + 1e-9), limits.MAX_QUADRATURE_ORDER
        )
        raise ValueError(
            f"The quadrature grid is too large: n_quad={order} with {k} effects a group makes "
            f"{order**k:,} nodes. The limits are {limits.MAX_QUADRATURE_NODES:,} nodes and "
            f"{limits.MAX_QUADRATURE_ORDER} a dimension: use n_quad={most} or less."
        )


class QuadratureDeviance(LaplaceDeviance):
    """The deviance with each level's integral taken on the nodes v = mode + U^-1 z, U'U = H."""

    def __init__(self, problem: Problem, order: int, *, expected: bool = False) -> None:
        super().__init__(problem, expected=expected)
        (self.factor,) = problem.factors
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        grid = np.array(list(itertools.product(range(order), repeat=self.factor.size)))
        self.nodes = nodes[grid]
        self.log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=1)

    def known_hessian(self) -> Floats:
        """Return nothing: the nodes' part in it is found by differences."""
        return np.zeros((0, 0))

    def _by_level(self, values: Floats, rows: slice = slice(None)) -> Floats:
        return np.bincount(self.factor.codes[rows], values[rows], self.factor.n_levels)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the deviance and its gradient."""
        mode, solver = self.locate(x), self.solver
        if mode is None:
            return math.inf, np.zeros(len(x))
        k, m = self.factor.size, self.factor.n_levels
        centre = mode.vector.reshape(k, m)
        peak = self._by_level(mode.terms[VALUE]) - 0.5 * (centre**2).sum(axis=0)
        # Column a of every level's U^-1, shape (k, k, m) with a first.
        axes = np.array([solver.backward(np.repeat(e, m)).reshape(k, m) for e in np.eye(k)])

        # Sums over the nodes, weighted by the integrand relative to its peak.
        mass, score = np.zeros(m), np.zeros(len(mode.eta))
        pull, spread = np.zeros((k, m)), np.zeros((k, k, m))
        second, in_phi = np.zeros((k, k, m)), np.zeros((len(self.dispersed), m))
        for z, log_weight in zip(self.nodes, self.log_weights, strict=True):
            v = centre + np.tensordot(z, axes, 1)
            eta = solver.expand(solver.apply_root(v.ravel()), self.offset)
            terms = self.likelihood.terms(eta, self.phi)[1]
            height = self._by_level(terms[VALUE]) - 0.5 * (v**2).sum(axis=0) - peak
            weight = np.exp(np.minimum(height + log_weight, 300.0))
            by_row = weight[self.factor.codes]
            weighted = np.where(by_row > 0, terms[SCORE], 0.0) * by_row
            drawn = solver.gather(weighted).reshape(k, m)
            mass += weight
            score += weighted
            pull += drawn - weight * v
            spread += (drawn - weight * v)[:, None] * z[:, None]
            second += drawn[:, None] * v
            if len(self.dispersed):
                slope = np.where(by_row > 0, self.likelihood.slopes(eta, self.phi)[VALUE], 0.0)
                slope *= by_row
                in_phi += [self._by_level(slope, self.problem.rows[j]) for j in self.dispersed]
        if not mass.all():
            return math.inf, np.zeros(len(x))

        inverse = solver.invert()
        # `roots` keeps these, and the inverse is overwritten below.
        covariances = [each.copy() for each in solver.level_covariances(inverse)]
        self.roots.explained(covariances)
        # The nodes follow U, whose derivative is the upper half of U'^-1 dH U^-1, times U.
        shape = np.einsum("aim,ibm->mab", axes, spread / mass) + np.eye(k)
        shape = np.triu(shape) + np.triu(shape, 1).transpose(0, 2, 1)
        inverse.panel[:, :k] = np.einsum("aim,mab,bjm->ijm", axes, shape, axes)
        root = solver.root[:k, :k]
        products = np.einsum("ai,abm,bj->ijm", root, solver.products.panel[:, :k], root)
        direct = 2 * np.einsum("iam,ajm->ij", products, inverse.panel[:, :k])
        direct -= 2 * (second / mass).sum(axis=2)
        value, gradient = self.through_mode(
            inverse,
            direct,
            score / mass[self.factor.codes],
            (pull / mass).ravel(),
            in_phi @ (1 / mass),
        )
        return self.trusted(value - 2 * float(np.log(mass).sum()), covariances), gradient
