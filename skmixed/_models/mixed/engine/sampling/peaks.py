"""Find the peaks of a posterior whose priors conflict with the data.

The likelihood is flat in a variance near zero, so a prior on too small a scale keeps a peak of its
own there. A variance can also grow until its effects make up the gap between the coefficients'
prior and the data. A climb from the data's scale finds neither, and no local move reaches them.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.columns import cholesky_of_root
from skmixed._models.mixed.engine.likelihood.mode import CoefPrior
from skmixed._models.mixed.engine.sampling.adaptation import Fit, Peaks, Slopes, fit_peak
from skmixed._models.mixed.engine.sampling.coordinates import (
    Space,
    block_coordinates,
    pack,
    row_places,
    unpack_all,
)

# The logs of the factors by which a path multiplies an sd, and which of them is zero.
_STEPS = np.arange(-60, 41) / 2
_HERE = 60
_GROWTH = np.expm1(_STEPS)[:, None, None]
# Below this chi-square, no variance gains enough from the coefficients' prior to make a peak.
_CONFLICT = 9.0
_LEAST_MASS = 1e-4
# Climbs that end within this many sds of each other have found the same peak.
_SAME = 2.0
# Hamiltonian moves cross a dip of this depth in the log density.
_SHALLOW = 5.0
_MAX_CLIMBS = 60
# Every move pays for each peak.
_MAX_PEAKS = 12
# Where a root's pivots differ by more, rounding makes false peaks in the prior.
_MAX_CONDITION = 1e11
# Past this atanh of a correlation, the way to its other sign is too narrow for the chains.
_EXTREME = 2.0
# Past this atanh of a partial correlation, a climb may have run into a funnel.
_RIDGE = 1.5


class Surface(NamedTuple):
    """The marginal log density at rows of x, and each factor's likeliest effects at one x."""

    space: Space
    phi: Floats
    log_densities: Callable[[Floats], Floats]
    effects: Callable[[Floats], list[Floats]]
    slopes: Slopes | None = None


class Conflict(NamedTuple):
    """How far the coefficients' prior is from the data: as a chi-square, and in the predictor."""

    squares: float
    gap: float

    @classmethod
    def of(cls, prior: CoefPrior, coef: Floats, information: Floats | None = None) -> "Conflict":
        """Measure it at least-squares coefficients, or at penalised ones of this information."""
        pull = prior.linear - prior.precision @ coef
        squares = prior.constant - coef @ (prior.linear + pull)
        if information is not None and pull.any():
            ceded = np.linalg.lstsq(information + 1e-3 * prior.precision, pull)[0]
            squares, pull = squares + pull @ ceded, pull + prior.precision @ ceded
        if not squares > _CONFLICT:
            return cls(0.0, 0.0)
        return cls(float(squares), float(np.linalg.norm(np.linalg.lstsq(prior.precision, pull)[0])))


class _Path(NamedTuple):
    """The points x at which some of a covariance is scaled by `_STEPS`, and the log of its sd.

    The prior peaks at `summits`.
    """

    points: Floats
    log_sds: Floats
    summits: Ints
    is_whole: bool


def possible_start(surface: Surface, start: Floats) -> Floats:
    """Return `start`, or a point near it inside the support of a user's prior."""
    if np.isfinite(surface.log_densities(start[None])[0]):
        return start
    space, spread = surface.space, np.geomspace(0.3, 10, 2000)[:, None]
    points = start + spread * np.random.default_rng(0).standard_normal((len(spread), len(start)))
    inside = np.isfinite(surface.log_densities(points))
    if not inside.any():
        # Narrow supports are seldom hit all at once, so put each prior's own hits first.
        roots, phis, _ = unpack_all(space, points, surface.phi)
        spans, chols = block_coordinates(space), []
        for first, k, _ in space.blocks:
            terms = slice(first, first + k)
            chols.append(cholesky_of_root(space.to_data[terms, terms] @ roots[:, terms]))
        for at, j in enumerate(space.dispersions[:, 0], len(start) - len(space.dispersions)):
            spans.append(slice(at, at + 1))
            chols.append(np.sqrt(phis[:, j, None, None] * space.units[j]))
        rows = [*space.blocks[:, 2], *space.dispersions[:, 1]]
        for span, row, chol in zip(spans, rows, chols, strict=True):
            missed = ~np.isfinite(space.priors.evaluate(row, chol))
            points[:, span] = points[np.argsort(missed, kind="stable"), span]
        inside = np.isfinite(surface.log_densities(points))
    if not inside.any():
        raise ValueError(
            "The posterior density is zero everywhere near the data's own scale. Check that "
            "the priors are stated in the data's units, and that the link suits the response."
        )
    return points[inside.argmax()]


