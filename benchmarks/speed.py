"""Time skmixed beside its peers, on an otherwise idle machine.

    bash benchmarks/peers/install.sh
    python -m benchmarks.speed [sampling] [likelihood] [growth] [startup] [--only WORKLOAD ...]

Prints Markdown tables, and draws speed.png. A ratio is reported only where the answers agree.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.workloads import load
from skmixed import BayesianMixedRegressor, MixedRegressor

PEERS = Path(__file__).parent / "peers"
# The workloads, with the ratio that we aim for and the peers that it is against.
SAMPLING = {
    "sleepstudy": (30, ["Bambi", "JAGS"]),
    "penicillin": (200, ["Bambi", "JAGS"]),
    "epil": (30, ["Bambi", "JAGS"]),
    "contraception": (40, ["Bambi", "JAGS"]),
    "verbagg": (40, ["Bambi"]),
    "ohio": (20, ["Bambi", "JAGS"]),
    "long10k": (200, ["Bambi", "JAGS"]),
    "long100k": (1000, ["Bambi"]),
}
LIKELIHOOD = dict.fromkeys(["sleepstudy", "penicillin", "epil"], (6, "lme4")) | dict.fromkeys(
    ["contraception", "verbagg", "insteval", "long100k", "long1m"], (2, "glmm")
)
SLEEP = "('Reaction ~ Days + (Days | Subject)').fit(load_sleepstudy())"
EPIL = "('y ~ lbase + (1 | subject)', family='poisson').fit(load_epil())"
FIRST_FITS = {
    "MixedRegressor, sleepstudy": f"MixedRegressor{SLEEP}",
    "BayesianMixedRegressor, sleepstudy": f"BayesianMixedRegressor{SLEEP}",
    "MixedRegressor, epil": f"MixedRegressor{EPIL}",
    "BayesianMixedRegressor, epil": f"BayesianMixedRegressor{EPIL}",
    "DomainNestedRegressor": "DomainNestedRegressor('school', exposure='age', domains="
    "{'a': ['visual', 'cubes'], 'b': ['wordc', 'wordm']}).fit(load_holzinger())",
    "MeasurementErrorSplineRegressor": "MeasurementErrorSplineRegressor.linear("
    "'repwt ~ me(weight)').fit(load_davis())",
}
versions = {}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def run_peer(peer, workload):
    command = [PEERS / ".venv/bin/python", PEERS / "python_peers.py"]
    if peer in ("lme4", "JAGS"):
        command = ["Rscript", PEERS / "r_peers.R"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        workload.data.to_csv(path, index=False)
        arguments = [peer, path, workload.formula, workload.family]
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{peer} failed; see benchmarks/peers/install.sh.\n{done.stderr}")
    result = json.loads(done.stdout.splitlines()[-1])
    versions[peer] = result["version"]
    return result


def repeat(call, seconds=2.0, least=3):
    """Return each call's time and result; `call` gets the repetition's number."""
    runs = []
    while len(runs) < least or (len(runs) < 21 and sum(spent for spent, _ in runs) < seconds):
        began = time.perf_counter()
        result = call(len(runs))
        runs.append((time.perf_counter() - began, result))
    return runs


def in_turns(compare, rounds, seconds=60.0):
    """Return the round with the median ratio, which is the first thing that `compare` returns.

    A shared machine's speed drifts, so both sides are timed again in each round.
    """
    began, found = time.perf_counter(), [compare()]
    while len(found) < rounds and time.perf_counter() - began < seconds:
        found += [compare(), compare()]
    return sorted(found, key=lambda each: each[0])[len(found) // 2]


def fit_likelihood(workload):
    model = MixedRegressor(workload.formula, family=workload.family, reml=False)
    runs = repeat(lambda _: model.fit(workload.data), least=4)[1:]
    return statistics.median(spent for spent, _ in runs), model


def sampler(workload, seed):
    return BayesianMixedRegressor(
        workload.formula, family=workload.family, n_jobs=2, random_state=seed
    )


@cache
def compile_samplers():
    for name in ("sleepstudy", "epil"):
        sampler(load(name), 0).fit(load(name).data)


def fit_sampler(workload, least=3):
    """Return the seconds and summary of the run with the median effective draws a second."""
    compile_samplers()
    runs = repeat(lambda seed: sampler(workload, seed).fit(workload.data), 1.0, least)
    runs = [(spent, model.summary()) for spent, model in runs]
    return sorted(runs, key=lambda run: run[1]["ess_bulk"].min() / run[0])[len(runs) // 2]


def compare_samplers(workload, peers):
    seconds, table = fit_sampler(workload)
    results = {peer: run_peer(peer, workload) for peer in peers}
    best = max(result["ess"] / result["seconds"] for result in results.values())
    return table["ess_bulk"].min() / seconds / best, seconds, table, results


def compare_maxima(workload, peer):
    (seconds, model), result = fit_likelihood(workload), run_peer(peer, workload)
    return result["seconds"] / seconds, seconds, model, result


def compare_sizes(fit, workloads):
    small, large = (fit(workload)[0] for workload in workloads)
    return large / small, small, large


def compare_with_imports(code, **environment):
    imports = run_script("import sklearn, formulaic, numba")[0]
    seconds = run_script(code, **environment)[0]
    return seconds / imports, seconds, imports


def sampling(only):
    header(
        "workload", "skmixed: s / ESS", "Bambi: s / ESS", "JAGS: s / ESS", "times the best", "aim"
    )
    ratios = {}
    for name in only or SAMPLING:
        (aim, peers), workload = SAMPLING[name], load(name)
        compare = partial(compare_samplers, workload, peers)
        ratios[name], seconds, table, results = in_turns(compare, 3, 25.0)
        # The priors differ, so agreement is to a posterior sd. Bambi fits no correlations, which
        # makes its sds of correlated effects other quantities.
        correlated = tuple(label[label.index("|") :] for label in table.index if "cor(" in label)
        comparable = [label for label in table.index if not label.endswith(correlated)]
        for peer, result in results.items():
            theirs = {label: mean for label, mean in result["means"].items() if label in comparable}
            ours = table.loc[list(theirs)]
            if not theirs or ((ours["estimate"] - list(theirs.values())).abs() > ours["se"]).any():
                raise RuntimeError(f"{peer} disagrees on {name}: {theirs}, against\n{ours}")
        ess = table["ess_bulk"].min()
        cells = {peer: f"{r['seconds']:.3g} / {r['ess']:.0f}" for peer, r in results.items()}
        row(
            name,
            f"{seconds:.3g} / {ess:.0f}",
            cells["Bambi"],
            cells.get("JAGS", ""),
            f"{ratios[name]:.0f}",
            aim,
        )
    row("geometric mean", "", "", "", f"{statistics.geometric_mean(ratios.values()):.0f}", 100)
    return ratios


def likelihood(only):
    header("workload", "skmixed: ms", "lme4: ms", "glmm: ms", "times lme4", "times glmm", "aim")
    ratios = {}
    for name in only or LIKELIHOOD:
        (aim, against), workload = LIKELIHOOD[name], load(name)
        _, seconds, model, own = in_turns(partial(compare_maxima, workload, against), 7, 20.0)
        results = {
            peer: own if peer == against else run_peer(peer, workload) for peer in ("lme4", "glmm")
        }
        for peer, result in results.items():
            if not -0.01 < model.loglik_ - result["loglik"] < 0.05:
                raise RuntimeError(f"{peer} disagrees on {name}: {result}, against {model.loglik_}")
        times = [result["seconds"] for result in results.values()]
        ratios[name] = times[0] / seconds
        cells = [f"{1000 * each:,.1f}" for each in (seconds, *times)]
        row(name, *cells, *(f"{each / seconds:.3g}" for each in times), f"{aim} x {against}")
    return ratios


def run_script(code, **environment):
    """Return a fresh interpreter's seconds, and its peak memory in GiB."""
    code += "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line))"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return time.perf_counter() - began, int(done.stdout.split()[-2]) / 2**20


