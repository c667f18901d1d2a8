"""Time Bambi or glmm: python_peers.py PEER CSV FORMULA FAMILY prints one JSON line."""

import json
import re
import statistics
import sys
import time
import warnings
from importlib.metadata import version

import pandas as pd


def run_glmm(data, formula, family):
    import glmm

    times = []
    while len(times) < 3 or (len(times) < 21 and sum(times) < 3):
        began = time.perf_counter()
        fit = glmm.fit(data, formula, family, reml=False, satterthwaite=False, anova_test="Wald")
        times.append(time.perf_counter() - began)
    return {"seconds": statistics.median(times), "loglik": fit.loglik, "version": version("glmm")}


def sample_bambi(model, draws=1000):
    """Return nutpie's time and least ESS, and the reported draws. Compiling is not timed."""
    import arviz
    import nutpie

    model.build()
    free = [variable.name for variable in model.backend.model.free_RVs]
    compiled = nutpie.compile_pymc_model(model.backend.model, var_names=free)
    began = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, chains=4, cores=2, seed=0, progress_bar=False)
    seconds = time.perf_counter() - began
    reported = [name for name in free if name.endswith("sigma") or "|" not in name]
    ess = arviz.ess(trace, var_names=reported)
    result = {
        "seconds": seconds,
        "ess": min(float(ess[name].min()) for name in reported),
        "version": f"{version('bambi')} + nutpie {version('nutpie')}",
    }
    return result, {name: trace.posterior[name] for name in reported}


def run_bambi(data, formula, family):
    import bambi

    family = "bernoulli" if family == "binomial" else family
    result, posterior = sample_bambi(bambi.Model(formula, data, family=family))
    # Bambi samples the intercept at centred predictors, so only slopes and sds are comparable.
    means = {}
    for name, draws in posterior.items():
        if draws.ndim == 2 and not name.startswith("Intercept"):
            random = re.fullmatch(r"(.+)\|(.+)_sigma", name)
            label = {"sigma": "sd(residual)"}.get(name, name)
            if random:
                label = f"sd({'Intercept' if random[1] == '1' else random[1]}|{random[2]})"
            means[label] = float(draws.mean())
    return result | {"means": means}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, path, formula, family = sys.argv[1:]
    data = pd.read_csv(path)
    for group in re.findall(r"\| (\w+)\)", formula):
        data[group] = data[group].astype(str).astype("category")
    print(json.dumps({"Bambi": run_bambi, "glmm": run_glmm}[peer](data, formula, family)))