def climb(surface: Surface, start: Floats) -> Fit:
    """Return the normal approximation at the peak above `start`, keeping out of funnels.

    Where a term nearly repeats the first j + 1, a prior's density in x can rise without bound, as
    cosh(z)^j in that partial correlation, along a ridge that narrows faster and so holds no mass.
    A climb that may have ended on one is made again, and weighs the narrowing.
    """
    powers = np.zeros(len(start))
    places = row_places(surface.space)
    powers[: len(places)] = places * (places > 1)
    if not powers.any():
        return fit_peak(surface.log_densities, start, surface.slopes)
    with suppress(np.linalg.LinAlgError):
        fit = fit_peak(surface.log_densities, start, surface.slopes)
        if (np.abs(fit.centre[powers > 0]) < _RIDGE).all():
            return fit

    def log_densities(xs: Floats) -> Floats:
        return surface.log_densities(xs) - np.logaddexp(xs, -xs) @ powers

    def slopes(x: Floats) -> tuple[float, Floats]:
        assert surface.slopes is not None
        value, gradient = surface.slopes(x)
        return value - float(np.logaddexp(x, -x) @ powers), gradient - np.tanh(x) * powers

    return fit_peak(log_densities, start, surface.slopes and slopes)


def search(surface: Surface, first: Fit, origin: Floats, conflict: Conflict) -> Peaks:
    """Return the peaks that have real mass, given the one that a climb from `origin` reached."""
    if not len(origin) or not (conflict.squares or _is_suspect(surface, first.centre)):
        return Peaks([first], np.ones(1))
    fits, log_masses = [first], [_log_mass(surface, first)]
    waiting: list[int] = []
    # Far from every peak, overflow only means no density.
    with np.errstate(all="ignore"):
        starts = [_data_peak(surface, origin), *_starts(surface, first.centre, origin, conflict)]
        for _ in range(_MAX_CLIMBS):
            # Going on from each heavy peak finds those at which several variances have moved.
            while waiting and not starts:
                waiting.sort(key=log_masses.__getitem__)
                if log_masses[k := waiting.pop()] > max(log_masses) + 2 * np.log(_LEAST_MASS):
                    starts += _starts(surface, fits[k].centre, origin, conflict)
            if not starts:
                break
            fit = _attempt(surface, starts.pop(0))
            if fit is None or any(_are_same(fit, other) for other in fits):
                continue
            if np.isfinite(_log_priors(surface, fit.centre[None])[0]):
                waiting.append(len(fits))
                fits.append(fit)
                log_masses.append(_log_mass(surface, fit))
    masses = np.exp(np.array(log_masses) - max(log_masses))
    kept = [k for k in np.argsort(-masses)[:_MAX_PEAKS] if masses[k] >= _LEAST_MASS]
    return Peaks([fits[k] for k in kept], masses[kept] / masses.sum())


def joined(surface: Surface, found: Peaks) -> Peaks:
    """Count as one the peaks between which a straight path stays nearly as high as the higher."""
    masses, kept = found.masses.copy(), list[int]()
    for k, fit in enumerate(found.fits):
        for j in kept:
            heights = surface.log_densities(np.linspace(found.fits[j].centre, fit.centre, 25))
            if np.ptp(heights) < _SHALLOW:
                masses[j] += masses[k]
                break
        else:
            kept.append(k)
    kept.sort(key=lambda k: -masses[k])
    return Peaks([found.fits[k] for k in kept], masses[kept])


