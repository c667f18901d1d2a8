"""Time PyMC with nutpie: pymc_horseshoe.py CSV PRIORS CHAINS DRAWS prints one JSON line.

The model is that of `benchmarks/shrinkage.py`, non-centred as Piironen & Vehtari (2017) write it.
Building and compiling it are not timed.
"""

import json
import sys
import time
import warnings
from importlib.metadata import version

import arviz
import nutpie
import pandas as pd
import pymc as pm


def build(data, priors):
    X = data.filter(regex=r"^x").to_numpy()
    means, sds = X.mean(axis=0), X.std(axis=0, ddof=1)
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        sd = pm.HalfStudentT("sd", nu=2, sigma=priors["sd_scale"])
        effects = sd * pm.Normal("effects", shape=data["g"].nunique())
        tau = sigma * priors["global_scale"] * pm.HalfCauchy("tau", 1)
        slab = priors["slab_scale"] ** 2 * pm.InverseGamma("slab", 2, 2)
        wide = (tau * pm.HalfCauchy("local", 1, shape=len(sds))) ** 2
        slopes = pm.Normal("z", shape=len(sds)) * pm.math.sqrt(slab * wide / (slab + wide))
        level = pm.Flat("level")
        mean = level + pm.math.dot((X - means) / sds, slopes) + effects[data["g"].to_numpy()]
        pm.Normal("y", mean, sigma, observed=data["y"].to_numpy())
        intercept = level - pm.math.dot(means / sds, slopes)
        pm.Deterministic("rows", pm.math.concatenate([[intercept], slopes / sds, [sd, sigma]]))
    return model


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    path, priors, chains, draws = sys.argv[1:]
    compiled = nutpie.compile_pymc_model(build(pd.read_csv(path), json.loads(priors)))
    began, used = time.perf_counter(), time.process_time()
    trace = nutpie.sample(
        compiled, draws=int(draws), chains=int(chains), cores=2, seed=0, progress_bar=False
    )
    result = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - used}
    result["ess"] = float(arviz.ess(trace, var_names=["rows"])["rows"].min())
    result["means"] = trace.posterior["rows"].mean(["chain", "draw"]).values.tolist()
    result["divergences"] = int(trace.sample_stats["diverging"].sum())
    print(json.dumps(result | {"version": f"PyMC {version('pymc')} + nutpie {version('nutpie')}"}))
