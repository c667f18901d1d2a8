"""Time Bambi with nutpie: bambi_families.py DRAWS CASE_JSON CSV prints one JSON line.

Building and compiling the model are not timed.
"""

import json
import re
import sys
import warnings
from pathlib import Path

import bambi
import numpy as np
import pandas as pd
from pymc.distributions.transforms import ordered
from python_peers import sample_bambi


def build(case, data):
    formulas, family, link = [case["formula"]], case["family"], case["link"]
    priors = None
    if family == "ordinal":
        response, family = formulas[0].split("~")[0].strip(), "cumulative"
        data[response] = pd.Categorical(data[response], ordered=True)
        # Bambi's own have an sd of 1, which moves the answer. These are as weak as ours.
        centres = np.linspace(-2, 2, data[response].nunique() - 1)
        priors = {
            "threshold": bambi.Prior("Normal", mu=centres, sigma=5, transform=ordered),
            "common": bambi.Prior("Normal", mu=0, sigma=5),
        }
    elif "zero_model" in case:
        family = "zero_inflated_" + family.replace("_", "")
        formulas.append("psi " + case["zero_formula"])
        link = {"mu": link, "psi": "logit"}
    return bambi.Model(bambi.Formula(*formulas), data, family=family, link=link, priors=priors)


def run(draws, case, data):
    result, posterior = sample_bambi(build(case, data), draws)
    # Bambi samples its intercepts at centred predictors, so only slopes and sds are comparable.
    means = {}
    for name, values in posterior.items():
        if random := re.fullmatch(r"1\|(.+)_sigma", name):
            means[f"sd(Intercept|{random[1]})"] = float(values.mean())
        elif name in case["levels"]:
            for level, mean in values.mean(["chain", "draw"]).to_series().items():
                means[f"{name}[T.{level}]"] = mean
        elif name != "Intercept" and name in case["expected"]["coef"]:
            means[name] = float(values.mean())
    return result | {"peer": "Bambi", "means": means}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    draws, case, rows = sys.argv[1:]
    case = json.loads(Path(case).read_text(encoding="utf-8"))
    print(json.dumps(run(int(draws), case, pd.read_csv(rows))))
