"""Restate covariance priors in the form that `covariance` samples."""

from typing import Any, NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.priors import HUANG_WAND, INVERSE_WISHART, LKJ, MATRIX, VARIANCE, PriorTable
from skmixed._models.mixed.engine.sampling.gibbs.covariance import Covariance, Term

# A prior that is already falling at this share of the data's sd may hold a peak of its own there.
_SMALL = 0.1
_LEVEL = 0.1


class Form(NamedTuple):
    """The first fields of a `Covariance`, which the chains share."""

    heads: Ints
    terms: Any
    scale: Floats

    def reordered(self, order: Ints) -> "Form":
        """Return the same prior, for terms that have changed places within their blocks."""
        return Form(self.heads, self.terms[order], floats(self.scale[np.ix_(order, order)]))

    def start(self, columns: Floats) -> Covariance:
        """Return one chain's covariance, whose transposed Cholesky factor lives in `columns`."""
        k = len(columns)
        return Covariance(*self, columns, np.zeros((k, k)), np.zeros((k, k)), np.zeros((4, k, k)))


def restate(priors: PriorTable, rows: range, units: Floats, counts: Floats) -> Form | None:
    """Return the prior of consecutive blocks, or None unless Gibbs moves suit it.

    `units` are the sds, in the data's units, at which each term would explain all the variance.
    """
    terms, scale = Term.table(len(units)), np.zeros((len(units), len(units)))
    heads: list[int] = []
    terms.count = counts
    for row in rows:
        (kind, k, _), values = priors.codes[row], priors.values[row]
        at, (a, b, c, d, e, f) = slice(len(heads), len(heads) + k), values[:MATRIX]
        if f or kind not in (VARIANCE, INVERSE_WISHART, HUANG_WAND, LKJ) or (kind == LKJ and b < 0):
            return None
        if _is_narrow(priors, row, units[at]):
            return None
        own, matrix = terms[at], values[MATRIX : MATRIX + k * k].reshape(k, k)
        heads += [at.start] * k
        own.stop, own.df = at.stop, -2 * a
        if kind == LKJ:
            own.power, own.tail, own.rate = b, c, matrix.diagonal()
            own.decay = e * own.rate
        elif kind != VARIANCE:
            scale[at, at], own.mixing = matrix, c * (kind == HUANG_WAND)
        else:
            scale[at, at], own.tail, own.rate, own.decay = np.sqrt(2 * b), c, d, e * d
    terms.rate, terms.decay = terms.rate * units**2, terms.decay * units**2
    return Form(ints(heads), np.asarray(terms), scale / units[:, None])


def uniformly_correlated(variances: Form) -> Form | None:
    """Join blocks of one term each, with every correlation matrix equally likely."""
    terms, k = variances.terms.copy().view(np.recarray), len(variances.heads)
    terms.power, terms.df, terms.stop = (terms.df + k - 1) / 2, 0.0, k
    if variances.scale.any() or (terms.power < 0).any():
        return None
    return variances._replace(heads=0 * variances.heads, terms=np.asarray(terms))


def _is_narrow(priors: PriorTable, row: int, sds: Floats) -> bool:
    """Return whether the prior of some log sd falls well below the data's scale."""
    k, step = len(sds), 0.01
    shrunk = np.array([_SMALL, _SMALL * np.exp(step)])[:, None, None] ** np.eye(k)
    before, after = priors.evaluate(row, (shrunk * sds)[..., None] * np.eye(k))
    return not ((after - before) / step + k + 1 > -_LEVEL).all()
