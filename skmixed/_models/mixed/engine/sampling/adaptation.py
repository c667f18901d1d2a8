"""Fit the walkers' moves: first to the posterior's peaks, then to the warm-up draws."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from skmixed._engine.arrays import Floats, Ints, floats
from skmixed._engine.sampling.workspace import private_zeros
from skmixed._models.mixed.engine.optimiser import minimise
from skmixed._models.mixed.engine.sampling import walker as moves
from skmixed._models.mixed.engine.sampling.walker import Walker, WalkerState

_DIFFERENCE = 0.01
_MAX_START_SD = 1.5
_OVERDISPERSION = 1.5
_MAX_BEND = 0.75

#: Returns the log density at one point, and its gradient.
Slopes = Callable[[Floats], tuple[float, Floats]]


class Fit(NamedTuple):
    """The map from w to x that `walker` describes."""

    shape: Floats
    chol: Floats
    inverse: Floats

    @classmethod
    def of(cls, shape: Floats, covariance: Floats) -> "Fit":
        """Build the map in which z has this covariance."""
        chol = np.linalg.cholesky(covariance)
        inverse = lapack.dtrtri(chol, lower=True)[0] if chol.size else chol
        return cls(floats(shape), floats(chol), floats(inverse))

    @property
    def centre(self) -> Floats:
        """The x at w = 0."""
        return self.shape[moves.CENTRE]

    def whiten(self, x: Floats) -> Floats:
        """Return the w that gives x."""
        return self.inverse @ _straighten(self.shape, x)

    def log_density(self, xs: Floats) -> Floats:
        """Return the density of the fresh proposals at rows of points, up to a shared constant."""
        z, d = _straighten(self.shape, xs), len(self.chol)
        slopes = self.shape[moves.SLOPE] + self.shape[moves.BEND] * z / np.sqrt(z * z + 1)
        squares = moves.EXTRA_DF + d + ((z @ self.inverse.T) ** 2).sum(axis=-1)
        log_jacobian = np.log(slopes * self.chol.diagonal()).sum(axis=-1)
        return -(moves.EXTRA_DF / 2 + d) * np.log(squares) - log_jacobian


class Peaks(NamedTuple):
    """A map for each peak, the heaviest first, and their shares by Laplace's approximation."""

    fits: list[Fit]
    masses: Floats

    @property
    def chances(self) -> Floats:
        """How often to propose each peak. The masses are rough, so the light ones get more."""
        roots = np.sqrt(self.masses)
        return roots / roots.sum()

    def arrays(self) -> dict[str, Any]:
        """Return the fields of a `Walker` that describe the peaks."""
        stacked = map(floats, zip(*self.fits, strict=True))
        return dict(zip(Fit._fields, stacked, strict=True), chances=self.chances)

    def labels(self, xs: Floats) -> Ints:
        """Return the peak to which each point belongs."""
        densities = np.stack([fit.log_density(xs) for fit in self.fits], axis=-1)
        return (densities + np.log(self.chances)).argmax(axis=-1)


def _straighten(shape: Floats, x: Floats) -> Floats:
    """Return the z that gives x."""
    centre, slope, bend = shape
    t, narrow = x - centre + bend, slope**2 - bend**2
    return (slope * t - bend * np.sqrt(t * t + narrow)) / narrow


class _Differenced:
    """Minus twice a log density, with derivatives by central differences."""

    def __init__(self, log_densities: Callable[[Floats], Floats], d: int) -> None:
        self.log_densities = log_densities
        self.stencil = _DIFFERENCE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        values = -2 * self.log_densities(x + self.stencil)
        if not math.isfinite(values[0]):
            return np.inf, np.zeros(len(x))
        # At the edge of a prior's support, the step outside counts as level ground.
        up, down = np.where(np.isfinite(values), values, values[0])[1:].reshape(2, len(x))
        self._last = up, down, values[0]
        return float(values[0]), (up - down) / (2 * _DIFFERENCE)

    def curvature(self) -> Floats:
        up, down, value = self._last
        return np.diag(np.maximum(np.abs(up + down - 2 * value) / _DIFFERENCE**2, 1.0))


class _Sloped:
    """Minus twice a log density that comes with its gradient."""

    def __init__(self, slopes: Slopes) -> None:
        self.slopes = slopes

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.slopes(x)
        self._last = x, gradient
        return -2 * value, -2 * gradient

    def curvature(self) -> Floats:
        x, gradient = self._last
        near = [self.slopes(x + step) for step in _DIFFERENCE * np.eye(len(x))]
        rows = np.array([gradient - own if np.isfinite(at) else 0 * x for at, own in near])
        values, vectors = np.linalg.eigh(np.nan_to_num(rows + rows.T) / _DIFFERENCE)
        return (vectors * np.maximum(np.abs(values), 1.0)) @ vectors.T


def fit_peak(
    log_densities: Callable[[Floats], Floats], start: Floats, slopes: Slopes | None = None
) -> Fit:
    """Return the normal approximation at the peak that a climb from `start` reaches.

    The log density takes rows of points, and must be finite at the start.
    """
    d = len(start)
    objective = _Differenced(log_densities, d) if slopes is None else _Sloped(slopes)
    peak = minimise(objective, start, tolerance=0.02, probe=0.3)
    values, vectors = np.linalg.eigh(peak.hessian / 2)
    covariance = (vectors / np.maximum(np.abs(values), _MAX_START_SD**-2)) @ vectors.T
    sd = np.sqrt(covariance.diagonal())
    return Fit.of(np.array([peak.x, sd, np.zeros(d)]), covariance / sd / sd[:, None])


