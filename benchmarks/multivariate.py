"""Chen's (2013) simulation studies of joint models, the hard designs, and the sampler's speed.

python -m benchmarks.multivariate coverage [--replicates 500] [--jobs 1] [--n-quad 1]
python -m benchmarks.multivariate priors [--replicates 500] [--jobs 1] [--chains 2] [--draws 400]
python -m benchmarks.multivariate moving [--replicates 500] [--jobs 1] [--chains 2] [--draws 400]
python -m benchmarks.multivariate hard [--replicates 500] [--jobs 1]
python -m benchmarks.multivariate speed [--jobs 2]
"""

import argparse
import functools
import inspect
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.joint_designs import FORMULAS, mostly_zero, poisson_exponential, poisson_gamma
from skmixed import (
    BayesianMultivariateMixedRegressor,
    MultivariateMixedRegressor,
    implied_correlations,
)
from skmixed.model_selection import prior_study
from skmixed.priors import Flat, InverseWishart, UniformShrinkage

D = np.array([[1, 0.9], [0.9, 1]])
PRIORS = {
    "uniform shrinkage": UniformShrinkage(),
    "IW(2, 2I)": InverseWishart(df=2, scale=2),
    "IW(2, 2D)": InverseWishart(df=2, scale=2 * D),
}
# Chen's Tables 4.1-4.5: the average posterior mean and sd of D11, D12 and D22.
PUBLISHED = {
    (100, 7): {
        "uniform shrinkage": [(1.008, 0.163), (0.898, 0.147), (0.991, 0.164)],
        "IW(2, 2I)": [(1.052, 0.171), (0.887, 0.151), (1.044, 0.172)],
        "IW(2, 2D)": [(1.037, 0.168), (0.926, 0.152), (1.021, 0.168)],
    },
    (50, 1): {
        "uniform shrinkage": [(1.143, 0.404), (0.865, 0.326), (1.134, 0.457)],
        "IW(2, 2I)": [(1.214, 0.423), (0.764, 0.335), (1.257, 0.489)],
        "IW(2, 2D)": [(1.149, 0.387), (0.974, 0.337), (1.137, 0.430)],
    },
}
# The variances and correlations of Chen's Table 3.1.
CELLS = [(1, -0.9), (1, 0.5), (1, 0.9), (0.25, -0.9), (0.25, 0.9)]
MOVED = ("D11", "D12", "D22", "a~Intercept")
SD_A, SD_B, COR = "sd(a~Intercept|id)", "sd(b~Intercept|id)", "cor(a~Intercept,b~Intercept|id)"


class WithCovariance(BayesianMultivariateMixedRegressor):
    """Adds the entries of D to the draws, since the published tables are in those terms."""

    def fit(self, X, y=None, sample_weight=None):
        draws = super().fit(X, y, sample_weight).draws_
        draws["D11"], draws["D22"] = draws[SD_A] ** 2, draws[SD_B] ** 2
        draws["D12"] = draws[COR] * draws[SD_A] * draws[SD_B]
        return self


def priors(replicates=500, jobs=1, chains=2, draws=400):
    """Rerun the prior study."""
    model = WithCovariance(
        FORMULAS,
        family=["poisson", "exponential"],
        coef_prior=Flat(),
        n_chains=chains,
        n_draws=draws,
    )
    truth = {"D11": 1.0, "D12": 0.9, "D22": 1.0, "a~Intercept": 0.5, "b~Intercept": 0.5}
    tables = {}
    for subjects, visits in PUBLISHED:
        simulate = functools.partial(poisson_exponential, subjects=subjects, replicates=visits)
        options = {"n_replicates": replicates, "n_jobs": jobs, "random_state": subjects}
        tables[subjects, visits] = prior_study(
            model, PRIORS, simulate, truth, interval="hdi", **options
        )
    print_priors(tables)
    return tables


def print_priors(tables):
    _header("design", "prior", "entry", "mean", "published", "sd", "published", "MSE", "coverage")
    for design, table in tables.items():
        for name, published in PUBLISHED[design].items():
            for entry, (mean, sd) in zip(("D11", "D12", "D22"), published, strict=True):
                row = table.loc[name, entry]
                _row(
                    "{} x {}".format(*design),
                    name,
                    entry,
                    f"{row['estimate']:.3f} ({row['bias_mcse']:.3f})",
                    f"{mean:.3f}",
                    f"{row['se']:.3f}",
                    f"{sd:.3f}",
                    _with_error(row, "mse", 3),
                    _with_error(row, "coverage", 3),
                )
    _header("design", "prior", "intercept a", "intercept b", "risk", "failed", "warned")
    for design, table in tables.items():
        for name in PRIORS:
            rows = [table.loc[name, f"{outcome}~Intercept"] for outcome in "ab"]
            _row(
                "{} x {}".format(*design),
                name,
                *(f"{row['estimate']:.3f} ({row['bias_mcse']:.3f})" for row in rows),
                _with_error(rows[0], "risk", 3),
                int(rows[0]["n_failed"]),
                int(rows[0]["n_unconverged"]),
            )


