"""Turn to Gibbs sweeps when the moves on the marginal posterior stick.

Those are the quicker as a rule. But a nearly zero variance beside strongly correlated terms makes a
funnel that they cross slowly, and that the sweeps' non-centred moves do not feel.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from skmixed._engine.arrays import Floats
from skmixed._engine.priors import PriorTable
from skmixed._engine.sampling.chains import Settings, Stuck
from skmixed._models.mixed.engine.correlated.units import is_gaussian
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.sampling.gaussian.posterior import in_units
from skmixed._models.mixed.engine.sampling.gibbs import posterior as gibbs
from skmixed._models.mixed.engine.sampling.posterior import Posterior, standardise_prior

_FEWEST_TERMS = 3
# The transitions a draw that the moves, and then the sweeps, may take.
_PATIENCE = 48, 100


def draw(
    moves: Callable[[Settings], Posterior],
    problem: Problem,
    priors: PriorTable,
    normal: tuple[Floats, Floats],
    settings: Settings,
) -> Posterior:
    """Run `moves`, or sweeps if only those mix. `normal` is the coefficients' rows and target."""
    if not (is_gaussian(problem) and _FEWEST_TERMS <= gibbs.size(problem) < gibbs.FEWEST_TERMS):
        return moves(settings)
    with suppress(Stuck):
        return moves(replace(settings, patience=_PATIENCE[0]))
    scaled = in_units(problem)
    if sweeps := gibbs.prepare(scaled, priors, standardise_prior(scaled, *normal)):
        with suppress(Stuck):
            return gibbs.draw(scaled, sweeps, replace(settings, patience=_PATIENCE[1]))
    return moves(settings)
