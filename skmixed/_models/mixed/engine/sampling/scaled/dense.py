"""The stage for many coefficients, and for priors that the compiled stages cannot hold.

x moves with every effect and coefficient integrated out of a working model, which for a linear
model is the model itself. Otherwise it moves at fixed noise u, as in `general_kernel`.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.families import CURVATURE, SCORE, having
from skmixed._engine.jit import repeated
from skmixed._engine.priors import PriorTable
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior, Likelihood
from skmixed._models.mixed.engine.sampling import adaptation
from skmixed._models.mixed.engine.sampling.peaks import Surface
from skmixed._models.mixed.engine.sampling.record import DISCARD, SUM_ONLY, Record
from skmixed._models.mixed.engine.sampling.scaled import dense_kernel
from skmixed._models.mixed.engine.sampling.scaled.forms import (
    ByColumns,
    ByRows,
    Response,
    WorkingRows,
)
from skmixed._models.mixed.engine.sampling.scaled.model import ScaledModel
from skmixed._models.mixed.engine.sampling.scaled.point import Point, Position, Side
from skmixed._models.mixed.engine.sampling.scaled.scales_kernel import Draw, Mixtures
from skmixed._models.mixed.engine.sampling.stage import Cursor, Stage
from skmixed._models.mixed.engine.standardise import Standardised, is_linear

# With more coefficients a row than this, the data trade a level off against the variances, so they
# move together.
_CROWDED = 0.25
_NEWTON_STEPS = 50
OVERFLOW = (
    "The posterior cannot be computed: the priors let the predictors fit the response exactly, or "
    "are far from the data's own scale. Check their units."
)


def is_wide(model: ScaledModel) -> bool:
    """Say whether the n x n form is the cheaper."""
    n, p = model.scaled.problem.X.shape
    n += len(model.normal_rows()[1])
    return n * n * (3 * p + n) < p**3


class DenseStage(Stage):
    """Samples x, the effects and the coefficients, given the local scales."""

    def __init__(
        self,
        scaled: Standardised,
        members: list[int],
        dispersed: Ints,
        priors: PriorTable,
        model: ScaledModel,
        mixtures: Mixtures,
        is_first: bool,
    ) -> None:
        self.X, self.model, self.mixtures = scaled.problem.X, model, mixtures
        effects = replace(scaled, problem=replace(scaled.problem, X=self.X[:, :0]))
        super().__init__(
            effects, members, dispersed, priors, CoefPrior(np.zeros((0, 0)), np.zeros(0), 0.0)
        )
        (n, p), problem = self.X.shape, self.problem
        levels = mixtures.groups["level"]
        self.moving = ints(levels[levels >= 0] if is_first and p > _CROWDED * n else [])
        self._n_own, self.dimension = self.dimension, self.dimension + len(self.moving)
        self._is_linear, self._kind = is_linear(problem), ByRows if is_wide(model) else ByColumns
        self._is_exact = self._is_linear and model.own is None
        self.n_moves = self.dimension and (self.dimension + 1) // 2 + (not self._is_exact)
        # Each outcome whose likelihood scales with its dispersion is a part; the rest share one.
        scales = having(problem.families, "scales_with_dispersion")
        owners = np.where(scales, np.arange(len(scales)), -1)
        self._parts = np.unique(owners)
        self._masks = self._parts[:, None] == np.repeat(owners, np.diff(problem.starts))
        #: Whether `tall` can make this stage's transitions, if it is the only one.
        self.is_tall = self._is_exact and self._kind is ByColumns
        self._count = float(problem.weight.sum())
        self.cost += 3e5 + min(n, p) ** 2 * p / 4
        self._scout: Cursor | None = None
        self._candidate = repeated(dense_kernel.candidate)
        self._settle = repeated(dense_kernel.settle)

    def _part_scales(self, phi: Floats) -> Floats:
        return np.where(self._parts < 0, 1.0, 1 / phi[self._parts])

    def _set_rows(self, weight: Floats, target: Floats) -> None:
        """Make the working model that fits the predictor to `target` with these weights."""
        prior, factors = self.model.normal_rows(), self.problem.factors
        weights, self._target = self._masks * weight, target
        self._rows = WorkingRows(self.X, factors, self.solver, weights, prior, self.model.n_free)
        for cursor in [*self.cursors, *filter(None, [self._scout])]:
            cursor.model.response = Response(self._rows, target - cursor.model.offset)

    def _set_working_model(self, curvature: Floats, score: Floats, eta: Floats) -> None:
        weight = np.maximum(np.abs(curvature), 1e-6 * score**2 / self._row_unit)
        weight += 1e-12 * weight.mean()
        self._set_rows(weight, eta + score / weight)

    def _unscaled(self, side: Side, at: Position) -> Floats:
        """Return the rows' curvatures and scores at a dispersion of 1, and their predictors."""
        return np.array([*at.terms[[CURVATURE, SCORE]] / (side.part_scales @ self._masks), at.eta])

    def _factorise(self, cursor: Cursor, is_new: bool) -> tuple[float, Side]:
        """Factor the walker's spare side at its candidate; return all but the excess."""
        walker, point = cursor.walker, cursor.model
        scales, variances = point.scales.scales.copy(), point.scales.variances[1]
        value = self._candidate(
            self.space, walker, self.mixtures, self.moving, scales, variances, is_new, cursor.rng
        )
        index = 1 - walker.state.side
        side = point.sides[index]
        if not value > -math.inf:
            return -math.inf, side
        side.phi = phi = walker.phis[index]
        side.part_scales = 1 / phi if self._is_linear else self._part_scales(phi)
        value += side.form.factorise(
            point.response, walker.roots[index], side.part_scales, variances
        )
        if point.likelihood is None:
            return value - self._count * math.log(phi[0]) / 2, side
        return value + point.likelihood.constant(phi), side

    def _log_densities(self, cursor: Cursor, vector: Floats | None, xs: Floats) -> Floats:
        """Evaluate the leading entries of x, at a vector or else at the working model's mean."""
        out, point, walker = np.full(len(xs), -np.inf), cursor.model, cursor.walker
        for i, x in enumerate(xs):
            walker.new_x[self._n_own :] = point.scales.scales[self.moving]
            walker.new_x[: len(x)] = x
            value, side = self._factorise(cursor, False)
            if math.isfinite(value):
                at = side.form.locate(np.zeros(side.form.size)) if vector is None else vector
                out[i] = value + point.position(side, at, with_own=False).excess
        self.space.priors.check()
        return np.where(np.isfinite(out), out, -np.inf)

    def _new_cursor(self, vector: Floats, phi: Floats, rng: np.random.Generator) -> Cursor:
        sides = [Side(self._kind(self.solver)) for _ in range(2)]
        likelihood = None if self._is_linear else Likelihood(self.problem)
        point = Point(sides, likelihood, self.model.own, vector, floats(self.problem.offset))
        point.response = Response(self._rows, self._target - point.offset)
        return Cursor(point, self._walker(phi), rng)

    @np.errstate(all="ignore")
    def settle(
        self, offset: Floats, coef: Floats, phi: Floats, scales: Draw
    ) -> tuple[Floats, Floats]:
        """Centre the moves on the peak at these scales; return its (b, beta) and dispersions."""
        start = np.concatenate([np.zeros(self.n_effects), coef])
        if self._scout is None:
            self._start_scout(start, phi, scales)
        scout = self._scout
        assert scout is not None
        point, own = scout.model, self._n_own
        point.scales, point.offset = scales, floats(self.problem.offset + offset)
        scout.walker.phis[:] = phi
        self._set_rows(self._rows.weights.sum(axis=0), self._target)
        log_densities = partial(self._log_densities, scout, None)
        x = self.fit.centre[:own]
        self._find_mode(scout, x, start)
        self._climb(Surface(self.space, phi, log_densities, lambda x: []), x)
        if len(self.moving):
            x = np.append(self.fit.centre, scales.scales[self.moving])
            self.peaks.fits[0] = adaptation.fit_peak(log_densities, x)
            scales.scales[self.moving] = self.fit.centre[own:]
        side, self._peak = self._find_mode(scout, self.fit.centre, start)
        if (density := self.model.own) is not None:
            gradients = np.hstack([np.zeros((len(density.to), self.n_effects)), density.to])
            root = np.array([side.form.pull_back(row) for row in gradients])
            density.refit(self._peak[self.n_effects :], root @ root.T)
            self._set_rows(self._rows.weights.sum(axis=0), self._target)
        self._scales = scales
        effects = side.form.solver.apply_root(self._peak[: self.n_effects])
        return np.concatenate([effects, self._peak[self.n_effects :]]), side.phi.copy()

    def _start_scout(self, start: Floats, phi: Floats, scales: Draw) -> None:
        x, moving = np.zeros(self._n_own), self.space.dispersions[:, 0]
        x[len(x) - len(moving) :] = np.log(phi[moving])
        x = np.append(x, scales.scales[self.moving])
        shape = np.array([x, np.ones(len(x)), 0 * x])
        self.peaks.fits[0] = adaptation.Fit.of(shape, np.eye(len(x)))
        self._row_unit = (1 / self._part_scales(phi)) @ self._masks
        self._set_rows(self.problem.weight * self.problem.size, self.problem.y)
        self._scout = self._new_cursor(start, phi, np.random.default_rng(0))

    def _find_mode(self, scout: Cursor, x: Floats, start: Floats) -> tuple[Side, Floats]:
        """Climb from `start` by damped Newton steps, each a new working model."""
        point, vector = scout.model, start
        self._log_densities(scout, start, x[None])
        side = point.sides[1 - scout.walker.state.side]
        for _ in range(0 if self._is_linear else _NEWTON_STEPS):
            if not side.form.size:
                break
            at = point.position(side, vector, with_own=False)
            self._set_working_model(*self._unscaled(side, at))
            if not math.isfinite(self._factorise(scout, False)[0]):
                break
            step = side.form.locate(np.zeros(side.form.size)) - vector
            before = self._penalised(point, side, vector)
            lengths = 0.5 ** np.arange(30)
            gains = ((t, self._penalised(point, side, vector + t * step) - before) for t in lengths)
            length, gain = next((pair for pair in gains if pair[1] > 0), (0.0, 0.0))
            vector = vector + length * step
            if gain < 1e-3:
                break
        if self._is_linear and side.form.size:
            vector = side.form.locate(np.zeros(side.form.size))
        return side, vector

    def _penalised(self, point: Point, side: Side, vector: Floats) -> float:
        """Return the log posterior of a vector, under the priors' normal forms."""
        assert point.likelihood is not None
        v, coef = vector[: self.n_effects], vector[self.n_effects :]
        eta = point.position(side, vector, with_own=False).eta
        misses, held = self._rows.rows @ coef - self._rows.target, coef[self.model.n_free :]
        penalty = v @ v + misses @ misses + held @ (held / point.scales.variances[1])
        return float(point.likelihood.terms(eta, side.phi)[0] - penalty / 2)

    @np.errstate(all="ignore")
    def add_chain(self, phi: Floats, rng: np.random.Generator) -> Cursor:
        """Start a chain at a scattered x."""
        vector, own = self._peak.copy(), self.model.own
        if own is not None:
            vector[self.n_effects :] = own.inside(vector[self.n_effects :])
        cursor = self._new_cursor(vector, phi, rng)
        cursor.model.scales = self._scales
        log_densities = partial(self._log_densities, cursor, vector)
        walker = self._scattered_walker(log_densities, phi, rng)
        if not np.isfinite(log_densities(walker.x[None])[0]):
            raise ValueError(
                "The posterior has no peak from which to start: the priors keep some means outside "
                "the link's range. Check coef_prior, or use the family's default link."
            )
        solver = cursor.model.sides[1].form.solver
        cursor.model.effects[: self.n_effects] = solver.apply_root(vector[: self.n_effects])
        cursor.walker = walker
        self.cursors.append(cursor)
        return cursor

    def enter(self, cursor: Cursor, offset: Floats, coef: Floats, phi: Floats) -> None:
        """Take over a chain from the step before. An empty `offset` stands for none."""
        super().enter(cursor, offset, coef, phi)
        point, walker = cursor.model, cursor.walker
        point.at.vector[self.n_effects :] = coef
        if len(offset):
            point.offset = self.problem.offset + offset
            point.response = Response(self._rows, self._target - point.offset)
        if len(self.moving):
            walker.x[self._n_own :] = point.scales.scales[self.moving]
            walker.w[:] = self.fit.whiten(walker.x)

    @np.errstate(all="ignore")
    def advance(self, cursor: Cursor, record: Record, thin: int, tuning: bool, alone: bool) -> None:
        """Make one transition, and fill the record's one row."""
        point, walker, rng, q = cursor.model, cursor.walker, cursor.rng, self.n_effects
        for move in range(1 + self.n_moves):
            (value, side), at = self._factorise(cursor, True), point.at
            if not math.isfinite(value) and not move:
                raise ValueError(OVERFLOW)
            if math.isfinite(value) and not self._is_exact:
                if not move:
                    point.u = side.form.noise_of(at.vector, rng)
                at = point.position(side, side.form.locate(point.u) if move else at.vector)
            if self._settle(walker, float(value + at.excess), tuning, rng):
                point.at, current = at, side
        self.space.priors.check()
        point.scales.scales[self.moving] = walker.x[self._n_own :]
        if self._is_exact:
            vector = current.form.locate(rng.standard_normal(current.form.size))
            point.at = point.at._replace(vector=vector)
        if not self._is_linear:
            point.leap_on(current, tuning, rng)
            if tuning:
                point.sums += self._unscaled(current, point.at)
                point.n_summed += 1
        for _ in range(0 if point.own is None else 3):
            point.slice_on(current, rng)
        effects, coef = current.form.solver.apply_root(point.at.vector[:q]), point.at.vector[q:]
        point.effects = np.concatenate([effects, coef])
        record.out[0] = np.concatenate([walker.x, coef])
        if (slot := record.slots[0]) > DISCARD:
            record.totals[:] += effects
        if slot > SUM_ONLY:
            record.stored[slot] = effects

    def effects(self, cursor: Cursor) -> Floats:
        """Return the chain's current vector (b, beta)."""
        return cursor.model.effects

    def adapt(self, trace: Floats) -> None:
        """Also move the working model to the round's averages, and pool the leap lengths."""
        super().adapt(trace)
        if self._is_linear:
            return
        points = [cursor.model for cursor in self.cursors]
        leap = math.exp(np.mean([math.log(point.leap) for point in points]))
        sums = np.sum([point.sums for point in points], axis=0)
        self._set_working_model(*sums / sum(point.n_summed for point in points))
        for point in points:
            point.sums[:], point.n_summed, point.n_tuned, point.leap = 0.0, 0, 0, leap
