"""Augmented inverse weighting, and the improved form of Tsiatis, Davidian and Cao (2011).

For one coefficient, with contrast a and unknowns u = (delta, theta_0, theta_1, ...):

    H_r = a (g_r + s_r' delta) - K_r x_r' theta_r,    d_r = dH_r / du,    H_last = a Y
    tail_j(H) = sum over visits r >= j after which the subject stayed of (H_{r+1} - H_r) / K_r

The improved estimator solves  sum_i sum_j (lambda_j / K_j) d_j tail_j(H) = 0,  which is the
paper's equation with its two sums exchanged, and g linearised at the likelihood fit. Both
estimators then average a Y*, where Y* = G_0 + tail_0(G) and G = g + s' delta. The plain one has
u = 0.
"""

import numpy as np

from skmixed._engine.arrays import Floats, block_slices
from skmixed._engine.columns import triangle
from skmixed._models.dropout.engine.bases import CoefficientFit, contrasts, directions
from skmixed._models.dropout.engine.hazards import Hazards, staying
from skmixed._models.dropout.engine.outcome import OutcomeModel

# A complex step subtracts nothing, so it can be small enough to leave no truncation error.
_STEP = 1e-30


def augmented(
    model: OutcomeModel, target: Floats, hazards: Hazards, *, improve: bool, errors: bool = True
) -> CoefficientFit:
    """Return the augmented estimate, improved one coefficient at a time if asked.

    The target visit is the one that `hazards` lead to. Without `errors` the influence is NaN.
    """
    n, width = target.shape
    a, pull = contrasts(target), model.influence() if errors else None
    model = model.until(len(hazards.visits))
    g, s = model.forecasts(np.eye(model.n_slopes)[:, : model.n_slopes if improve else 0])
    coef, influence = np.empty(width), np.full((n, width), np.nan)
    for k in range(width):
        size = np.sqrt(np.mean(a[:, k] ** 2))
        equation = _Equation(a[:, k] / size, model, hazards)
        if improve:
            equation.solve(g, s)
        forecasts = model.forecasts(equation.along)
        pseudo = equation.pseudo_outcome(hazards.staying, *forecasts)
        fit = a.T @ pseudo / n
        coef[k] = fit[k]
        if pull is None:
            continue
        total = equation.value(hazards.hazard, *forecasts) - equation.a * (target @ fit)
        total += hazards.correction(equation.logit_slopes(*forecasts)[:, :, None])[:, 0]
        total += pull @ equation.outcome_slopes()
        influence[:, k] = size * total
    return CoefficientFit(coef * model.scale, influence * model.scale)