class Reweighted(WithCovariance):
    """Adds draws whose means are those under a shrinkage matrix A that moves with beta."""

    def fit(self, X, y=None, sample_weight=None):
        draws = super().fit(X, y, sample_weight).draws_
        covariances = draws[["D11", "D12", "D12", "D22"]].to_numpy().reshape(-1, 2, 2)
        fixed = np.linalg.inv(self.prior_["prior"]["id"].scale)
        eta = draws[["a~x1", "a~x2"]].to_numpy() @ X[["x1", "x2"]].to_numpy().T
        # Under a log link a Poisson row weighs its mean, and an exponential row weighs 1.
        moving = np.zeros_like(covariances)
        moving[:, 0, 0] = np.exp(eta + draws[["a~Intercept"]].to_numpy()).sum(axis=1)
        moving[:, 1, 1] = len(X)
        moving /= X["id"].nunique()
        ours, theirs = (np.linalg.det(np.eye(2) + a @ covariances) ** -3 for a in (fixed, moving))
        ratios = {"moving": theirs / ours}
        ratios["moving, normalised"] = ratios["moving"] * np.linalg.det(moving) ** 1.5
        for name, ratio in ratios.items():
            weights = ratio / ratio.mean()
            draws[f"{name}: weight^2"] = weights**2
            for entry in MOVED:
                draws[f"{name}: {entry}"] = weights * draws[entry]
        return self


def moving(replicates=500, jobs=1, chains=2, draws=400):
    """Reweight the 50 x 1 uniform shrinkage fits to a prior whose A moves with beta."""
    options = {"coef_prior": Flat(), "n_chains": chains, "n_draws": draws}
    model = Reweighted(FORMULAS, family=["poisson", "exponential"], **options)
    variants = {"fixed": "", "moving": "moving: ", "moving, normalised": "moving, normalised: "}
    labels = [prefix + entry for prefix in variants.values() for entry in MOVED]
    labels += [f"{prefix}weight^2" for prefix in variants.values() if prefix]
    name = "uniform shrinkage"
    table = prior_study(
        model,
        {name: PRIORS[name]},
        functools.partial(poisson_exponential, subjects=50, replicates=1),
        dict.fromkeys(labels, 1.0),
        n_replicates=replicates,
        n_jobs=jobs,
        random_state=50,
    ).loc[name]
    _header("A", *MOVED, "effective share of the draws")
    for variant, prefix in variants.items():
        rows = (table.loc[prefix + entry] for entry in MOVED)
        share = 1 / table.loc[f"{prefix}weight^2", "estimate"] if prefix else 1.0
        _row(
            variant, *(f"{r['estimate']:.3f} ({r['bias_mcse']:.3f})" for r in rows), f"{share:.2f}"
        )
    _row("published", *(f"{mean:.3f}" for mean, _ in PUBLISHED[50, 1][name]), "", "")
    return table


def _likelihood_fit(seed, subjects, visits, variance, rho, n_quad):
    """Return the Fisher and Wald tables, and whether the fit converged and is singular."""
    data = poisson_gamma(np.random.default_rng(seed), subjects, visits, variance, rho)
    model = MultivariateMixedRegressor(FORMULAS, family=["poisson", "gamma"], n_quad=n_quad)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(data)
        except ValueError:
            return None
    tables = [model.correlations(interval=each).to_numpy() for each in ("fisher", "wald")]
    return tables, not caught and np.isfinite(tables).all(), model.singular_


def _likelihood_cell(cell, subjects, visits, n_quad, replicates, jobs):
    """Return the truth, each fit's two tables, and the counts of clean and of singular fits."""
    variance, rho = CELLS[cell]
    truth = implied_correlations(
        variance * np.array([[1, rho], [rho, 1]]),
        ["poisson", "gamma"],
        mean=np.exp(0.11 + variance / 2),
        shape=20,
        n_replicates=visits,
        names=["a", "b"],
    )
    fits = Parallel(jobs)(
        delayed(_likelihood_fit)([subjects, cell, i], subjects, visits, variance, rho, n_quad)
        for i in range(replicates)
    )
    tables, clean, singular = zip(*filter(None, fits), strict=True)
    return truth, np.array(tables), sum(clean), sum(singular)


def _covered(truth, tables):
    """Return the percentages covered, as (interval, coefficient)."""
    true = truth.to_numpy()
    return 100 * ((tables[..., 2] <= true) & (true <= tables[..., 3])).mean(axis=0)


