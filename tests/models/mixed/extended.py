"""Laplace's likelihood for ``y ~ x + z + (1 | g)`` in 90 digits, from the textbook densities."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd

from skmixed import MixedRegressor

MEANS = {
    "log": mp.exp,
    "identity": lambda eta: eta,
    "logit": lambda eta: 1 / (1 + mp.exp(-eta)),
    "probit": mp.ncdf,
    "cloglog": lambda eta: -mp.expm1(-mp.exp(eta)),
}
# Each family's terms that hold the mean m, and the rest. `a` is the summary's sd or shape.
DENSITIES = {
    "gaussian": (
        lambda y, m, n, a: -((y - m) ** 2) / (2 * a * a),
        lambda y, n, a: -mp.log(2 * mp.pi * a * a) / 2,
    ),
    "binomial": (
        lambda y, m, n, a: y * mp.log(m) + (n - y) * mp.log(1 - m),
        lambda y, n, a: mp.loggamma(n + 1) - mp.loggamma(y + 1) - mp.loggamma(n - y + 1),
    ),
    "poisson": (lambda y, m, n, a: y * mp.log(m) - m, lambda y, n, a: -mp.loggamma(y + 1)),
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
}


def simulate(family, link, level, noise, sd, seed=0):
    """Return 8 groups of 4 rows: x varies within groups, and z only between them.

    `level` is the mean, or a binomial's trials, and `noise` the coefficient of variation that the
    dispersion gives. `sd` is the groups' sd, relative to the mean.
    """
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(8), 4)
    x, z = rng.normal(size=len(g)), rng.normal(size=8)[g]
    eta = 0.1 * x + 0.1 * z + sd * rng.uniform(-1.7, 1.7, 8)[g]
    mean = level * (1 + eta if link == "identity" else np.exp(eta))
    y = {
        "gaussian": lambda: rng.normal(mean, noise * level),
        "binomial": lambda: rng.binomial(int(level), [float(MEANS[link](e - 1)) for e in eta]),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(noise**-2, mean * noise**2)),
        "gamma": lambda: rng.gamma(noise**-2, mean * noise**2),
        "inverse_gaussian": lambda: rng.wald(mean, level / noise**2),
    }[family]()
    trials = level if family == "binomial" else 1
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "n": trials}).sample(
        frac=1, random_state=0
    )


def fit(family, link, data, **options):
    trials = "n" if family == "binomial" else None
    model = MixedRegressor("y ~ x + z + (1 | g)", family=family, link=link, trials=trials)
    return model.set_params(reml=False, **options).fit(data)


def _loglik(family, link, groups, modes, at):
    (moving, fixed), mean, sd, a = DENSITIES[family], MEANS[link], at[3], at[-1]
    total, h = 0, sd * mp.mpf("1e-25")
    for g, rows in enumerate(groups):
        known = [(y, at[0] + at[1] * x + at[2] * z, n) for y, x, z, n in rows]

        def height(b, known=known):
            return sum(moving(y, mean(eta + b), n, a) for y, eta, n in known) - (b / sd) ** 2 / 2

        for _ in range(50):
            low, mid, high = (height(modes[g] + step) for step in (-h, 0, h))
            curvature = (2 * mid - low - high) / h**2
            step = (high - low) / (2 * h) / curvature
            modes[g] += step
            if step**2 * curvature < 1e-50:
                break
        total += mid - mp.log(curvature * sd**2) / 2 + sum(fixed(y, n, a) for y, _, n in known)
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
        return _loglik(family, link, groups, list(modes), at)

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
