"""Accuracy, calibration, speed and memory of the domain model.

python -m benchmarks.domains simulations   the two published simulations
python -m benchmarks.domains calibration   simulation-based calibration of the sampler
python -m benchmarks.domains coverage      the slopes' intervals, by prior and spread of slopes
python -m benchmarks.domains speed         effective draws per CPU second, beside JAGS
python -m benchmarks.domains growth        time against the number of persons, and with gaps
python -m benchmarks.domains memory        peak memory of a large fit

Each exits with status 1 if it misses its target.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from skmixed import DomainNestedRegressor
from skmixed._engine.sampling.chains import Settings, sample
from skmixed._engine.sampling.mixing import mixing
from skmixed._models.domains.checks import separate_regressions
from skmixed._models.domains.engine.chain import DomainChain, DomainPriors, starting_point
from skmixed._models.domains.engine.jumps import JumpingChain, plan_at
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.engine.patterns import summarise
from skmixed._models.domains.priors import default_prior
from skmixed.datasets import load_holzinger
from skmixed.priors import HuangWand, InverseGamma
from skmixed.priors._base import prior_table

# The designs and figures of web tables 1 and 2 in Thurston, Ruppert & Davidson (2009). The
# outcomes' total variances are backed out of their separate regressions' intervals.
DOMAIN = np.repeat(np.arange(4), [3, 6, 8, 3])
TOTALS = np.array([78, 68, 85, 93, 84, 83, 82, 102, 104, 90, 94, 98, 92, 93, 85, 105, 100])
TOTALS = np.append(TOTALS, [103, 101, 106]) / 100
DESIGNS = {
    "Web-1": ([-0.03, 0.03, -0.015, 0.015], np.zeros(20)),
    "Web-2": (
        [-0.01, 0.01, -0.01, 0.01],
        np.repeat([-10, 5, -5, 5, -5, 5, -10, 5], [1, 2, 3, 3, 4, 4, 1, 2]) / 1000,
    ),
}
# The figure in Web-1, the figure in Web-2, and the tolerance: relative for widths, else absolute.
PUBLISHED = {
    "overall slope, width": (0.100, 0.087, 0.1),
    "domain deviations, width": (0.078, 0.056, 0.1),
    "outcome slopes, width": (0.104, 0.099, 0.1),
    "separate regressions, width": (0.163, 0.163, 0.1),
    "overall slope, MSE": (0.0010, 0.0008, 0.0003),
    "domain deviations, MSE": (0.0007, 0.0003, 0.0003),
    "outcome slopes, MSE": (0.0012, 0.0011, 0.0003),
    "separate regressions, MSE": (0.0034, 0.0034, 0.0005),
    "overall slope, mean": (-0.047, -0.048, 0.007),
    "domain deviation 1, mean": (-0.013, -0.003, 0.007),
    "domain deviation 2, mean": (0.013, 0.003, 0.007),
    "domain deviation 3, mean": (-0.007, -0.003, 0.007),
    "domain deviation 4, mean": (0.005, 0.003, 0.007),
}
# Persons and domains; and the sds of standardised slopes between domains and within them.
COHORTS = {"533 x 20": (533, DOMAIN), "200 x 9": (200, np.repeat(np.arange(3), 3))}
SPREADS = [(0.01, 0.005), (0.03, 0.015), (0.05, 0.03), (0.1, 0.05), (0.2, 0.1)]
SLOPE_PRIORS = {
    "default": default_prior("prior"),
    "InverseGamma(0.5, 0.0005)": InverseGamma(0.5, 0.0005),
    "HuangWand(scale=0.1)": HuangWand(scale=0.1),
}
HOLZINGER = {
    "spatial": ["visual", "cubes", "paper", "flags", "paperrev", "flagssub"],
    "verbal": ["general", "paragrap", "sentence", "wordc", "wordm"],
    "speed": ["addition", "code", "counting", "straight"],
    "memory": ["wordr", "numberr", "figurer", "object", "numberf", "figurew"],
    "math": ["deduct", "numeric", "problemr", "series", "arithmet"],
}
JAGS_MODEL = """model {
  for (i in 1:n) {
    r[i] ~ dnorm(0, tr)
    for (d in 1:D) { u[i, d] ~ dnorm(0, tu[d]) }
    for (j in 1:J) {
      y[i, j] ~ dnorm(a[j] + slope[j] * x[i] + inprod(S[i, ], g[domain[j], ])
                      + r[i] + u[i, domain[j]], te[j])
    }
  }
  for (j in 1:J) {
    a[j] ~ dnorm(0, 0.01); slope[j] ~ dnorm(m[domain[j]], tO); te[j] ~ dgamma(0.5, 0.005)
  }
  for (d in 1:D) {
    m[d] ~ dnorm(beta, tD); tu[d] ~ dgamma(0.5, 0.005)
    for (k in 1:2) { g[d, k] ~ dnorm(0, 0.01) }
  }
  beta ~ dnorm(0, 0.01)
  tD ~ dgamma(0.5, 0.00005); tO ~ dgamma(0.5, 0.00005); tr ~ dgamma(0.5, 0.005)
}"""
JAGS_SCRIPT = """suppressMessages(library(rjags))
z <- scale(as.matrix(read.csv("data.csv"))); domain <- scan("domain.txt", quiet = TRUE)
data <- list(x = z[, 1], S = z[, 2:3], y = z[, -(1:3)], domain = domain, n = nrow(z),
             J = length(domain), D = max(domain))