def coverage(replicates=500, jobs=1, n_quad=1):
    """Rerun the coverage study: 100 subjects measured 10 times, by maximum likelihood."""
    _header("D", "rho", "coefficient", "truth", "bias, %", "MSE x 1000", "Fisher, %", "Wald, %")
    converged = 0
    for cell, (variance, rho) in enumerate(CELLS):
        truth, tables, clean, _ = _likelihood_cell(cell, 100, 10, n_quad, replicates, jobs)
        covered, converged = _covered(truth, tables), converged + clean
        for c, (label, true) in enumerate(truth.items()):
            error = tables[:, 0, c, 0] - true
            _row(
                variance,
                rho,
                label,
                f"{true:.4f}",
                _mean(100 * error / true, 2),
                _mean(1000 * error**2, 3),
                *(f"{each:.1f}" for each in covered[:, c]),
            )
    print(f"\n{converged} of {replicates * len(CELLS)} fits converged without a warning.")


def hard(replicates=500, jobs=1):
    """Fit the designs that other software finds hard."""
    _header("10 x 5: D", "rho", "converged", "singular", "Fisher coverage, %", "Wald coverage, %")
    for cell, (variance, rho) in enumerate(CELLS):
        truth, tables, clean, singular = _likelihood_cell(cell, 10, 5, 1, replicates, jobs)
        spans = [f"{each.min():.0f}-{each.max():.0f}" for each in _covered(truth, tables)]
        _row(variance, rho, f"{clean} of {replicates}", singular, *spans)
    measured_once(max(replicates // 5, 1))
    counts_mostly_zero(jobs)


def _fit_quietly(model, data):
    """Return whether the fit gave no warning and finite coefficients."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data)
    return not caught and bool(np.isfinite(model.correlations()).all(axis=None))


def measured_once(replicates=100):
    """Fit 50 subjects with one measurement of each outcome, with default settings."""
    options = {"formula": FORMULAS, "family": ["poisson", "exponential"]}
    models = {
        "Laplace": MultivariateMixedRegressor(**options),
        "7 nodes": MultivariateMixedRegressor(**options, n_quad=7),
        "posterior": BayesianMultivariateMixedRegressor(**options, random_state=0),
    }
    _header("50 x 1", "converged", "sd a (1)", "sd b (1)", "correlation (0.9)")
    for name, model in models.items():
        clean, found = 0, []
        for i in range(replicates):
            data, _ = poisson_exponential(np.random.default_rng([50, i]), 50, 1)
            clean += _fit_quietly(model, data)
            table = model.draws_.mean() if name == "posterior" else model.summary()["estimate"]
            found.append(table[[SD_A, SD_B, COR]])
        _row(name, f"{clean} of {replicates}", *(_mean(each, 3) for each in np.transpose(found)))


def counts_mostly_zero(jobs=1):
    """Fit one data set in the shape of the published case study."""
    data = mostly_zero(np.random.default_rng(0))
    options = {"formula": FORMULAS, "family": ["gaussian", "negative_binomial"]}
    models = {
        "Laplace": MultivariateMixedRegressor(**options),
        "11 nodes": MultivariateMixedRegressor(**options, n_quad=11),
        "posterior": BayesianMultivariateMixedRegressor(**options, n_jobs=jobs, random_state=0),
    }
    truth = {"b~Intercept": -3.5, SD_B: 3.2, COR: 0.4, "shape(b~residual)": 1.5}
    names = ["intercept b (-3.5)", "sd b (3.2)", "correlation (0.4)", "shape (1.5)"]
    _header(f"1,500 x 5, {(data['b'] == 0).mean():.0%} zeros", "converged", *names, "least ESS")
    for name, model in models.items():
        clean, table = _fit_quietly(model, data), model.summary()
        cells = ["{estimate:.2f} ({se:.2f})".format(**table.loc[label]) for label in truth]
        ess = f"{table['ess_bulk'].min():.0f}" if name == "posterior" else ""
        _row(name, "yes" if clean else "no", *cells, ess)


def speed(jobs=2, repeats=5):
    """Time default Bayesian fits of 100 subjects x 7 x 2; return (seconds, CPU seconds, ESS)."""
    results = []
    _header("data set", "seconds", "CPU seconds", "least bulk ESS")
    for seed in range(repeats):
        data, _ = poisson_exponential(np.random.default_rng(seed))
        model = BayesianMultivariateMixedRegressor(
            FORMULAS, family=["poisson", "exponential"], n_jobs=jobs, random_state=seed
        )
        if not seed:
            model.fit(data)  # Compile first.
        began = time.perf_counter(), time.process_time()
        model.fit(data)
        wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
        results.append((wall, cpu, model.summary()["ess_bulk"].min()))
        _row(seed, f"{wall:.2f}", f"{cpu:.2f}", f"{results[-1][2]:.0f}")
    return results


def _mean(values, digits):
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ({error:.{digits}f})"


def _with_error(row, name, digits):
    return f"{row[name]:.{digits}f} ({row[name + '_mcse']:.{digits}f})"


def _row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*names):
    print()
    _row(*names)
    _row(*["---"] * len(names))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for function in (coverage, priors, moving, hard, speed):
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(function=function)
        for name, parameter in inspect.signature(function).parameters.items():
            command.add_argument(f"--{name.replace('_', '-')}", type=int, default=parameter.default)
    options = vars(parser.parse_args())
    options.pop("function")(**options)


if __name__ == "__main__":
    main()
