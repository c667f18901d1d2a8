"""A walker's moves, one at a time, on x followed by some groups' levels."""

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner, kernel
from skmixed._models.mixed.engine.sampling.coordinates import Space, unpack
from skmixed._models.mixed.engine.sampling.scaled.scales_kernel import (
    Mixtures,
    fill_variances,
    log_law,
)
from skmixed._models.mixed.engine.sampling.walker import Walker, decide, propose


@inner
def unpack_candidate(
    space: Space,
    walker: Walker,
    mixtures: Mixtures,
    moving: Ints,
    scales: Floats,
    variances: Floats,
) -> float:
    """Unpack `new_x` on the spare side; return its log prior.

    Its last entries overwrite the `moving` ones of `scales`.
    """
    side, x = 1 - walker.state.side, walker.new_x
    total = unpack(space, x, walker.roots[side], walker.phis[side], walker.work)
    for i in range(len(moving)):
        scales[moving[i]] = x[len(x) - len(moving) + i]
    for g in range(len(mixtures.groups)):
        group = mixtures.groups[g]
        fill_variances(group, scales, variances)
        if group.level >= 0:
            total += log_law(mixtures.laws[group.level], scales[group.level], walker.phis[side])
    return total


@kernel
def candidate(
    space: Space,
    walker: Walker,
    mixtures: Mixtures,
    moving: Ints,
    scales: Floats,
    variances: Floats,
    is_new: bool,
    rng: np.random.Generator,
) -> float:
    """Call `unpack_candidate`, after proposing one if `is_new`."""
    if is_new:
        propose(walker, np.int64(-1), rng)
    return unpack_candidate(space, walker, mixtures, moving, scales, variances)


@kernel
def settle(walker: Walker, log_density: float, tuning: bool, rng: np.random.Generator) -> bool:
    """Accept or reject the candidate."""
    return decide(walker, log_density, tuning, rng)
