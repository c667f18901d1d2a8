"""The constants that users' log densities may leave out."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, special

from skmixed._engine.arrays import Floats
from skmixed._engine.sampling.bridge import Estimate, LogDensity, possible

# Coordinates are logarithms, or like them, so a density with mass this far out is improper.
_FAR = 100.0
_T_DF, _ROUNDS, _BATCH, _REPEATS = 4, 25, 500, 8
_PROBES = 30


def log_integral(
    log_density: LogDensity, start: Floats, rng: np.random.Generator
) -> Estimate | None:
    """Return the log integral of a density in a few dimensions; None if it seems to have none."""
    with np.errstate(all="ignore"):
        if len(start) == 1:
            return _by_quadrature(log_density, float(start[0]))
        return _by_importance(log_density, start, rng)


def log_integral_of_coefficients(
    log_density: Callable[[Floats], float], draws: Floats, rng: np.random.Generator
) -> Estimate | None:
    """Do the same on the whole real line, given some `draws` from where the density is positive."""
    base, sds = draws[0], draws.std(axis=0) + 1e-300
    at_base = log_density(base)

    def alone(j: int, value: float) -> float:
        return log_density(np.where(np.arange(len(base)) == j, value, base)) - at_base

    def is_sum(x: Floats) -> bool:
        parts = sum(alone(j, value) for j, value in enumerate(x))
        return bool(np.isclose(log_density(x) - at_base, parts, rtol=1e-8, atol=1e-6))

    reach = np.geomspace(0.3, 1e4, _PROBES)[:, None] * rng.standard_normal((_PROBES, len(base)))
    if not all(map(is_sum, base + sds * reach)):

        def joint(ts: Floats) -> Floats:
            values = [log_density(x) for x in base + sds * np.sinh(ts.clip(-300, 300))]
            return values + np.log(sds * np.cosh(ts)).sum(axis=1)

        return log_integral(joint, np.zeros(len(base)), rng)
    total = Estimate(at_base)
    # A logarithmic scale about zero resolves any spike there.
    for j, unit in enumerate(1e-3 * sds):

        def margin(ts: Floats, j: int = j, unit: float = unit) -> Floats:
            return [alone(j, unit * np.sinh(t)) for t in ts[:, 0]] + np.log(
                unit * np.cosh(ts[:, 0])
            )

        if (own := log_integral(margin, np.arcsinh(base[j : j + 1] / unit), rng)) is None:
            return None
        total = total.plus(own)
    return total


def _by_quadrature(log_density: LogDensity, start: float) -> Estimate | None:
    steps = np.geomspace(1e-5, _FAR, 15)
    # Zero and the start's mirror image are where a coefficient's prior has its other features.
    inner = np.concatenate([start - steps, start + steps, [0.0, -start]])
    points = np.unique(inner[np.abs(inner - start) <= 1.001 * _FAR])
    values = possible(log_density(points[:, None]))
    if not math.isfinite(peak := values.max()):
        return None

    def density(x: float) -> float:
        return float(np.exp(possible(log_density(np.array([[x]])))[0] - peak))

    options = {"points": points[1:-1], "limit": 300, "epsabs": 0, "epsrel": 1e-5, "full_output": 1}
    total, error = integrate.quad(density, points[0], points[-1], **options)[:2]
    if not np.exp(values[[0, -1]].max() - peak) < 1e-4 * total < math.inf:
        return None
    return Estimate(peak + math.log(total), error / total)


def _by_importance(
    log_density: LogDensity, start: Floats, rng: np.random.Generator
) -> Estimate | None:
    """Move a Student-t proposal from `start` to the density's own moments, and sample it."""
    size = len(start)
    centre, root = start, np.eye(size)

    def weigh() -> tuple[Floats, Floats]:
        strata = rng.permuted(np.tile(np.arange(_BATCH), (size, 1)), axis=1).T
        t = special.stdtrit(_T_DF, (strata + rng.random(strata.shape)) / _BATCH)
        # The log density of t with 4 degrees of freedom.
        own = (math.log(3 / 8) - 2.5 * np.log1p(t**2 / _T_DF)).sum(axis=1)
        x = centre + t @ root.T
        return x, possible(log_density(x)) - own + np.log(root.diagonal()).sum()

    settled = 0
    for _ in range(_ROUNDS):
        x, log_weights = weigh()
        if np.isinf(log_weights).all():
            root = root / 4
            continue
        # Flatten the weights until enough points count to give moments.
        for power in 0.5 ** np.arange(60):
            weights = special.softmax(power * log_weights)
            if weights @ weights < 1 / 50:
                break
        centre = weights @ x
        spread = (weights * (x - centre).T) @ (x - centre)
        root = np.linalg.cholesky(0.7 * spread + 0.1 * root @ root.T)
        if np.abs(centre - start).max() + np.abs(root).max() > _FAR:
            return None
        if (settled := settled + (power == 1)) == 4:
            break
    x, log_weights = map(np.concatenate, zip(*(weigh() for _ in range(_REPEATS)), strict=True))
    if np.isinf(log_weights).all():
        return None
    weights = special.softmax(log_weights)
    # A density without an integral keeps putting its weight on the furthest points.
    if weights @ weights > 1 / 100 or weights @ (np.abs(x - start).max(axis=1) > _FAR) > 1e-3:
        return None
    error = weights.reshape(_REPEATS, -1).sum(axis=1).std(ddof=1) * math.sqrt(_REPEATS)
    return Estimate(float(special.logsumexp(log_weights) - math.log(len(x))), float(error))
