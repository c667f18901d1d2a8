"""How many units stand behind a variance, when a few large ones outweigh the rest."""

from dataclasses import dataclass

import numpy as np

from skmixed._engine.arrays import Floats, block_slices
from skmixed._engine.families import having
from skmixed._models.mixed.engine.problem import Problem

_FEW_LEVELS = 10
# A dispersion that may vanish stops here, or lower for counts beyond `_LARGE`.
_LEAST, _LARGE = 1e-10, 1e4


@dataclass(frozen=True)
class EffectiveCounts:
    """The numbers of equal units that would say as much about each variance as the data do.

    `levels` has a number for each factor's terms, and `rows` one for each outcome's dispersion.
    `least` is the value that stands for 0 in each dispersion that may vanish.
    """

    levels: tuple[Floats, ...]
    rows: Floats
    least: Floats | None = None

    def least_dispersion(self, outcome: int) -> float:
        """Return the value that stands for a dispersion of 0."""
        return _LEAST if self.least is None else float(self.least[outcome])

    def has_vanished(self, outcome: int, dispersion: float) -> bool:
        """Return whether a dispersion that may vanish was estimated as 0."""
        return bool(dispersion < 100 * self.least_dispersion(outcome))


def least_dispersions(problem: Problem) -> Floats:
    """Return for each outcome a dispersion that adds nothing to the variance of its counts."""
    y, size = problem.y, problem.size
    largest = np.array([max(y[at].max(), -y[at].min(), size[at].max()) for at in problem.rows])
    return _LEAST / 10 ** np.ceil(np.log10(np.maximum(largest / _LARGE, 1.0)))


def gather(
    problem: Problem, levels: Floats, curvature: Floats | None = None, phi: Floats | None = None
) -> EffectiveCounts:
    """Count the evidence at an optimum, given `Roots.effective_levels` and each row's curvature."""
    rows = np.array([problem.weight[at].sum() for at in problem.rows], dtype=float)
    for j in having(problem.families, "dispersion_may_vanish").nonzero()[0]:
        assert curvature is not None and phi is not None
        at = problem.rows[j]
        own = np.abs(curvature[at]) / problem.weight[at]
        growth = problem.families[j]._variance_growth(own, problem.size[at], phi[j])
        rows[j] = _effective(growth, problem.weight[at])
    spans = block_slices([factor.size for factor in problem.factors])
    return EffectiveCounts(
        tuple(levels[terms] for terms in spans), rows, least_dispersions(problem)
    )


def few_levels_dominate(problem: Problem) -> bool:
    """Return whether a handful of some factor's many levels hold most of the data."""
    weight = problem.weight * problem.size
    return any(
        _effective(np.bincount(factor.codes, weight)) < min(_FEW_LEVELS, factor.n_levels / 3)
        for factor in problem.factors
        if factor.sparse is None
    )


def _effective(sizes: Floats, repeats: Floats | float = 1.0) -> float:
    total = repeats * sizes
    return max(float(total.sum() ** 2 / max(total @ sizes, 1e-300)), 1.0)
