"""Accuracy, calibration and speed of the measurement-error model.

python -m benchmarks.measurement_error simulation    the published simulation
python -m benchmarks.measurement_error calibration   simulation-based calibration of the sampler
python -m benchmarks.measurement_error latent        the same with latent= and a mean_prior
python -m benchmarks.measurement_error convergence   default fits of the published design
python -m benchmarks.measurement_error speed         the linear model's effective draws, and JAGS's
python -m benchmarks.measurement_error growth        time against the number of persons

Each exits with status 1 if it misses its target. Times are CPU seconds on one thread.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from skmixed import MeasurementErrorSplineRegressor
from skmixed._engine.sampling.chains import Settings
from skmixed._models.measurement_error.engine.sampler import sample_posterior
from skmixed.datasets import load_davis
from skmixed.priors import InverseGamma
from tests.models.measurement_error import cases

# The design and figures of Ries, Carriquiry & Shook (2018), from their 2017 draft and code.
FORMULAS = ["y1 ~ me(w1) + male + bmi + age", "y2 ~ me(w2) + male + bmi + age"]
MEASURES = ["sd y1", "sd y2", "sd w1", "sd w2", "male on y1", "PMSE y1", "PMSE y2"]
PUBLISHED = {
    "naive, 2": [478, 347, np.nan, np.nan, 255, 144.9, 61.6],
    "linear, 2": [444, 320, 256, 69.2, 250, 114.0, 43.6],
    "spline H = 1, 2": [394, 313, 247, 67.6, 293, 71.3, 38.3],
    "spline H = 10, 4": [400, 331, 249, 70.9, 298, 35.6, 20.5],
}
# Enough for posterior means that are then averaged over data sets.
SHORT_CHAINS = {"n_chains": 2, "n_warmup": 1000, "n_draws": 150}

JAGS = """
library(rjags)
d <- read.csv(commandArgs(TRUE)[1])
model <- "model {
  for (i in 1:n) {
    x[i, 1:2] ~ dmnorm(mu, omega)
    for (q in 1:2) {
      w[i, q] ~ dnorm(x[i, q], tw[q])
      y[i, q] ~ dnorm(a[q] + b[q] * x[i, q] + g[q] * z[i], ty[q])
    }
  }
  omega ~ dwish(scale, 4)
  for (q in 1:2) {
    mu[q] ~ dnorm(0, 1); a[q] ~ dnorm(0, 0.04); g[q] ~ dnorm(0, 0.04); b[q] ~ dnorm(0, 0.25)
    tw[q] ~ dgamma(2, 0.02); ty[q] ~ dgamma(2, 0.02)
    sw[q] <- pow(tw[q], -0.5); sy[q] <- pow(ty[q], -0.5)
  }
}"
data <- list(n = nrow(d), w = scale(d[c("weight", "height")]), y = scale(d[c("repwt", "repht")]),
             z = c(scale(d$sex == "M")), scale = diag(0.25, 2))
