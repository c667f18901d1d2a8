"""The mixed model's forecasts of the last visit, their derivatives, and the fit's influence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skmixed._engine.arrays import Floats, Ints, block_slices
from skmixed._models.dropout.engine.bases import whitener
from skmixed._models.dropout.engine.residuals import ResidualShape
from skmixed._models.mixed.engine.residual import ResidualForm

# A variance below this fraction of the residual variance is on the boundary.
_SINGULAR = 1e-8
# The residual sd counts as at least this share of the effects'. Less would move the forecasts by
# next to nothing, and leave their derivatives to rounding.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class OutcomeModel:
    """A fitted model y = mean + U b + error, in coordinates that are free of units and coding.

    Its parameters xi are changes from the fit: first in the coefficients of `X`, then in the
    entries of D, then in any residual structure, and last in the residual variance.

    Attributes
    ----------
    mean, residual : ndarray of shape (n, T)
        In units of `scale`. The residual is 0 at missed visits.
    n_seen : ndarray of shape (n,)
    X : ndarray of shape (n, T, p)
        The fixed-effect columns, whitened.
    U : ndarray of shape (kinds, T, k)
        The random-effect columns, whitened and rotated so that D is diagonal.
    variances : ndarray of shape (k,)
        D's diagonal, falling within each block.
    entries : ndarray of shape (j, 2)
        Row and column of each free entry in D's lower triangle.
    scale : float
        The residual standard deviation.
    shape : ResidualShape or None
        None for independent residuals.
    kind : ndarray of shape (n,), or None
        Subjects of a kind share their covariance. None if all do, or if each is its own kind.
    """

    mean: Floats
    residual: Floats
    n_seen: Ints
    X: Floats
    U: Floats
    variances: Floats
    entries: Ints
    scale: float
    shape: ResidualShape | None = None
    kind: Ints | None = None

    @property
    def n_coef(self) -> int:
        """The number of fixed effects, p."""
        return self.X.shape[2]

    @property
    def n_slopes(self) -> int:
        """The length of s: forecasts depend on D / sigma^2 alone, so it leaves out sigma^2."""
        return self.n_coef + len(self.entries) + (self.shape.form.size if self.shape else 0)

    def until(self, visit: int) -> "OutcomeModel":
        """Return the same fit, to forecast this visit. Its `influence` is not the fit's."""
        names = ("mean", "residual", "X", "U")
        arrays = {name: getattr(self, name)[:, : visit + 1] for name in names}
        return replace(self, **arrays, shape=self.shape and self.shape.until(visit))

    def _by_subject(self, matrices: Floats) -> Floats:
        return matrices if self.kind is None or len(matrices) == 1 else matrices[self.kind]

    def _units(self) -> Floats:
        """Return the orthonormal symmetric matrices that the entries multiply."""
        units = np.zeros((len(self.entries), len(self.variances), len(self.variances)))
        for unit, (a, b) in zip(units, self.entries, strict=True):
            unit[a, b] = unit[b, a] = 1.0 if a == b else np.sqrt(0.5)
        return units

    def _spread(self, D: Floats) -> Floats:
        return self.U @ D @ self.U.swapaxes(1, 2)

    def forecasts(self, along: Floats, xi: Floats | None = None) -> tuple[Floats, Floats]:
        """Return g (n, T), and s'v (n, T, c) for the columns v of `along`, at xi.

        g[:, r] is the last visit's mean given visits 0 to r, so g[:, -1] is the outcome itself.
        Every operation is analytic, so xi may take a complex step.
        """
        p, (n, T) = self.n_coef, self.mean.shape
        xi = np.zeros(self.n_slopes + 1) if xi is None else xi
        units, edge = self._units(), p + len(self.entries)
        D = np.diag(self.variances) + np.tensordot(xi[p:edge], units, 1)
        R, dV = np.eye(T), self._spread(np.tensordot(along[p:edge].T, units, 1)[:, None])
        if self.shape:
            R, dR = self.shape.moved(xi[edge:-1])
            dV = dV + (1 + xi[-1]) * np.tensordot(along[edge:].T, dR, 1)
        V = self._spread(D) + (1 + xi[-1]) * R

        # Column r regresses the last visit on visits 0 to r.
        B, dB = np.zeros_like(V), np.zeros(dV.shape, V.dtype)
        B[:, -1, -1] = 1.0
        for t in range(1, T):
            precision = np.linalg.inv(V[:, :t, :t])
            b = precision @ V[:, :t, -1:]
            B[:, :t, t - 1 : t] = b
            dB[..., :t, t - 1 : t] = precision @ (dV[..., :t, -1:] - dV[..., :t, :t] @ b)

        flat, B = self.X.reshape(n * T, p), self._by_subject(B)
        shift = (flat @ xi[:p].real).reshape(n, T)
        if np.iscomplexobj(xi):
            shift = shift + 1j * (flat @ xi[:p].imag).reshape(n, T)
        residual = self.residual - shift
        g = (self.mean + shift)[:, -1:] + _times(residual, B)
        slopes = np.empty((n, T, along.shape[1]), g.dtype)
        for c, v in enumerate(along.T):
            moved = (flat @ v[:p]).reshape(n, T)
            through = _times(residual, self._by_subject(dB[c]))
            slopes[:, :, c] = moved[:, -1:] - _times(moved, B) + through
        return g, slopes

    def influence(self) -> Floats:
        """Return each subject's pull on xi: its score over the total observed information.

        D is taken in Cholesky parameters. Inside the parameter space that changes nothing. On its
        boundary the score in D's entries is not 0, and this confines D to matrices of its rank.
        """
        p, edge, units = self.n_coef, self.n_coef + len(self.entries), self._units()
        scores, information = self._scores()
        gradient = np.tensordot(scores[:, p:edge].sum(axis=0), units, 1)
        a, b = self.entries.T
        movable = self.variances[b] > 0
        # Entry (a, b) moves L[a, b], and D = L L' bends wherever two entries share a column.
        length = np.where(a == b, 0.5, np.sqrt(0.5))
        length /= np.sqrt(np.where(movable, self.variances[b], np.inf))
        bend = 2 * gradient[np.ix_(a, a)] * np.outer(length, length) * (b[:, None] == b)
        information[p:edge, p:edge] -= bend

        # A correlation at the end of its range has no slope.
        free = np.r_[np.ones(p, bool), movable, information.diagonal()[edge:-1] != 0, True]
        information = information[np.ix_(free, free)]
        size = np.sqrt(np.abs(np.diag(information)))
        size = np.outer(size, size)
        # Few visits may leave a direction of (D, sigma^2) that changes no covariance.
        inverse = linalg.pinvh(information / size, rtol=1e-12) / size
        pull = np.zeros_like(scores)
        pull[:, free] = scores[:, free] @ inverse
        return pull

    def _scores(self) -> tuple[Floats, Floats]:
        """Return the subjects' scores in xi, and minus the derivative of their sum."""
        p, (n, T) = self.n_coef, self.mean.shape
        R = self.shape.matrices if self.shape else np.eye(T)
        V, changes = (
            self._spread(np.diag(self.variances)) + R,
            [self.shape.slopes] if self.shape else [],
        )
        dV = np.concatenate(
            [self._spread(self._units()[:, None]), *changes, np.broadcast_to(R, (1, *V.shape))]
        )
        # The log-likelihood's slope in each kind's covariance.
        kind, gradient = np.arange(n) if self.kind is None else self.kind, np.zeros(V.shape)
        scores = np.empty((n, p + len(dV)))
        information = np.zeros((p + len(dV),) * 2)
        for t in np.unique(self.n_seen):
            rows = np.flatnonzero(self.n_seen == t)
            own = kind[rows] if len(V) > 1 else slice(None)
            precision, change = np.linalg.inv(V[own, :t, :t]), dV[:, own, :t, :t]
            alpha = _times(self.residual[rows, :t], precision)
            moved = np.stack([_times(alpha, each) for each in change], axis=2)
            columns = np.concatenate([self.X[rows, :t], moved], axis=2)
            relative = precision @ change
            scores[rows] = np.einsum("nt,ntc->nc", alpha, columns)
            scores[rows, p:] = (scores[rows, p:] - np.einsum("jntt->nj", relative)) / 2
            information += np.tensordot(columns, precision @ columns, ((0, 1), (0, 1)))
            traces = np.einsum("inst,jnts->ij", relative, relative)
            information[p:, p:] -= traces * len(rows) / len(precision) / 2
            if self.shape:
                each = (alpha[:, :, None] * alpha[:, None] - precision) / 2
                np.add.at(gradient[:, :t, :t], kind[rows], each)
        if self.shape and not self.shape.is_linear:
            at = slice(p + len(self.entries), -1)
            for row, step in zip(information[at], np.eye(self.shape.form.size), strict=True):
                row[at] -= np.tensordot(self.shape.bend(step), gradient, 3)
        return scores, information


