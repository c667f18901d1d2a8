"""The iterative solver on users by items: `python -m benchmarks.crossed [part] [--scale S]`.

The parts are `agreement` with the exact solver, `growth` to ten times the size, and `gpboost`,
which needs that package. GPBoost has every core and its default iterative settings, and is not
asked for standard errors, which skmixed always gives. Both maximise the likelihood, on text labels.
"""

import argparse
import importlib.util
import time

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.speed import header, row
from skmixed import MixedRegressor

FORMULA = "y ~ x + (1 | user) + (1 | item)"
FAMILIES = {"gaussian": "gaussian", "bernoulli": "bernoulli_logit"}
ROWS = 400_000


def simulate(n_rows, family):
    """Return rows in random order, with 30,000 users and 20,000 items for each 400,000."""
    rng, data = np.random.default_rng(0), {}
    data["x"] = rng.normal(size=n_rows)
    eta = 0.3 + 0.5 * data["x"]
    for name, count, sd in [("user", 3 * n_rows // 40, 1.0), ("item", n_rows // 20, 0.7)]:
        codes = rng.integers(count, size=n_rows)
        data[name] = np.array([f"{name}-{j}" for j in range(count)], dtype=object)[codes]
        eta += rng.normal(0, sd, count)[codes]
    is_binary = family == "bernoulli"
    data["y"] = rng.binomial(1, special.expit(eta)) if is_binary else rng.normal(eta)
    return pd.DataFrame(data)


def timed(fit, *args, **options):
    start = time.perf_counter()
    return fit(*args, **options), time.perf_counter() - start


def ours(data, family, solver="iterative"):
    return MixedRegressor(FORMULA, family=family, reml=False, solver=solver).fit(data)


def theirs(data, family):
    """Return GPBoost's log-likelihood and its two sds."""
    import gpboost as gpb

    model = gpb.GPModel(
        group_data=data[["user", "item"]],
        likelihood=FAMILIES[family],
        matrix_inversion_method="iterative",
    )
    model.fit(y=data["y"].to_numpy(float), X=np.column_stack([np.ones(len(data)), data["x"]]))
    variances = np.ravel(model.get_cov_pars())[-2:]
    return -model.get_current_neg_log_likelihood(), np.sqrt(variances)


def agreement(n_rows):
    errors = "Log-likelihood: difference (stated error)", "Estimates, in se: the same"
    header("Family", "Rows", "Exact", "Iterative", *errors, "Standard errors")
    for family in FAMILIES:
        data = simulate(n_rows // 10, family)
        (exact, slow), (model, quick) = (
            timed(ours, data, family, solver) for solver in ("exact", "iterative")
        )
        right, found = exact.summary(), model.summary()
        gap = ((found["estimate"] - right["estimate"]) / right["se"]).abs().max()
        row(
            family,
            f"{len(data):,}",
            f"{slow:.1f} s",
            f"{quick:.2f} s",
            f"{model.loglik_ - exact.loglik_:.3f} ({model.loglik_error_:.3f})",
            f"{gap:.4f} ({(model.stochastic_errors_ / right['se']).max():.4f})",
            f"within {(found['se'] / right['se'] - 1).abs().max():.3%}",
        )


def growth(n_rows):
    sizes = n_rows // 4, 10 * n_rows // 4
    header("Family", *(f"{size:,} rows" for size in sizes), "Ratio")
    for family in FAMILIES:
        both = [simulate(size, family) for size in sizes]
        # In turns, since the machine's speed drifts.
        runs = [[timed(ours, data, family)[1] for data in both] for _ in range(3)]
        small, large = np.median(runs, axis=0)
        row(family, f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}")


def gpboost(n_rows):
    if not importlib.util.find_spec("gpboost"):
        print("\nGPBoost is not installed: pip install gpboost")
        return
    theirs(simulate(4000, "gaussian"), "gaussian")
    header("Family", "Rows", "skmixed", "GPBoost", "Times as fast", "Log-likelihoods", "Sds")
    for family in FAMILIES:
        data = simulate(n_rows, family)
        (model, own), ((loglik, sds), other) = (timed(fit, data, family) for fit in (ours, theirs))
        mine = [each.iloc[0, 0] ** 0.5 for each in model.covariance_.values()]
        row(
            family,
            f"{n_rows:,}",
            f"{own:.1f} s",
            f"{other:.1f} s",
            f"{other / own:.1f}",
            f"{model.loglik_:.1f}, {loglik:.1f}",
            "; ".join(f"{a:.4f}, {b:.4f}" for a, b in zip(mine, sds, strict=True)),
        )


PARTS = {"agreement": agreement, "growth": growth, "gpboost": gpboost}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size")
    options = parser.parse_args()
    # Small fits first compile or load the kernels.
    for family in FAMILIES:
        for solver in ("exact", "iterative"):
            ours(simulate(6000, family), family, solver)
    for part in [options.part] if options.part else PARTS:
        PARTS[part](int(options.scale * ROWS))


if __name__ == "__main__":
    main()
