"""A stage: some factors whose covariances and effects are updated together with the coefficients.

Most models have one. Where eliminating every factor at once would cost more than a few passes over
the rows, the factors are divided among stages, and a sweep visits each with the others' effects as
an offset. That is the collapsed Gibbs sampler of Papaspiliopoulos, Roberts & Zanella (2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.limits import MAX_SAMPLED_SPARSE_ENTRIES
from skmixed._engine.priors import PriorTable
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior
from skmixed._models.mixed.engine.linalg.layout import BlockLayout
from skmixed._models.mixed.engine.linalg.sparse_layout import SparseLayout
from skmixed._models.mixed.engine.linalg.sparse_solver import solver_for
from skmixed._models.mixed.engine.problem import Factor, is_nested
from skmixed._models.mixed.engine.sampling import adaptation, peaks
from skmixed._models.mixed.engine.sampling.coordinates import Space, dimension, make_space
from skmixed._models.mixed.engine.sampling.record import Record
from skmixed._models.mixed.engine.sampling.walker import Walker
from skmixed._models.mixed.engine.standardise import Standardised

# Chains take turns to start in the peaks with this much mass, so that R-hat sees a stuck one.
_START_MASS = 0.02
# The multiplications a draw that can go to extra moves unnoticed.
_SPARE_WORK = 50_000
# Beyond this, a variance leaves the range of floating point.
_LARGEST_X = 345.0
# The multiplications that one stage's factorisation may take.
BUDGET_PER_ROW = 30
BUDGET_BASE = 300_000
_JOINING = 4


def _cost(factors: list[Factor], n: int) -> float:
    is_sparse = any(factor.sparse for factor in factors)
    return (SparseLayout(factors, 0) if is_sparse else BlockLayout(factors, 0, n)).cost


def _check_entries(count: int) -> None:
    if count > MAX_SAMPLED_SPARSE_ENTRIES:
        raise ValueError(
            f"Each move of the sampler would factorise a matrix of {count:,} numbers for this "
            f"model's related levels; the limit is {MAX_SAMPLED_SPARSE_ENTRIES:,}. Fit it by "
            "likelihood, or keep fewer levels."
        )


def divide(factors: Sequence[Factor]) -> list[list[int]]:
    """Divide the factors among as few stages as the budget allows, nested ones together."""
    # Given effects that fit every row, no others could move.
    if len(factors) < 2 or any(factor.is_noise for factor in factors):
        return [list(range(len(factors)))]
    n = len(factors[0].codes)

    def is_cheap(members: list[int]) -> bool:
        chosen = [factors[f] for f in members]
        cost = _cost(chosen, n)
        if any(factor.sparse for factor in chosen):
            # A sparse term is dear even alone, and others may join it for little more.
            cost -= _JOINING * max(_cost([each], n) for each in chosen if each.sparse)
        pairs = combinations([factor.codes for factor in chosen], 2)
        if not all(is_nested(a, b) or is_nested(b, a) for a, b in pairs):
            # Crossed factors mix well apart, and each parameter then has cheaper moves.
            cost *= max(sum(k * (k + 1) for factor in chosen for k in factor.blocks) / 6, 1)
        return cost <= BUDGET_BASE + BUDGET_PER_ROW * n * max(factor.size for factor in chosen)

    if is_cheap(list(range(len(factors)))):
        return [list(range(len(factors)))]
    stages: list[list[int]] = []
    for f in sorted(range(len(factors)), key=lambda f: -factors[f].n_levels * factors[f].size):
        nested = [
            any(is_nested(factors[g].codes, factors[f].codes) for g in members)
            for members in stages
        ]
        homes = (stages[i] for i in np.argsort(np.logical_not(nested), kind="stable"))
        home = next((members for members in homes if is_cheap([*members, f])), None)
        if home is None:
            stages.append([f])
        else:
            home.append(f)
    return stages


def fewest_walks(space: Space, cost: float) -> int:
    """Return how many of a walker's moves make a draw. With one, a rejection would repeat it.

    A structure's correlation trades off against other variances along a curved ridge, whose far
    end holds a chain for longer than warm-up is likely to see.
    """
    return int(np.clip(_SPARE_WORK / cost, 4, 16)) if space.structures[:, 1].any() else 2


class Cursor:
    """One chain's state within a stage."""

    def __init__(self, model: Any, walker: Walker, rng: np.random.Generator) -> None:
        self.model, self.walker, self.rng = model, walker, rng

    @property
    def phi(self) -> Floats:
        """The current dispersions."""
        return self.walker.phis[self.walker.state.side]


