"""One sweep of the sampler: the mixture, then each quantity's true values, variances and curve."""

from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner, kernel
from skmixed._models.measurement_error.engine.knots import CurvePrior, KnotWork, update_curve
from skmixed._models.measurement_error.engine.latent import (
    Conditional,
    carry_variances,
    set_base,
    set_target,
    update_values,
)
from skmixed._models.measurement_error.engine.mixture import (
    Mixture,
    update_covariance,
    update_mixture,
)
from skmixed._models.measurement_error.engine.model import SplinePriors
from skmixed._models.measurement_error.engine.shifts import Shifts, draw_shifts, set_offsets
from skmixed._models.measurement_error.engine.spline import ZERO, build_basis, combine, copy
from skmixed._models.measurement_error.engine.warp import WarpWork, warp_curve

# With more knots than this, sliding them does the work of the coefficient steps.
_FEW_KNOTS = 2


class Repeats(Fields):
    """How often a sweep repeats each move on one quantity."""

    knot_moves: int
    variance_moves: int
    steps: int
    slides: int


class Plan(NamedTuple):
    """The data as the sweep reads them, and how it moves.

    Attributes
    ----------
    counts : ndarray of shape (2, Q, n)
    gold : ndarray of shape (Q, n)
        The gold standard's means.
    columns : ndarray of shape (Q, C + 1, n)
        The fixed columns, followed directly by the cheap means.
    totals : ndarray of shape (2, Q, 2)
        Each measure's number of values, and its sum of squares within persons.
    repeats : table of Repeats, of shape (Q,)
    anchors : ndarray of shape (4, Q, n)
        Each person's typical x, x^2, s'(x) and s'(x)^2, which only shape proposals.
    gains : ndarray of shape (Q,)
        The last of those, averaged over persons.
    shifters : ndarray of shape (K, n)
    """

    counts: Floats
    gold: Floats
    columns: Floats
    totals: Floats
    repeats: Any
    anchors: Floats
    gains: Floats
    shifters: Floats


class State(NamedTuple):
    """A chain's values outside the mixture, and its workspace.

    `coef` has the slopes directly after the fixed coefficients. It is a view of `packed`, as are
    `edges`, `sds` and the mixture's and shifts' parameters.
    `tally` sums what `Plan.anchors` averages.
    """

    x: Floats
    n_knots: Ints
    edges: Floats
    coef: Floats
    sds: Floats
    packed: Floats
    tally: Floats
    vectors: Floats
    weighted: Floats
    scalars: Floats


@inner
def _set_prior(mixture: Mixture, x: Floats, offsets: Floats, q: int, given: Conditional) -> None:
    """Find each true value's normal prior given its label and the person's other quantities."""
    labels, precisions, means = mixture.labels, mixture.precisions, mixture.means
    for i in range(len(labels)):
        h, pull = np.uint64(labels[i]), 0.0
        for other in range(len(x)):
            if other != q:
                pull += precisions[h, q, other] * (
                    x[other, i] - offsets[other, i] - means[h, other]
                )
        given.prior_mean[i] = offsets[q, i] + means[h, q] - pull / precisions[h, q, q]
        given.prior_precision[i] = precisions[h, q, q]


@inner
def _weigh(columns: Floats, n_fixed: int, weighted: Floats) -> None:
    """Multiply the columns by the weights, which are in the intercept's row."""
    for c in range(1, n_fixed + 1):
        for i in range(columns.shape[1]):
            weighted[c, i] = weighted[0, i] * columns[c, i]