def are_weighed(peaks: Peaks, draws: Floats) -> bool:
    """Return whether draws of shape (chains, draws, d) go in and out of every heavy peak often."""
    labels = peaks.labels(draws)
    for k, mass in enumerate(peaks.masses):
        inside = labels == k
        share = max(min(each, 1 - each) for each in (mass, inside.mean()))
        # Independent draws would cross at least 20 times as often as this.
        if share > 0.01 and np.diff(inside, axis=1).sum() < 0.05 * share * inside.size:
            return False
    return bool(peaks.masses.sum() > 0.99)


def _attempt(surface: Surface, start: Floats) -> Fit | None:
    if not np.isfinite(surface.log_densities(start[None])[0]):
        return None
    try:
        fit = climb(surface, start)
    except np.linalg.LinAlgError:
        return None
    return fit if np.isfinite(surface.log_densities(fit.centre[None])[0]) else None


def _log_mass(surface: Surface, fit: Fit) -> float:
    centre, sds, _ = fit.shape
    return float(surface.log_densities(centre[None])[0] + np.log(sds * fit.chol.diagonal()).sum())


def _are_same(a: Fit, b: Fit) -> bool:
    return bool(max(np.linalg.norm(a.whiten(b.centre)), np.linalg.norm(b.whiten(a.centre))) < _SAME)


def _data_peak(surface: Surface, origin: Floats) -> Floats:
    """Return the peak under a weak prior on x in place of the user's."""

    def log_densities(xs: Floats) -> Floats:
        own = unpack_all(surface.space, xs, surface.phi)[2]
        return surface.log_densities(xs) - own - ((xs - origin) ** 2).sum(axis=1) / 8

    def slopes(x: Floats) -> tuple[float, Floats]:
        assert surface.slopes is not None
        value, gradient = surface.slopes(x)
        own = unpack_all(surface.space, x + 1e-6 * np.eye(len(x) + 1, len(x), -1), surface.phi)[2]
        gradient = gradient - np.nan_to_num(own[1:] - own[0], posinf=0, neginf=0) / 1e-6
        return value - own[0] - ((x - origin) ** 2).sum() / 8, gradient - (x - origin) / 4

    weak = surface._replace(log_densities=log_densities, slopes=surface.slopes and slopes)
    fit = _attempt(weak, origin)
    return origin if fit is None else fit.centre


def _blocks(surface: Surface, x: Floats) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield each block's coordinates, its terms, and its root at x."""
    space = surface.space
    root = unpack_all(space, x[None], surface.phi)[0][0]
    for span, (first, k, _) in zip(block_coordinates(space), space.blocks, strict=True):
        terms = slice(first, first + k)
        # Under a structure, a term's sd is spread over its row.
        yield span, terms, root[terms, terms] if k > 1 else np.exp(x[span])[None]


def _replaced(x: Floats, span: slice, values: Floats) -> Floats:
    points = x[None].repeat(len(values), axis=0)
    points[:, span] = values
    return points


def _paths(surface: Surface, x: Floats) -> Iterator[_Path]:
    """Scale each block's smallest one, two, ... axes, each of its terms, and each dispersion."""
    for span, terms, root in _blocks(surface, x):
        k, parts = len(root), [root]
        if k > 1:
            axes, to_data = np.linalg.svd(root)[0], surface.space.to_data[terms, terms]
            parts += [axes[:, j:] @ axes[:, j:].T @ root for j in range(1, k)]
            parts += map(np.outer, np.linalg.inv(to_data).T, to_data @ root)
        roots = root + _GROWTH * np.array(parts)[:, None]
        points = _replaced(x, span, pack(roots.reshape(-1, *root.shape)))
        summits = _prior_summits(surface, points)
        for j, (part, own) in enumerate(zip(parts, np.split(points, len(parts)), strict=True)):
            log_sds = _STEPS + np.log(np.linalg.norm(part) + 1e-300)
            yield _Path(own, log_sds, summits[j], not 0 < j < k)
    for at in range(len(x) - len(surface.space.dispersions), len(x)):
        values = x[at] + 2 * _STEPS
        points = _replaced(x, slice(at, at + 1), values[:, None])
        yield _Path(points, values / 2, _prior_summits(surface, points)[0], False)