@lru_cache(maxsize=8)
def _quantile_fit(n: int) -> tuple[Floats, float]:
    """Return what regresses n sorted draws on a map's three parts, and the mean of the last."""
    z = special.ndtri((np.arange(n) + 0.5) / n)
    basis = np.array([np.ones(n), z, np.sqrt(z * z + 1) - 1])
    return np.linalg.solve(basis @ basis.T, basis), float(basis[2].mean())


def fit_draws(trace: Floats, old: Fit) -> Fit:
    """Refit the map to draws of shape (chains, draws, d), leaning on `old` where they are few."""
    d = trace.shape[2]
    x = trace.reshape(-1, d)
    weights, mean_bend = _quantile_fit(len(x))
    shape = weights @ np.sort(x, axis=0)
    shape[moves.SLOPE] = np.maximum(shape[moves.SLOPE], 0.3 * old.shape[moves.SLOPE])
    reach = _MAX_BEND * shape[moves.SLOPE]
    bend = np.minimum(np.maximum(shape[moves.BEND], -reach), reach)
    # Keep the mean where it was, whatever the clipping did.
    shape[moves.CENTRE] += (shape[moves.BEND] - bend) * mean_bend
    shape[moves.BEND] = bend

    # With the draws innermost, NumPy's loops are long.
    straight = _straighten(shape[:, :, None, None], floats(trace.transpose(2, 0, 1)))
    steps = (straight[:, :, 1:] - straight[:, :, :-1]).ravel()
    jump = steps @ steps / len(steps)
    effective = len(x) * min(jump / max(4 - jump, 1.0), 1.0)
    straight = straight.reshape(d, -1)
    trust = effective / (effective + 2 * d + 2)
    covariance = trust / len(x) * (straight @ straight.T) + (1 - trust) * old.chol @ old.chol.T
    return Fit.of(shape, covariance)


def fit_linear(trace: Floats, old: Fit) -> Fit:
    """Refit a map without bends. In many dimensions, it moves only as far as noise cannot explain.

    That is Ledoit and Wolf's shrinkage of a covariance, towards the old one.
    """
    d, root = trace.shape[2], old.shape[moves.SLOPE, :, None] * old.chol
    w = ((trace - old.centre) / old.shape[moves.SLOPE]) @ old.inverse.T
    mean = w.mean(axis=(0, 1))
    w = w - mean
    parts = np.array([each.T @ each / len(each) for each in np.array_split(w.reshape(-1, d), 8)])
    found = parts.mean(axis=0)
    target = np.eye(d) * max(np.trace(found) / d, 0.1)
    noise, gap = parts.var(axis=0, ddof=1).sum() / len(parts), ((found - target) ** 2).sum()
    trust = np.clip(1 - noise / max(gap, 1e-300), 0.0, 0.95)
    covariance = root @ (target + trust * (found - target)) @ root.T
    sd = np.sqrt(covariance.diagonal())
    return Fit.of(np.array([old.centre + root @ mean, sd, 0 * sd]), covariance / sd / sd[:, None])


def refit(trace: Floats, old: Peaks, fit: Callable[[Floats, Fit], Fit] = fit_draws) -> Peaks:
    """Refit each peak's map to its own draws, if it has enough."""
    if len(old.fits) == 1:
        return old._replace(fits=[fit(trace, old.fits[0])])
    labels, enough = old.labels(trace), 50 + 10 * trace.shape[2]
    own = [trace[labels == k] for k in range(len(old.fits))]
    pairs = zip(own, old.fits, strict=True)
    return old._replace(fits=[fit(x[None], f) if len(x) >= enough else f for x, f in pairs])


def new_walker(peaks: Peaks, k: int, n_terms: int, phi: Floats, w: Floats) -> Walker:
    """Return a walker at peak k's w, which its first move will evaluate."""
    fit, state = peaks.fits[k], WalkerState.new(peak=k, stale=True, fresh_share=0.4, step=0.7)
    shapes = (5, len(w)), (2, n_terms + 1, n_terms + 1), (2, len(phi)), (n_terms, n_terms)
    points, roots, phis, work = private_zeros(*shapes)
    points[::2], points[1::2] = w, fit.centre + fit.shape[moves.SLOPE] * (fit.chol @ w)
    roots[:], phis[:] = np.eye(n_terms + 1), phi
    named = dict(zip(("w", "x", "new_w", "new_x", "z"), points, strict=True))
    return Walker(**peaks.arrays(), **named, state=state, roots=roots, phis=phis, work=work)


def scattered_start(
    fit: Fit, is_possible: Callable[[Floats], bool], rng: np.random.Generator
) -> Floats:
    """Return an overdispersed w, pulled towards the peak until its x is possible."""
    w = _OVERDISPERSION * rng.standard_normal(len(fit.chol))
    for _ in range(10):
        if is_possible(fit.shape[moves.CENTRE] + fit.shape[moves.SLOPE] * (fit.chol @ w)):
            return w
        w /= 2
    return 0 * w


def retune(walkers: Sequence[Walker], peaks: Peaks) -> list[Walker]:
    """Give the walkers new maps, and the step and mix of moves that their records suggest."""
    # A record is several times quicker by key than by attribute.
    states: list[Any] = [walker.state for walker in walkers]
    tried, accepted = (sum(each[f"fresh_{n}"] for each in states) for n in ("tried", "accepted"))
    share = min(max(2.5 * (accepted / max(tried, 1)) - 0.3, 0.05), 0.9)
    step = geometric_mean([each["step"] for each in states])
    for walker, state in zip(walkers, states, strict=True):
        walker.w[:] = peaks.fits[state["peak"]].whiten(walker.x)
        state["fresh_tried"] = state["fresh_accepted"] = state["steps_tuned"] = 0.0
        state["fresh_share"], state["step"], state["stale"] = share, step, True
    arrays = peaks.arrays()
    return [walker._replace(**arrays) for walker in walkers]
