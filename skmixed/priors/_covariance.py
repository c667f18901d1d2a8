"""The built-in priors on a covariance matrix."""

import math
from typing import Any

import numpy as np

from skmixed._engine import priors as engine
from skmixed._engine.arrays import Floats
from skmixed._engine.columns import triangle
from skmixed.priors._base import BlockScale
from skmixed.priors._closed_form import (
    ClosedForm,
    half_t,
    inverse_wishart_roots,
    log_det,
    log_wishart_constant,
    solve_lower,
    wishart_roots,
)


class HuangWand(ClosedForm):
    """Half-t standard deviations, with uniform correlations when ``nu=2`` (Huang & Wand 2013).

    Given a_j ~ InverseGamma(1/2, 1 / scale_j^2), the k x k covariance is
    InverseWishart(nu + k - 1, 2 nu diag(1 / a)). This is the mixed models' default prior.

    Parameters
    ----------
    nu : float, default=2
        The degrees of freedom of each half-t distribution.
    scale : "auto", float or array-like of shape (k,), default="auto"
        Their scales, as standard deviations. "auto" takes weak ones from the training rows.
    """

    def __init__(self, nu: float = 2, scale: Any = "auto") -> None:
        self.nu = nu
        self.scale = scale

    def _resolve(self, block: BlockScale) -> ClosedForm:
        is_auto = self._is("scale", "auto")
        return self._with(scale=block.auto_sds()) if is_auto else self._for_block(block)

    def _row(self, size: int) -> engine.Density:
        nu, sds = self._positive("nu"), self._sds(size)
        if size == 1:
            return half_t(nu, sds[0])
        a, c = -(nu + 2 * size) / 2, (nu + size) / 2
        return engine.Density(engine.HUANG_WAND, size, a, c=c, matrix=np.diag(nu**0.5 * sds))

    def _marginal(self, size: int, term: int) -> engine.Density | None:
        return half_t(self.nu, self._sds(size)[term])

    def _logpdf(self, chols: Floats) -> Floats:
        k = chols.shape[1]
        nu, sds = self._positive("nu"), self._sds(k)
        df = nu + k - 1
        each = df / 2 * math.log(2 * nu) + math.lgamma((nu + k) / 2) - math.lgamma(0.5)
        constant = k * each + df * np.log(sds).sum() - log_wishart_constant(df, k)
        precisions = (solve_lower(chols, np.diag(sds)) ** 2).sum(axis=1)
        tails = np.log1p(nu * precisions).sum(axis=1)
        return constant - (nu + 2 * k) / 2 * log_det(chols) - (nu + k) / 2 * tails

    def _roots(self, rng: np.random.Generator, n: int, size: int) -> Floats:
        nu, sds = self._positive("nu"), self._sds(size)
        mixed = math.sqrt(nu) * sds[:, None] * np.abs(rng.standard_normal((n, size, 1)))
        return mixed * inverse_wishart_roots(rng, n, nu + size - 1, size)


class InverseWishart(ClosedForm):
    """The conjugate prior, with density proportional to |P|^(-(df+k+1)/2) exp(-tr(scale P^-1)/2).

    It has almost no mass on variances well below ``scale / df``, so its scale matters.

    Parameters
    ----------
    df : float, optional
        Degrees of freedom, above k - 1 for a k x k covariance. The default is k.
    scale : {"auto", "empirical"}, float or array-like of shape (k,) or (k, k), default="auto"
        A covariance: a multiple of the identity, a diagonal or a matrix. "auto" and "empirical"
        both mean k R*, with the R* of Kass & Natarajan (2006).
    """

    _words = ("auto", "empirical")

    def __init__(self, df: float | None = None, scale: Any = "auto") -> None:
        self.df = df
        self.scale = scale

    def _resolve(self, block: BlockScale) -> ClosedForm:
        df = block.size if self.df is None else self.df
        if self._is("scale", "auto") or self._is("scale", "empirical"):
            self._degrees("df", block.size)
            return self._with(df=df, scale=block.size * block.empirical())
        return self._for_block(block, df=df)

    def _row(self, size: int) -> engine.Density:
        a, root = -(self._degrees("df", size) + size + 1) / 2, self._scale_root(size)
        if size == 1:
            return engine.Density(engine.VARIANCE, a=a, b=root[0, 0] ** 2 / 2)
        return engine.Density(engine.INVERSE_WISHART, size, a, matrix=root)

    def _marginal(self, size: int, term: int) -> engine.Density | None:
        root = self._scale_root(size)[term]
        return InverseWishart(self._degrees("df", size) - size + 1, root @ root)._row(1)

    def _logpdf(self, chols: Floats) -> Floats:
        k = chols.shape[1]
        df, root = self._degrees("df", k), self._scale_root(k)
        constant = df / 2 * log_det(root) - log_wishart_constant(df, k)
        trace = (solve_lower(chols, root) ** 2).sum(axis=(1, 2))
        return constant - (df + k + 1) / 2 * log_det(chols) - trace / 2

    def _roots(self, rng: np.random.Generator, n: int, size: int) -> Floats:
        df = self._degrees("df", size)
        return self._scale_root(size) @ inverse_wishart_roots(rng, n, df, size)


