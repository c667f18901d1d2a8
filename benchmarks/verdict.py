"""How often `trails` parts priors, in simulated data: `python -m benchmarks.verdict`.

Data sets have 6, 10 or 30 groups of 8 rows, with effects of sd 2 and noise of sd 1. Their
leave-one-group-out scores come from quadrature, so that only the rule is on trial.
"""

import numpy as np
import pandas as pd
from scipy import stats

from skmixed.metrics._ranking import ranking

N_ROWS, EFFECT_SD, N_DATA_SETS = 8, 2.0, 1000
NOISE = np.geomspace(0.3, 12, 60)[:, None] ** 2
SD = np.geomspace(1e-3, 1e3, 300)


def half_t(scale):
    return stats.t.logpdf(SD / scale, 2) + np.log(SD)


def inverse_gamma(shape, scale):
    return -2 * shape * np.log(SD) - scale / SD**2


# Log densities of log(sd), up to a constant.
NEAR = {f"HuangWand(scale={each})": half_t(each) for each in (1, 2.5, 10, 100)} | {
    "InverseGamma(1, 1)": inverse_gamma(1, 1),
    "InverseGamma(0.001, 0.001)": inverse_gamma(0.001, 0.001),
}
BAD = {"sd near 0.01": inverse_gamma(50, 0.005), "sd near 100": inverse_gamma(50, 5e5)}


def exact_scores(y, priors):
    """Return each group's log density given the others, for y of shape (groups, rows)."""
    weights = np.array([np.exp(each - each.max()) for each in priors.values()]).T
    (m, n), means = y.shape, y.mean(axis=1)
    within, between = n * y.var(axis=1), NOISE + n * SD**2

    def log_evidence(kept):
        count = kept.sum()
        deviance = count * (n - 1) * np.log(NOISE) + within[kept].sum() / NOISE + np.log(count)
        deviance = (
            deviance + (count - 1) * np.log(between) + n * count * means[kept].var() / between
        )
        least = deviance.min()
        return np.log(np.exp((least - deviance) / 2).sum(axis=0) @ weights) - least / 2

    without = np.array([log_evidence(np.arange(m) != i) for i in range(m)])
    scores = log_evidence(np.ones(m, bool)) - without - n / 2 * np.log(2 * np.pi)
    return pd.DataFrame(scores, columns=list(priors))


def rates(n_groups, n_data_sets=N_DATA_SETS):
    """Return the share of data sets in which each thing happens."""
    rng, rows = np.random.default_rng(n_groups), []
    for _ in range(n_data_sets):
        y = EFFECT_SD * rng.normal(size=(n_groups, 1)) + rng.normal(size=(n_groups, N_ROWS))
        scores = exact_scores(y, NEAR | BAD)
        near, trails = ranking(scores[list(NEAR)]), ranking(scores)["trails"]
        # Two models that are equally good, but differ widely on each group.
        unlike = ranking(pd.DataFrame(2 * rng.normal(size=(n_groups, 2))))
        rows.append(
            {
                "weak priors parted": near["trails"].any(),
                "the same, by two errors alone": (-near["elpd_diff"] > 2 * near["se_diff"]).any(),
                "equal but unlike models parted": unlike["trails"].any(),
            }
            | {f"{name} found": trails[name] for name in BAD}
        )
    return pd.DataFrame(rows).mean()


def main():
    table = pd.DataFrame({count: rates(count) for count in (6, 10, 30)})
    print(table.rename_axis(columns="groups").to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
