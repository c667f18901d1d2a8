"""The site effects of rows to predict for: fitted, inferred from observed rows, or averaged over.

A site is a level of any factor in the formula, and a person's offset is the sum of their sites'
effects.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skmixed._engine import limits
from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._models.domains.engine import levels, persons
from skmixed._models.domains.engine.levels import Evidence, Joint
from skmixed._models.domains.engine.persons import Population


class _Observed(NamedTuple):
    predictors: Floats
    y: Floats
    known: Ints
    cell: Ints


@dataclass(frozen=True)
class Sites:
    """Each row's levels. A code of -1 stands where the other array has the level.

    Attributes
    ----------
    known : ndarray of shape (n, factors)
        The levels whose fitted effects are used.
    cells : ndarray of shape (cells, factors)
        The distinct combinations of the other levels.
    cell : ndarray of shape (n,)
    observed : tuple or None
        The rows that inform those levels. They stay when `take` leaves their persons out.
    """

    known: Ints
    cells: Ints
    cell: Ints
    observed: _Observed | None = None

    @classmethod
    def of(
        cls, codes: Ints, is_known: Bools, observed: tuple[Floats, Floats, Bools] | None = None
    ) -> "Sites":
        """Sort out the levels. `observed` has the rows' predictors, outcomes, and which count."""
        known = np.where(is_known, codes, -1)
        cells, cell = np.unique(np.where(is_known, -1, codes), axis=0, return_inverse=True)
        sites = cls(known, cells, cell.ravel())
        if observed is None or not (rows := observed[2] & ~is_known.all(axis=1)).any():
            return sites
        parts = (*observed[:2], known, sites.cell)
        return replace(sites, observed=_Observed(*(each[rows] for each in parts)))

    def take(self, rows: Ints) -> "Sites":
        """Keep some of the persons."""
        return replace(self, known=self.known[rows], cell=self.cell[rows])

    def integrated_within(self, units: Ints) -> "Sites":
        """Forget the fitted effects of levels that lie wholly inside one unit. All are known."""
        is_shared = np.empty(self.known.shape, bool)
        for f, codes in enumerate(self.known.T):
            example = np.empty(codes.max() + 1, units.dtype)
            example[codes] = units
            is_shared[:, f] = np.bincount(codes, units != example[codes])[codes] > 0
        return Sites.of(self.known, is_shared)


def known_offsets(effects: tuple[Floats, ...], known: Ints) -> Floats:
    """Return the sum of the fitted effects, each (levels, draws), as (rows, draws)."""
    out = np.zeros((len(known), effects[0].shape[1]))
    for values, codes in zip(effects, known.T, strict=True):
        out[codes >= 0] += values[codes[codes >= 0]]
    return out


class Offsets:
    """The distribution of the offsets' unknown parts at each draw; with `rng`, one joint sample."""

    def __init__(
        self, population: Population, sites: Sites, rng: np.random.Generator | None = None
    ) -> None:
        self.population, self.cells = population, sites.cells
        self.evidence: Evidence | None = None
        self.moments: Floats | None = None
        if sites.observed is None and rng is None:
            return
        self.moments = np.zeros((2, len(self.cells), len(population.subject)))
        if sites.observed is not None:
            self.evidence, self.links = self._weigh(sites.observed), levels.linked(self.cells)
            for at in self._independent(np.arange(len(self.cells))):
                self.moments[:, at] = self._joint(at, _taken(self.evidence, at)).offsets(rng)
        elif rng is not None:
            for codes, variance in zip(self.cells.T, population.site_variances, strict=True):
                distinct, at = np.unique(codes[codes >= 0], return_inverse=True)
                drawn = np.sqrt(variance) * rng.standard_normal((len(distinct), len(variance)))
                self.moments[0, codes >= 0] += drawn[at]

    def _weigh(self, rows: _Observed) -> Evidence:
        population = self.population
        total = Evidence(*np.zeros((2, len(self.cells), len(population.subject))))
        for at in population.batches(len(rows.y)):
            sums = persons.weigh(population, rows.predictors[at], rows.y[at])
            precision, linear = persons.of_offset(population, sums)
            linear -= precision * known_offsets(population.site_effects, rows.known[at])
            np.add.at(total.precision, rows.cell[at], precision)
            np.add.at(total.linear, rows.cell[at], linear)
        return total

    def _independent(self, cells: Ints) -> list[Ints]:
        """Split positions in `cells` into parts that share no level. One factor needs no split."""
        if self.cells.shape[1] == 1:
            return [np.arange(len(cells))]
        return levels.members(levels.linked(self.cells[cells]))

    def _joint(self, cells: Ints, evidence: Evidence) -> Joint:
        joint = Joint(self.cells[cells], evidence, np.array(self.population.site_variances))
        if len(joint.factor) > limits.MAX_JOINT_EFFECTS:
            raise ValueError(
                f"These rows link {len(joint.factor):,} unknown effects outside their largest "
                f"factor; the limit is {limits.MAX_JOINT_EFFECTS:,}. Pass fewer rows at a time."
            )
        return joint

    def of(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the mean and variance in some cells, each (cells, draws)."""
        if self.moments is not None:
            return self.moments[0, cells], self.moments[1, cells]
        variance = (self.cells[cells] >= 0) @ np.array(self.population.site_variances)
        return np.zeros_like(variance), variance

    def log_mean_likelihoods(self, units: Ints, cells: Ints, evidence: Evidence) -> Floats:
        """Integrate the unknown effects out of each unit, given distinct (unit, cell) pairs."""
        mean, variance = self.of(cells)
        starts = np.unique(units, return_index=True)[1]
        at_mean, rest = levels.centred(_taken(evidence, starts), mean[starts])
        out = at_mean + levels.marginalised(rest, variance[starts])
        for u, pairs in enumerate(levels.members(units)):
            if len(pairs) > 1:
                out[u] = self._together(cells[pairs], _taken(evidence, pairs))
        return out

    def _together(self, cells: Ints, evidence: Evidence) -> Floats:
        if self.evidence is None:
            return self._log_mean(cells, evidence)
        related = np.flatnonzero(np.isin(self.links, self.links[cells]))
        before, after = _taken(self.evidence, related), _taken(self.evidence, related)
        for total, more in zip(after, evidence, strict=True):
            total[np.searchsorted(related, cells)] += more
        return self._log_mean(related, after) - self._log_mean(related, before)

    def _log_mean(self, cells: Ints, evidence: Evidence) -> Floats:
        joints = (self._joint(cells[at], _taken(evidence, at)) for at in self._independent(cells))
        return np.sum([joint.log_mean_likelihood() for joint in joints], axis=0)


def _taken(evidence: Evidence, at: Ints) -> Evidence:
    return Evidence(evidence.precision[at], evidence.linear[at])