def _times(rows: Floats, matrices: Floats) -> Floats:
    """Multiply each row by its own matrix, or by the one that all share."""
    return rows @ matrices[0] if len(matrices) == 1 else np.einsum("ns,nst->nt", rows, matrices)


def outcome_model(
    y: Floats,
    n_seen: Ints,
    mean: Floats,
    X: Floats,
    U: Floats,
    root: Floats,
    blocks: tuple[int, ...],
    scale: float,
    residual: tuple[ResidualForm, Floats, Floats] | None = None,
) -> OutcomeModel:
    """Standardise a maximum-likelihood fit; D = root root' has diagonal blocks of these sizes.

    `residual` is a structure's form, its parameters, and `Study.places`.
    """
    n, T, p = X.shape
    scale = max(scale, _LEAST_NOISE * float(np.linalg.norm(U @ root)) / np.sqrt(n * T))
    flat = X.reshape(n * T, p)
    white = flat @ whitener(flat)
    shape = kind = None
    if residual is not None:
        form, x, places = residual
        keys = np.dstack([U, places]).reshape(n, -1)
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        kind = kind.ravel()  # NumPy 2.0.0 returns a column.
        U, (group, visit, time) = U[first], np.moveaxis(places[first], 2, 0)
        shape = ResidualShape(form, x, group[:, 0].astype(int), visit.astype(int), time)
    elif (U[:1] == U).all():
        U = U[:1]
    columns, variances, entries = [U[:, :, :0]], [np.zeros(0)], [np.zeros((0, 2), int)]
    start = 0
    for block in block_slices(blocks):
        own = U[:, :, block].reshape(len(U) * T, -1)
        change = whitener(own)
        rank = change.shape[1]
        loadings = (own @ change).T @ own @ root[block] / (len(own) * scale)
        values, vectors = np.linalg.eigh(loadings @ loadings.T)
        columns.append((own @ change @ vectors[:, ::-1]).reshape(len(U), T, rank))
        variances.append(np.where(values > _SINGULAR, values, 0.0)[::-1])
        entries.append(start + np.column_stack(np.tril_indices(rank)))
        start += rank
    seen = np.arange(T) < n_seen[:, None]
    return OutcomeModel(
        mean=mean / scale,
        residual=np.where(seen, y - mean, 0.0) / scale,
        n_seen=n_seen,
        X=white.reshape(n, T, white.shape[1]),
        U=np.concatenate(columns, axis=2),
        variances=np.concatenate(variances),
        entries=np.concatenate(entries),
        scale=scale,
        shape=shape,
        kind=kind,
    )
