"""Laplace's likelihood for ``y ~ x + z + (1 | g)`` in 90 digits, from the textbook densities."""

import functools
import itertools

import mpmath as mp
import numpy as np
import pandas as pd

from skmixed import MixedClassifier, MixedRegressor, families

MEANS = {
    "log": mp.exp,
    "identity": lambda eta: eta,
    "logit": lambda eta: 1 / (1 + mp.exp(-eta)),
    "probit": mp.ncdf,
    "cloglog": lambda eta: -mp.expm1(-mp.exp(eta)),
}


_log_gamma = functools.cache(mp.loggamma)


@functools.cache
def _tweedie_constant(y, phi, power):
    """Sum the series of Dunn & Smyth (2005), in steps of under a quarter of its width."""
    shape, count = (2 - power) / (power - 1), y ** (2 - power) / phi / (2 - power)
    width = mp.sqrt(count / (1 + shape))
    step = max(int(width / 4), 1)
    log_z = shape * mp.log(y / (phi * (power - 1))) - mp.log(phi * (2 - power))
    js = range(max(int(count - 25 * width) // step * step, 1), int(count + 25 * width) + 90, step)
    total = sum(mp.exp(j * log_z - _log_gamma(j + 1) - _log_gamma(j * shape)) for j in js)
    return mp.log(step * total / y)


def _log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def _ordinal(y, m, n, *cuts):
    below = [0, *(MEANS["logit"](cut - m) for cut in cuts), 1]
    return mp.log(below[int(y) + 1] - below[int(y)])


# Each family's terms that hold the mean m, and the rest. After the trials n come the summary's
# other rows, such as an sd or a shape `a`.
DENSITIES = {
    "gaussian": (
        lambda y, m, n, a: -((y - m) ** 2) / (2 * a * a),
        lambda y, n, a: -mp.log(2 * mp.pi * a * a) / 2,
    ),
    "binomial": (
        lambda y, m, n: y * mp.log(m) + (n - y) * mp.log(1 - m),
        lambda y, n: mp.loggamma(n + 1) - mp.loggamma(y + 1) - mp.loggamma(n - y + 1),
    ),
    "poisson": (lambda y, m, n: y * mp.log(m) - m, lambda y, n: -mp.loggamma(y + 1)),
    "negative_binomial": (
        lambda y, m, n, a: y * mp.log(m) - (y + a) * mp.log(a + m),
        lambda y, n, a: mp.loggamma(y + a) - mp.loggamma(a) - mp.loggamma(y + 1) + a * mp.log(a),
    ),
    "gamma": (
        lambda y, m, n, a: -a * (y / m + mp.log(m)),
        lambda y, n, a: a * mp.log(a * y) - mp.log(y) - mp.loggamma(a),
    ),
    "inverse_gaussian": (
        lambda y, m, n, a: -a * (y - m) ** 2 / (2 * m * m * y),
        lambda y, n, a: mp.log(a / (2 * mp.pi * y**3)) / 2,
    ),
    "lognormal": (
        lambda y, m, n, a: -(mp.log(y / m) ** 2) / (2 * a * a),
        lambda y, n, a: -mp.log(2 * mp.pi * (a * y) ** 2) / 2,
    ),
    "beta": (
        lambda y, m, n, a: a * m * mp.log(y / (1 - y)) - _log_beta(a * m, a - a * m),
        lambda y, n, a: (a - 1) * mp.log(1 - y) - mp.log(y),
    ),
    "beta_binomial": (
        lambda y, m, n, a: _log_beta(y + a * m, n - y + a - a * m) - _log_beta(a * m, a - a * m),
        lambda y, n, a: -mp.log(n + 1) - _log_beta(y + 1, n - y + 1),
    ),
    "negative_binomial_1": (
        lambda y, m, n, a: mp.loggamma(y + m / a) - mp.loggamma(m / a) - m / a * mp.log1p(a),
        lambda y, n, a: y * mp.log(a / (1 + a)) - mp.loggamma(y + 1),
    ),
    "student": (
        lambda y, m, n, nu, a: -(nu + 1) / 2 * mp.log1p(((y - m) / a) ** 2 / nu),
        lambda y, n, nu, a: -_log_beta(nu / 2, mp.mpf(0.5)) - mp.log(a * mp.sqrt(nu)),
    ),
    "tweedie": (
        lambda y, m, n, p, a: (y * m ** (1 - p) / (1 - p) - m ** (2 - p) / (2 - p)) / a,
        lambda y, n, p, a: _tweedie_constant(y, a, p) if y else 0,
    ),
    "ordinal": (_ordinal, lambda *_: 0),
}
_KINDS = {
    "": {},
    "censored": {"censoring": "side"},
    "hurdle": {"hurdle": "1"},
    "zero-inflated": {"zero_inflation": "1"},
}
# The probability of a response of at least y.
SURVIVALS = {
    "gaussian": lambda y, m, a: mp.ncdf((m - y) / a),
    "lognormal": lambda y, m, a: mp.ncdf(mp.log(m / y) / a),
    "gamma": lambda y, m, a: mp.gammainc(a, a * y / m, regularized=True),
    "beta": lambda y, m, a: mp.betainc(a - a * m, a * m, 0, 1 - y, regularized=True),
    "inverse_gaussian": lambda y, m, a: (
        mp.ncdf(mp.sqrt(a / y) * (1 - y / m))
        - mp.exp(2 * a / m) * mp.ncdf(-mp.sqrt(a / y) * (1 + y / m))
    ),
}


def _densities(name):
    """Return the two parts of "gamma", "hurdle gamma", "censored gamma" and the like."""
    kind, _, family = name.rpartition(" ")
    moving, fixed = DENSITIES[family]

    def own(y, m, n, *a):
        return moving(y, m, n, *a) + fixed(y, n, *a)

    def censored(y, m, side, *a):
        above = SURVIVALS[family](y, m, *a) if side else None
        return mp.log(above if side > 0 else 1 - above) if side else own(y, m, 1, *a)

    def with_zeros(y, m, n, logit, *a):
        share = MEANS["logit"](logit)
        natural = mp.exp(own(0, m, n, *a)) if families.BY_NAME[family].discrete else 0
        if kind == "hurdle":
            return own(y, m, n, *a) + mp.log((1 - share) / (1 - natural)) if y else mp.log(share)
        return own(y, m, n, *a) + mp.log(1 - share) if y else mp.log(share + (1 - share) * natural)

    if not kind:
        return moving, fixed
    return censored if kind == "censored" else with_zeros, lambda *_: 0


def simulate(family, link, level, noise, sd, seed=0):
    """Return 8 groups of 4 rows, or more: x varies within groups, and z only between them.

    `level` is the mean, or a binomial's trials, and `noise` the coefficient of variation that the
    dispersion gives. `sd` is the groups' sd, relative to the mean. An ordinal response's `level` is
    the width of its two middle classes, relative to the noise.
    """
    rng, (kind, _, family) = np.random.default_rng(seed), family.rpartition(" ")
    g = np.repeat(np.arange(8), 16 if family in ("student", "tweedie", "ordinal") else 4)
    x, z = rng.normal(size=len(g)), rng.normal(size=8)[g]
    eta = 0.1 * x + 0.1 * z + sd * rng.uniform(-1.7, 1.7, 8)[g]
    mean = level * (1 + eta if link == "identity" else np.exp(eta))
    share = 1 / (1 + np.exp(-eta) * ((1 - level) / level if family == "beta" else np.e))
    shapes = np.array([1 / (1 - share), 1 / share]) / (noise**2 or 1)
    y = {
        "lognormal": lambda: rng.lognormal(np.log(mean), noise),
        "beta": lambda: rng.beta(*(shapes * (1 - share) * share / min(level, 1 - level))),
        "beta_binomial": lambda: rng.binomial(int(level), rng.beta(*shapes * (1 - share) * share)),
        "negative_binomial_1": lambda: rng.poisson(
            rng.gamma(mean / level / noise**2, level * noise**2)
        ),
        "student": lambda: mean + noise * level * rng.standard_t(4, len(g)),
        "tweedie": lambda: families.Tweedie(power=1.5).sample(mean, 1, noise**2 * level**0.5, rng),
        "ordinal": lambda: np.searchsorted([-level, 0, level], rng.logistic(eta * max(level, 1))),
        "gaussian": lambda: rng.normal(mean, noise * level),
        "binomial": lambda: rng.binomial(int(level), [float(MEANS[link](e - 1)) for e in eta]),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(noise**-2, mean * noise**2)),
        "gamma": lambda: rng.gamma(noise**-2, mean * noise**2),
        "inverse_gaussian": lambda: rng.wald(mean, level / noise**2),
    }[family]()
    trials = level if family in ("binomial", "beta_binomial") else 1
    if kind == "censored":
        # Limits near each row's own value, so that they bite however small the noise is.
        limits = y * (1 + noise * rng.uniform(-1, 1, len(g)) * (1 - y * (family == "beta")))
        trials = np.sign(y - limits) * (rng.random(len(g)) < 0.3)
        y = np.where(trials, limits, y)
    elif kind:
        y = y * (rng.random(len(g)) > 0.25)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "n": trials}).sample(
        frac=1, random_state=0
    )


