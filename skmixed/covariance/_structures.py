"""The base class of covariance structures, and the built-in ones."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from skmixed._engine.arrays import Floats

# Lets a correlation of exactly 1 be factored.
_JITTER = 1e-12
_STEP = 1e-3


def _is_built_in(method: Callable[..., Floats]) -> bool:
    return method.__module__.startswith("skmixed.covariance.")


class Structure:
    """The covariance of k terms, as their sds and a correlation matrix with few parameters.

    To define one, subclass this and write `size` and `correlation`; the rest has defaults. The fits
    look after the sds. Pass an instance to an estimator as ``context={"name": instance}``, and
    write ``name(0 + f | g)`` in the formula.

    Attributes
    ----------
    shares_sd : bool
        Whether all terms have one sd. By default each has its own.
    is_ordered : bool
        Whether the order of the terms matters. Levels that are plain text, and so have no order
        of their own, are then refused.
    may_rotate : bool
        Whether every covariance has this structure. The fits then turn the terms as suits them,
        and work in compiled coordinates of their own.
    """

    shares_sd: bool = False
    is_ordered: bool = False
    may_rotate: bool = False

    def __init_subclass__(cls) -> None:
        # What a parent worked out for its own matrix does not hold for another.
        if "correlation" in vars(cls):
            for name in ("correlation_derivatives", "root", "root_derivatives"):
                if name not in vars(cls) and _is_built_in(getattr(cls, name)):
                    setattr(cls, name, getattr(Structure, name))

    def size(self, k: int) -> int:
        """Return the number of parameters of the correlation matrix of k terms."""
        raise NotImplementedError

    def correlation(self, theta: Floats, k: int) -> Floats:
        """Return the correlation matrix.

        Parameters
        ----------
        theta : ndarray of shape (size,)
            Any real numbers within 30 of `start`. Each must give a valid matrix, so map them into
            their range, as ``np.tanh`` does.
        k : int
            The number of terms.

        Returns
        -------
        ndarray of shape (k, k)
            Symmetric and positive semidefinite, with ones on the diagonal.
        """
        raise NotImplementedError

    def start(self, k: int) -> Floats:
        """Return the parameters at which the fits start: by default, zeros."""
        return np.zeros(self.size(k))

    def correlation_derivatives(self, theta: Floats, k: int) -> Floats:
        """Return the derivatives of `correlation`, (size, k, k): by default, by differences."""
        return differences(lambda at: self.correlation(at, k), theta).reshape(len(theta), k, k)

    def root(self, theta: Floats, k: int) -> Floats:
        """Return the lower Cholesky factor of `correlation`."""
        return np.linalg.cholesky(self.correlation(theta, k) + _JITTER * np.eye(k))

    def root_derivatives(self, theta: Floats, k: int) -> Floats:
        """Return the derivatives of `root`, of shape (size, k, k): by default, by differences.

        The fits pull a gradient in the root back to the parameters through them.
        """
        return differences(lambda at: self.root(at, k), theta).reshape(len(theta), k, k)

    def pairs(self, k: int) -> list[tuple[int, int]]:
        """Return the pairs of terms whose correlations the summary shows, one for each parameter.

        By default they are the first pairs that determine the rest.
        """
        theta = self.start(k) + 0.3 / np.sqrt(2.0 + np.arange(self.size(k)))
        slopes = self.correlation_derivatives(theta, k)
        found: list[tuple[int, int]] = []
        for pair in itertools.combinations(range(k), 2):
            if len(found) < len(theta):
                rows = [slopes[:, i, j] for i, j in [*found, pair]]
                found += [pair] * int(np.linalg.matrix_rank(rows, tol=1e-9) > len(found))
        return found

    def labels(self, terms: Sequence[str]) -> list[str]:
        """Return what the summary calls each sd, and then the correlation of each of `pairs`."""
        sds = [f"{terms[0]}..{terms[-1]}"] if self.shares_sd and len(terms) > 1 else list(terms)
        return sds + [f"{terms[i]},{terms[j]}" for i, j in self.pairs(len(terms))]

    def log_prior(self, correlations: Floats) -> float:
        """Return the log prior density of the correlations of `pairs`, up to a constant.

        By default they are uniform over the values that the structure allows.
        """
        return 0.0

    def __eq__(self, other: object) -> bool:
        if type(self) is not type(other) or vars(self).keys() != vars(other).keys():
            return False
        pairs = ((value, vars(other)[name]) for name, value in vars(self).items())
        return all(a is b or np.array_equal(a, b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(type(self).__name__)

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


class Unstructured(Structure):
    """Any covariance: ``(x | g)``, or ``us(x | g)``. It takes every covariance prior."""

    may_rotate = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass may allow fewer covariances, or have a prior of its own.
        cls.may_rotate = vars(cls).get("may_rotate", False)

    def size(self, k: int) -> int:
        """Return the number of pairs of terms."""
        return k * (k - 1) // 2

    def correlation(self, theta: Floats, k: int) -> Floats:
        """Return the matrix whose partial correlations, row by row, are ``tanh(theta)``."""
        root = partial_root(theta, k)[0]
        return root @ root.T

    def correlation_derivatives(self, theta: Floats, k: int) -> Floats:
        """Return the derivatives of `correlation`."""
        half = _partial_root_derivatives(theta, k) @ partial_root(theta, k)[0].T
        return half + half.mT

    def root(self, theta: Floats, k: int) -> Floats:
        """Return the Cholesky factor."""
        return partial_root(theta, k)[0]

    def root_derivatives(self, theta: Floats, k: int) -> Floats:
        """Return the derivatives of `root`."""
        return _partial_root_derivatives(theta, k)

    def pairs(self, k: int) -> list[tuple[int, int]]:
        """Return every pair."""
        return list(itertools.combinations(range(k), 2))


class Diagonal(Structure):
    """Independent terms, each with its own sd: ``(x || g)``, or ``diag(x | g)``."""

    def size(self, k: int) -> int:
        """Return 0."""
        return 0

    def correlation(self, theta: Floats, k: int) -> Floats:
        """Return the identity."""
        return np.eye(k)


def partial_root(theta: Floats, k: int) -> tuple[Floats, Floats]:
    """Return the root with these partial correlations, and each row's length from a column on."""
    z = np.zeros((*np.shape(theta)[:-1], k, k))
    z[..., np.tri(k, k, -1, dtype=bool)] = theta
    left = np.cosh(z) / np.cosh(z).cumprod(axis=-1)
    return (np.tanh(z) + np.eye(k)) * left, left


def _partial_root_derivatives(theta: Floats, k: int) -> Floats:
    (root, left), (i, j) = partial_root(theta, k), np.nonzero(np.tri(k, k, -1))
    found, each = np.zeros((len(i), k, k)), np.arange(len(i))
    found[each, i] = -np.tanh(theta)[:, None] * root[i] * (np.arange(k) > j[:, None])
    found[each, i, j] = left[i, j] / np.cosh(theta) ** 2
    return found


def differences(function: Callable[[Floats], Floats], theta: Floats) -> Floats:
    """Return a function's derivative in each parameter, to about twelve digits."""

    def rise(step: Floats) -> Floats:
        return np.subtract(function(theta + step), function(theta - step))

    return np.array([8 * rise(h) - rise(2 * h) for h in _STEP * np.eye(len(theta))]) / (12 * _STEP)
