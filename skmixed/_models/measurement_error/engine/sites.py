"""A cheap measure's likelihood for one true value x, as a sum of normal "sites".

The curve is replaced by chords that are close to it on the scale of the noise. On each chord a
normal prior times the likelihood is a cut-off normal, which a few nodes cover. The nodes are cut
into runs, one for each mode and more where a mode is far from normal. A run's site is the factor
exp(offset + linear x - precision x^2 / 2) that gives the prior the run's mass, mean and variance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skmixed._engine import elementary
from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner
from skmixed._models.measurement_error.engine.spline import ZERO, evaluate

_MAX_CHORDS = 2048
_MAX_NODES = 8
_MAX_SITES = 48
# Chords this far below the highest, in log density, are left out.
_DEPTH = 12.0
# A run is split if it adds more than this to the relative variance of its mode's weights.
_MISFIT = 0.2
# A site is wider than its run, which keeps the weights in its tails small.
_SHARPNESS = 0.65


class Site(Fields):
    """The function exp(offset + linear x - precision x^2 / 2), and its share of the posterior."""

    offset: float
    linear: float
    precision: float
    share: float


class Sites(NamedTuple):
    """Each quantity's sites and chords, and the room to fit them.

    Attributes
    ----------
    table : table of Site, of shape (Q, most sites)
    chords : ndarray of shape (Q, 5, most chords)
        A point x on each chord, the curve there, the chord's slope, and its two ends less x. The
        first and last chords are the curve's straight ends.
    n_sites, n_chords : ndarray of shape (Q,)
    peaks : ndarray of shape (3, most chords)
        Each chord's highest point, and the log prior and log likelihood there.
    nodes : ndarray of shape (4, most nodes)
        The nodes' x, width, log density, and mass relative to their mode's peak.
    """

    table: Any
    chords: Floats
    n_sites: Ints
    n_chords: Ints
    peaks: Floats
    nodes: Floats

    @classmethod
    def empty(cls, n_quantities: int, n_pieces: int) -> "Sites":
        """Allocate for curves of at most `n_pieces` pieces."""
        most = _MAX_CHORDS + n_pieces
        return cls(
            table=Site.table(n_quantities, _MAX_SITES),
            chords=np.zeros((n_quantities, 5, most)),
            n_sites=np.zeros(n_quantities, np.int64),
            n_chords=np.zeros(n_quantities, np.int64),
            peaks=np.zeros((3, most)),
            nodes=np.zeros((4, most * _MAX_NODES)),
        )


@inner
def lay_chords(edges: Floats, k: int, curve: Floats, tolerance: float, chords: Floats) -> int:
    """Follow the curve to within `tolerance`; return the number of chords."""
    x, last, finest = chords[0], 1, _MAX_CHORDS / (edges[k + 1] - edges[0])
    for j in range(k + 1):
        length, bend = edges[j + 1] - edges[j], 0.0
        for i in range(5):
            second = 0.0
            for r in range(curve.shape[1] - 1, 1, -1):
                second = second * 0.25 * i * length + r * (r - 1) * curve[j + 1, r]
            bend = max(bend, abs(second))
        # A chord of length h strays from the curve by at most bend h^2 / 8.
        needed = math.sqrt(bend / (8.0 * tolerance))
        count = int(length * (needed if needed < finest else finest)) + (length > 0.0)
        for i in range(count):
            x[last] = edges[j] + i * length / count
            last += 1
    x[0], x[last] = edges[0], edges[k + 1]
    evaluate(edges, k, curve, x[: last + 1], chords[1], chords[2])
    for j in range(1, last):
        chords[3, j], chords[4, j] = 0.0, x[j + 1] - x[j]
        chords[2, j] = (chords[1, j + 1] - chords[1, j]) / chords[4, j]
    chords[2, 0], chords[3, 0], chords[4, 0] = curve[0, 1], -np.inf, 0.0
    chords[3, last], chords[4, last] = 0.0, np.inf
    return last + 1


@inner
def _lay_nodes(
    sites: Sites, q: int, mean: float, variance: float, weight: float, target: float
) -> int:
    """Put a few nodes about each chord's highest point, however sharp or far out; count them."""
    chords, peaks, nodes, tightness = sites.chords[q], sites.peaks, sites.nodes, 1.0 / variance
    for j in range(sites.n_chords[q]):
        gap, miss, slope = mean - chords[0, j], target - chords[1, j], chords[2, j]
        mode = (gap * tightness + weight * slope * miss) / (tightness + weight * slope * slope)
        peak = min(max(mode, chords[3, j]), chords[4, j])
        peaks[0, j], peaks[1, j] = peak, -0.5 * tightness * (peak - gap) ** 2
        peaks[2, j] = -0.5 * weight * (miss - slope * peak) ** 2
    top, best, count = -np.inf, 0, 0
    for j in range(sites.n_chords[q]):
        if peaks[1, j] + peaks[2, j] > top:
            top, best = peaks[1, j] + peaks[2, j], j
    for j in range(sites.n_chords[q]):
        # The mixture's tails, or another quantity, may favour a mode that this prior does not.
        prior, likelihood = peaks[1, j] - peaks[1, best], peaks[2, j] - peaks[2, best]
        if likelihood + max(prior, 0.25 * prior) < -_DEPTH:
            continue
        peak, slope = peaks[0, j], chords[2, j]
        precision = tightness + weight * slope * slope
        rise = tightness * (mean - chords[0, j] - peak)
        rise += weight * slope * (target - chords[1, j] - slope * peak)
        reach = math.sqrt(precision) + 0.5 * abs(rise)
        low, high = max(chords[3, j] - peak, -3.5 / reach), min(chords[4, j] - peak, 3.5 / reach)
        n_nodes = max(min(int((high - low) * reach) + 1, _MAX_NODES), 1)
        step = (high - low) / n_nodes
        for node in range(n_nodes):
            u = low + (node + 0.5) * step
            nodes[0, count], nodes[1, count] = chords[0, j] + peak + u, step
            nodes[2, count] = prior + likelihood + u * (rise - 0.5 * precision * u)
            count += 1
    return count


