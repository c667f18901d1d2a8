"""Priors on fixed-effect coefficients."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from skmixed._engine.arrays import Floats
from skmixed._engine.scale_mixtures import LogScale, ScaleMixture
from skmixed.priors._base import Prior, _show


class CoefficientPrior(Prior):
    """The base class of priors on coefficients.

    A subclass needs only `logpdf`, in plain Python. If its constructor stores each argument under
    the argument's name, it also gets `get_params`, `set_params`, equality and a `repr`.

    Examples
    --------
    >>> import numpy as np
    >>> class Laplace(CoefficientPrior):
    ...     def __init__(self, scale=1.0):
    ...         self.scale = scale
    ...     def logpdf(self, values):
    ...         return -np.abs(values) / self.scale - np.log(2 * self.scale)
    """

    def logpdf(self, values: Any) -> Any:
        """Return the log density of the coefficients that this prior is given.

        Parameters
        ----------
        values : ndarray of shape (k,)
            The coefficients in the data's units, in the summary's order.

        Returns
        -------
        float or ndarray of shape (k,)
            The joint log density, or one for each coefficient, which are added up. It may omit a
            constant, and is minus infinity outside the support.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define logpdf(self, values).")

    def rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        """Draw coefficients. Fitting a model does not need this method.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. Its last axis runs over the coefficients.
        random_state : int, Generator or RandomState, optional
            The source of randomness.

        Returns
        -------
        ndarray
            The draws.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define rvs.")

    def _has_own_density(self) -> bool:
        """Say whether the user has defined `logpdf`, which then is all that a fit uses."""
        base = next(c for c in type(self).__mro__ if c.__module__.startswith("skmixed.priors"))
        return "logpdf" in vars(self) or self._overrides("logpdf", base)

    def _checked_logpdf(self, values: Floats) -> float:
        """Return the sum of what `logpdf` gives, one by one if it cannot take a vector."""
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(self.logpdf(values.copy()))
            except (TypeError, ValueError) as error:
                try:
                    result = np.array([self.logpdf(value) for value in values])
                except (TypeError, ValueError, IndexError):
                    raise error from None
        if result.size in (1, len(values)) and result.dtype.kind in "iuf":
            total = float(result.sum())
            if total < math.inf:
                return total
        raise ValueError(
            f"{type(self).__name__}.logpdf returned {_show(result)} for the coefficients "
            f"{_show(values)}. It must return one number, or one for each: -inf outside the "
            "prior's support, and never NaN or +inf."
        )


class Flat(CoefficientPrior):
    """The improper uniform prior on coefficients, and the default for a linear model."""

    def __init__(self) -> None:
        pass


class LocationScale(CoefficientPrior):
    """Independent priors of one shape, each with a `loc` and a `scale`."""

    loc: Any
    scale: Any

    def _distribution(self) -> Callable[..., Any]:
        """Return what makes SciPy's distribution from a loc and a scale."""
        raise NotImplementedError

    def _standard_logpdf(self, z: Floats) -> Floats:
        """Return the log density at a loc of 0 and a scale of 1. SciPy's is slow to call."""
        raise NotImplementedError

    def _loc_and_scale(self) -> tuple[Floats, Floats]:
        scale = self._numbers("scale", ("auto",))
        self._check_scale(scale)
        return self._numbers("loc"), scale

    def logpdf(self, values: Any) -> Any:
        """Return the normalised log density of each coefficient.

        Parameters
        ----------
        values : array-like
            Coefficients in the data's units.

        Returns
        -------
        ndarray
            One log density for each value.
        """
        loc, scale = self._loc_and_scale()
        return self._standard_logpdf((np.asarray(values) - loc) / scale) - np.log(scale)

    def rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        """Draw coefficients.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. Its last axis runs over the coefficients.
        random_state : int, Generator or RandomState, optional
            The source of randomness.

        Returns
        -------
        ndarray
            The draws.
        """
        return self._distribution()(*self._loc_and_scale()).rvs(
            size=size, random_state=random_state
        )

    def _check_scale(self, scale: Floats) -> None:
        if (scale <= 0).any():
            kind = "is a standard deviation and " * isinstance(self, Normal)
            raise ValueError(f"In {self!r}, scale {kind}must be positive.")

    def _moments(self, names: Sequence[str], auto: ArrayLike) -> tuple[Floats, Floats]:
        """Return the loc and scale of each named coefficient, with `auto` for "auto"."""
        is_auto = self._is("scale", "auto")
        own = self._in_order("loc", names)._in_order("scale", names)
        loc = own._numbers("loc")
        scale = np.asarray(auto, float) if is_auto else own._numbers("scale", ("auto",))
        for name, value in (("loc", loc), ("scale", scale)):
            if value.shape not in ((), (len(names),)):
                raise ValueError(
                    f"In {self!r}, {name} must be one number, or {len(names)}: one for each of "
                    f"{list(names)}."
                )
        self._check_scale(scale)
        return np.full(len(names), loc), np.full(len(names), scale)

    def _at(self, loc: float, scale: float) -> "LocationScale":
        """Return the built-in prior of this shape for one coefficient."""
        raise NotImplementedError


class Normal(LocationScale):
    """Independent normal priors on coefficients, and the default for other models.

    Parameters
    ----------
    loc : float or array-like, default=0
        The means: one for all the coefficients that the prior covers, or one for each. A
        Series is matched by its labels.
    scale : "auto", float or array-like, default="auto"
        The standard deviations, likewise. Numbers apply to the coefficients as the summary shows
        them. "auto" takes weak scales from the training rows; the intercept's prior then applies
        at centred predictors, and a `loc` of 0 puts it at the response's overall level.
    """

    def __init__(self, loc: Any = 0, scale: Any = "auto") -> None:
        self.loc = loc
        self.scale = scale

    def _distribution(self) -> Callable[..., Any]:
        return stats.norm

    def _standard_logpdf(self, z: Floats) -> Floats:
        return -(z * z + math.log(2 * math.pi)) / 2

    def _at(self, loc: float, scale: float) -> "Normal":
        return Normal(loc, scale)


class StudentT(LocationScale):
    """Independent Student-t priors on coefficients, whose tails give way to strong data.

    Parameters
    ----------
    df : float, default=3
        The degrees of freedom. 1 gives the Cauchy distribution.
    loc : float or array-like, default=0
        The centres, as for `Normal`.
    scale : "auto", float or array-like, default="auto"
        The scales, as for `Normal`.
    """

    def __init__(self, df: float = 3, loc: Any = 0, scale: Any = "auto") -> None:
        self.df = df
        self.loc = loc
        self.scale = scale

    def _distribution(self) -> Callable[..., Any]:
        return lambda loc, scale: stats.t(self._positive("df"), loc, scale)

    def _standard_logpdf(self, z: Floats) -> Floats:
        df = self._positive("df")
        constant = special.betaln(0.5, df / 2) + math.log(df) / 2
        return -(df + 1) / 2 * np.log1p(z * z / df) - constant

    def _at(self, loc: float, scale: float) -> "StudentT":
        self._positive("df")
        return StudentT(self.df, loc, scale)

    def _mixture(self) -> ScaleMixture:
        """Return the prior of one coefficient, less its loc and over its scale."""
        return ScaleMixture(1, local=LogScale.of_student(self._positive("df"), 1.0))
