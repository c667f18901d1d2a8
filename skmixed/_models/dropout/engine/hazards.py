"""One logistic regression per visit for leaving after it, and the probabilities of staying."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from skmixed._engine.arrays import Bools, Floats, Ints
from skmixed._engine.columns import triangle
from skmixed._models.dropout.engine.bases import spanning_columns, whitener

_MAX_STEPS = 200


@dataclass(frozen=True)
class VisitHazard:
    """The fit at one visit.

    Attributes
    ----------
    coef, se : ndarray of shape (m,)
        NaN for columns aliased among those at risk, and throughout if nobody left.
    hazard : ndarray of shape (n,)
        lambda; 0 for subjects no longer at risk.
    design : ndarray of shape (n, rank)
        The predictors in a well-conditioned basis; 0 where the hazard is not estimated.
    influence : ndarray of shape (n, rank)
        Each subject's pull on the coefficients of `design`: its score over the total information.
    never, always : ndarray of shape (n,)
        Subjects whose hazard separation sends to 0, or to 1.
    diverging : ndarray of shape (m,)
        The columns whose coefficients separation sends to infinity.
    """

    coef: Floats
    se: Floats
    hazard: Floats
    design: Floats
    influence: Floats
    never: Bools
    always: Bools
    diverging: Bools

    @property
    def fitted(self) -> bool:
        """Whether anybody left, so that there is a model."""
        return bool(self.hazard.any())


@dataclass(frozen=True)
class Hazards:
    """The fits at every visit before the target.

    Attributes
    ----------
    visits : tuple of VisitHazard
    hazard : ndarray of shape (n, T - 1)
    stays : ndarray of shape (n, T - 1)
        Whether the subject came back after that visit.
    floor : float
        The least probability of staying that the estimators use; 0 for none.
    """

    visits: tuple[VisitHazard, ...]
    hazard: Floats
    stays: Bools
    floor: float

    @property
    def staying(self) -> Floats:
        """K, floored: the probability of coming back after each visit."""
        return staying(self.hazard, self.floor)

    @property
    def weights(self) -> Floats:
        """1 / K for completers, and 0 for the others."""
        return self.stays.all(axis=1) / self.staying.min(axis=1, initial=1.0)

    def until(self, visit: int) -> "Hazards":
        """Return the hazards of a study that ends at this visit."""
        hazard, stays = self.hazard[:, :visit], self.stays[:, :visit]
        return Hazards(self.visits[:visit], hazard, stays, self.floor)

    def logit_slopes(self, slopes: Floats) -> Floats:
        """Turn derivatives in log(1 / K), of shape (n, T - 1, w), into ones in the logits."""
        slopes = slopes * (self.staying > self.floor)[:, :, None]
        return np.cumsum(slopes[:, ::-1], axis=1)[:, ::-1] * self.hazard[:, :, None]

    def correction(self, slopes: Floats) -> Floats:
        """Return what estimating the hazards adds to influence values with these logit slopes."""
        total = np.zeros((len(slopes), slopes.shape[2]))
        for r, fit in enumerate(self.visits):
            total += fit.influence @ (fit.design.T @ slopes[:, r])
        return total


def staying(hazard: Floats, floor: float = 0.0) -> Floats:
    """Return the running products of 1 - hazard, raised to the floor. Safe for complex steps."""
    product = np.cumprod(1 - hazard, axis=1)
    return np.where(product.real < floor, floor, product)


def log_completing(predictors: Floats, coef: Floats, floor: float) -> Floats:
    """Return log K at the last visit, from predictors (n, visits, m) and coef (visits, m)."""
    logits = np.einsum("nrm,rm->nr", predictors, np.nan_to_num(coef))
    log_probability = special.log_expit(-logits).sum(axis=1)
    return np.maximum(log_probability, np.log(floor)) if floor else log_probability


def fit_hazards(predictors: Floats, n_seen: Ints, floor: float = 0.0) -> Hazards:
    """Fit the hazards to predictors of shape (n, T - 1, m)."""
    steps = np.arange(predictors.shape[1])
    visits = tuple(_fit_visit(predictors[:, r], n_seen > r, n_seen == r + 1) for r in steps)
    hazard = np.column_stack([np.empty((len(n_seen), 0)), *(fit.hazard for fit in visits)])
    return Hazards(visits, hazard, n_seen[:, None] > steps + 1, floor)


def _fit_visit(x: Floats, at_risk: Bools, leaves: Bools) -> VisitHazard:
    n, m = x.shape
    coef, se, hazard = np.full(m, np.nan), np.full(m, np.nan), np.zeros(n)
    never, always, diverging = np.zeros(n, bool), np.zeros(n, bool), np.zeros(m, bool)
    if not leaves.any():
        empty = np.zeros((n, 0))
        return VisitHazard(coef, se, hazard, empty, empty, never, always, diverging)

    change = whitener(x[at_risk])
    white = x[at_risk] @ change
    solution, step = _newton(white, leaves[at_risk])
    keep = change.any(axis=1)
    coef[keep] = (change @ solution)[keep]
    hazard[at_risk] = special.expit(white @ solution)

    # Once the deviance has settled, only separated subjects' logits still move, by 1 or more.
    move = white @ step
    never[at_risk], always[at_risk] = move < -0.01, move > 0.01
    free = at_risk & ~never & ~always
    if (free != at_risk).any():
        diverging = np.abs(change @ step) * x[at_risk].std(axis=0) > 1e-4
        # Take the limit, so that no result depends on where the iteration stopped.
        change = whitener(x[free])
        white = x[free] @ change
        hazard = always.astype(float)
        hazard[free] = special.expit(white @ _newton(white, leaves[free])[0])

    design = np.zeros((n, change.shape[1]))
    design[free] = white
    inverse = np.linalg.inv(design.T @ (design * (hazard * (1 - hazard))[:, None]))
    finite = spanning_columns(x[free]) & ~diverging
    se[finite] = np.sqrt(((change @ inverse) * change).sum(axis=1))[finite]
    influence = (design * (leaves - hazard)[:, None]) @ inverse
    return VisitHazard(coef, se, hazard, design, influence, never, always, diverging)


def _newton(x: Floats, event: Bools) -> tuple[Floats, Floats]:
    """Maximise the logistic likelihood; return the solution and the step that would come next."""
    coef = np.zeros(x.shape[1])
    if not x.size:
        return coef, coef
    sign = np.where(event, 1.0, -1.0)

    def loss(coef: Floats) -> float:
        return -float(special.log_expit(sign * (x @ coef)).sum())

    current, settled = loss(coef), 0
    for _ in range(_MAX_STEPS):
        miss = special.expit(-sign * (x @ coef))
        score = x.T @ (sign * miss)
        root = triangle(x * np.sqrt(np.maximum(miss * (1 - miss), 1e-30))[:, None])
        step = linalg.cho_solve((root, False), score, check_finite=False)
        settled += score @ step < 1e-10 * (1 + current)
        if settled == 2:
            return coef, step
        while (trial := loss(coef + step)) > current + 1e-12 * (1 + current):
            step /= 2
        coef, current = coef + step, trial
    raise ValueError(
        "A dropout model did not converge. Look for extreme values in the hazard formula's "
        "columns, or use fewer of them."
    )
