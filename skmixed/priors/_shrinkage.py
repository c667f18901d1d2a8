"""Priors that learn from the data how far to shrink standardised slopes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.scale_mixtures import LogScale, ScaleMixture
from skmixed.priors._base import _show
from skmixed.priors._coefficients import CoefficientPrior


@dataclass(frozen=True)
class SlopeScale:
    """What a model knows of the slopes that one shrinkage prior is given.

    Attributes
    ----------
    names : sequence of str
    predictor_sd : ndarray
    weak : float
        A weak sd for the linear predictor.
    noise : float
        One observation's sd on the linear predictor's scale; in residual sds, if there is one.
    n_obs : float
    """

    names: Sequence[str]
    predictor_sd: Floats
    weak: float
    noise: float
    n_obs: float


class Shrinkage(CoefficientPrior):
    """A normal scale mixture on slopes times their predictors' sds."""

    scale: Any
    predictor_sd: Any

    def __repr__(self) -> str:
        # A resolved prior holds an sd for each of perhaps hundreds of predictors.
        shown = {name: _show(value) for name, value in self.get_params(deep=False).items()}
        if isinstance(self.predictor_sd, np.ndarray) and self.predictor_sd.size > 3:
            shown["predictor_sd"] = f"{_show(self.predictor_sd[:2])[:-1]}, ...]"
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def _auto(self, slopes: SlopeScale) -> dict[str, float]:
        """Return the number that "auto" stands for in each parameter."""
        raise NotImplementedError

    def _mixture(self, size: int, has_noise: bool) -> ScaleMixture:
        """Return this resolved prior on standardised slopes. `has_noise`: there is a sigma."""
        raise NotImplementedError

    def _resolve(self, slopes: SlopeScale) -> Self:
        """Return a checked copy, with numbers in place of "auto"."""
        size, sds = len(slopes.names), slopes.predictor_sd
        if not self._is("predictor_sd", "auto"):
            sds = self._in_order("predictor_sd", slopes.names)._numbers("predictor_sd", ("auto",))
        if sds.shape not in ((), (size,)) or (sds <= 0).any():
            raise ValueError(
                f"In {self!r}, predictor_sd must be 'auto', one positive number, or {size}: one "
                "for each slope that the prior is given."
            )
        numbers = {k: np.float64(v) for k, v in self._auto(slopes).items() if self._is(k, "auto")}
        resolved = self._with(**numbers, predictor_sd=np.full(size, sds))
        resolved._mixture(size, False)
        return resolved


class Ridge(Shrinkage):
    """Normal standardised slopes with one sd, which is learned. It suits many small effects.

    Parameters
    ----------
    scale : "auto" or float, default="auto"
        The scale of the half-t prior on that sd, in the linear predictor's units. "auto" is the
        weak scale of `Normal`, over the root of the number of slopes.
    df : float, default=3
        The half-t's degrees of freedom.
    predictor_sd : "auto", float or array-like, default="auto"
        A standardised slope is the slope times this. "auto" takes the training rows' sds, or half
        the range of a column with two values; 1 shrinks the slopes as they are.
    """

    def __init__(self, scale: Any = "auto", df: float = 3, predictor_sd: Any = "auto") -> None:
        self.scale = scale
        self.df = df
        self.predictor_sd = predictor_sd

    def _auto(self, slopes: SlopeScale) -> dict[str, float]:
        return {"scale": slopes.weak / math.sqrt(len(slopes.names))}

    def _mixture(self, size: int, has_noise: bool) -> ScaleMixture:
        return ScaleMixture(size, LogScale.half_t(self._positive("df"), self._positive("scale")))


class Horseshoe(Shrinkage):
    """The regularised horseshoe of Piironen & Vehtari (2017). It suits a few large effects.

    Parameters
    ----------
    n_relevant : "auto" or float, default="auto"
        A guess at how many slopes are far from zero, below the number of slopes. "auto" is a tenth
        of them, but at least 1 and at most half.
    slab_scale : "auto" or float, default="auto"
        Large standardised slopes are about Student-t with this scale. "auto" is the weak scale of
        `Normal`.
    slab_df : float, default=4
        That t's degrees of freedom.
    scale : "auto" or float, default="auto"
        A standardised slope's standard error, which "auto" takes from the number of rows. For a
        Gaussian response with the identity link it is in residual sds. The global scale is
        half-Cauchy, with this times ``n_relevant / (slopes - n_relevant)`` as its scale.
    predictor_sd : "auto", float or array-like, default="auto"
        As for `Ridge`.
    """

    def __init__(
        self,
        n_relevant: Any = "auto",
        slab_scale: Any = "auto",
        slab_df: float = 4,
        scale: Any = "auto",
        predictor_sd: Any = "auto",
    ) -> None:
        self.n_relevant = n_relevant
        self.slab_scale = slab_scale
        self.slab_df = slab_df
        self.scale = scale
        self.predictor_sd = predictor_sd

    def _auto(self, slopes: SlopeScale) -> dict[str, float]:
        size = len(slopes.names)
        return {
            "n_relevant": min(max(size / 10, 1), size / 2),
            "slab_scale": slopes.weak,
            "scale": slopes.noise / math.sqrt(slopes.n_obs),
        }

    def _mixture(self, size: int, has_noise: bool) -> ScaleMixture:
        relevant = self._positive("n_relevant")
        if relevant >= size:
            raise ValueError(
                f"In {self!r}, n_relevant must be less than the {size} slope(s) that the prior is "
                "given. If all of them matter, use Ridge()."
            )
        return ScaleMixture(
            size,
            level=LogScale.half_t(1, self._positive("scale") * relevant / (size - relevant)),
            slab=LogScale.of_student(self._positive("slab_df"), self._positive("slab_scale")),
            local=LogScale.half_t(1, 1),
            follows_noise=has_noise,
        )


class R2D2(Shrinkage):
    """A beta prior on R^2, whose variance a Dirichlet shares among the slopes (Zhang et al. 2022).

    As in brms, each standardised slope is normal given its share.

    Parameters
    ----------
    mean : float, default=0.5
        The prior mean of R^2: the slopes' variance, over that plus the noise's.
    precision : float, default=2
        The sum of the beta's two shapes. The defaults make R^2 uniform.
    concentration : float, default=0.5
        The Dirichlet's parameter. Smaller values give the variance to fewer slopes.
    scale : "auto" or float, default="auto"
        The noise's sd, on the linear predictor's scale. For a Gaussian response with the identity
        link it is in residual sds; otherwise "auto" takes it from the variance at the mean.
    predictor_sd : "auto", float or array-like, default="auto"
        As for `Ridge`.
    """

    def __init__(
        self,
        mean: float = 0.5,
        precision: float = 2,
        concentration: float = 0.5,
        scale: Any = "auto",
        predictor_sd: Any = "auto",
    ) -> None:
        self.mean = mean
        self.precision = precision
        self.concentration = concentration
        self.scale = scale
        self.predictor_sd = predictor_sd

    def _auto(self, slopes: SlopeScale) -> dict[str, float]:
        return {"scale": slopes.noise}

    def _mixture(self, size: int, has_noise: bool) -> ScaleMixture:
        mean, precision = self._positive("mean"), self._positive("precision")
        if mean >= 1:
            raise ValueError(f"In {self!r}, mean is that of R^2, and must lie between 0 and 1.")
        shapes = mean * precision, (1 - mean) * precision
        return ScaleMixture(
            size,
            level=LogScale(*shapes, math.log(self._positive("scale"))),
            local=LogScale(self._positive("concentration"), 0.0),
            is_shared=True,
            follows_noise=has_noise,
        )
