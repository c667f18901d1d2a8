"""The mean response when the linear predictor is normal."""

import math

import numpy as np
from scipy import special

from skmixed._engine.arrays import Floats, floats
from skmixed._engine.elementary import exp
from skmixed._engine.jit import kernel
from skmixed._engine.links import CLOGLOG, LINKS, LOG, LOGIT, PROBIT, SQRT

# So many integrals advance together, since each has too few nodes to vectorise over.
_BLOCK = 128


@kernel
def _plan(logistic: bool, mean: Floats, sd: Floats, fineness: float, plan: Floats) -> None:
    """Write each integral's step and its number of nodes on each side, the same along a row.

    The trapezoid rule converges geometrically once its step is below both the normal's width
    and the link's, so the step shrinks with the sd. Gauss-Hermite nodes would need to grow as sd^2.
    """
    width = mean.shape[1]
    for i in range(len(mean) if width else 0):
        widest = 1e-300
        for t in range(width):
            widest = sd[i, t] if sd[i, t] > widest else widest
        step = max(min(1.3, (2.0 if logistic else 1.0) / widest) / fineness, 2e-3)
        # A rare event's probability comes from far out in the normal's tail.
        count = int((3.0 + 2.0 * fineness + min(widest, abs(mean[i, 0]) / widest, 30.0)) / step)
        for t in range(i * width, (i + 1) * width):
            plan[0, t], plan[1, t] = step, count


@kernel
def _smooth(
    logistic: bool, event: bool, mean: Floats, sd: Floats, plan: Floats, space: Floats, out: Floats
) -> None:
    """Add normal averages of a logit or cloglog probability to `out`. `space` is (2, block)."""
    weight, scale, sign = space[0], space[1], -1.0 if event else 1.0
    for first in range(0, len(mean), len(scale)):
        at = slice(first, first + len(scale))
        m, s, step, count, total, most = mean[at], sd[at], plan[0, at], plan[1, at], out[at], 0
        for t in range(len(m)):
            most, scale[t] = max(most, int(count[t])), 0.0
        for node in range(most + 1):
            for t in range(len(m)):
                density = exp(-0.5 * (node * step[t]) ** 2)
                weight[t] = density if node <= count[t] else 0.0
                scale[t] += weight[t] * (2.0 if node else 1.0)
            for side in range(-node, node + 1, max(2 * node, 1)):
                if logistic:
                    for t in range(len(m)):
                        total[t] += weight[t] / (1.0 + exp(sign * (m[t] + s[t] * side * step[t])))
                else:
                    for t in range(len(m)):
                        rate = exp(m[t] + s[t] * side * step[t])
                        miss = exp(-rate)
                        hit = rate * (1.0 - 0.5 * rate) if rate < 1e-5 else 1.0 - miss
                        total[t] += weight[t] * (hit if event else miss)
        for t in range(len(m)):
            total[t] /= scale[t]


@kernel
def _mean_of_rows(logistic: bool, eta: Floats, out: Floats) -> None:
    for i in range(len(eta)):
        row, total = eta[i], 0.0
        if logistic:
            for t in range(len(row)):
                total += 1.0 / (1.0 + exp(-row[t]))
        else:
            for t in range(len(row)):
                total += exp(row[t])
        out[i] = total / len(row)


def draw_average(link: int, eta: Floats, event: bool = True) -> Floats:
    """Return each row's mean of h(eta) over its draws, or of 1 - h(eta) if not `event`."""
    if eta.shape[1] == 1 or not (link == LOGIT or (link == LOG and event)):
        return normal_average(link, eta, None, event).mean(axis=1)
    out = np.empty(len(eta))
    _mean_of_rows(link == LOGIT, floats(eta if event else -eta), out)
    return out


def normal_average(link: int, mean: Floats, variance: Floats | None, event: bool = True) -> Floats:
    """Return E[h(eta)] for eta ~ N(mean, variance), or E[1 - h(eta)] if not `event`.

    The first axis runs over rows. Rows with several draws get a coarser rule, good to about 1e-4
    where a single estimate's is good to 1e-8. The inverse link has no such average.
    """
    if variance is not None and link in (LOGIT, CLOGLOG):
        out = np.zeros((len(mean), math.prod(mean.shape[1:])))
        sd = floats(np.broadcast_to(np.sqrt(variance), mean.shape)).reshape(out.shape)
        means, plan = floats(mean).reshape(out.shape), np.empty((2, out.size))
        _plan(link == LOGIT, means, sd, 2.0 if out.shape[1] == 1 else 1.0, plan)
        space = np.empty((2, _BLOCK))
        _smooth(link == LOGIT, event, means.ravel(), sd.ravel(), plan, space, out.ravel())
        return out.reshape(mean.shape)
    if variance is not None and link == SQRT:
        return mean**2 + variance
    if variance is not None and link == LOG:
        mean = mean + variance / 2
    if variance is not None and link == PROBIT:
        mean = mean / np.sqrt(1 + variance)
    with np.errstate(over="ignore", divide="ignore"):
        if link == LOGIT:
            return 1 / (1 + np.exp(-mean if event else mean))
        if event:
            return LINKS[link].inverse(mean)
        if link == CLOGLOG:
            return np.exp(-np.exp(mean))
        return special.ndtr(-mean) if link == PROBIT else 1 - LINKS[link].inverse(mean)
