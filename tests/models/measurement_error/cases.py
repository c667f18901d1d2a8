"""Simulated data for the measurement-error model."""

import numpy as np
import pandas as pd
from scipy import stats

from skmixed._models.measurement_error.engine.model import Measures, SplineDraws, SplinePriors
from skmixed.priors import InverseGamma, InverseWishart
from skmixed.priors._base import prior_table


def bend(x):
    return 2 * np.tanh(x) + 0.3 * x


def simulate(seed=0, n=120, replicates=2, curve=bend, gold_sd=0.35, cheap_sd=0.4, first_id=0):
    """Long rows of two correlated quantities: `w` and `v` measure `x` and `u` without bias."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    persons = pd.DataFrame(
        {
            "id": first_id + np.arange(n),
            "x": x,
            "u": 10 + 2 * (0.6 * x + 0.8 * rng.normal(size=n)),
            "sex": rng.choice(["F", "M"], n),
            "age": rng.uniform(20, 60, n),
        }
    )
    data = persons.loc[persons.index.repeat(replicates)].reset_index(drop=True)
    noise = rng.normal(size=(4, len(data)))
    return data.assign(
        w=data.x + gold_sd * noise[0],
        y=curve(data.x) + 0.8 * (data.sex == "M") + cheap_sd * noise[1],
        v=data.u + 0.8 * noise[2],
        t=np.exp(data.u / 5) + 0.02 * data.age + noise[3],
    )


def proper_priors(
    directions, degree=3, max_knots=4, n_components=3, prior=None, dispersion=None, owners=()
):
    """The engine's priors, with one covariate, fixed bounds and scales fit to simulate from.

    With `owners`, covariates shift those quantities, and the means' prior is not the default.
    """
    size = len(directions)
    prior = prior or InverseWishart(size + 6, 2.0)
    dispersion = dispersion or InverseGamma(4, 0.9)
    rows = [(prior, size)] + [(dispersion, 1)] * 2 * size
    forms = [each._conjugate(k) for each, k in rows]
    guides = [form or (k + 2.0, 0.25 * np.eye(k)) for form, (_, k) in zip(forms, rows, strict=True)]
    slopes = max_knots + degree
    priors = SplinePriors(
        degree=degree,
        max_knots=max_knots,
        knot_rate=1.5,
        n_components=n_components,
        concentration=1.3,
        n_fixed=np.full(size, 2),
        direction=np.array(directions),
        bounds=np.array([[-1.5, 2.0]] * size),
        coef_mean=np.array([[0.2, -0.1] + [0.4] * slopes] * size),
        coef_precision=np.array([[2.0, 3.0] + [0.6] * slopes] * size),
        table=prior_table(rows),
        conjugate=np.array([int(form is not None) for form in forms]),
        df=np.array([df for df, _ in guides], dtype=float),
        scale=np.array([np.full((size, size), scale) for _, scale in guides]),
        mean_loc=np.linspace(0.5, -0.3, size) if owners else np.zeros(size),
        mean_precision=np.linspace(3.0, 0.8, size) if owners else np.ones(size),
        owners=np.array(owners, np.int64),
        shift_mean=np.linspace(0.3, -0.2, len(owners)),
        shift_precision=np.linspace(2.0, 5.0, len(owners)),
    )
    return priors, prior, dispersion


def draw_prior(priors, prior, dispersion, count, n, rng, shifters=None):
    """Independent draws of the parameters, and of n persons' true values, (count, Q, n)."""
    size, most, components = len(priors.direction), priors.max_knots, priors.n_components
    chances = stats.poisson.pmf(np.arange(most + 1), priors.knot_rate)
    k = rng.choice(most + 1, (count, size), p=chances / chances.sum())
    low, high = priors.bounds[0]
    knots = np.where(np.arange(most) < k[..., None], rng.uniform(low, high, (*k.shape, most)), high)
    edges = np.pad(np.sort(knots), [(0, 0), (0, 0), (1, 1)], constant_values=(low, high))
    mean, sd = priors.coef_mean, priors.coef_precision**-0.5
    coef = rng.normal(mean, sd, (count, *mean.shape))
    while (wrong := coef[..., 2:] * priors.direction[:, None] < 0).any():
        coef[..., 2:][wrong] = rng.normal(mean[0, 2], sd[0, 2], wrong.sum())
    sticks = rng.beta(1, priors.concentration, (count, components))
    sticks[:, -1] = 1
    weights = sticks * np.cumprod(np.insert(1 - sticks[:, :-1], 0, 1, axis=1), axis=1)
    draws = SplineDraws(
        n_knots=k,
        edges=edges,
        slopes=coef[..., 2:] * (np.arange(most + priors.degree) < k[..., None] + priors.degree),
        coef=coef[..., :2],
        sds=np.sqrt(dispersion.rvs((count, 2, size), rng, dim=1)[..., 0, 0]),
        weights=weights,
        means=rng.normal(priors.mean_loc, priors.mean_precision**-0.5, (count, components, size)),
        roots=np.linalg.cholesky(prior.rvs((count, components), rng, dim=size)),
    )
    labels = (rng.random((count, n, 1)) > weights.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    own = np.arange(count)[:, None], labels
    x = draws.means[own] + (draws.roots[own] @ rng.normal(size=(count, n, size, 1)))[..., 0]
    if not len(priors.owners):
        return draws, x.swapaxes(1, 2)
    shifts = rng.normal(priors.shift_mean, priors.shift_precision**-0.5, (count, 1, len(shifters)))
    shifts = shifts * (priors.owners == np.arange(size)[:, None])
    return draws._replace(shifts=shifts), x.swapaxes(1, 2) + shifts @ shifters


def draw_layout(size, n, rng):
    """Unequal numbers of replicates, some of them zero, and an intercept with one covariate."""
    counts = np.array([[rng.permutation(np.resize([2, 1, 0, 1, 3], n)) for _ in range(size)]] * 2)
    fixed = np.stack([np.ones((size, n)), rng.normal(size=(size, n))], axis=1)
    return np.stack([counts[0], np.roll(counts[1], 1, axis=1)]).astype(float), fixed


def draw_measures(draw, x, counts, fixed, rng, shifters=None):
    """Both measures, given one draw of the parameters and true values of shape (Q, n)."""
    cheap = [draw.curve(q, x[q])[0] + draw.coef[0, q, 1] * fixed[q, 1] for q in range(len(x))]
    sds = draw.sds[0, ..., None]
    means = np.array([x, cheap]) + sds * rng.normal(size=counts.shape) / np.sqrt(counts.clip(1))
    squares = 2 * sds**2 * rng.standard_gamma((counts - 1).clip(0) / 2)
    measures = Measures(counts, means * (counts > 0), squares, fixed)
    return measures if draw.shifts is None else measures._replace(shifters=shifters)


def features(draws, x):
    """Named functions of the parameters and true values, for comparing two distributions."""
    out = {"weight": draws.weights[:, 0], "last weight": draws.weights[:, -1]}
    for q in range(x.shape[1]):
        curve = draws.curve(q, np.array([-2.0, -0.7, 0.5, 1.6]))
        inside = draws.edges[:, q, 1:]
        own = {
            "knots": draws.n_knots[:, q],
            "low knots": (inside < 0).sum(axis=1),
            "first knot": inside[:, 0],
            "gold sd": np.log(draws.sds[:, 0, q]),
            "cheap sd": np.log(draws.sds[:, 1, q]),
            "intercept": draws.coef[:, q, 0],
            "covariate": draws.coef[:, q, 1],
            "first slope": draws.slopes[:, q, 0],
            "second slope": draws.slopes[:, q, 1],
            "mean": draws.means[:, 0, q],
            "spread": np.log(draws.roots[:, 0, q, q]),
            "last spread": np.log(draws.roots[:, -1, q, q]),
            "x": np.arctan(x[:, q, 0]),
            "gap": np.arctan(x[:, q, 1] - x[:, q, 2]),
        } | {f"curve {j}": values for j, values in enumerate(curve.T)}
        out |= {f"{name} [{q}]": values for name, values in own.items()}
    if draws.shifts is not None:
        out |= {f"shift {j}": values for j, values in enumerate(draws.shifts.sum(axis=1).T)}
        out |= {f"centre [{q}]": values for q, values in enumerate(draws.moments()[0].T)}
    if x.shape[1] > 1:
        out["correlation"] = np.arctan(draws.roots[:, 0, 1, 0] / draws.roots[:, 0, 1, 1])
    return pd.DataFrame(out, dtype=float)