class _Equation:
    """One coefficient's estimating function, with the equations for u folded in.

    Adding those equations times the right multipliers cancels the first-order effect of
    estimating u. What is left is one number per subject, to be differentiated in the hazards and
    the mixed model while u and the multipliers stay fixed.
    """

    def __init__(self, a: Floats, model: OutcomeModel, hazards: Hazards) -> None:
        self.a, self.model, self.hazards = a, model, hazards
        # After `solve`, u and the multipliers: their parts for s, and x' times their parts for x.
        self.along = np.zeros((model.n_slopes, 0))
        self.linear = np.zeros((*model.mean.shape, 0))

    def solve(self, g: Floats, s: Floats) -> None:
        """Find u and the multipliers."""
        hazards, K = self.hazards, self.hazards.staying
        parts = block_slices([s.shape[2], *(fit.design.shape[1] for fit in hazards.visits)])
        basis = self._identified(s, parts)
        system = np.zeros((parts[-1].stop, parts[-1].stop + 1))
        # The columns of d, then H at u = 0.
        later = np.zeros((len(g), system.shape[1]))
        later[:, -1] = self.a * g[:, -1]
        tail = np.zeros_like(later)
        for r in reversed(range(K.shape[1])):
            now = np.zeros_like(later)
            own = np.r_[parts[0], parts[r + 1]]
            now[:, own], now[:, -1] = self._d(s, K, r), self.a * g[:, r]
            tail += (later - now) * (hazards.stays[:, r] / K[:, r])[:, None]
            system[own] += (now[:, own] * (hazards.hazard[:, r] / K[:, r])[:, None]).T @ tail
            later = now
        # theta does not enter the estimate.
        gradient = np.zeros(len(system))
        gradient[parts[0]] = (later + tail)[:, parts[0]].sum(axis=0)

        matrix = basis.T @ system[:, :-1] @ basis
        if len(matrix) and np.linalg.cond(matrix) > 1e12:
            raise ValueError(
                "The equations of method='opt' are singular: too few subjects stay for models of "
                "this size. Use fewer terms in the formulas, or method='aipw'."
            )
        u = np.linalg.solve(matrix, -basis.T @ system[:, -1])
        multipliers = np.linalg.solve(matrix.T, -basis.T @ gradient)
        both = basis @ np.column_stack([u, multipliers])
        self.along, self.linear = both[parts[0]], np.zeros((*g.shape, 2))
        for r, fit in enumerate(hazards.visits):
            self.linear[:, r] = fit.design @ both[parts[r + 1]]

    def _d(self, s: Floats, K: Floats, r: int) -> Floats:
        """Return the columns of d_r that are not always 0: those of delta and theta_r."""
        design = self.hazards.visits[r].design
        return np.column_stack([self.a[:, None] * s[:, r], -K[:, [r]] * design])

    def _identified(self, s: Floats, parts: list[slice]) -> Floats:
        """Return a basis of the directions of u that the equations determine."""
        hazards, K = self.hazards, self.hazards.staying
        weight = hazards.stays * np.sqrt(hazards.hazard) / K
        pieces = []
        for r in range(K.shape[1]):
            small = triangle(self._d(s, K, r) * weight[:, [r]])
            pieces.append(np.zeros((len(small), parts[-1].stop)))
            pieces[-1][:, np.r_[parts[0], parts[r + 1]]] = small
        stacked = np.concatenate(pieces)
        # Of aliased directions the later block's go. Sizes are those of whole blocks: column by
        # column, rounding noise would pass for a direction.
        p, identity = self.model.n_coef, np.eye(stacked.shape[1])
        basis = identity[:, :0]
        for block in (slice(p), slice(p, parts[0].stop), *parts[1:]):
            rest = identity[:, block]
            for _ in range(2):
                rest = rest - basis @ ((stacked @ basis).T @ (stacked @ rest))
            change = directions(stacked @ rest, float(np.linalg.norm(stacked[:, block])))
            basis = np.column_stack([basis, rest @ change])
        return basis

    def _tails(self, K: Floats, H: Floats) -> Floats:
        steps = self.hazards.stays * np.diff(H, axis=1) / K
        return np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]

    def pseudo_outcome(self, K: Floats, g: Floats, slopes: Floats) -> Floats:
        """Return Y*."""
        G = g + slopes[:, :, 0] if self.along.size else g
        return G[:, 0] + self._tails(K, G)[:, 0]

    def value(self, hazard: Floats, g: Floats, slopes: Floats) -> Floats:
        """Return each subject's a Y*, plus the multipliers times its equations for u."""
        K = staying(hazard, self.hazards.floor)
        total = self.a * self.pseudo_outcome(K, g, slopes)
        if self.along.size:
            a, padded = self.a[:, None], np.pad(K, ((0, 0), (0, 1)))
            H = a * (g + slopes[:, :, 0]) - padded * self.linear[:, :, 0]
            d = a * slopes[:, :-1, 1] - K * self.linear[:, :-1, 1]
            total = total + (hazard / K * d * self._tails(K, H)).sum(axis=1)
        return total

    def logit_slopes(self, g: Floats, slopes: Floats) -> Floats:
        """Differentiate each subject's value in its own logits, all subjects at once."""
        hazard = self.hazards.hazard
        result = np.zeros_like(hazard)
        for r in np.flatnonzero(hazard.any(axis=0)):
            moved = hazard.astype(complex)
            moved[:, r] += 1j * _STEP * hazard[:, r] * (1 - hazard[:, r])
            result[:, r] = self.value(moved, g, slopes).imag / _STEP
        return result

    def outcome_slopes(self) -> Floats:
        """Differentiate the sum of the values in the mixed model's parameters."""
        steps = 1j * _STEP * np.eye(self.model.n_slopes + 1)
        totals = [
            self.value(self.hazards.hazard, *self.model.forecasts(self.along, xi)).sum()
            for xi in steps
        ]
        return np.imag(totals) / _STEP