def fit(family, link, data, **options):
    formula, (kind, _, family) = "y ~ x + z + (1 | g)", family.rpartition(" ")
    if family == "ordinal":
        return MixedClassifier(formula, ordinal=True, **options).fit(data)
    trials = "n" if family in ("binomial", "beta_binomial") else None
    if kind == "censored":
        data = data.assign(side=data.n.map({-1: "left", 0: "none", 1: "right"}))
    options |= _KINDS[kind]
    model = MixedRegressor(formula, family=family, link=link, trials=trials)
    return model.set_params(reml=False, **options).fit(data)


def _loglik(family, link, groups, modes, at):
    (moving, fixed), mean, sd = _densities(family), MEANS[link], at.pop("sd(Intercept|g)")
    intercept, on_x, on_z = (at.pop(name, 0) for name in ("Intercept", "x", "z"))
    # The densities take a family's own parameter before its dispersion.
    a = [at[name] for name in sorted(at, key=lambda name: not name.startswith(("nu(", "power(")))]
    total, h = 0, sd * mp.mpf("1e-25")
    for g, rows in enumerate(groups):
        known = [(y, intercept + on_x * x + on_z * z, n) for y, x, z, n in rows]

        def height(b, known=known):
            return sum(moving(y, mean(eta + b), n, *a) for y, eta, n in known) - (b / sd) ** 2 / 2

        for _ in range(50):
            low, mid, high = (height(modes[g] + step) for step in (-h, 0, h))
            curvature = (2 * mid - low - high) / h**2
            step = (high - low) / (2 * h) / curvature
            modes[g] += step
            if step**2 * curvature < 1e-50:
                break
        total += mid - mp.log(curvature * sd**2) / 2 + sum(fixed(y, n, *a) for y, _, n in known)
    return total