@inner
def _next_mode(nodes: Floats, start: int, count: int) -> tuple[int, float]:
    """Return the end of the nodes' next mode, which is the floor of a valley, and its height."""
    top = nodes[2, start]
    for i in range(start + 1, count):
        if nodes[2, i - 1] < min(nodes[2, i], top - 1.0):
            return i, top
        top = max(top, nodes[2, i])
    return count, top


@inner
def _summarise(nodes: Floats, start: int, end: int) -> tuple[float, float, float, float]:
    """Return a run's mass, mean and variance, and the variance of its weights under a normal."""
    x, widths, masses = nodes[0, start:end], nodes[1, start:end], nodes[3, start:end]
    mass = centre = spread = square = 0.0
    for i in range(len(x)):
        mass += masses[i]
        centre += masses[i] * x[i]
    centre /= mass
    for i in range(len(x)):
        spread += masses[i] * ((x[i] - centre) ** 2 + widths[i] ** 2 / 12.0)
    spread /= mass
    precision = _SHARPNESS / spread
    scale = math.sqrt(2.0 * math.pi / precision) / mass
    for i in range(len(x)):
        ratio = scale * elementary.exp(0.5 * precision * (x[i] - centre) ** 2)
        # Without a cap, a tail of no mass at all would decide.
        square += masses[i] * min(ratio * masses[i] / widths[i], 100.0)
    return mass, centre, spread, square / mass - 1.0


@inner
def fit_sites(
    sites: Sites, q: int, mean: float, variance: float, weight: float, target: float
) -> None:
    """Fit quantity q's sites to exp(-weight (target - s(x))^2 / 2), under N(mean, variance)."""
    nodes, table = sites.nodes, sites.table[q]
    count = _lay_nodes(sites, q, mean, variance, weight, target)
    start, mode_end, n_sites = ZERO, ZERO, 0
    top = mode_mass = total = 0.0
    while start < count:
        is_last = n_sites == _MAX_SITES - 1
        if is_last:
            mode_end, top, mode_mass = count, 0.0, np.inf
        elif start == mode_end:
            mode_end, top = _next_mode(nodes, start, count)
            mode_mass = 0.0
        for i in range(start, mode_end):
            nodes[3, i] = nodes[1, i] * elementary.exp(nodes[2, i] - top)
        end = mode_end
        while True:
            mass, centre, spread, misfit = _summarise(nodes, start, end)
            mode_mass = max(mode_mass, mass)
            if end == start + 1 or not mass * misfit > _MISFIT * mode_mass:
                break
            end -= 1
            while end > start + 1 and nodes[0, end - 1] > centre:
                end -= 1
        precision = max(_SHARPNESS / spread, 1.0 / variance)
        site = table[n_sites]
        site.offset = top + math.log(mass * math.sqrt(precision)) - 0.5 * precision * centre**2
        site.linear = precision * centre - mean / variance
        site.precision = precision - 1.0 / variance
        site.share = mass * math.exp(top)
        total += site.share
        start, n_sites = end, n_sites + 1
    for j in range(n_sites):
        table[j].share /= total
    sites.n_sites[q] = n_sites


@inner
def add_log_sites(table: Any, x: Floats, spare: Floats, out: Floats) -> None:
    """Add the log of the sum of some sites at each x to `out`; `spare` has two rows like it."""
    top, total = spare[0], spare[1]
    for j in range(len(table)):
        offset, linear, half = table[j].offset, table[j].linear, 0.5 * table[j].precision
        if j == 0:
            for m in range(len(x)):
                top[m], total[m] = offset + x[m] * (linear - half * x[m]), 1.0
        else:
            for m in range(len(x)):
                gap = offset + x[m] * (linear - half * x[m]) - top[m]
                small = elementary.exp(-abs(gap))
                total[m] = total[m] * small + 1.0 if gap > 0.0 else total[m] + small
                top[m] += max(gap, 0.0)
    if len(table) > 1:
        for m in range(len(x)):
            top[m] += elementary.log(total[m])
    for m in range(len(x)):
        out[m] += top[m]
