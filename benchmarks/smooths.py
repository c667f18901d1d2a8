"""A smooth with 1,000 group effects beside gamm4, and how often its bands and tests are right.

python -m benchmarks.smooths speed [--rscript PATH] [--small]   needs R with gamm4
python -m benchmarks.smooths calibration [--small]
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from skmixed import BayesianMixedRegressor, MixedRegressor
from skmixed.inference import anova

FORMULA = "y ~ z + s(x) + (1 | group)"
FAMILIES = {"gaussian": "gaussian", "poisson": "poisson", "bernoulli": "binomial"}


def curve(x):
    return np.sin(2 * np.pi * x) * (1 - x / 2)


def simulate(family, n_groups, size, rng, height=1.0):
    n = n_groups * size
    group, x, z = rng.permutation(n) % n_groups, rng.random(n), rng.normal(size=n)
    eta = height * curve(x) + 0.3 * z + rng.normal(0, 0.7, n_groups)[group]
    y = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
    }[family]()
    return pd.DataFrame({"y": y, "x": x, "z": z, "group": [f"g{each}" for each in group]})


def gamm4(data, family, rscript):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = [rscript, Path(__file__).parent / "peers" / "gamm4.R", path, FAMILIES[family]]
        reply = subprocess.run(command, capture_output=True, text=True, check=True)
    seconds, edf, *values = map(float, reply.stdout.split())
    return seconds, edf, np.array(values)


def speed(options):
    n_groups = 60 if options.small else 1000
    print(f"{n_groups:,} groups of 10 rows. The gap is the largest between the curves, in ses.\n")
    print("| family | skmixed (s) | gamm4 (s) | ratio | edf | gamm4's edf | gap |")
    print("|---" * 7 + "|")
    for family in FAMILIES:
        data, times = simulate(family, n_groups, 10, np.random.default_rng(0)), []
        # The first fit loads the kernels.
        for _ in range(4):
            start = time.perf_counter()
            model = MixedRegressor(FORMULA, family=family).fit(data)
            times.append(time.perf_counter() - start)
        ours, found = np.median(times[1:]), model.smooth(x=data["x"])
        theirs, edf, values = gamm4(data, family, options.rscript)
        gap = (abs(found["estimate"] - values) / found["se"]).max()
        cells = f"{ours:.3f} {theirs:.2f} {theirs / ours:.0f} {model.smooths_['edf'].item():.2f}"
        print(
            "|", " | ".join([family, *cells.split(), f"{edf:.2f}", f"{gap:.2f}"]), "|", flush=True
        )


def covered(model, data):
    """Return the share of the rows at which the band holds the true curve."""
    band, truth = model.fit(data).smooth(x=data["x"]), curve(data["x"].to_numpy())
    truth -= truth.mean()
    return np.mean((band["lower"] < truth) & (truth < band["upper"]))


def calibration(options):
    count = 20 if options.small else 400
    print(f"{count} data sets of 40 groups of 10 rows; the sampler gets the first quarter.\n")
    header = ["family", "95% band covers (se)", "fitted as straight", "the others cover"]
    header += ["a sampler's covers (se)", "anova rejects a flat curve at 5%"]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for family in FAMILIES:
        rng, model = np.random.default_rng(0), MixedRegressor(FORMULA, family=family)
        sets = [simulate(family, 40, 10, rng) for _ in range(count)]
        shares, edf = np.transpose(
            [(covered(model, d), model.smooths_["edf"].item()) for d in sets]
        )
        sampler = BayesianMixedRegressor(FORMULA, family=family, n_chains=2, n_draws=300)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            sampled = [
                covered(sampler.set_params(random_state=i), sets[i]) for i in range(count // 4)
            ]
        flats = (simulate(family, 40, 10, rng, height=0.0) for _ in range(count))
        rejected = [anova(model.fit(d), d)["p_value"]["s(x)"] < 0.05 for d in flats]
        first, last = (f"{np.mean(x):.1%} ({stats.sem(x):.1%})" for x in (shares, sampled))
        cells = [family, first, f"{np.mean(edf < 1.5):.1%}", f"{shares[edf >= 1.5].mean():.1%}"]
        print("|", " | ".join([*cells, last, f"{np.mean(rejected):.1%}"]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "calibration"], default="speed")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    {"speed": speed, "calibration": calibration}[arguments.part](arguments)
