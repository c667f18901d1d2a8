"""Simulation-based calibration of the mixed models' samplers (Talts et al. 2018).

python -m benchmarks.calibration [--replicates 300] [--only TEXT ...]

Draw parameters from the prior, simulate data, fit: each true value's rank among the posterior
draws must be uniform. The domain and spline models' scripts have their own `calibration`.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import residual_calibration as structures
from skmixed import (
    BayesianMixedClassifier,
    BayesianMixedRegressor,
    BayesianMultivariateMixedRegressor,
    priors,
)
from skmixed.families import Dispersed, Hurdle, ZeroInflated, resolve_family
from tests.priors import slope_priors

GROUPS, ROWS, COEF_SD, N_BINS = 8, 5, 0.7, 10
DISPERSION = priors.InverseGamma(4, 1.5)
MILD = priors.HuangWand(nu=6, scale=0.5)
PENALISED = priors.PenalizedComplexity(1.5, 0.05)
# Name: families, the effects' terms, the prior on their covariance, and any on the dispersion.
CELLS = {
    "Gaussian, Huang-Wand": (["gaussian"], "x |", priors.HuangWand(scale=1.0)),
    "Gaussian, inverse-Wishart": (["gaussian"], "x |", priors.InverseWishart(3, 1.0)),
    "Gaussian, matrix-F": (["gaussian"], "x |", priors.MatrixF(2, 2, 1.0)),
    "Gaussian, uniform shrinkage (as matrix-F)": (["gaussian"], "x |", priors.MatrixF(3, 2, 0.2)),
    "Gaussian, LKJ": (["gaussian"], "x |", priors.LKJ(2, 1.0)),
    "Gaussian, inverse-gamma": (["gaussian"], "x ||", priors.InverseGamma(2, 1)),
    "Bernoulli, LKJ": (["bernoulli"], "x |", priors.LKJ(1, 0.5)),
    "Poisson, Huang-Wand": (["poisson"], "x |", MILD),
    "negative binomial, matrix-F": (["negative_binomial"], "1 |", priors.MatrixF(2, 6, 1.0)),
    "gamma, inverse-gamma": (["gamma"], "1 |", priors.InverseGamma(3, 1)),
    "inverse Gaussian, Huang-Wand": (["inverse_gaussian"], "1 |", MILD),
    "Poisson + exponential, inverse-Wishart": (
        ["poisson", "exponential"],
        "1 |",
        priors.InverseWishart(5, 1.0),
    ),
    "Gaussian, half-normal": (
        ["gaussian"],
        "x |",
        priors.HalfNormal(1, correlation=priors.LKJ(2)),
        priors.HalfNormal(1),
    ),
    "Gaussian, half-t": (
        ["gaussian"],
        "x ||",
        priors.HalfStudentT(4, 1),
        priors.HalfStudentT(4, 1),
    ),
    "Gaussian, penalised complexity": (["gaussian"], "x |", PENALISED, PENALISED),
    "negative binomial, half-normal": (
        ["negative_binomial"],
        "1 |",
        priors.HalfNormal(0.7),
        priors.HalfNormal(0.7),
    ),
    "Bernoulli, half-t": (["bernoulli"], "x |", priors.HalfStudentT(5, 0.7)),
    "Poisson + Bernoulli, penalised complexity": (["poisson", "bernoulli"], "1 |", PENALISED),
    # Eight correlated terms: Gibbs sweeps, or Hamiltonian moves if `coef_prior` conflicts.
    "four Gaussian outcomes, Huang-Wand": (["gaussian"] * 4, "x |", priors.HuangWand(scale=1.0)),
    "four Gaussian outcomes, LKJ": (["gaussian"] * 4, "x |", priors.LKJ(2, 1.0)),
}
# Name: the prior on the slopes, the family, and the numbers of rows and of slopes.
COEF_CELLS = {
    f"{label}, {name} slopes": (name, label.lower(), 40, 5)
    for name in slope_priors.PRIORS
    for label in ("Gaussian", "Bernoulli")
} | {"Gaussian, wide, horseshoe slopes": ("horseshoe", "gaussian", 16, 40)}

# Name: the family, and the estimator's further arguments.
FAMILY_CELLS = {
    "beta": ("beta", {}),
    "beta-binomial": ("beta_binomial", {"trials": "n"}),
    "linear negative binomial": ("negative_binomial_1", {}),
    "lognormal": ("lognormal", {}),
    "Student": ("student", {}),
    "Tweedie": ("tweedie", {}),
    "censored Gaussian": ("gaussian", {"censoring": "side"}),
    "censored gamma": ("gamma", {"censoring": "side"}),
    "zero-inflated Poisson": ("poisson", {"zero_inflation": "1 + (1 | g)"}),
    "zero-inflated negative binomial": ("negative_binomial", {"zero_inflation": "1"}),
    "hurdle negative binomial": ("negative_binomial", {"hurdle": "1"}),
    "hurdle lognormal": ("lognormal", {"hurdle": "1 + (1 | g)"}),
    "Gaussian with an sd by group": ("gaussian", {"dispersion": "1 + (1 | g)"}),
    "ordinal": ("ordinal", {}),
}
_PARTS = {"dispersion": Dispersed, "zero_inflation": ZeroInflated, "hurdle": Hurdle}


def draw_dispersion(prior, rng):
    if prior is DISPERSION:
        return stats.invgamma.rvs(prior.shape, scale=prior.scale, random_state=rng)
    return prior.rvs(dim=1, random_state=rng).item()


def simulate(families, terms, prior, dispersion, rng):
    """Return data, the true values in the summary's order, and the first group's first effect."""
    data = pd.DataFrame(
        {"g": np.arange(GROUPS * ROWS) // ROWS, "x": rng.normal(0.3, 0.7, GROUPS * ROWS)}
    )
    X = np.column_stack([np.ones(len(data)), data["x"]])
    Z = X[:, : 1 + terms.startswith("x")]
    k, independent = Z.shape[1] * len(families), terms.endswith("||")
    if independent:
        psi = np.diag([np.ravel(prior.rvs(dim=1, random_state=rng))[0] for _ in range(k)])
    else:
        psi = np.reshape(prior.rvs(dim=k, random_state=rng), (k, k))
    effects = rng.multivariate_normal(np.zeros(k), psi, GROUPS, method="cholesky")
    coef, dispersions = rng.normal(0, COEF_SD, (len(families), 2)), []
    for j, (family, own) in enumerate(
        zip(families, np.hsplit(effects, len(families)), strict=True)
    ):
        phi = 1.0
        if family.dispersion_name:
            phi = draw_dispersion(dispersion, rng)
            dispersions.append(phi**0.5 if family.dispersion_name == "sd" else 1 / phi)
        mean = family.link_function.inverse(X @ coef[j] + (Z * own[data["g"]]).sum(axis=1))
        data[f"y{j}"] = family.sample(mean, 1.0, phi, rng)
    sd = np.sqrt(psi.diagonal())
    correlations = [] if independent else (psi / sd / sd[:, None])[np.triu_indices(k, 1)]
    return data, np.concatenate([coef.ravel(), sd, correlations, dispersions]), effects[0, 0]


def ranks(names, terms, prior, dispersion=DISPERSION, *, seed):
    rng, families = np.random.default_rng(seed), [resolve_family(name) for name in names]
    while True:
        # Selecting on the data alone leaves every posterior as it is.
        data, truth, effect = simulate(families, terms, prior, dispersion, rng)
        if (data.nunique() > 1).all():
            break
    model = BayesianMultivariateMixedRegressor(
        [f"y{j} ~ x + ({terms} g)" for j in range(len(names))],
        family=names,
        prior=prior,
        coef_prior=priors.Normal(0, COEF_SD),
        dispersion_prior=dispersion if families[0].dispersion_name else None,
        n_chains=1,
        n_draws=396,
        random_state=seed,
    ).fit(data)
    draws = np.column_stack([model.draws_, model._fit.effect_draws[0][:, 0, 0]])[::4]
    return (draws < np.append(truth, effect)).sum(axis=0)


def coef_ranks(name, family, n_rows, n_slopes, *, seed):
    """Rank the intercept, three slopes, the sds and any global scale, under a prior on slopes."""
    rng, family = np.random.default_rng(seed), resolve_family(family)
    prior, g = slope_priors.PRIORS[name], np.arange(n_rows) % GROUPS
    while True:
        X, is_linear = rng.normal(0.2, 0.7, (n_rows, n_slopes)), family.is_linear
        sigma = draw_dispersion(DISPERSION, rng) ** 0.5 if is_linear else 1.0
        slopes, level = slope_priors.draw(name, n_slopes, np.array([sigma]), rng)
        intercept, sd = rng.normal(0, COEF_SD), abs(rng.normal(0, 0.7))
        eta = intercept + X @ slopes[0] + rng.normal(0, sd, GROUPS)[g]
        y = family.sample(family.link_function.inverse(eta), 1.0, sigma**2, rng)
        if np.ptp(y):
            break
    model = BayesianMixedRegressor(
        "y ~ . + (1 | g)",
        family=family,
        prior=priors.HalfNormal(0.7),
        coef_prior={"Intercept": priors.Normal(0, COEF_SD), "slopes": prior},
        dispersion_prior=DISPERSION if is_linear else None,
        n_chains=1,
        n_draws=297,
        n_warmup=120,
        random_state=seed,
    ).fit(pd.DataFrame(X).add_prefix("x").assign(g=g, y=y))
    draws = np.delete(model.draws_.to_numpy(), np.s_[4 : 1 + n_slopes], axis=1)
    truth = [intercept, *slopes[0, :3], sd, *[sigma] * is_linear]
    if level is not None:
        draws = np.column_stack([draws, np.exp(model._fit.parameters.scales[:, 0])])
        truth.append(level[0])
    return (draws[::3] < truth).sum(axis=0)


def simulate_family(name, options, rng):
    """Return data, the true values by their labels, and the priors on the coefficients."""
    g, x = np.arange(GROUPS * ROWS) // ROWS, rng.normal(0, 0.7, GROUPS * ROWS)
    data = pd.DataFrame({"g": g, "x": x - x.mean(), "n": 6})
    truth, stated = {}, {}

    def coefficient(term, loc=0.0):
        stated[term] = priors.Normal(loc, COEF_SD)
        return truth.setdefault(term, rng.normal(loc, COEF_SD))

    def effects(prefix=""):
        sd = truth[f"sd({prefix}Intercept|g)"] = abs(rng.normal(0, 0.7))
        return rng.normal(0, sd, GROUPS)[g]

    eta = coefficient("x") * data["x"].to_numpy() + effects()
    if name == "ordinal":
        cuts, stated["threshold"] = np.sort(rng.normal(0, 1.5, 3)), priors.Normal(0, 1.5)
        truth |= {f"threshold[{k}|{k + 1}]": cut for k, cut in enumerate(cuts)}
        y = pd.Categorical(np.searchsorted(cuts, rng.logistic(eta)), range(4), ordered=True)
        return data.assign(y=y), truth, stated
    family, phi, extra = resolve_family(name), 1.0, []
    eta += coefficient("Intercept", 0.5)
    for own in family.predictors:
        extra.append(own.value(coefficient(f"{own.name}~Intercept", own.start)))
        truth[f"{own.name}(residual)"] = extra[-1]
        del truth[f"{own.name}~Intercept"]
    for option in _PARTS.keys() & options:
        family = _PARTS[option](family)
        own = family.predictors[-1]
        level = coefficient(f"{own.name}~Intercept", -0.7)
        extra.append(own.value(level + (effects(f"{own.name}~") if "|" in options[option] else 0)))
    if family.dispersion_name:
        # A wide beta rounds to 0 or 1.
        phi = draw_dispersion(DISPERSION, rng) / (5 if name == "beta" else 1)
        truth[f"{family.dispersion_name}(residual)"] = phi**family.dispersion_exponent
    size = 6.0 if "trials" in options else 1.0
    y = family.sample(family.link_function.inverse(eta), size, phi, rng, *extra)
    if "censoring" in options:
        data["side"], y = np.select([y < 0.4, y > 2.5], ["left", "right"], "none"), y.clip(0.4, 2.5)
    return data.assign(y=y), truth, stated


def family_ranks(name, options, *, seed):
    """Rank every row of the summary, under a family with further parameters or parts."""
    rng = np.random.default_rng(seed)
    while True:
        data, truth, stated = simulate_family(name, options, rng)
        if data["y"].nunique() > 3 and (name != "beta" or data["y"].max() < 1 - 1e-14):
            break
    settings = {"prior": priors.HalfNormal(0.7), "coef_prior": stated, "random_state": seed}
    settings |= {"n_chains": 1, "n_draws": 297, "n_warmup": 150}
    if name == "ordinal":
        model = BayesianMixedClassifier("y ~ x + (1 | g)", ordinal=True, **settings)
    else:
        model = BayesianMixedRegressor("y ~ x + (1 | g)", family=name, **options, **settings)
        if resolve_family(name).dispersion_name and "dispersion" not in options:
            scale = DISPERSION.scale / (5 if name == "beta" else 1)
            model.set_params(dispersion_prior=priors.InverseGamma(DISPERSION.shape, scale))
    draws = model.fit(data).draws_
    return (draws.to_numpy()[::3] < [truth[label] for label in draws]).sum(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of cells")
    options = parser.parse_args()
    count = options.replicates
    warnings.simplefilter("ignore")
    print("| model and prior | quantities | least p of uniform ranks | 90% intervals cover |")
    print("|---|---|---|---|")
    p_values, families = [], {f"family: {name}": cell for name, cell in FAMILY_CELLS.items()}
    for index, (name, cell) in enumerate(
        (CELLS | COEF_CELLS | families | structures.CELLS).items()
    ):
        if not any(text in name for text in options.only):
            continue
        rank = ranks if name in CELLS else coef_ranks if name in COEF_CELLS else family_ranks
        rank = structures.ranks if name in structures.CELLS else rank
        found = np.array([rank(*cell, seed=index * count + seed) for seed in range(count)])
        counts = [np.bincount(each * N_BINS // 100, minlength=N_BINS) for each in found.T]
        p_values += (own := [stats.chisquare(each).pvalue for each in counts])
        cover = ((found >= 5) & (found < 95)).mean()
        print(f"| {name} | {len(own)} | {min(own):.3f} | {cover:.3f} |", flush=True)
    print(f"\n{sum(p < 0.05 for p in p_values)} of {len(p_values)} p-values are below 0.05.")


if __name__ == "__main__":
    main()
