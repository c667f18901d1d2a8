"""The curvature that ties together the linear predictors of one response.

The solver knows only rows with a weight each. Two predictors whose rows of the design are a and b,
and whose cross curvature is w, need w (a b' + b a') as well. That is w / s times
(a + s b)(a + s b)' - a a' - s^2 b b' for any s: one more row, and a change to two weights.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._engine.families import CROSS, CURVATURE
from skmixed._models.mixed.engine.linalg.protocol import PenalisedSolver
from skmixed._models.mixed.engine.problem import Factor, Problem


class Pair(NamedTuple):
    """Predictors a and b of an outcome, their rows, and the solver's rows for the two together."""

    outcome: int
    a: int
    b: int
    first: slice
    second: slice
    joint: slice
    scale: float


class Coupling:
    """A problem's rows by predictor, and arithmetic with their curvature.

    A *curvature* is each row's own, of shape (n,). Where predictors are coupled it may instead have
    further rows, which hold the cross terms as `Loops.terms` writes them.

    Attributes
    ----------
    predictors : list of list of slice
        For each outcome, the rows of each of its predictors.
    depth : int
        The rows that the outcomes' `terms` loops fill.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n, blocks = problem, len(problem.y), problem.rows
        self.predictors = [[rows] for rows in blocks[: problem.n_outcomes]]
        self.pairs: list[Pair] = []
        self.depth, end = CROSS + 1, self.n
        for j, rows in enumerate(self.predictors if problem.has_extras else ()):
            n, loops = rows[0].stop - rows[0].start, problem.families[j].loops
            for block in (blocks[b] for b in problem.extras_of(j)):
                rows += [slice(at, at + n) for at in range(block.start, block.stop, n)]
            self.depth = max(self.depth, loops.depth)
            for a, b in loops.crossed:
                # In the predictors' own units, the weights that cancel are of a size.
                scale = self._size(rows[a]) / self._size(rows[b])
                self.pairs.append(Pair(j, a, b, rows[a], rows[b], slice(end, end + n), scale))
                end += n
        self._n_solved, self._has_extras = end, problem.has_extras

    def _size(self, rows: slice) -> float:
        parts = [self.problem.X, *(factor.Z for factor in self.problem.factors)]
        return float(np.sqrt(sum((each[rows] ** 2).sum() for each in parts))) or 1.0

    def span(self, outcome: int) -> slice:
        """Return the stretch of rows that an outcome's loops take: its first to its last."""
        rows = self.predictors[outcome]
        return slice(rows[0].start, rows[-1].stop)

    @cached_property
    def active(self) -> list[tuple[int, ...]]:
        """Each outcome's predictors that have random effects."""
        factors = self.problem.factors
        return [
            tuple(a for a, at in enumerate(rows) if any(each.Z[at].any() for each in factors))
            for rows in self.predictors
        ]

    @cached_property
    def random_pairs(self) -> list[Pair]:
        """The pairs that both have random effects."""
        return [pair for pair in self.pairs if {pair.a, pair.b} <= set(self.active[pair.outcome])]

    def _marked(self, chosen: list[slice]) -> Bools:
        found = np.zeros(self.n, dtype=bool)
        for rows in chosen:
            found[rows] = True
        return found

    @cached_property
    def is_random(self) -> Bools:
        """Which rows belong to a predictor that has random effects."""
        pairs = zip(self.predictors, self.active, strict=True)
        return self._marked([rows[a] for rows, active in pairs for a in active])

    @cached_property
    def is_lone(self) -> Bools:
        """Which rows belong to an outcome with one predictor."""
        return self._marked([rows[0] for rows in self.predictors if len(rows) == 1])

    def design(self) -> tuple[Floats, tuple[Factor, ...]]:
        """Return X and the factors for a solver. Its other methods ignore the rows for pairs."""
        if not self.pairs:
            return self.problem.X, self.problem.factors

        def extended(columns: Floats) -> Floats:
            sums = (columns[pair.first] + pair.scale * columns[pair.second] for pair in self.pairs)
            return np.hstack([columns.T, *(each.T for each in sums)]).T

        return extended(self.problem.X), tuple(
            replace(
                factor,
                codes=np.concatenate([factor.codes, *(factor.codes[p.first] for p in self.pairs)]),
                Z=extended(factor.Z),
            )
            for factor in self.problem.factors
        )

    def curvature(self, terms: Floats) -> Floats:
        """Return the curvature among the results of `terms` loops."""
        return terms[CURVATURE : self.depth] if self.pairs else terms[CURVATURE]

    def weigh(self, solver: PenalisedSolver, curvature: Floats) -> None:
        """Form the cross-products in a solver that was built from `design`."""
        solver.set_weights(self.weights(solver, curvature) if self.pairs else curvature)

    def weights(self, solver: PenalisedSolver, curvature: Floats) -> Floats:
        """Return the weights of such a solver's rows."""
        weight = np.zeros(self._n_solved)
        weight[: self.n] = own(curvature)
        pairs = self.pairs if solver.pattern.p else self.random_pairs
        for pair in pairs if curvature.ndim > 1 else ():
            cross = curvature[1 + pair.a, pair.second]
            weight[pair.joint] = cross / pair.scale
            weight[pair.first] -= weight[pair.joint]
            weight[pair.second] -= cross * pair.scale
        return weight

    def times(self, curvature: Floats, vector: Floats) -> Floats:
        """Return the product with a change in the rows' predictors."""
        if curvature.ndim == 1:
            return curvature * vector
        out = curvature[0] * vector
        for pair in self.pairs:
            cross = curvature[1 + pair.a, pair.second]
            out[pair.first] += cross * vector[pair.second]
            out[pair.second] += cross * vector[pair.first]
        return out

    def with_diagonal(self, curvature: Floats, diagonal: Floats) -> Floats:
        """Return a curvature that is nowhere negative: this positive diagonal, and what fits it.

        Each response's cross terms shrink by as little as they can.
        """
        if curvature.ndim == 1:
            return diagonal
        out, root = np.vstack([diagonal, curvature[1:]]), np.sqrt(diagonal) + 1e-150
        for j in {pair.outcome for pair in self.pairs}:
            rows, pairs = self.predictors[j], [pair for pair in self.pairs if pair.outcome == j]
            lower = np.zeros((len(root[rows[0]]), len(rows), len(rows)))
            for pair in pairs:
                cross = curvature[1 + pair.a, pair.second]
                lower[:, pair.b, pair.a] = cross / root[pair.first] / root[pair.second]
            lower = np.nan_to_num(lower)
            excess = np.abs(lower[:, 1, 0]) if len(rows) == 2 else -np.linalg.eigvalsh(lower)[:, 0]
            for pair in pairs:
                out[1 + pair.a, pair.second] /= np.maximum((1 + 1e-9) * excess, 1.0)
        return out

    def absolute(self, curvature: Floats) -> Floats:
        """Return a positive curvature of the same size, for steps where there is no peak."""
        size = np.abs(own(curvature))
        if not self.problem.has_extras:
            return size + 1e-10 * size.mean() + 1e-100
        for rows in self.problem.rows:
            size[rows] += 1e-10 * size[rows].mean() + 1e-100
        return self.with_diagonal(curvature, size)

    def curves_upwards(self, curvature: Floats) -> bool:
        """Say whether the log-likelihood may be convex in some combination of the effects."""
        if not self._has_extras:
            return bool(curvature.min() < 0)
        is_crossed = curvature.ndim > 1 and bool(self.random_pairs)
        return is_crossed or bool((own(curvature)[self.is_random] < 0).any())

    def covariance(self, leverage: Floats, outcome: int, a: int, b: int) -> Floats:
        """Return what multiplies W[a, b] in the sum of the solver's weights times `leverage`."""
        first, second = (leverage[self.predictors[outcome][each]] for each in (a, b))
        for pair in self.pairs:
            if pair[:3] == (outcome, a, b):
                return (leverage[pair.joint] - first) / pair.scale - pair.scale * second
        return first * (a == b)


def own(curvature: Floats) -> Floats:
    """Return each row's curvature in its own predictor."""
    return curvature if curvature.ndim == 1 else curvature[0]
