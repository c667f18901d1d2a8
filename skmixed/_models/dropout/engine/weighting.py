"""The estimators that need no mixed fit: inverse weighting, and Bang and Robins' regressions."""

from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Bools, Floats
from skmixed._models.dropout.engine.bases import CoefficientFit, contrasts, directions, whitener
from skmixed._models.dropout.engine.hazards import Hazards


def ipw(last: Floats, target: Floats, hazards: Hazards) -> CoefficientFit:
    """Regress completers' last outcomes on the target's columns, weighted by 1 / K."""
    weights = hazards.weights
    a = contrasts(target, weights) * weights[:, None]
    coef = a.T @ last / len(last)
    direct = a * (last - target @ coef)[:, None]
    slopes = np.zeros((*hazards.hazard.shape, len(coef)))
    slopes[:, -1] = direct
    return CoefficientFit(coef, direct + hazards.correction(hazards.logit_slopes(slopes)))


class _Stage(NamedTuple):
    """One regression, in a basis that is orthonormal among those who stayed."""

    stays: Bools
    basis: Floats
    # The part of the basis that is proportional to 1 / K.
    weighted: Floats
    coef: Floats
    residual: Floats


def bang_robins(
    y: Floats, X: Floats, target: Floats, hazards: Hazards
) -> tuple[CoefficientFit, Bools]:
    """Carry the last outcome back to the first visit by one regression per visit.

    Each regresses on an intercept, the outcomes so far, the columns of X (n, T, p) at every visit,
    and the target's columns over K. Also returns, per visit, whether those who stayed leave the
    prediction for somebody who left undetermined.
    """
    n, T = y.shape
    flat = np.column_stack([np.ones(n), X.reshape(n, -1)])
    covariates = (flat @ whitener(flat))[:, 1:]
    white_target, staying = target @ whitener(target), hazards.staying
    at_risk = np.column_stack([np.ones(n, bool), hazards.stays])

    stages, undetermined = [], np.zeros(T - 1, bool)
    carried = y[:, -1]
    for r in reversed(range(T - 1)):
        stays, present = hazards.stays[:, r], at_risk[:, r]
        history = np.column_stack([np.ones(n), y[:, : r + 1]])
        blocks = history @ whitener(history[present]), covariates, white_target / staying[:, [r]]
        basis, weighted, undetermined[r] = _basis(blocks, stays, present)
        coef = basis[stays].T @ carried[stays]
        fitted = basis @ coef
        stages.append(_Stage(stays, basis, weighted, coef, stays * (carried - fitted)))
        carried = fitted

    a = contrasts(target)
    estimate = a.T @ carried / n
    influence = a * (carried - target @ estimate)[:, None]
    # `pull` is the estimate's derivative in each subject's carried value, passed forward in time.
    pull, slopes = a, np.empty((n, T - 1, len(estimate)))
    for r, stage in enumerate(reversed(stages)):
        adjoint = stage.basis.T @ pull
        onward = stage.stays[:, None] * (stage.basis @ adjoint)
        influence += onward * stage.residual[:, None]
        slopes[:, r] = (pull - onward) * (stage.weighted @ stage.coef)[:, None]
        slopes[:, r] += (stage.weighted @ adjoint) * stage.residual[:, None]
        pull = onward
    influence += hazards.correction(hazards.logit_slopes(slopes))
    return CoefficientFit(estimate, influence), undetermined


def _basis(blocks: tuple[Floats, ...], stays: Bools, present: Bools) -> tuple[Floats, Floats, bool]:
    """Orthonormalise blocks in turn among those who stayed, dropping aliased directions.

    Returns the basis, the last block's share in it, and whether a dropped direction is not
    aliased among all those present.
    """
    basis, undetermined = np.zeros((len(stays), 0)), False
    for block in blocks:
        block = block * present[:, None]
        rest = block - basis @ (basis[stays].T @ block[stays])
        rest -= basis @ (basis[stays].T @ rest[stays])
        change = directions(rest[stays], float(np.linalg.norm(block[stays])))
        if change.shape[1] < block.shape[1]:
            undetermined |= (
                directions(rest, float(np.linalg.norm(block))).shape[1] > change.shape[1]
            )
        share = np.column_stack([np.zeros_like(basis), block @ change])
        basis = np.column_stack([basis, rest @ change])
    return basis, share, undetermined
