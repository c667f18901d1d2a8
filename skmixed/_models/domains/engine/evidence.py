"""The outcomes' density given the variances, with every effect and coefficient integrated out."""

import numpy as np
from scipy import linalg, sparse

from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.bridge import LOG_ROOT_TAU
from skmixed._models.domains.engine.layout import ParameterLayout
from skmixed._models.domains.engine.patterns import summarise


class Collapsed:
    """Write vec(B) = mean + G diag(s) z for standard normal z, where only s has variances in it.

    `loc` and `sd` are those of each predictor's normal prior.
    """

    def __init__(
        self, layout: ParameterLayout, predictors: Floats, y: Floats, loc: Floats, sd: Floats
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
        data = summarise(predictors, y - (predictors @ loc)[:, None], np.ones(n_outcomes, bool))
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

    def __call__(self, variances: Floats) -> float:
        """Return the log density, given the variances that the model has, in a draw's order."""
        layout, (n_predictors, n_outcomes) = self.layout, self.layout.position.shape
        every = np.zeros(len(self._present))
        every[self._present] = variances
        slopes, subject = np.split(every, [2 * layout.n_shrunk])
        shared = subject[0] + self._groups * subject[1:-n_outcomes] @ self._groups.T
        covariances = self._masks * shared
        diagonal = np.arange(n_outcomes)
        covariances[:, diagonal, diagonal] += np.where(self._seen, subject[-n_outcomes:], 1.0)
        sds = np.where(self._source < 0, self._sds, np.sqrt(slopes[self._source]))
        try:
            roots = np.linalg.cholesky(covariances)
            inverses = np.linalg.inv(covariances) * self._masks
            products = self._ff.T @ inverses.reshape(len(inverses), -1)
            products = products.reshape(n_predictors, n_predictors, n_outcomes, n_outcomes)
            products = products.transpose(0, 2, 1, 3).reshape(layout.position.size, -1)
            precision = self._shares @ (self._shares @ products).T * sds * sds[:, None]
            root = np.linalg.cholesky(precision + np.eye(len(sds)))
        except np.linalg.LinAlgError:
            return -np.inf
        right = sds * (self._shares @ (self._fy @ inverses.reshape(-1, n_outcomes)).ravel())
        right = linalg.solve_triangular(root, right, lower=True, check_finite=False)
        by_pattern = (np.log(roots[:, diagonal, diagonal]) + LOG_ROOT_TAU * self._seen).sum(axis=1)
        squares = inverses.ravel() @ self._yy - right @ right
        return float(-self._counts @ by_pattern - np.log(root.diagonal()).sum() - squares / 2)
