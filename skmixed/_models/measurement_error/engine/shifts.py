"""The regression of the true values on covariates: x = shift + a draw from the mixture."""

from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner
from skmixed._models.measurement_error.engine.mixture import Mixture
from skmixed._models.measurement_error.engine.small_matrices import cholesky, draw_normal


class Shifts(NamedTuple):
    """K coefficients, of which the j-th multiplies `columns[j]` and shifts quantity `owners[j]`.

    `offsets` are the persons' shifts, of shape (Q, n), and `rest` their true values less those.
    With no coefficients, `rest` is the array of true values itself.
    """

    columns: Floats
    owners: Ints
    prior_mean: Floats
    prior_precision: Floats
    coef: Floats
    offsets: Floats
    rest: Floats
    chol: Floats


@inner
def set_offsets(shifts: Shifts, x: Floats) -> None:
    """Bring `offsets` and `rest` up to date."""
    for q in range(len(x)):
        for i in range(x.shape[1]):
            total = 0.0
            for j in range(len(shifts.coef)):
                if shifts.owners[j] == q:
                    total += shifts.coef[j] * shifts.columns[j, i]
            shifts.offsets[q, i], shifts.rest[q, i] = total, x[q, i] - total


@inner
def draw_shifts(
    shifts: Shifts, mixture: Mixture, x: Floats, weighted: Floats, rng: np.random.Generator
) -> None:
    """Draw all the coefficients together, given the true values, labels and components."""
    columns, owners, chol, size = shifts.columns, shifts.owners, shifts.chol, len(shifts.coef)
    for j in range(size):
        linear = shifts.prior_precision[j] * shifts.prior_mean[j]
        for q in range(len(x)):
            for i in range(len(weighted)):
                h = np.uint64(mixture.labels[i])
                weighted[i] = mixture.precisions[h, owners[j], q] * columns[j, i]
                linear += weighted[i] * (x[q, i] - mixture.means[h, q])
            for other in range(j + 1):
                if owners[other] == q:
                    total = 0.0
                    for i in range(len(weighted)):
                        total += weighted[i] * columns[other, i]
                    chol[j, other] = total
        chol[j, j] += shifts.prior_precision[j]
        shifts.coef[j] = linear
    cholesky(chol, size)
    draw_normal(chol, shifts.coef, size, rng)