def _summits(values: Floats) -> Ints:
    """Return where a sequence stands above both its neighbours, by more than rounding."""
    middle = values[1:-1]
    return 1 + np.flatnonzero((middle > values[:-2] + 1e-6) & (middle >= values[2:]))


def _log_priors(surface: Surface, xs: Floats) -> Floats:
    """Return the log prior at rows of x, or NaN where rounding has a hand in it."""
    roots, _, values = unpack_all(surface.space, xs, surface.phi)
    for first, k, _ in surface.space.blocks.tolist():
        if k > 1:
            own = np.abs(roots[:, first : first + k, first : first + k].T, order="C")
            least = own[range(k), range(k)].min(axis=0)
            values[own.max(axis=(0, 1)) / _MAX_CONDITION > least] = np.nan
    return values


def _prior_summits(surface: Surface, points: Floats) -> list[Ints]:
    """Return the prior's peaks along some paths, in the measure that no change of terms alters."""
    values = _log_priors(surface, points)
    powers = row_places(surface.space)
    z = np.abs(points[:, : len(powers)])
    values -= (z + np.log1p(np.exp(-2 * z))) @ powers
    return [_summits(each) for each in values.reshape(-1, len(_STEPS))]


def _is_suspect(surface: Surface, x: Floats) -> bool:
    """Return whether some prior peaks well below x, or below the data's scale, or several times."""
    for path in _paths(surface, x):
        at = path.summits
        is_small = path.is_whole and (path.log_sds[at] < -0.5).any()
        if is_small or len(at) > 1 or (at < _HERE - 1).any():
            return True
    return False


def _starts(surface: Surface, x: Floats, origin: Floats, conflict: Conflict) -> list[Floats]:
    """Return the points, each one change away from the peak x, that may lie under another."""
    starts, n_covariance = [], len(x) - len(surface.space.dispersions)
    for path in _paths(surface, x):
        summits = path.summits
        for at in summits[(summits < _HERE - 1) | ((summits > _HERE + 1) & (len(summits) > 1))]:
            # The residuals must be free to take up what a collapsed variance leaves.
            start = path.points[at].copy()
            is_held = start[n_covariance:] == x[n_covariance:]
            start[n_covariance:][is_held] = np.maximum(x, origin)[n_covariance:][is_held]
            starts.append(start)
        if conflict.squares:
            highest = max(np.log(conflict.gap + 1), path.log_sds[_HERE]) + 5
            near = np.flatnonzero((path.log_sds > -8) & (path.log_sds < highest))
            found = near[_summits(surface.log_densities(path.points[near]))]
            starts += list(path.points[found[np.abs(found - _HERE) > 1]])
    for span, terms, root in _blocks(surface, x):
        k = len(root)
        if conflict.squares:
            # Given room, the effects show the size and direction of the gap that they can fill.
            roomy = np.hstack([root, (1 + 3 * conflict.gap) * np.eye(k)])
            effects = surface.effects(_replaced(x, span, pack(roomy[None]))[0])
            own = [row for factor in effects for row in factor][terms]
            filled = np.hstack([root, np.array(own) / np.sqrt(len(own[0]))])
            starts += list(_replaced(x, span, pack(filled[None])))
        if (root.diagonal() * np.cosh(_EXTREME) < np.linalg.norm(root, axis=1)).any():
            signs = 1 - 2 * np.eye(k)[int(k == 2) :, :, None]
            starts += list(_replaced(x, span, pack(signs * root)))
    return starts