class MatrixF(ClosedForm):
    """The matrix-F prior (Mulder & Pericchi 2018): an inverse-Wishart whose scale is Wishart.

    The density of a k x k covariance P is proportional to
    |P|^((nu-k-1)/2) |I + P scale^-1|^(-(nu+delta+k-1)/2).

    Parameters
    ----------
    nu : float, optional
        Governs the mass near zero; above k - 1. The default is k.
    delta : float, default=1
        Governs the tails: smaller is heavier.
    scale : {"auto", "empirical"}, float or array-like of shape (k,) or (k, k), default="auto"
        A covariance: a multiple of the identity, a diagonal or a matrix. "auto" takes a weak
        diagonal from the training rows; "empirical" is the R* of Kass & Natarajan (2006).
    """

    _words = ("auto", "empirical")

    def __init__(self, nu: float | None = None, delta: float = 1, scale: Any = "auto") -> None:
        self.nu = nu
        self.delta = delta
        self.scale = scale

    def _resolve(self, block: BlockScale) -> ClosedForm:
        nu = block.size if self.nu is None else self.nu
        if self._is("scale", "auto"):
            return self._with(nu=nu, scale=np.diag(block.auto_sds() ** 2))
        if self._is("scale", "empirical"):
            return self._with(nu=nu, scale=block.empirical())
        return self._for_block(block, nu=nu)

    def _parameters(self, size: int) -> tuple[float, float, Floats]:
        """Return the degrees of freedom of the Wishart and its inverse, and the scale's root."""
        return self._degrees("nu", size), self._positive("delta") + size - 1, self._scale_root(size)

    def _row(self, size: int) -> engine.Density:
        nu, df, root = self._parameters(size)
        a, c, pivots = (nu - size - 1) / 2, (nu + df) / 2, np.diag(root)
        if size == 1:
            return engine.Density(engine.VARIANCE, a=a, c=c, d=1 / pivots[0] ** 2)
        packed = np.tril(root / pivots, -1) + np.diag(pivots**2)
        return engine.Density(engine.MATRIX_F, size, a, c=c, matrix=packed)

    def _marginal(self, size: int, term: int) -> engine.Density | None:
        nu, _, root = self._parameters(size)
        return MatrixF(nu, self.delta, root[term] @ root[term])._row(1)

    def _logpdf(self, chols: Floats) -> Floats:
        k = chols.shape[1]
        nu, df, root = self._parameters(k)
        top, left, right = (log_wishart_constant(each, k) for each in (nu + df, nu, df))
        constant = top - left - right + df / 2 * log_det(root)
        both = np.concatenate([chols, np.broadcast_to(root, chols.shape)], axis=2)
        log_det_sum = log_det(triangle(both.mT))
        return constant + (nu - k - 1) / 2 * log_det(chols) - (nu + df) / 2 * log_det_sum

    def _roots(self, rng: np.random.Generator, n: int, size: int) -> Floats:
        nu, df, root = self._parameters(size)
        return root @ wishart_roots(rng, n, nu, size) @ inverse_wishart_roots(rng, n, df, size)


class UniformShrinkage(ClosedForm):
    """A uniform prior on how far the effects are shrunk (Natarajan & Kass 2000; Chen 2013).

    The density of a k x k covariance P is proportional to |I + A P|^(-(k+1)), where A is the mean
    over groups of Z' W Z, and W holds the weights of the fit without random effects. That is
    ``MatrixF(k + 1, 2, inv(A))``, which a fitted model's ``prior_`` holds. A comes from the data,
    so call `logpdf` and `rvs` on that object.
    """

    def __init__(self) -> None:
        pass

    def _resolve(self, block: BlockScale) -> ClosedForm:
        if self._is_altered():
            return super()._resolve(block)
        return MatrixF(block.size + 1, 2, block.empirical())

    def _needs_data(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            "UniformShrinkage() depends on the data through a matrix A. Take the prior from a "
            "fitted model's prior_, or use MatrixF(k + 1, 2, inv(A)), which is the same."
        )

    _dim = _row = _logpdf = _roots = _needs_data
