"""One chain's effects and coefficients in a dense stage, and their exact moves.

The vector (v, beta) is a form's image of noise u. Its posterior is the working model's times
exp(excess), where the *excess* is the true log-likelihood and prior less their normal stand-ins.
"""

import math
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.families import SCORE
from skmixed._models.mixed.engine.likelihood.mode import Likelihood
from skmixed._models.mixed.engine.sampling.scaled.forms import ByColumns, ByRows, Response
from skmixed._models.mixed.engine.sampling.scaled.own import OwnDensity
from skmixed._models.mixed.engine.sampling.scaled.scales_kernel import Draw

_MAX_LEAPS = 40
_TARGET_ACCEPTANCE = 0.8
# Shrinking an angle this often leaves nothing of it.
_MAX_SHRINKS = 200


class Position(NamedTuple):
    """A vector and its excess; unless the model is linear, also what each row has to do with it."""

    vector: Floats
    excess: float
    eta: Floats
    terms: Floats
    force: Floats


class Side:
    """The working model, factored at one x."""

    def __init__(self, form: ByColumns | ByRows) -> None:
        self.form = form
        self.phi, self.part_scales = np.ones(1), np.ones(1)


class Point:
    """One chain's state. `likelihood` is None where the working model's is exact."""

    response: Response
    scales: Draw

    def __init__(
        self,
        sides: list[Side],
        likelihood: Likelihood | None,
        own: OwnDensity | None,
        vector: Floats,
        offset: Floats,
    ) -> None:
        self.sides, self.likelihood, self.own, self.offset = sides, likelihood, own, offset
        self.at = Position(vector.copy(), 0.0, *np.zeros((3, 0)))
        self.effects, self.u = vector.copy(), np.zeros(0)
        self.leap, self.n_tuned = 0.5, 0
        #: The sums of warm-up's curvatures, scores and predictors.
        self.sums, self.n_summed = np.zeros((3, len(offset))), 0

    def position(self, side: Side, vector: Floats, *, with_own: bool = True) -> Position:
        """Evaluate a vector."""
        solver, rows = side.form.solver, self.response.rows
        coef, empty = vector[solver.size :], self.u[:0]
        excess = self.own.excess(coef) if self.own is not None and with_own else 0.0
        if self.likelihood is None:
            return Position(vector, excess, empty, empty, empty)
        fitted = solver.expand(solver.apply_root(vector[: solver.size]), rows.X @ coef)
        eta, residuals = fitted + self.offset, self.response.values - fitted
        value, terms = self.likelihood.terms(eta, side.phi)
        pull = (side.part_scales @ rows.weights) * residuals
        return Position(
            vector, excess + value + pull @ residuals / 2, eta, terms, terms[SCORE] - pull
        )

    def _force(self, side: Side, at: Position) -> Floats:
        gradient = [side.form.solver.gather(at.force), at.force @ self.response.rows.X]
        return side.form.pull_back(np.concatenate(gradient))

    def leap_on(self, side: Side, tuning: bool, rng: np.random.Generator) -> None:
        """Make a Hamiltonian move that follows the normal exactly, as `general_kernel` does."""
        shrink = 0.3 if rng.random() < 0.1 else 1.0
        duration = math.pi / 2 * (0.85 + 0.45 * rng.random()) * shrink
        leaps = min(math.ceil(duration / (self.leap * shrink)), _MAX_LEAPS)
        leap = min(duration / leaps, self.leap * shrink)
        cos, sin = math.cos(leap), math.sin(leap)
        u, at, momentum = self.u, self.at, rng.standard_normal(len(self.u))
        gain = (momentum @ momentum + u @ u) / 2 - at.excess
        own = self._own_excess(side, at)
        for step in range(leaps + 1):
            if step:
                u, momentum = cos * u + sin * momentum, cos * momentum - sin * u
                at = self.position(side, side.form.locate(u), with_own=False)
                if not math.isfinite(at.excess):
                    break
            momentum += (leap if 0 < step < leaps else leap / 2) * self._force(side, at)
        gain += at.excess - (momentum @ momentum + u @ u) / 2
        if tuning and shrink == 1.0:
            # No length of leap can make up for a user's density, or for the edge of a link's range.
            chance = math.exp(min(float(gain + own), 0.0)) if math.isfinite(gain) else 0.6
            self.n_tuned += 1
            change = (chance - _TARGET_ACCEPTANCE) / math.sqrt(4 + self.n_tuned)
            self.leap = min(max(self.leap * math.exp(change), 1e-4), 0.75 * math.pi)
        if math.isfinite(gain):
            own = self._own_excess(side, at)
            if gain + own > -rng.standard_exponential():
                self.u, self.at = u, at._replace(excess=at.excess + own)

    def _own_excess(self, side: Side, at: Position) -> float:
        return 0.0 if self.own is None else self.own.excess(at.vector[side.form.solver.size :])

    def slice_on(self, side: Side, rng: np.random.Generator) -> None:
        """Make an elliptical slice move (Murray, Adams & MacKay 2010), which needs no gradient."""
        other, floor = rng.standard_normal(len(self.u)), self.at.excess - rng.standard_exponential()
        centre = side.form.locate(0 * other)
        axes = np.array([self.at.vector, side.form.locate(other)]) - centre
        angle = 2 * math.pi * rng.random()
        low, high = angle - 2 * math.pi, angle
        for _ in range(_MAX_SHRINKS):
            cos, sin = math.cos(angle), math.sin(angle)
            at = self.position(side, centre + np.array([cos, sin]) @ axes)
            if at.excess > floor:
                self.u, self.at = cos * self.u + sin * other, at
                return
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
