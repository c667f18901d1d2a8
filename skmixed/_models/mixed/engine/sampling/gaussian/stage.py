"""The stage of Gaussian outcomes with correlated residuals, or with many variances."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import repeated
from skmixed._engine.priors import PriorTable
from skmixed._engine.sampling.workspace import private_zeros
from skmixed._models.mixed.engine.likelihood.linear import RESIDUAL_FLOOR
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior
from skmixed._models.mixed.engine.sampling import adaptation, peaks
from skmixed._models.mixed.engine.sampling.coordinates import dimension
from skmixed._models.mixed.engine.sampling.gaussian import kernel
from skmixed._models.mixed.engine.sampling.gaussian.likelihood import Work
from skmixed._models.mixed.engine.sampling.gaussian.noise import NoiseLayout
from skmixed._models.mixed.engine.sampling.gaussian.products import tabulate
from skmixed._models.mixed.engine.sampling.gaussian.slopes import differenced
from skmixed._models.mixed.engine.sampling.record import SUM_ONLY, Record
from skmixed._models.mixed.engine.sampling.scaled.scales_kernel import Law
from skmixed._models.mixed.engine.sampling.stage import Cursor, Stage, fewest_walks
from skmixed._models.mixed.engine.standardise import Standardised

#: From this many coordinates on, moves follow the gradient.
MANY = 7


class GaussianStage(Stage):
    """Samples x from its marginal posterior, as `kernel` describes. It holds every factor.

    The coefficients of a log sd are part of x here, and `kept` lists the others.
    """

    solver: Any

    def __init__(self, scaled: Standardised, priors: PriorTable, coef_prior: CoefPrior) -> None:
        whole, count = scaled.problem, scaled.problem.n_outcomes
        n = whole.starts[count]
        is_slope = whole.X[n:].any(axis=0)
        self.kept, self.slopes = np.flatnonzero(~is_slope), np.flatnonzero(is_slope)
        design = np.zeros((n, len(self.slopes)))
        for j in range(count):
            for block in whole.extras_of(j):
                design[whole.rows[j]] = whole.X[whole.rows[block], self.slopes]
        self.problem = problem = replace(
            whole,
            **{name: getattr(whole, name)[:n] for name in ("y", "offset", "weight", "size")},
            X=whole.X[:n, self.kept],
            factors=tuple(replace(f, codes=f.codes[:n], Z=f.Z[:n]) for f in whole.factors),
            starts=whole.starts[: count + 1],
            families=whole.families[:count],
            residuals=tuple(each.take(slice(n)) for each in whole.residuals),
        )
        own = replace(scaled, problem=problem, dispersion_units=scaled.dispersion_units[:count])
        self.layout = NoiseLayout(own, priors, len(self.slopes))
        self.noise, self.solver = tabulate(problem, self.layout, design)
        self.members, self.coef_prior = list(range(len(problem.factors))), coef_prior
        self.space, self.n_effects = self.layout.space, self.solver.size - len(self.kept)
        self.dimension, self.phi = dimension(self.space), np.ones(len(self.space.units))
        self._start_blank()
        self.is_leaping, m = self.dimension >= MANY, self.noise.patterns["m"]
        self.cost = self.solver.cost + 2 * len(self.noise.values) + float((m**3 + 50).sum()) + 500
        self.cost *= 1 + 7 * self.is_leaping
        #: The laws of the shrinkage scales that follow a residual variance.
        self.laws = np.asarray(Law.table(0))

    @property
    def fewest(self) -> int:
        """The transitions that a draw needs."""
        return 1 if self.is_leaping else fewest_walks(self.space, self.cost)

    @cached_property
    def _advance(self) -> Callable[..., None]:
        return repeated(kernel.advance)

    @cached_property
    def _evaluate(self) -> Callable[..., float]:
        return repeated(kernel.evaluate)

    def set_prior(self, model: kernel.Gaussian, prior: CoefPrior) -> None:
        """Give a chain's model another normal prior of the coefficients."""
        (precision, linear, constant), kept, slopes = prior, self.kept, self.slopes
        model.prior[:-1, :-1], model.prior[-1, :-1] = precision[np.ix_(kept, kept)], linear[kept]
        model.prior[-1, -1] = constant + RESIDUAL_FLOOR * self.problem.weight.sum()
        model.slope_prior[:] = np.vstack([precision[np.ix_(slopes, slopes)], linear[slopes]])

    def new_cursor(self, rng: np.random.Generator) -> Cursor:
        """Return a model and a walker at the peak."""
        s, d, width = self.solver.pattern, self.dimension, len(self.space.to_data) + 1
        flats, blocks = zip(*(self.solver.blocks() for _ in range(4)), strict=True)
        side = max(self.noise.patterns["m"].max(), self.space.blocks[:, 1].max(initial=0))
        work = Work(
            *private_zeros(
                (2, width, width),
                (2, len(self.noise.starts) - 1),
                (len(self.noise.design),),
                (len(self.noise.slots),),
                (4, side, side),
                (width, width),
                self.phi.shape,
            )
        )
        rows, phi, point, slopes, vectors = private_zeros(
            (2, s.q + s.p), self.phi.shape, (d,), (d,), (4, d)
        )
        phi[:] = self.phi
        model = kernel.Gaussian(
            pattern=s,
            noise=self.noise,
            prior=np.zeros((s.p, s.p)),
            slope_prior=np.zeros((len(self.slopes) + 1, len(self.slopes))),
            laws=self.laws,
            levels=np.zeros(len(self.laws)),
            differenced=differenced(self.space),
            flat=(flats[0], flats[3]),
            products=blocks[0],
            factors=blocks[1:],
            work=work,
            below=np.zeros(s.q + s.p, np.int64),
            rows=rows,
            moved=np.eye(width),
            phi=phi,
            point=point,
            slopes=slopes,
            vectors=vectors,
            spherical=np.zeros(self.solver.size + 1),
            effects=np.zeros(self.solver.size + 1),
            state=kernel.LeapState.new(is_used=self.is_leaping, leap=0.6),
        )
        self.set_prior(model, self.coef_prior)
        return Cursor(model, self._walker(self.phi), rng)

    def log_posterior(self, cursor: Cursor, x: Floats, with_slopes: bool = False) -> float:
        """Evaluate one point."""
        cursor.model.point[:] = x
        value = self._evaluate(cursor.model, self.space, cursor.walker, with_slopes)
        self.space.priors.check()
        return value

    def _log_posteriors(self, cursor: Cursor, xs: Floats) -> Floats:
        return np.array([self.log_posterior(cursor, x) for x in xs])

    def _slopes(self, x: Floats) -> tuple[float, Floats]:
        return self.log_posterior(self._scout, x, True), self._scout.model.slopes.copy()

    def _mean_vector(self, x: Floats) -> Floats:
        """Return the effects' mean at x, beside a draw of the coefficients."""
        scout, size = self._scout, self.solver.size
        self.log_posterior(scout, x)
        scout.walker.state.side = 1 - scout.walker.state.side
        record = Record(np.empty((1, 0)), np.array([SUM_ONLY]), np.zeros((0, size)), np.zeros(size))
        self._advance(scout.model, self.space, scout.walker, record, 0, False, scout.rng)
        return record.totals

    def _mean_effects(self, x: Floats) -> list[Floats]:
        # The residuals' terms have no effects that could fill a gap.
        others = np.zeros((len(self.space.to_data) - self.layout.identity, 1))
        return [*self.solver.by_factor(self._mean_vector(x)), others]

    def _surface(self, phi: Floats) -> peaks.Surface:
        log_densities = partial(self._log_posteriors, self._scout)
        return peaks.Surface(self.space, self.phi, log_densities, self._mean_effects, self._slopes)

    def find_peak(self, offset: Floats, coef: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Centre the moves on the posterior's peak; return a vector (b, beta) near it."""
        self._scout = self.new_cursor(np.random.default_rng(0))
        self._climb(self._surface(phi), self.fit.centre)
        self._peak = self._mean_vector(self.fit.centre)
        return self._peak, self.phi

    def search(self, phi: Floats, conflict: peaks.Conflict) -> bool:
        """Look for other peaks. A border between two that are close would only stop the leaps."""
        found = super().search(phi, conflict)
        if self.is_leaping:
            self.peaks = peaks.joined(self._surface(phi), self.peaks)
        return found

    def add_chain(self, phi: Floats, rng: np.random.Generator) -> Cursor:
        """Start a chain near the peak."""
        cursor = self.new_cursor(rng)
        cursor.walker = self._scattered_walker(partial(self._log_posteriors, cursor), self.phi, rng)
        self.cursors.append(cursor)
        return cursor

    def advance(self, cursor: Cursor, record: Record, thin: int, tuning: bool, alone: bool) -> None:
        """Fill the record with x, and then all the coefficients."""
        d = self.dimension
        own = record._replace(out=np.empty((len(record.out), d + len(self.kept))))
        self._advance(cursor.model, self.space, cursor.walker, own, thin, tuning, cursor.rng)
        self.space.priors.check()
        record.out[:, :d], record.out[:, d + self.kept] = own.out[:, :d], own.out[:, d:]
        record.out[:, d + self.slopes] = own.out[:, d - len(self.slopes) : d]

    def effects(self, cursor: Cursor) -> Floats:
        """Return the chain's current vector (b, beta)."""
        return cursor.model.effects[:-1]

    def adapt(self, trace: Floats) -> None:
        """Under Hamiltonian moves, keep the maps linear and pool the leap lengths."""
        if not self.is_leaping:
            super().adapt(trace)
            return
        self.peaks = adaptation.refit(trace, self.peaks, adaptation.fit_linear)
        self._retune()
        states = [cursor.model.state for cursor in self.cursors]
        leap = math.exp(np.mean([math.log(state.leap) for state in states]))
        for state in states:
            state.leap, state.leaps_tuned = leap, 0.0