class Stage:
    """What the linear and the general stages share. Only `dispersed` outcomes' dispersions move."""

    def __init__(
        self,
        scaled: Standardised,
        members: list[int],
        dispersed: Ints,
        priors: PriorTable,
        coef_prior: CoefPrior,
    ) -> None:
        self.members, self.coef_prior = members, coef_prior
        factors = tuple(scaled.problem.factors[f] for f in members)
        self.problem = replace(scaled.problem, factors=factors)
        self.solver = solver_for(self.problem.X, factors)
        if any(factor.sparse for factor in factors):
            _check_entries(self.solver.layout.n_entries)
        self.space = make_space(scaled, members, dispersed, priors)
        self.dimension, self.n_effects = (
            dimension(self.space),
            self.solver.size - self.solver.pattern.p,
        )
        self.prior = np.vstack(coef_prior[:2])
        #: Roughly the multiplications in one transition.
        self.cost = self.solver.layout.cost + 500.0
        self._start_blank()

    def _start_blank(self) -> None:
        blank = adaptation.Fit.of(np.zeros((3, self.dimension)), np.eye(self.dimension))
        self.peaks = adaptation.Peaks([blank], np.ones(1))
        #: Whether the posterior has mass away from the peak nearest the data's own scale.
        self.has_far_peak = False
        #: Where the first climb starts: at the dispersions of the fit without random effects.
        self._origin = np.zeros(self.dimension)
        self.cursors: list[Cursor] = []

    @property
    def fewest(self) -> int:
        """The transitions that a draw needs when this is the only stage."""
        return 1

    @property
    def fit(self) -> adaptation.Fit:
        """The map at the heaviest peak."""
        return self.peaks.fits[0]

    def find_peak(self, offset: Floats, coef: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Centre the moves on the posterior's peak; return its vector (b, beta) and dispersions."""
        raise NotImplementedError

    def search(self, phi: Floats, conflict: peaks.Conflict) -> bool:
        """After `find_peak`, look for other peaks; return whether one has real mass."""
        first, surface = self.fit, self._surface(phi)
        found = peaks.search(surface, first, self._origin, conflict)
        self.has_far_peak = any(fit is not first for fit in found.fits)
        self.peaks = found
        return self.has_far_peak

    def add_chain(self, phi: Floats, rng: np.random.Generator) -> Cursor:
        """Start a chain near the peak."""
        raise NotImplementedError

    def advance(self, cursor: Cursor, record: Record, thin: int, tuning: bool, alone: bool) -> None:
        """Fill the record. `alone` says that no other stage depends on this one's effects."""
        raise NotImplementedError

    def effects(self, cursor: Cursor) -> Floats:
        """Return the chain's current vector (b, beta)."""
        raise NotImplementedError

    def enter(self, cursor: Cursor, offset: Floats, coef: Floats, phi: Floats) -> None:
        """Take over a chain from the stage before."""
        cursor.walker.phis[:] = phi
        cursor.walker.state.stale = True

    def contribution(self, vector: Floats) -> Floats:
        """Return Z b."""
        alone = self.solver.without_coefficients()
        return alone.expand(vector[: self.n_effects], np.zeros(len(self.problem.y)))

    def adapt(self, trace: Floats) -> None:
        """Retune every chain from a warm-up round's draws of x."""
        if self.dimension:
            self.peaks = adaptation.refit(trace, self.peaks)
        self._retune()

    def _retune(self) -> None:
        walkers = adaptation.retune([cursor.walker for cursor in self.cursors], self.peaks)
        for cursor, walker in zip(self.cursors, walkers, strict=True):
            cursor.walker = walker

    def _surface(self, phi: Floats) -> peaks.Surface:
        """Return x's marginal posterior, at the offset that `find_peak` last had."""
        raise NotImplementedError

    def _climb(self, surface: peaks.Surface, start: Floats) -> None:
        start = peaks.possible_start(surface, start)
        self.peaks.fits[0] = peaks.climb(surface, start)
        if not (np.abs(self.fit.centre) < _LARGEST_X).all():
            raise ValueError(
                "The priors are so far from the data's own scale that the posterior cannot be "
                "computed. Check that they are stated in the data's units."
            )

    def _walker(self, phi: Floats) -> Walker:
        """Return a walker at the heaviest peak."""
        zero = np.zeros(self.dimension)
        return adaptation.new_walker(self.peaks, 0, len(self.space.to_data), phi, zero)

    def _scattered_walker(
        self, log_densities: Callable[[Floats], Floats], phi: Floats, rng: np.random.Generator
    ) -> Walker:
        """Return the next chain's walker."""
        k = len(self.cursors) % max(int((self.peaks.masses >= _START_MASS).sum()), 1)
        w = adaptation.scattered_start(
            self.peaks.fits[k], lambda x: np.isfinite(log_densities(x[None])[0]), rng
        )
        return adaptation.new_walker(self.peaks, k, len(self.space.to_data), phi, w)

    def _factor_pair(self) -> Any:
        return self.solver.layout.blocks()[1], self.solver.layout.blocks()[1]