seeds <- lapply(1:4, function(s) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = s))
began <- proc.time()
model <- jags.model("model.bug", data, seeds, n.chains = 4, n.adapt = 0, quiet = TRUE)
update(model, 500, progress.bar = "none")
kept <- c("beta", "m", "slope", "g", "tD", "tO", "tr", "tu", "te")
draws <- coda.samples(model, kept, 4000, progress.bar = "none")
cat(sum((proc.time() - began)[1:2]))
write.csv(as.matrix(draws), "draws.csv", row.names = FALSE)
"""


def show(table):
    """Print a table as Markdown."""
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    for row in rows:
        print("|", " | ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in row), "|")


def person_noise(rng, n, domain, variances):
    """Draw r + u + e from the person variances."""
    n_domains = domain.max() + 1
    parts = rng.standard_normal((n, len(variances))) * np.sqrt(variances)
    return parts[:, :1] + parts[:, 1 + domain] + parts[:, 1 + n_domains :]


def draw_unscaled(layout, data, priors, seed, n_draws, n_warmup=None, plan=None):
    """Run the estimator's sampler without restandardising, which would change the truth."""
    settings = Settings(n_draws, n_warmup, 2, 1, np.random.SeedSequence(seed), False)
    chains = [
        DomainChain(layout, data, priors, starting_point(layout, rng), rng)
        if plan is None
        else JumpingChain(layout, data, priors, plan, starting_point(layout, rng), rng)
        for rng in settings.generators()
    ]
    draws = sample(chains, layout.sections()[-1].stop, settings).draws
    return draws.reshape(-1, draws.shape[2])