def growth(only):
    header("fit", "long100k: s", "long1m: s", "ratio (aim 13)", "long1m: peak GiB (aim 1.5)")
    workloads = load("long100k"), load("long1m")
    for label, fit, model in (
        ("likelihood", fit_likelihood, "MixedRegressor(w.formula, reml=False)"),
        ("sampling", fit_sampler, "BayesianMixedRegressor(w.formula, n_jobs=2)"),
    ):
        _, small, large = in_turns(partial(compare_sizes, fit, workloads), 3)
        code = "from skmixed import *\nfrom benchmarks.workloads import load\nw = load('long1m')\n"
        row(
            label,
            f"{small:.3g}",
            f"{large:.3g}",
            f"{large / small:.1f}",
            f"{run_script(f'{code}{model}.fit(w.data)')[1]:.2f}",
        )
    header("a million rows", "seconds")
    data, model = workloads[1].data, fit_likelihood(workloads[1])[1]
    for label, call in (("design matrix", model._spec.transform), ("predict", model.predict)):
        runs = repeat(lambda _, call=call: call(data))
        row(label, f"{statistics.median(spent for spent, _ in runs):.3g}")
    header("workload", "seconds", "least bulk ESS", "worst R-hat")
    seconds, table = fit_sampler(load("insteval"), 1)
    row(
        "insteval, sampled",
        f"{seconds:.3g}",
        f"{table['ess_bulk'].min():.0f}",
        f"{table['r_hat'].max():.3f}",
    )


def startup(only):
    header("script", "first run: s", "later runs: s", "unit: s", "compiling: units", "later: units")
    for label, call in FIRST_FITS.items():
        code = f"from skmixed import *\nfrom skmixed.datasets import *\n{call}"
        with tempfile.TemporaryDirectory() as cache_folder:
            compare = partial(compare_with_imports, code, NUMBA_CACHE_DIR=cache_folder)
            first, (_, later, unit) = compare()[1], in_turns(compare, 3)
        units = (f"{each / unit:.1f}" for each in (first - later, later))
        row(label, f"{first:.1f}", f"{later:.2f}", f"{unit:.2f}", *units)


def draw(panels, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8 * len(panels), 3.4), layout="constrained")
    for ax, (title, ratios) in zip(
        np.atleast_1d(figure.subplots(1, len(panels))), panels.items(), strict=True
    ):
        bars = ax.barh(list(ratios), np.array(list(ratios.values())) - 1, left=1, color="#0072B2")
        ax.bar_label(bars, [f"{ratio:.0f}" for ratio in ratios.values()], padding=3)
        ax.set(xscale="log", xlim=(1, 2 * max(ratios.values())), xlabel=title)
        ax.spines[["top", "right"]].set_visible(False)
        ax.invert_yaxis()
    figure.savefig(path, dpi=130)


def main():
    parts = {part.__name__: part for part in (sampling, likelihood, growth, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--figure", default="speed.png")
    options = parser.parse_args()
    found = {name: parts[name](options.only) for name in options.parts or parts}
    titles = {
        "sampling": "Effective draws a second, times the best peer's",
        "likelihood": "Maximum likelihood, times as fast as lme4",
    }
    panels = {title: found[name] for name, title in titles.items() if name in found}
    if panels:
        draw(panels, options.figure)
        print("\nPeers: " + ", ".join(f"{peer} {version}" for peer, version in versions.items()))


if __name__ == "__main__":
    main()
