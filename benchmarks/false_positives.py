"""How often type III tests reject a true null, in a small unbalanced trial.

    python -m benchmarks.false_positives [REPLICATES]

Twelve subjects are in arms of 3, 4 and 5, and attend 2 to 5 visits. Their intercepts vary as much
as the noise does, and any slopes by half of that. Neither arm nor time has an effect.
"""

import sys

import numpy as np
import pandas as pd

from skmixed import MixedRegressor
from skmixed._core.linear import linear_model_of
from skmixed.inference._estimates import Quantities, joint_test

ARMS = np.repeat(["a", "b", "c"], [3, 4, 5])
VISITS = [5, 3, 4, 2, 5, 4, 3, 5, 2, 4, 5, 3]
METHODS = ["kenward-roger", "satterthwaite", "wald"]
SLOPE_SDS = {"(1 | subject)": 0.0, "(time | subject)": 0.5}
# Under contrasts that sum to zero, `anova` tests each term's own coefficients.
FIXED, TERMS = "C(arm, contr.sum) * time", {"arm": [1, 2], "time": [3], "arm:time": [4, 5]}


def p_values(model):
    linear = linear_model_of(model)
    terms = [Quantities.of(linear, np.eye(6)[at]) for at in TERMS.values()]
    return [
        [joint_test(t, errors).p_value for t in terms] for errors in map(linear.errors, METHODS)
    ]


def main(n_replicates=3000):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(len(ARMS)), VISITS)
    time = np.concatenate([np.arange(count) for count in VISITS])
    data = pd.DataFrame({"subject": subject, "arm": ARMS[subject], "time": time})
    error = 100 * np.sqrt(0.05 * 0.95 / n_replicates)
    print(f"Percent rejected at the 5% level, with a Monte Carlo error of {error:.1f}")
    for random, slope_sd in SLOPE_SDS.items():
        rejected, singular = 0, 0
        for _ in range(n_replicates):
            level, slope = rng.normal(0, [[1.0], [slope_sd]], (2, len(ARMS)))[:, subject]
            data["y"] = level + slope * time + rng.normal(size=len(data))
            model = MixedRegressor(f"y ~ {FIXED} + {random}").fit(data)
            rejected += np.array(p_values(model)) < 0.05
            singular += model.singular_
        print(f"\n{random}: {singular / n_replicates:.0%} of the fits are singular, and count too")
        print(pd.DataFrame(100 * rejected.T / n_replicates, list(TERMS), METHODS).round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