@mp.workdps(90)
def errors(model, family, link, data):
    """Return the fit's error in the log-likelihood, and its worst in an estimate and in an se.

    The estimates' errors are in standard errors, and the standard errors' are relative.
    """
    table = model.summary()
    groups = [
        [[mp.mpf(float(value)) for value in row] for row in rows[["y", "x", "z", "n"]].to_numpy()]
        for _, rows in data.groupby("g")
    ]
    modes = [mp.mpf(each) for each in model.random_effects_["g"].sort_index().iloc[:, 0]]
    h, size = mp.mpf("1e-8"), len(table)

    def loglik(*moved):
        at = [mp.mpf(each) for each in table.estimate]
        for j, sign in moved:
            at[j] += sign * h * table.se.iloc[j]
        return _loglik(family, link, groups, list(modes), dict(zip(table.index, at, strict=True)))

    centre = loglik()
    sides = [(loglik((j, 1)), loglik((j, -1))) for j in range(size)]
    slope, information = mp.matrix([(up - down) / (2 * h) for up, down in sides]), mp.zeros(size)
    for j, (up, down) in enumerate(sides):
        information[j, j] = (2 * centre - up - down) / h**2
    for i, j in itertools.combinations(range(size), 2):
        mixed = sides[i][0] + sides[j][0] - loglik((i, 1), (j, 1)) - centre
        information[i, j] = information[j, i] = mixed / h**2
    covariance = information**-1
    return (
        float(abs(centre - model.loglik_)),
        float(max(map(abs, covariance * slope))),
        float(max(abs(mp.sqrt(covariance[j, j]) - 1) for j in range(size))),
    )
