"""Priors that give each standard deviation a distribution of its own, and the correlations LKJ."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from skmixed._engine import priors as engine
from skmixed._engine.arrays import Floats
from skmixed.priors._base import BlockScale
from skmixed.priors._closed_form import ClosedForm, half_t, log_det, wishart_roots


class Separated(ClosedForm):
    """Independent sds, each a multiple of one standard distribution, and LKJ correlations."""

    def _eta(self) -> float:
        raise NotImplementedError

    def _standard(self) -> tuple[engine.Density, float]:
        """Return the row of a variance at a scale of 1, and the log density of its sd at 0."""
        raise NotImplementedError

    def _standard_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        raise NotImplementedError

    def _resolve(self, block: BlockScale) -> ClosedForm:
        if self._is(self._scale_name, "auto"):
            return self._with(**{self._scale_name: block.auto_sds()})
        return self._for_block(block)

    def _marginal(self, size: int, term: int) -> engine.Density:
        row = self._standard()[0]
        return replace(row, d=row.d / self._sds(size)[term] ** 2)

    def _row(self, size: int) -> engine.Density:
        eta, row = self._eta(), self._standard()[0]
        if size == 1:
            return self._marginal(1, 0)
        matrix = np.diag(row.d / self._sds(size) ** 2)
        return replace(
            row, kind=engine.LKJ, size=size, a=eta - 1, b=eta - 1 + size / 2, matrix=matrix
        )

    def _logpdf(self, chols: Floats) -> Floats:
        k = chols.shape[1]
        eta, sds, (row, peak) = self._eta(), self._sds(k), self._standard()
        variances = (chols**2).sum(axis=2)
        log_variances = np.log(variances).sum(axis=1)
        # R is the correlation matrix of a Wishart draw with these degrees of freedom.
        half_df = eta + (k - 1) / 2
        constant = k * math.lgamma(half_df) - special.multigammaln(half_df, k)
        correlations = constant + (eta - 1) * (log_det(chols) - log_variances)
        u = row.d * variances / sds**2
        each = peak - np.log(sds) - row.c * np.log1p(u) - row.e * u - row.f * np.sqrt(u)
        # The Jacobian from sds and correlations is 2^k prod(sd^k).
        return correlations + each.sum(axis=1) - k * math.log(2) - k / 2 * log_variances

    def _roots(self, rng: np.random.Generator, n: int, size: int) -> Floats:
        roots = wishart_roots(rng, n, 2 * self._eta() + size - 1, size)
        sds = self._sds(size)[:, None] * self._standard_draws(rng, (n, size, 1))
        return sds * roots / np.linalg.norm(roots, axis=2, keepdims=True)


def _standard_half_t(df: float) -> tuple[engine.Density, float]:
    return half_t(df, 1.0), math.log(2 / math.sqrt(df)) - special.betaln(0.5, df / 2)


class LKJ(Separated):
    """LKJ correlations, and independent half-t standard deviations with 3 degrees of freedom.

    Parameters
    ----------
    eta : float, default=1
        The correlation matrix R has density proportional to |R|^(eta - 1): 1 is uniform, and more
        favours weak correlations.
    scale : "auto", float or array-like of shape (k,), default="auto"
        The half-t scales, as standard deviations. "auto" takes weak ones from the training rows.
    """

    def __init__(self, eta: float = 1, scale: Any = "auto") -> None:
        self.eta = eta
        self.scale = scale

    def _eta(self) -> float:
        return self._positive("eta")

    def _standard(self) -> tuple[engine.Density, float]:
        return _standard_half_t(3.0)

    def _standard_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.abs(rng.standard_t(3.0, shape))


class OnSds(Separated):
    """A prior that is stated for the sds, and completed by its `correlation`."""

    correlation: LKJ | None

    def set_params(self, **params: Any) -> Self:
        """Change parameters in place.

        Parameters
        ----------
        **params : dict
            Parameter names and their new values. ``correlation__eta`` works on the default too.

        Returns
        -------
        self : Prior
            This prior.
        """
        if "correlation__eta" in params:
            self.correlation = params.pop("correlation", self.correlation) or LKJ()
        return super().set_params(**params)

    def _eta(self) -> float:
        given = self.correlation
        if given is None:
            return 1.0
        if not isinstance(given, LKJ) or given._is_altered() or not given._is("scale", "auto"):
            raise ValueError(
                f"In {self!r}, correlation must be None or LKJ(eta), with no scale of its own: "
                "it acts on the correlations alone."
            )
        return given._eta()

    def _dim(self) -> int:
        return self._numbers(self._scale_name, self._words).size


class HalfNormal(OnSds):
    """Independent half-normal standard deviations, which all but rule out thrice their scale.

    Parameters
    ----------
    scale : "auto", float or array-like of shape (k,), default="auto"
        The sd of each normal before it is folded. "auto" takes weak ones from the training rows.
    correlation : LKJ, optional
        The prior on a block's correlations, as ``LKJ(eta)``. The default is uniform.
    """

    def __init__(self, scale: Any = "auto", *, correlation: LKJ | None = None) -> None:
        self.scale = scale
        self.correlation = correlation

    def _standard(self) -> tuple[engine.Density, float]:
        return engine.Density(engine.VARIANCE, a=-0.5, d=1.0, e=0.5), math.log(2 / math.pi) / 2

    def _standard_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.abs(rng.standard_normal(shape))


class HalfStudentT(OnSds):
    """Independent half-t standard deviations, whose tails give way to the data.

    Parameters
    ----------
    df : float, default=3
        The degrees of freedom: 1 is the half-Cauchy, and many approach the half-normal.
    scale : "auto", float or array-like of shape (k,), default="auto"
        The scales, as standard deviations. "auto" takes weak ones from the training rows.
    correlation : LKJ, optional
        The prior on a block's correlations, as ``LKJ(eta)``. The default is uniform.
    """

    def __init__(
        self, df: float = 3, scale: Any = "auto", *, correlation: LKJ | None = None
    ) -> None:
        self.df = df
        self.scale = scale
        self.correlation = correlation

    def _standard(self) -> tuple[engine.Density, float]:
        return _standard_half_t(self._positive("df"))

    def _standard_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        # With very few degrees of freedom a draw's square can overflow.
        return np.minimum(np.abs(rng.standard_t(self._positive("df"), shape)), 1e140)


class PenalizedComplexity(OnSds):
    """Exponential standard deviations, with P(sd > upper) = probability (Simpson et al. 2017).

    Parameters
    ----------
    upper : "auto", float or array-like of shape (k,), default="auto"
        A standard deviation that would surprise you. "auto" takes weak ones from the training rows.
    probability : float, default=0.01
        The prior probability that each sd exceeds it, between 0 and 1.
    correlation : LKJ, optional
        The prior on a block's correlations, as ``LKJ(eta)``. The default is uniform.
    """

    _scale_name = "upper"

    def __init__(
        self, upper: Any = "auto", probability: float = 0.01, *, correlation: LKJ | None = None
    ) -> None:
        self.upper = upper
        self.probability = probability
        self.correlation = correlation

    def _rate(self) -> float:
        if self._positive("probability") >= 1:
            raise ValueError(f"In {self!r}, probability is P(sd > upper), and must be below 1.")
        return -math.log(self.probability)

    def _standard(self) -> tuple[engine.Density, float]:
        rate = self._rate()
        return engine.Density(engine.VARIANCE, a=-0.5, d=1.0, f=rate), math.log(rate)

    def _standard_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_exponential(shape) / self._rate()
