"""Choose the axes along which a block of correlated terms is sampled.

Orthonormal terms suit a likelihood. But a prior on sds has a funnel wherever one of the data's own
variances nears zero, which is harmless only if that sd is a coordinate. With few levels for their
terms the chains visit those funnels, so such a block keeps the data's terms.
"""

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._models.mixed.engine.problem import Factor
from skmixed._models.mixed.engine.sampling.coordinates import unpack_all
from skmixed._models.mixed.engine.sampling.stage import Stage
from skmixed._models.mixed.engine.standardise import Standardised

_LEVELS_PER_TERM = 25
# Terms more collinear than this make a worse ridge of the likelihood.
_MAX_CONDITION = 1e3
# The least eigenvalue of a correlation matrix. Few levels often give a small one by chance.
_NEARLY_SINGULAR, _SINGULAR_WITH_FEW = 0.1, 0.005


def _has_few_levels(factor: Factor, block: slice) -> bool:
    k = block.stop - block.start
    return k > 2 and factor.n_levels < _LEVELS_PER_TERM * k


def are_distinct(to: Floats) -> bool:
    """Say whether the data's terms can serve as axes, given the map from orthonormal ones."""
    return bool(np.linalg.cond(to / np.linalg.norm(to, axis=1, keepdims=True)) < _MAX_CONDITION)


def own_terms(scaled: Standardised) -> list[Floats] | None:
    """Return each factor's turn back to the data's terms, if some block is better off on them."""
    factors, found = scaled.problem.factors, False
    turns = [np.eye(factor.size) for factor in factors]
    for factor, to, turn in zip(factors, scaled.maps, turns, strict=True):
        for block in factor.prior_slices:
            if _has_few_levels(factor, block) and np.triu(to[block, block], 1).any():
                back = np.linalg.inv(to[block, block])
                if are_distinct(to[block, block]):
                    turn[block, block], found = back / np.linalg.norm(back, axis=0), True
    return turns if found else None


def principal(scaled: Standardised, stages: list[Stage], phi: Floats) -> list[Floats] | None:
    """Return each factor's turn to the axes of its nearly singular blocks, if there are any.

    Such a block's posterior is a thin, curved ridge in the sds and correlations of its own terms.
    On its axes it is only a small variance. No one turn suits several peaks.
    """
    if any(stage.has_far_peak for stage in stages):
        return None
    factors, found = scaled.problem.factors, False
    turns = [np.eye(factor.size) for factor in factors]
    for stage in stages:
        root = unpack_all(stage.space, stage.fit.centre[None], phi)[0][0]
        for f, terms in zip(stage.members, stage.solver.terms, strict=True):
            for block in factors[f].prior_slices:
                if block.stop - block.start == 1:
                    continue
                own = root[terms, terms][block, block]
                unit = own / np.linalg.norm(own, axis=1, keepdims=True)
                is_few = _has_few_levels(factors[f], block)
                least = _SINGULAR_WITH_FEW if is_few else _NEARLY_SINGULAR
                if np.linalg.svd(unit, compute_uv=False)[-1] ** 2 < least:
                    axes = np.linalg.svd(own)[0]
                    turns[f][block, block], found = axes * np.where(axes[0] < 0, -1, 1), True
    return turns if found else None