def _replicate(design, seed):
    rng, n, overall = np.random.default_rng(seed), 533, -0.05
    deviations, own = map(np.asarray, DESIGNS[design])
    slopes = overall + deviations[DOMAIN] + own
    x = np.column_stack([np.ones(n), stats.zscore(rng.standard_normal(n), ddof=1)])
    y = x[:, 1:] * slopes + person_noise(rng, n, DOMAIN, [0.17, *[0.05] * 4, *(TOTALS - 0.22)])

    layout = make_layout(DOMAIN, [np.arange(len(DOMAIN)), None], True)
    count = layout.sections()[2].start
    table = prior_table([(default_prior(name), 1) for name in ("prior", "variance_prior")])
    rows = np.repeat([0, 1], [2, len(layout.has_variance()) - 2])
    priors = DomainPriors(np.zeros(count), np.full(count, 0.01), table, rows)
    draws = draw_unscaled(layout, summarise(x, y), priors, seed, 1000)
    upper = draws[:, layout.sections()[1]]

    figures = {"overall slope, mean": upper[:, -1].mean()}
    figures |= {f"domain deviation {d + 1}, mean": upper[:, d].mean() for d in range(4)}
    for name, values, truth in [
        ("overall slope", upper[:, -1:], overall),
        ("domain deviations", upper[:, :-1], deviations),
        ("outcome slopes", draws[:, layout.position[1]], slopes),
    ]:
        lower, higher = np.quantile(values, [0.025, 0.975], axis=0)
        figures[f"{name}, width"] = np.mean(higher - lower)
        figures[f"{name}, MSE"] = np.mean((values - truth) ** 2)
    estimate, se, lower, higher, _ = separate_regressions(x, y, 1.0)[0].to_numpy().T
    figures["separate regressions, width"] = np.mean(higher - lower)
    figures["separate regressions, MSE"] = np.mean((estimate - slopes) ** 2 + se**2)
    return figures


def simulations(n_replicates=400):
    """Rerun both published simulations. MSE is squared error plus posterior variance."""
    rows = []
    for d, design in enumerate(DESIGNS):
        runs = pd.DataFrame([_replicate(design, [d, i]) for i in range(n_replicates)])
        for name, (*published, tolerance) in PUBLISHED.items():
            allowed = tolerance * published[d] if name.endswith("width") else tolerance
            ours, error = runs[name].mean(), runs[name].sem()
            met = abs(ours - published[d]) <= allowed
            rows.append((design, name, published[d], ours, error, allowed, met))
    columns = ["design", "figure", "published", "skmixed", "MC error", "tolerance", "met"]
    return pd.DataFrame(rows, columns=columns)


def _calibration_ranks(seed, split_on, jumps):
    """Draw parameters from the prior and data from them; rank each among 99 posterior draws."""
    rng, n, domain = (
        np.random.default_rng(seed),
        1000 if jumps else 40,
        np.array([0, 0, 0, 1, 1, 2]),
    )
    layout = make_layout(domain, [np.arange(6), None, None, domain], True)
    coefficients, uppers, slope_variances, variances = layout.sections()
    chosen, present = [HuangWand(4, 0.3), InverseGamma(2, 0.5)], layout.has_variance()
    which = np.repeat([0, 1], [4, len(present) - 4])
    truth = rng.standard_normal(variances.stop)
    truth[uppers.stop :] = [chosen[k].rvs(None, rng, dim=1).item() for k in which] * present
    vd, vo = truth[slope_variances].reshape(2, 2).T[:, :, None]
    upper = truth[uppers].reshape(2, -1)
    upper[:, :-1] *= np.sqrt(vd)
    slopes = truth[layout.n_free : coefficients.stop].reshape(2, -1)
    slopes[:] = slopes * np.sqrt(vo) + upper @ layout.upper

    x = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    x[:, 2] += x[:, 1]
    y = x @ truth[layout.position] + person_noise(rng, n, domain, truth[variances])
    # Missing at random, but not completely: low scorers on the first outcome skip more.
    chance = np.where(y[:, :1] < np.median(y[:, 0]), 0.4, 0.1)
    y[:, 1:][rng.random((n, 5)) < chance] = np.nan
    table = prior_table([(prior, 1) for prior in chosen])
    priors = DomainPriors(
        np.zeros(uppers.stop), np.ones(uppers.stop), table, np.where(present, which, -1)
    )
    data, plan = summarise(x, y, np.full(6, split_on)), None
    if jumps:
        centre = draw_unscaled(layout, data, priors, [*seed, 1], 15, n_warmup=15).mean(axis=0)
        plan = plan_at(layout, x, y, centre)._replace(n_jumps=3)
    draws = draw_unscaled(layout, data, priors, seed, 250, plan=plan)
    kept = np.append(np.ones(uppers.stop, bool), present)
    return (draws[:495:5] < truth).sum(axis=0)[kept]


