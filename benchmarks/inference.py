"""Time tests, profiles and bootstraps beside R's, on an otherwise idle machine.

    bash benchmarks/peers/install.sh
    python -m benchmarks.inference

Prints a Markdown table. Each side starts from its fitted model and uses one core. A ratio is
reported only where the answers agree.
"""

import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed import PEERS, header, repeat, row
from skmixed import MixedRegressor, datasets, inference

SLEEP, TRIAL = "Reaction ~ Days + (Days | Subject)", "y ~ arm * time + (time | id)"
TARGET = 20


def trial(n_rows):
    """Return a trial of three arms, with 5 of each subject's 6 visits on average."""
    rng, m = np.random.default_rng(0), n_rows // 5
    subject, time = np.divmod(np.sort(rng.choice(6 * m, n_rows, replace=False)), 6)
    arm, effects = subject % 3, rng.normal(size=(2, m))[:, subject]
    y = effects[0] + (0.2 + 0.05 * arm + 0.3 * effects[1]) * time + rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "arm": np.array([*"abc"])[arm], "time": time, "id": subject})


def anova(model, data):
    return inference.anova(model, data, df="kenward-roger").to_numpy()[:, [0, 2]]  # F and its df


def profile(model, data):
    # R lists the first sd, the correlation, the second sd, sigma, and then the coefficients.
    p = len(model.fixed_effects_)
    return inference.confidence_intervals(model, data).to_numpy()[[p, p + 2, p + 1, -1, *range(p)]]


def bootstrap(model, data):
    found = inference.bootstrap(model, data, lambda fit: fit.fixed_effects_, random_state=0)
    return found.summary().se.to_numpy()


# What is timed, and each answer's allowance. Two bootstrap sds differ by about 3% by chance.
TASKS = {
    anova: ("Kenward-Roger table", lambda theirs: 0.01 * theirs),
    profile: ("Profile intervals", lambda theirs: 0.01 * np.diff(theirs)),
    bootstrap: ("Bootstrap, 1,000 replicates", lambda theirs: 0.1 * theirs),
}


def run_r(task, formula, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", PEERS / "r_inference.R", task.__name__, path, formula]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed; see benchmarks/peers/install.sh.\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def run_ours(task, formula, data):
    model = MixedRegressor(formula).fit(data)
    values = task(model, data)
    return statistics.median(spent for spent, _ in repeat(lambda _: task(model, data), 1.0)), values


def main():
    sleep, is_met = datasets.load_sleepstudy(), True
    header("Task", "Data", "Rows", "skmixed (s)", "R (s)", "Ratio")
    for task, name, formula, data in [
        (anova, "sleepstudy", SLEEP, sleep),
        (anova, "trial", TRIAL, trial(2000)),
        (profile, "sleepstudy", SLEEP, sleep),
        (bootstrap, "sleepstudy", SLEEP, sleep),
    ]:
        (seconds, ours), peer = run_ours(task, formula, data), run_r(task, formula, data)
        (title, allowance), theirs = TASKS[task], np.array(peer["values"])
        agrees, ratio = (
            (np.abs(ours - theirs) <= allowance(theirs)).all(),
            peer["seconds"] / seconds,
        )
        shown = f"{ratio:.0f}" if agrees else f"DISAGREE: {ours.tolist()} and {theirs.tolist()}"
        row(title, name, f"{len(data):,}", f"{seconds:.3g}", f"{peer['seconds']:.3g}", shown)
        is_met &= agrees and ratio >= TARGET
    seconds, values = run_ours(anova, TRIAL, trial(100_000))
    assert np.isfinite(values).all()
    row(TASKS[anova][0], "trial", "100,000", f"{seconds:.3g}", "not run", "")
    print("\n" + ", ".join(f"{name} {version}" for name, version in peer["versions"].items()))
    print(f"Every answer agrees, and every ratio is at least {TARGET}: {'yes' if is_met else 'NO'}")


if __name__ == "__main__":
    main()
