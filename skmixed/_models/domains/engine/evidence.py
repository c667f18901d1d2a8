"""The outcomes' density given the variances, with every effect and coefficient integrated out."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.sampling.bridge import LOG_ROOT_TAU
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import arrange, summarise


class Collapsed:
    """Write vec(B) = mean + G diag(s) z for standard normal z, where only s has variances in it.

    `loc` and `sd` are those of each predictor's normal prior, and `codes` are (persons, factors).
    """

    def __init__(
        self,
        layout: ParameterLayout,
        predictors: Floats,
        y: Floats,
        codes: Ints,
        loc: Floats,
        sd: Floats,
    ) -> None:
        self.layout, (n_predictors, n_outcomes) = layout, layout.position.shape
        self._present = layout.has_variance().astype(bool)
        shrunk = layout.predictor[layout.n_free :: n_outcomes]
        upper = sparse.kron(sparse.eye(layout.n_shrunk), layout.upper.T)
        upper = sparse.vstack([sparse.csr_matrix((layout.n_free, upper.shape[1])), upper])
        shares = sparse.hstack([sparse.eye(len(layout.group)), upper], format="csr")
        self._shares = shares[layout.position.ravel()].T.tocsr()
        self._sds = sd[np.append(layout.predictor, np.repeat(shrunk, len(layout.upper)))]
        # For each z, which of the slopes' variances is its own, or -1.
        each = 2 * np.arange(layout.n_shrunk)[:, None]
        pooled = np.where(np.arange(len(layout.upper)) < layout.n_pooled, each, -1)
        self._source = np.concatenate(
            [np.full(layout.n_free, -1), np.repeat(each + 1, n_outcomes), pooled.ravel()]
        )
        y = y - (predictors @ loc)[:, None]
        data = summarise(predictors, y, np.ones(n_outcomes, bool))
        self._counts, self._seen = data.counts, data.present
        self._masks = data.present[:, :, None] * data.present[:, None]
        own, theirs = slice(n_predictors), slice(n_predictors, None)
        self._ff = data.products[:, own, own].reshape(len(data.counts), -1)
        self._fy = np.hstack(list(data.products[:, own, theirs]))
        self._yy = data.products[:, theirs, theirs].ravel()
        self._groups = (layout.domain[:, None] == np.arange(layout.n_domains)).astype(float)
        #: Roughly the multiplications in one call, with Python's overhead.
        self.cost = 2e5 + len(self._sds) ** 3 / 20 + 4.0 * layout.position.size**2
        self.cost += len(data.counts) * n_outcomes**2 * (n_outcomes + n_predictors**2 / 8)
        self._sites = _Sites(predictors, y, codes) if codes.shape[1] else None
        if self._sites is not None:
            self.cost += self._sites.cost(len(self._sds))

    def __call__(self, variances: Floats, stretch: Floats | float = 1.0) -> float:
        """Return the log density, given the variances that the model has, in a draw's order.

        `stretch` multiplies the sd of each coefficient's own prior.
        """
        layout, (n_predictors, n_outcomes) = self.layout, self.layout.position.shape
        every = np.zeros(len(self._present))
        every[self._present], between = np.split(variances, [self._present.sum()])
        slopes, subject = np.split(every, [2 * layout.n_shrunk])
        shared = subject[0] + self._groups * subject[1:-n_outcomes] @ self._groups.T
        covariances = self._masks * shared
        diagonal = np.arange(n_outcomes)
        covariances[:, diagonal, diagonal] += np.where(self._seen, subject[-n_outcomes:], 1.0)
        sds = np.where(self._source < 0, self._sds * stretch, np.sqrt(slopes[self._source]))
        try:
            roots = np.linalg.cholesky(covariances)
            inverses = np.linalg.inv(covariances) * self._masks
            products = self._ff.T @ inverses.reshape(len(inverses), -1)
            products = products.reshape(n_predictors, n_predictors, n_outcomes, n_outcomes)
            products = products.transpose(0, 2, 1, 3).reshape(layout.position.size, -1)
            precision = self._shares @ (self._shares @ products).T * sds * sds[:, None]
            right = sds * (self._shares @ (self._fy @ inverses.reshape(-1, n_outcomes)).ravel())
            gained = 0.0
            if self._sites is not None:
                shares = self._shares.multiply(sds[:, None])
                precision, right, gained = self._sites.added(
                    precision, right, shares, inverses, between
                )
            root = np.linalg.cholesky(precision + np.eye(len(right)))
        except np.linalg.LinAlgError:
            return -np.inf
        right = linalg.solve_triangular(root, right, lower=True, check_finite=False)
        by_pattern = (np.log(roots[:, diagonal, diagonal]) + LOG_ROOT_TAU * self._seen).sum(axis=1)
        squares = inverses.ravel() @ self._yy - right @ right - 2 * gained
        return float(-self._counts @ by_pattern - np.log(root.diagonal()).sum() - squares / 2)


class _Sites:
    """The factors' effects, as more entries of z. The first factor's are integrated out singly."""

    def __init__(self, predictors: Floats, y: Floats, codes: Ints) -> None:
        self._pattern = arrange(np.isnan(y), np.ones(y.shape[1], bool))[2]
        self._y, self._sizes = np.nan_to_num(y), codes.max(axis=0) + 1
        marks = [
            sparse.eye_array(k, format="csr")[c] for k, c in zip(self._sizes, codes.T, strict=True)
        ]
        self._marks = sparse.hstack(marks).T.tocsr()
        self._others = self._marks[self._sizes[0] :].T
        self._by_predictor = sparse.vstack([self._marks * x for x in predictors.T], "csr")

    def cost(self, n_coefficients: int) -> float:
        """Return roughly the multiplications that `added` takes."""
        size, cells = (
            n_coefficients + self._others.shape[1],
            self._by_predictor.nnz * self._y.shape[1],
        )
        return 1e6 + 4.0 * cells + self._sizes.sum() * size**2 / 4

    def added(
        self, precision: Floats, right: Floats, shares: Any, inverses: Floats, between: Floats
    ) -> tuple[Floats, Floats, float]:
        """Return the larger system, and what the first factor adds to the log density."""
        first, sds = self._sizes[0], np.repeat(np.sqrt(between), self._sizes)
        weights = inverses.sum(axis=2)[self._pattern]
        totals, linear = weights.sum(axis=1), sds * (self._marks @ (weights * self._y).sum(axis=1))
        cross = (self._by_predictor @ weights).reshape(-1, len(sds), weights.shape[1])
        cross = (shares @ cross.swapaxes(1, 2).reshape(-1, len(sds))).T
        among = (self._marks * totals @ self._others).toarray() * sds[first:]
        own, others = np.split(sds[:, None] * np.hstack([cross, among]), [first])
        narrowing = 1 + between[0] * (self._marks @ totals)[:first]
        precision = np.block([[precision, others[:, : len(right)].T], [others]])
        right = np.append(right, linear[first:]) - linear[:first] / narrowing @ own
        gained = (linear[:first] ** 2 / narrowing - np.log(narrowing)).sum() / 2
        return precision - own.T / narrowing @ own, right, gained