def calibration(n_replicates=500):
    """Test each parameter's ranks for uniformity, at a family-wise level of 1%."""
    rows = []
    for name, key in [("left out by pattern", 1), ("drawn", 0), ("left out by jumps", 2)]:
        seeds = ([key, i] for i in range(n_replicates))
        ranks = np.array([_calibration_ranks(seed, key == 1, key == 2) for seed in seeds])
        counts = np.array([np.bincount(column // 10, minlength=10) for column in ranks.T])
        p = min(stats.chisquare(counts, axis=1).pvalue.min() * len(counts), 1.0)
        covered = np.mean((ranks >= 5) & (ranks < 95))
        rows.append((name, len(counts), covered, p, p > 0.01))
    columns = ["missing cells", "parameters", "coverage of 90%", "least p, Bonferroni", "met"]
    return pd.DataFrame(rows, columns=columns)


def _covered(design, spreads, seed):
    """Draw slopes with these sds between and within domains; return each prior's record."""
    rng, (n, domain) = np.random.default_rng(seed), COHORTS[design]
    n_domains, n_outcomes = domain.max() + 1, len(domain)
    means = -0.05 + spreads[0] * rng.standard_normal(n_domains)
    slopes = means[domain] + spreads[1] * rng.standard_normal(n_outcomes)
    x = np.column_stack([np.ones(n), stats.zscore(rng.standard_normal(n), ddof=1)])
    variances = np.repeat([0.2, 0.1, 0.7], [1, n_domains, n_outcomes])
    data = summarise(x, x[:, 1:] * slopes + person_noise(rng, n, domain, variances))

    layout = make_layout(domain, [np.arange(n_outcomes), None], True)
    count = layout.sections()[2].start
    rows = np.repeat([0, 1], [2, len(variances)])
    for name, prior in SLOPE_PRIORS.items():
        table = prior_table([(prior, 1), (default_prior("variance_prior"), 1)])
        priors = DomainPriors(np.zeros(count), np.full(count, 0.01), table, rows)
        draws = draw_unscaled(layout, data, priors, seed, 500, n_warmup=100)
        upper, record = draws[:, layout.sections()[1]], {"prior": name}
        for level, values, truth in [
            ("outcome", draws[:, layout.position[1]], slopes),
            ("domain", upper[:, :-1] + upper[:, -1:], means),
            ("overall", upper[:, -1], -0.05),
        ]:
            lower, higher = np.quantile(values, [0.025, 0.975], axis=0)
            record[level] = 100 * np.mean((lower <= truth) & (truth <= higher))
            record[f"{level} width"] = np.mean(higher - lower)
        yield record


def coverage(n_replicates=100):
    """Measure 95% intervals. Target: the advised prior covers at least 92% of outcome slopes."""
    runs = pd.DataFrame(
        {"cohort": design, "sds": "{}, {}".format(*spreads)} | record
        for d, design in enumerate(COHORTS)
        for s, spreads in enumerate(SPREADS)
        for i in range(n_replicates)
        for record in _covered(design, spreads, [d, s, i])
    ).groupby(["cohort", "sds", "prior"], sort=False)
    table = runs.mean().assign(**{"MC error": runs["outcome"].sem()}).reset_index()
    return table.assign(met=(table["prior"] != "HuangWand(scale=0.1)") | (table["outcome"] >= 92))


def _jags(data):
    """Return JAGS's CPU seconds and least bulk ESS on the same model and data."""
    outcomes = [name for members in HOLZINGER.values() for name in members]
    domain = [d for d, members in enumerate(HOLZINGER.values(), 1) for _ in members]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data[["age", "male", "pasteur", *outcomes]].to_csv(folder / "data.csv", index=False)
        np.savetxt(folder / "domain.txt", domain, fmt="%d")
        (folder / "model.bug").write_text(JAGS_MODEL)
        (folder / "run.R").write_text(JAGS_SCRIPT)
        output = subprocess.check_output(["Rscript", "run.R"], cwd=folder, text=True)
        draws = pd.read_csv(folder / "draws.csv").to_numpy()
    return float(output.split()[-1]), mixing(draws.reshape(4, -1, draws.shape[1])).ess.min()


def speed(n_replicates=5):
    """Compare effective draws per CPU second with JAGS, which needs R and rjags. Target: 100."""
    data = load_holzinger().eval("male = 1 * (Gender == 'Male')", engine="python")
    data["pasteur"] = 1 * (data["school"] == "Pasteur")
    model = DomainNestedRegressor("male + pasteur", domains=HOLZINGER, exposure="age")
    model.set_params(random_state=0).fit(data)
    runs = []
    for seed in range(n_replicates):
        began = time.process_time()
        model.set_params(random_state=seed).fit(data)
        runs.append((time.process_time() - began, model.summary()["ess_bulk"].min()))
    median = sorted(runs, key=lambda run: run[1] / run[0])[len(runs) // 2]
    table = pd.DataFrame([median, _jags(data)], columns=["CPU seconds", "least bulk ESS"])
    table.insert(0, "sampler", ["skmixed", "JAGS"])
    table["ESS per CPU second"] = rate = table["least bulk ESS"] / table["CPU seconds"]
    return table.assign(ratio=rate / rate[1], met=rate[0] >= 100 * rate[1])


def large_fit(n, missing=0.1):
    """Fit n persons x 30 outcomes with default settings; return the CPU seconds and the model."""
    rng, domain = np.random.default_rng(n), np.repeat(np.arange(5), 6)
    X = pd.DataFrame(rng.standard_normal((n, 3)), columns=["dose", "a", "b"])
    y = X.to_numpy() @ rng.normal(0, 0.05, (3, 5))[:, domain]
    y += person_noise(rng, n, domain, np.repeat([0.25, 0.15, 0.6], [1, 5, 30]))
    y[rng.random(y.shape) < missing] = np.nan
    domains = {f"d{d}": [f"y{j}" for j in np.flatnonzero(domain == d)] for d in range(5)}
    model = DomainNestedRegressor("a + b", domains=domains, exposure="dose", random_state=0)
    began = time.process_time()
    model.fit(X, y)
    return time.process_time() - began, model


def growth(sizes=(1_000, 10_000, 100_000)):
    """Time fits of growing size.

    Targets: ten times the persons cost at most 13 times the time, and gaps at most 3 times.
    """
    large_fit(1_000)
    rows, complete = [], {}
    for missing in (0.0, 0.1):
        before = None
        for n in sizes:
            seconds, model = large_fit(n, missing)
            ratio = seconds / before[1] if before else np.nan
            gaps = seconds / complete.setdefault(n, seconds)
            met = gaps <= 3 and (before is None or ratio <= 1.3 * n / before[0])
            ess = model._convergence.ess_bulk
            rows.append((n, missing, seconds, ratio, gaps, model.thin_, ess, met))
            before = n, seconds
    columns = ["persons", "missing", "CPU seconds", "times the last size", "times complete"]
    return pd.DataFrame(rows, columns=[*columns, "thin", "least bulk ESS", "met"])


def _peak_megabytes(n):
    large_fit(n)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory(n=100_000):
    """Measure the peak of a fresh process that makes the data and fits. Target: under 1 GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak = pool.submit(_peak_megabytes, n).result()
    return pd.DataFrame({"persons": [n], "peak MB": [peak], "met": [peak < 1000]})


def main():
    every = (simulations, calibration, coverage, speed, growth, memory)
    studies = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", nargs="?", choices=studies, default="simulations")
    parser.add_argument("--replicates", type=int, help="for all but growth and memory")
    options = parser.parse_args()
    if options.replicates is None:
        table = studies[options.study]()
    elif options.study in ("growth", "memory"):
        parser.error(f"{options.study} takes no --replicates")
    else:
        table = studies[options.study](options.replicates)
    show(table)
    sys.exit(not table["met"].all())


if __name__ == "__main__":
    main()