@kernel
def advance(
    plan: Plan,
    priors: SplinePriors,
    state: State,
    mixture: Mixture,
    shifts: Shifts,
    knot_work: KnotWork,
    warp_work: WarpWork,
    thin: int,
    out: Floats,
    slots: Ints,
    kept: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill each row of `out` with the packed state after `thin` more sweeps.

    Row r's true values go to kept[slots[r]], unless that slot is negative. Decreasing curves have
    been mirrored, so here any direction means increasing.
    """
    n_quantities, n = state.x.shape
    vectors, weighted, sds, tally = state.vectors, state.weighted, state.sds, state.tally
    curve, scratch, table = warp_work.curve, warp_work.scratch, priors.table
    scatter, root, anchors = state.scalars[0], state.scalars[1], plan.anchors
    for sweep in range(len(out) * thin):
        if len(shifts.coef):
            set_offsets(shifts, state.x)
        update_mixture(mixture, table, shifts.rest, scratch, rng)
        if len(shifts.coef):
            draw_shifts(shifts, mixture, state.x, scratch[0], rng)
            set_offsets(shifts, state.x)
        for q in range(n_quantities):
            x, edges, coef, columns = state.x[q], state.edges[q], state.coef[q], plan.columns[q]
            k, n_fixed, repeats = state.n_knots[q], priors.n_fixed[q], plan.repeats[q]
            prior = CurvePrior(
                n_fixed,
                priors.max_knots,
                priors.knot_rate,
                priors.direction[q] != 0,
                priors.coef_mean[q],
                priors.coef_precision[q],
            )
            given = Conditional(
                plan.counts[0, q],
                plan.gold[q],
                plan.counts[1, q],
                vectors[0],
                vectors[1],
                vectors[2],
                vectors[3],
                vectors[4],
            )
            _set_prior(mixture, state.x, shifts.offsets, q, given)
            set_base(given, sds[0, q] ** 2)
            set_target(columns, n_fixed, coef, given.target)
            build_basis(edges, k, knot_work.basis)
            combine(k, coef, n_fixed, knot_work.basis, curve)
            update_values(given, sds[1, q] ** 2, edges, k, curve, x, scratch, rng)
            for kind in range(2):
                values, sums, squares = (
                    scratch[1] if kind else x,
                    tally[2 * kind, q],
                    tally[2 * kind + 1, q],
                )
                for i in range(n):
                    sums[i] += values[i]
                    squares[i] += values[i] * values[i]

            for measure in range(2):
                row, counts = 1 + measure * n_quantities + q, plan.counts[measure, q]
                observed, fitted = (given.target, scratch[0]) if measure else (given.gold, x)
                total = plan.totals[measure, q, 1]
                for i in range(n):
                    total += counts[i] * (observed[i] - fitted[i]) ** 2
                scatter[0, 0], root[0, 0] = total, sds[measure, q]
                update_covariance(
                    table,
                    row,
                    priors.conjugate[row] != 0,
                    priors.df[row],
                    priors.scale[row],
                    plan.totals[measure, q, 0],
                    scatter,
                    root,
                    mixture.matrices,
                    rng,
                )
                sds[measure, q] = root[0, 0]
            if repeats.variance_moves > 0:
                carry_variances(
                    given,
                    table,
                    q,
                    plan.totals,
                    plan.gains[q],
                    edges,
                    k,
                    curve,
                    x,
                    sds,
                    repeats.variance_moves,
                    scratch,
                    rng,
                )

            cheap = sds[1, q] ** 2
            n_steps = repeats.steps if k <= _FEW_KNOTS else 0
            n_slides = repeats.slides if k > 0 else 0
            if n_steps + n_slides > 0:
                set_base(given, sds[0, q] ** 2)
                for i in range(n):
                    count, variance = given.n_cheap[i], 1.0 / given.base_precision[i]
                    weight = count / (cheap + count * anchors[3, q, i] * variance)
                    weighted[0, i] = weight
                    warp_work.shear[i] = weight * anchors[2, q, i] * variance
                if n_steps > 0:
                    # The steps are shaped as in a regression with the true values integrated out.
                    _weigh(columns, n_fixed, weighted)
                    update_curve(
                        prior,
                        knot_work,
                        anchors[0, q],
                        columns,
                        weighted,
                        edges,
                        k,
                        coef,
                        ZERO,
                        rng,
                    )
                warp_curve(
                    prior,
                    given,
                    columns,
                    cheap,
                    edges,
                    k,
                    coef,
                    x,
                    n_steps,
                    n_slides,
                    warp_work,
                    rng,
                )
            for i in range(n):
                weighted[0, i] = given.n_cheap[i] / cheap
            _weigh(columns, n_fixed, weighted)
            state.n_knots[q] = update_curve(
                prior, knot_work, x, columns, weighted, edges, k, coef, repeats.knot_moves, rng
            )
        if (sweep + 1) % thin == 0:
            row = sweep // thin
            copy(state.packed, out[row])
            for q in range(n_quantities if slots[row] >= 0 else 0):
                copy(state.x[q], kept[slots[row], q])