inits <- list(b = c(1, 1), .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
cpu <- system.time({
  m <- jags.model(textConnection(model), data, inits, quiet = TRUE)
  update(m, 2000, progress.bar = "none")
  s <- coda.samples(m, c("a", "b", "g", "mu", "sw", "sy"), 30000, progress.bar = "none")
})
cat(cpu[1] + cpu[2], min(coda::effectiveSize(s)))
"""


def published_design(seed, n=300, replicates=2):
    """Return long rows of energy expenditure (1) and change in stores (2), with true values."""
    rng = np.random.default_rng(seed)
    z = np.column_stack([rng.random(n) < 0.5, rng.normal(27, 5, n), rng.uniform(20, 40, n)])
    first, second = np.arange(n) % 5, rng.permutation(n) % 5
    noise = np.take([70, 95, 90, 410, 250], first) * rng.standard_t(4, n) / np.sqrt(2)
    x1 = np.take([1630, 2030, 2180, 3030, 3330], first) + z @ [400, 10, -7] + noise
    x2 = rng.normal(np.take([-38, 38, 0, -80, 80], second), np.take([23, 23, 34, 85, 85], second))
    person = np.repeat(np.arange(n), replicates)
    z, x1, x2 = z[person], x1[person], x2[person]
    daily = rng.multivariate_normal([0, 0], [[150**2, -2000], [-2000, 50**2]], len(person))
    t1, t2 = x1 + daily[:, 0], x2 + daily[:, 1]
    errors = rng.normal(0, [200, 53, 380, 210], (len(person), 4)).T
    y1 = 100 + 2 * t1 - 4000 * special.expit(0.002 * (t1 - 2100)) + z @ [300, 14, -7]
    y2 = -350 + t2 + 800 * special.expit(0.07 * t2) + z @ [-200, 8, -5]
    measures = dict(zip(["w1", "w2", "y1", "y2"], np.array([t1, t2, y1, y2]) + errors, strict=True))
    covariates = dict(zip(["male", "bmi", "age"], z.T, strict=True))
    return pd.DataFrame({"id": person, "x1": x1, "x2": x2} | covariates | measures)


def _figures(model, data):
    """Return a fit's `MEASURES`. PMSE is the posterior mean of (person mean - fitted)^2."""
    means, spec, sample = model.draws_.mean(), model._spec, model._sample()
    persons = data.groupby("id").mean()
    fixed = spec.read(model._table(persons), None, None).fixed
    x = sample.true_values(np.arange(len(persons)))
    fitted = model._shaped((sample.curves(x) + sample.covariate_part(fixed)).transpose(1, 2, 0))
    pmse = ((persons[["y1", "y2"]].to_numpy()[..., None] - fitted) ** 2).mean(axis=(0, 2)) / 1000
    sds = [means[f"sd({name}~residual)"] for name in ("y1", "y2", "w1", "w2")]
    return [*sds, means["y1~male"], *pmse]


def _naive_figures(model, data):
    estimates, persons, pmse = model.naive_["estimate"], data.groupby("id").mean(), []
    for q in "12":
        terms = [f"w{q}", "male", "bmi", "age"]
        slopes = estimates[[f"y{q}~{term}" for term in terms]].to_numpy()
        fitted = estimates[f"y{q}~Intercept"] + persons[terms] @ slopes
        pmse.append(((persons[f"y{q}"] - fitted) ** 2).mean() / 1000)
    sds = estimates[["sd(y1~residual)", "sd(y2~residual)"]]
    return [*sds, np.nan, np.nan, estimates["y1~male"], *pmse]


def _coverage(model, new, method):
    tables, truth = model.calibrate(new, method), new.groupby("id").first()
    pairs = [(tables[f"w{q}"], truth[f"x{q}"]) for q in "12"]
    return [((table["lower"] < x) & (x < table["upper"])).mean() for table, x in pairs]


def simulation(replicates=50):
    """Means over data sets beside the published ones: sds within 3%, PMSE 8%, the effect 20."""
    results, coverage = {name: [] for name in PUBLISHED}, []
    for seed in range(replicates):
        options = {"group": "id", "random_state": seed, **SHORT_CHAINS}
        two, four = published_design([0, seed]), published_design([1, seed], replicates=4)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            linear = MeasurementErrorSplineRegressor.linear(FORMULAS, **options).fit(two)
            normal = MeasurementErrorSplineRegressor(FORMULAS, n_components=1, **options).fit(two)
            full = MeasurementErrorSplineRegressor(FORMULAS, **options).fit(four)
        rows = _naive_figures(linear, two), _figures(linear, two), _figures(normal, two)
        for name, row in zip(PUBLISHED, [*rows, _figures(full, four)], strict=True):
            results[name].append(row)
        new = published_design([2, seed], n=40, replicates=4)
        coverage.append([_coverage(full, new, method) for method in ("posterior", "inverse")])
        print(f"data set {seed + 1} of {replicates}", file=sys.stderr)
    records = []
    for name, rows in results.items():
        means, errors = np.mean(rows, axis=0), stats.sem(rows)
        for measure, theirs, ours, se in zip(MEASURES, PUBLISHED[name], means, errors, strict=True):
            allowed = {"sd": 0.03 * theirs, "PMSE": 0.08 * theirs, "male": 20}[measure.split()[0]]
            if not np.isnan(theirs):
                records.append([name, measure, theirs, ours, se, abs(ours - theirs) <= allowed])
    for method, shares in zip(("posterior", "inverse"), np.mean(coverage, axis=0), strict=True):
        print(f"95% {method} calibration covered {shares[0]:.1%} of x1 and {shares[1]:.1%} of x2.")
    columns = ["model, replicates", "measure", "published", "skmixed", "se", "met"]
    return pd.DataFrame(records, columns=columns)


def calibration(replicates=300, owners=()):
    """Ranks of parameters drawn from the prior among their posterior draws must be uniform.

    Each data set has 25 persons with 0 to 3 replicates, one increasing and one free curve.
    """
    rng, (priors, *objects) = np.random.default_rng(0), cases.proper_priors([1, 0], owners=owners)
    ranks, n_draws, bins = [], 39, 8
    for seed in range(replicates):
        shifters = rng.normal(size=(len(owners), 25))
        truth, x = cases.draw_prior(priors, *objects, 1, 25, rng, shifters)
        counts, fixed = cases.draw_layout(2, 25, rng)
        if owners:
            fixed[0, 1] = shifters[0]
        measures = cases.draw_measures(truth, x[0], counts, fixed, rng, shifters)
        settings = Settings(n_draws * 4, 400, 1, 1, np.random.SeedSequence(seed), False)
        posterior = sample_posterior(measures, priors, settings)[1]
        draws = cases.features(posterior.draws.take(posterior.kept), posterior.latent)[::4]
        true = cases.features(truth, x).iloc[0]
        ranks.append((draws < true).sum() + rng.integers((draws == true).sum() + 1))
    # A component's own parameters depend on its label, which the posterior does not pin down.
    ranks = pd.DataFrame(ranks).filter(regex="^(?!.*(weight|mean|spread|correlation))")
    counts = [np.bincount(ranks[name] * bins // (n_draws + 1), minlength=bins) for name in ranks]
    p_values = stats.chisquare(counts, axis=1).pvalue
    met = p_values > 0.01 / len(p_values)
    return pd.DataFrame({"quantity": ranks.columns, "p": p_values, "met": met})


def latent(replicates=300):
    """The same where covariates shift both true values, and one of them also a left side."""
    return calibration(replicates, owners=(0, 0, 1))


def _timed(model, data):
    began = time.process_time()
    model.fit(data)
    return time.process_time() - began


def _compile():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = MeasurementErrorSplineRegressor(FORMULAS, group="id", n_draws=10, n_warmup=10)
        model.fit(published_design(0, n=50))


def convergence(replicates=5):
    """Default fits of 300 persons and two quantities; the diagnostics include curve values."""
    _compile()
    records = []
    for seed in range(replicates):
        model = MeasurementErrorSplineRegressor(FORMULAS, group="id", random_state=seed)
        seconds = _timed(model, published_design([0, seed]))
        r_hat, ess = model._convergence
        met = seconds <= 15 and r_hat <= 1.01 and ess >= 400
        records.append([seed, seconds, model.n_warmup_, model.thin_, r_hat, ess, met])
    columns = ["data set", "seconds", "warm-up", "thinning", "r_hat", "ess_bulk", "met"]
    return pd.DataFrame(records, columns=columns)


def speed(replicates=3):
    """The linear model on Davis's data: least effective draws per CPU second, to be 10 x JAGS's."""
    _compile()
    data, runs = load_davis(), []
    for seed in range(replicates):
        model = MeasurementErrorSplineRegressor.linear(
            ["repwt ~ me(weight) + sex", "repht ~ me(height) + sex"],
            dispersion_prior=InverseGamma(2, 0.02),
            random_state=seed,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No person has replicates")
            runs.append([_timed(model, data), model.summary()["ess_bulk"].min()])
    if shutil.which("Rscript") is None:
        raise SystemExit("This comparison needs R with rjags, and JAGS.")
    with tempfile.TemporaryDirectory() as folder:
        script, rows = Path(folder, "fit.R"), Path(folder, "davis.csv")
        script.write_text(JAGS)
        data.to_csv(rows, index=False)
        output = subprocess.run(["Rscript", script, rows], capture_output=True, check=True).stdout
    table = pd.DataFrame(
        [["skmixed", *np.mean(runs, axis=0)], ["JAGS", *map(float, output.split()[-2:])]],
        columns=["sampler", "seconds", "ess"],
    )
    table["ess per second"] = table["ess"] / table["seconds"]
    table["times JAGS"] = table["ess per second"] / table["ess per second"].iloc[1]
    return table.assign(met=table["times JAGS"].iloc[0] >= 10)


def growth(sizes=(300, 3_000, 30_000)):
    """Time per sweep of the full model: ten times the persons may cost 13 times as much."""
    _compile()
    records = []
    for n in sizes:
        model = MeasurementErrorSplineRegressor(
            FORMULAS, group="id", n_chains=1, n_warmup=600, n_draws=20, random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            seconds = _timed(model, published_design(0, n=n))
        sweeps = model.n_warmup_ + model.thin_ * model.n_draws
        records.append([n, sweeps, seconds, 1000 * seconds / sweeps])
    table = pd.DataFrame(records, columns=["persons", "sweeps", "seconds", "ms per sweep"])
    table["ratio"] = table["ms per sweep"] / table["ms per sweep"].shift()
    return table.assign(met=~(table["ratio"] > 1.3 * table["persons"] / table["persons"].shift()))


def show(table):
    cells = table.map(lambda value: f"{value:.4g}" if isinstance(value, float) else str(value))
    for row in [table.columns, ["---"] * table.shape[1], *cells.to_numpy()]:
        print("|", " | ".join(row), "|")


def main():
    studies = {
        each.__name__: each
        for each in (simulation, calibration, latent, convergence, speed, growth)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", nargs="?", choices=studies, default="simulation")
    parser.add_argument("--replicates", type=int, help="data sets, or timed runs")
    options = parser.parse_args()
    if options.replicates is not None and options.study == "growth":
        parser.error("growth takes no --replicates")
    # The published model and the JAGS one leave out the true values' dependence on covariates.
    warnings.filterwarnings("ignore", "The gold standard .* which latent leaves out")
    with threadpool_limits(1):
        arguments = [] if options.replicates is None else [options.replicates]
        table = studies[options.study](*arguments)
    show(table)
    sys.exit(not table["met"].all())


if __name__ == "__main__":
    main()
