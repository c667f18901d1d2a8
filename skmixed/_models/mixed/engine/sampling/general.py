"""The stage of any model that is not linear: its working model, starts and adaptation."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from skmixed._engine import links
from skmixed._engine.arrays import Bools, Floats, floats
from skmixed._engine.families import (
    CROSS,
    CURVATURE,
    SCORE,
    addresses,
    at_the_ends,
    expected_curvature,
    having,
)
from skmixed._engine.jit import repeated
from skmixed._models.mixed.engine.likelihood.degeneracy import two_sided_levels
from skmixed._models.mixed.engine.likelihood.far_groups import follow_far_groups
from skmixed._models.mixed.engine.likelihood.mode import Likelihood, Mode, ModeFinder
from skmixed._models.mixed.engine.linalg.sparse_solver import solver_for
from skmixed._models.mixed.engine.sampling import general_kernel as k
from skmixed._models.mixed.engine.sampling import warp
from skmixed._models.mixed.engine.sampling.coordinates import sd_coordinates, unpack_all
from skmixed._models.mixed.engine.sampling.peaks import Conflict, Surface
from skmixed._models.mixed.engine.sampling.record import Record
from skmixed._models.mixed.engine.sampling.stage import Cursor, Stage

# An sd gets a stretching move when at least this share of its levels is one-sided.
_ONE_SIDED = 0.1
_NUDGE = 1e-4
# An x whose sds are all below the first has no tail far from where the working model was fitted.
# One with an sd above the second may have a funnel or a plateau.
_NARROW, _WIDE = 0.25, 0.5
# How often the moves on x may all leave it where it was: if x is narrow, and if not.
_STUCK = 0.33, 0.2


class GeneralStage(Stage):
    """Samples x and the effects jointly, as `general_kernel` describes."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._likelihood = Likelihood(self.problem)
        self._coupling = self._likelihood.coupling
        if self._coupling.pairs:
            self.solver = solver_for(*self._coupling.design())
        self._n_moves, self._warp = self.dimension and 1 + self.dimension, warp.no_warp()
        #: Each chain's draws (x, beta) in the current round of warm-up.
        self._rounds: dict[Cursor, list[Floats]] = {}
        #: The rows of a `terms` loop's results that hold cross curvature.
        self._crosses = range(CROSS, self._coupling.depth if self._coupling.pairs else CROSS)

    @cached_property
    def _advance(self) -> Callable[..., None]:
        return repeated(k.advance)

    @cached_property
    def _finder(self) -> ModeFinder:
        return ModeFinder(self._likelihood, self.solver, self.coef_prior)

    @cached_property
    def responses(self) -> k.Responses:
        """The responses as the kernel takes them."""
        problem, moving = self.problem, self.space.dispersions[:, 0]
        outcomes = k.OutcomeRows.table(len(problem.families))
        outcomes.terms = addresses(problem.families)
        outcomes.start, outcomes.stop = problem.starts[:-1], problem.starts[1:]
        for j, (_, span, (y, _, _)) in enumerate(self._likelihood.outcomes):
            outcomes.n_read[j], outcomes.end[j] = len(y), span.stop
        scales = having(problem.families, "scales_with_dispersion")
        outcomes.part = np.cumsum(scales) * scales
        sheared = [j for j in moving if problem.families[j].predictors]
        outcomes.shear[sheared] = scales.sum() + 1 + np.arange(len(sheared))
        distinct, count = [np.zeros((3, 0))], 0
        for j in moving:
            rows, loops = problem.rows[j], problem.families[j].loops
            outcomes.constant[j], y = loops.constant, problem.y[rows]
            if not loops.constant_ties_y_to_phi:
                y = np.full(len(y), y[0])
            pairs, inverse = np.unique(problem.size[rows] + 1j * y, return_inverse=True)
            distinct.append(
                np.array([pairs.imag, pairs.real, np.bincount(inverse, problem.weight[rows])])
            )
            outcomes.distinct_start[j], outcomes.distinct_stop[j] = count, count + len(pairs)
            count += len(pairs)
        data = floats([problem.y, problem.size, problem.weight])
        return k.Responses(outcomes, data, floats(np.hstack(distinct)))

    @cached_property
    def _stretches(self) -> tuple[Any, Bools]:
        """The arrays of `Stretches`."""
        problem = self.problem
        coordinates = sd_coordinates(self.space)
        moves, held = [], []
        for factor, terms, places in zip(
            problem.factors, self.solver.terms, self.solver.layout.places, strict=True
        ):
            for term, z in enumerate(factor.Z.T, terms.start):
                two_sided = two_sided_levels(problem, factor, z != 0)
                if factor.sparse:
                    # Its levels' effects are not each one entry of v, so all stretch or none does.
                    is_mostly = two_sided[factor.codes[z != 0]].mean() > 0.5
                    two_sided = np.full(factor.n_levels, is_mostly)
                if term in coordinates and two_sided.mean() <= 1 - _ONE_SIDED:
                    moves.append((coordinates[term], term, two_sided.sum(), 1.0))
                    held.append(np.isin(np.arange(self.solver.size), places[two_sided]))
        table = k.Stretch.table(len(moves))
        table[:] = moves
        return table, np.array(held, dtype=bool).reshape(-1, self.solver.size)

    def _mode(self, root: Floats, phi: Floats) -> Mode | None:
        return self._finder(root, phi, self._offset, self._start, 1e-9)

    def _sure_mode(self, root: Floats, phi: Floats) -> Mode:
        mode = self._mode(root, phi)
        if mode is None:
            raise ValueError(
                "The posterior has no peak from which to start: it is improper, or the means reach "
                "the edge of the link's range. Use proper priors and the family's default link."
            )
        return mode

    def _log_posteriors(self, phi: Floats, xs: Floats) -> Floats:
        """Return Laplace's approximation to x's marginal density."""
        roots, phis, out = unpack_all(self.space, xs, phi)
        for i in np.flatnonzero(np.isfinite(out)):
            mode = self._mode(roots[i], phis[i])
            if mode is None:
                out[i] = -math.inf
            else:
                out[i] += mode.value + self._finder.likelihood.constant(phis[i]) - mode.logdet / 2
        return out

    def _modal_effects(self, phi: Floats, x: Floats) -> list[Floats]:
        roots, phis, _ = unpack_all(self.space, x[None], phi)
        mode = self._mode(roots[0], phis[0])
        vector = self._start if mode is None else self.solver.apply_root(mode.vector)
        return self.solver.by_factor(vector)

    def _surface(self, phi: Floats) -> Surface:
        log_densities = partial(self._log_posteriors, phi)
        return Surface(self.space, phi, log_densities, partial(self._modal_effects, phi))

    def search(self, phi: Floats, conflict: Conflict) -> bool:
        """Look for other peaks, leaving the mode finder to go on from where it was."""
        last = self._finder.last
        found = super().search(phi, conflict)
        self._finder.last = last
        self._finder.forget_products()
        return found

    def find_peak(self, offset: Floats, coef: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Centre the moves on the posterior's peak; return its vector (b, beta) and dispersions."""
        self._offset, start = floats(self.problem.offset + offset), self.fit.centre.copy()
        self._start = np.concatenate([np.zeros(self.n_effects), coef])
        if self._finder.last is None:
            moving = self.space.dispersions[:, 0]
            start[len(start) - len(moving) :] = np.log(phi[moving])
            self._origin = start
            steps = 6 + self.dimension
            self.cost = steps * (self.cost + len(offset) * (20 + len(self.prior) / 2))
        self._climb(self._surface(phi), start)
        if having(self.problem.families, "has_heavy_tails").any():
            self._try_far_groups(phi)
        roots, phis, _ = unpack_all(self.space, self.fit.centre[None], phi)
        mode = self._sure_mode(roots[0], phis[0])
        scale = np.ones(len(offset))
        for j in np.flatnonzero(self.responses.outcomes.part):
            scale[self.problem.rows[j]] = phis[0, j]
        curvature, score = scale * mode.terms[[CURVATURE, SCORE]]
        self._set_working_model(curvature, score, mode.eta, *mode.terms[self._crosses])
        self._shear(mode.eta, phis[0])
        return self.solver.apply_root(mode.vector), phis[0]

    def _try_far_groups(self, phi: Floats) -> None:
        """Climb again with any group of outliers given a large effect, and keep the higher peak."""
        first, finder = self.fit, self._finder
        height, mode = self._log_posteriors(phi, first.centre[None])[0], finder.last
        phis = unpack_all(self.space, first.centre[None], phi)[1]
        if mode is None or (sd := follow_far_groups(finder, mode, phis[0])) is None:
            return
        start, sds = first.centre.copy(), list(sd_coordinates(self.space).values())
        start[sds] = np.maximum(start[sds], math.log(sd))
        self._climb(self._surface(phi), start)
        if not self._log_posteriors(phi, self.fit.centre[None])[0] > height:
            self.peaks.fits[0], finder.last = first, mode
            finder.forget_products()

    def _set_working_model(
        self, curvature: Floats, score: Floats, eta: Floats, *crosses: Floats
    ) -> None:
        """Freeze the Gaussian likelihood that has this curvature, and this score at eta."""
        self._finder.forget_products()
        coupling, size = self._coupling, np.abs(curvature)
        floors = [
            size[rows].mean() if self.problem.has_extras else size.mean()
            for rows in self.problem.rows
        ]
        floor = 1e-3 * size + 1e-12 * np.repeat(floors, np.diff(self.problem.starts))
        weight = np.maximum(np.maximum(curvature, floor), self._edge_weights(eta))
        if crosses:
            weight = coupling.with_diagonal(np.array([curvature, *crosses]), weight)
        outcomes = self.responses.outcomes
        part = np.repeat(outcomes.part, outcomes.stop - outcomes.start)
        masks = part == np.arange(part.max() + 1)[:, None]
        self._weights = [mask * weight for mask in masks]
        self._responses = masks * (coupling.times(weight, eta) + score)
        self._parts = np.empty((len(masks), len(self.solver.flat)))
        for flat, each in zip(self._parts, self._weights, strict=True):
            coupling.weigh(self.solver, each)
            flat[:] = self.solver.flat

    def _shear(self, eta: Floats, phi: Floats) -> None:
        """Let the working model's scores, which were taken at `phi`, follow its logarithms."""
        self._shears = []
        for j in np.flatnonzero(self.responses.outcomes.shear):
            nudge = np.exp(_NUDGE * (np.arange(len(phi)) == j))
            up, down = (self._likelihood.terms(eta, at)[1] for at in (phi * nudge, phi / nudge))
            self._shears.append((up[SCORE] - down[SCORE]) / (2 * _NUDGE))
            self._responses[0] -= math.log(phi[j]) * self._shears[-1]

    def _edge_weights(self, eta: Floats) -> Floats:
        """Return the expected curvature of counts whose mean can reach the edge of its range.

        A zero count has no curvature there, yet the edge pins its mean down.
        """
        problem, weight = self.problem, np.zeros(len(eta))
        for rows, family in zip(problem.rows, problem.families, strict=True):
            link, size = family.link_code, problem.size[rows]
            reaches = link == links.IDENTITY or (link == links.LOG and family.is_proportion)
            if family.discrete and reaches:
                inside = 0.98 * eta[rows] + 0.02 * eta[rows].mean()
                is_extreme = np.logical_or(*at_the_ends(family, problem.y[rows], size))
                weight[rows] = is_extreme * problem.weight[rows]
                weight[rows] *= expected_curvature(family.base, inside, size, 0.0)
        return weight

    def _rights(self, offset: Floats) -> Floats:
        shifts = [self._coupling.times(weight, offset) for weight in self._weights]
        rights = [*(self._responses - shifts), *self._shears]
        return np.array([self.solver.project(right) for right in rights])

    def add_chain(self, phi: Floats, rng: np.random.Generator) -> Cursor:
        """Start a chain at a scattered x, with its effects scattered about their mode there."""
        walker = self._scattered_walker(partial(self._log_posteriors, phi), phi, rng)
        solver, n = self.solver, len(self._offset)
        roots, phis, _ = unpack_all(self.space, walker.x[None], phi)
        mode = self._sure_mode(roots[0], phis[0])
        noise = solver.backward(rng.standard_normal(solver.size))
        vectors = k.Vectors(*np.zeros((3, 2, solver.size)), *np.zeros((5, solver.size)))
        for shrink in (*0.5 ** np.arange(12), 0.0):
            at = self._finder.at(mode.vector + shrink * noise, phis[0], self._offset)
            # Much further down than a normal draw would be, a chain is against a wall.
            if at.value > mode.value - 0.6 * solver.size - 5:
                break
        vectors.spherical[0], vectors.effects[0] = at.vector, solver.apply_root(at.vector)
        walker.phis[:] = phis[0]
        flat, products = solver.layout.blocks(self._parts[0].copy())
        model = k.General(
            solver.pattern,
            solver.rows,
            self.responses,
            self.prior,
            self._parts,
            self._rights(self._offset),
            flat,
            products,
            self._factor_pair(),
            self._offset.copy(),
            vectors,
            np.zeros((2, self._coupling.depth + 1, n)),
            np.zeros((self._crosses.stop, n)),
            np.zeros(2),
            warp.for_chain(self._warp),
            k.LeapState.new(leap=0.5),
        )
        self.cursors.append(Cursor(model, walker, rng))
        return self.cursors[-1]

    def advance(self, cursor: Cursor, record: Record, thin: int, tuning: bool, alone: bool) -> None:
        """Fill the record."""
        stretches = k.Stretches(*self._stretches, np.empty_like(self.solver.root))
        self._advance(
            cursor.model,
            stretches,
            self.space,
            cursor.walker,
            record,
            thin,
            tuning,
            self._n_moves,
            cursor.rng,
        )
        self.space.priors.check()
        if tuning and alone:
            self._rounds.setdefault(cursor, []).append(record.out.copy())

    def effects(self, cursor: Cursor) -> Floats:
        """Return the chain's current vector (b, beta)."""
        return cursor.model.vectors.effects[cursor.model.state.now]

    def enter(self, cursor: Cursor, offset: Floats, coef: Floats, phi: Floats) -> None:
        """Take over a chain from the stage before."""
        super().enter(cursor, offset, coef, phi)
        model = cursor.model
        model.vectors.spherical[model.state.now, self.n_effects :] = coef
        model.offset[:] = self.problem.offset + offset
        model.rights[:] = self._rights(model.offset)

    def adapt(self, trace: Floats) -> None:
        """Also move the working model and the warp to the round's draws, and pool the leaps."""
        walkers = [cursor.walker.state for cursor in self.cursors]
        tried, accepted = np.sum([(w.fresh_tried, w.fresh_accepted) for w in walkers], axis=0)
        super().adapt(trace)
        if self.dimension and len(self.peaks.fits) == 1:
            self._count_moves(accepted / max(tried, 1), trace.std(axis=(0, 1)))
        states = [cursor.model.state for cursor in self.cursors]
        leap = np.exp(np.log([state.leap for state in states]).mean())
        totals = np.sum([cursor.model.averages for cursor in self.cursors], axis=0)
        means, moving = totals / sum(state.n_averaged for state in states), self.space.dispersions
        self._set_working_model(*means)
        phi = self.cursors[0].phi.copy()
        phi[moving[:, 0]] = np.exp(trace.mean(axis=(0, 1))[self.dimension - len(moving) :])
        self._shear(means[2], phi)
        self._fit_warp(phi, leap)
        for cursor in self.cursors:
            own = warp.for_chain(self._warp)
            model = cursor.model = cursor.model._replace(parts=self._parts, warp=own)
            model.flat[:], model.rights[:] = self._parts[0], self._rights(model.offset)
            model.averages[:] = model.state.leaps_tuned = model.state.n_averaged = 0.0
            model.state.leap = leap

    def _count_moves(self, acceptance: float, widths: Floats) -> None:
        """Make fewer moves on x where fresh ones succeed. A wide x keeps more, for its tails."""
        widest, most = float(widths.max()), 1 + self.dimension
        stuck = min(1 - acceptance * self.cursors[0].walker.state.fresh_share, 0.99)
        needed = math.ceil(math.log(_STUCK[widest > _NARROW]) / math.log(stuck))
        self._n_moves = most if widest > _WIDE else min(needed, most)
        moves = self._stretches[0]
        wanted = np.maximum((widths[moves.coordinate] / _NARROW) ** 2, 1.5 - 2 * acceptance)
        moves.share = np.clip(wanted, 0.1, 1.0)

    def _fit_warp(self, phi: Floats, leap: float) -> None:
        """Fit a warp to the round's draws, if the effects are skewed enough to repay one."""
        rounds, self._rounds, is_warped = self._rounds, {}, self._warp.table.size > 0
        if not rounds or len(self.peaks.fits) > 1 or not warp.can_fit(self.problem, self.solver):
            return
        if is_warped or leap < k.QUARTER_TURN:
            draws = np.vstack([part for cursor in self.cursors for part in rounds[cursor]])
            shapes_at = partial(self._shapes_at, self._rights(self._offset), phi)
            self._warp = warp.fit_warp(draws, self.dimension, shapes_at, self._warp)

    def _shapes_at(self, rights: Floats, phi: Floats, x: Floats, coef: Floats) -> Floats | None:
        """Factor the working model at x, as the kernel does; return the warp that suits it."""
        solver, outcomes = self.solver, self.responses.outcomes
        roots, phis, log_priors = unpack_all(self.space, x[None], phi)
        if not math.isfinite(log_priors[0]):
            return None
        shares = np.empty(len(rights))
        shares[outcomes.part], shares[outcomes.shear], shares[0] = 1 / phis[0], np.log(phis[0]), 1.0
        solver.flat[:] = shares[: len(self._parts)] @ self._parts
        if not math.isfinite(solver.factorise(roots[0], self.coef_prior.precision)):
            return None
        half = solver.apply_root(shares @ rights, transposed=True)
        half[self.n_effects :] += self.coef_prior.linear
        solver.forward(half)
        return warp.shapes_given(self._likelihood, solver, self._offset, phis[0], half, coef)
