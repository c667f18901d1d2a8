"""A design that the memory cannot hold is refused at once, and a fit makes few copies of one."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from skmixed import MixedRegressor, MultivariateMixedRegressor
from skmixed._engine.limits import BYTES_PER_VALUE
from skmixed._formula import aliasing, memory, transforms
from skmixed._formula.terms import learn_terms

GB = 2**30
SYSTEM = {
    "proc/meminfo": "MemTotal: 99999999 kB\nMemAvailable:   8388608 kB\nSwapFree: 1048576 kB\n",
    "proc/self/status": "VmSize:\t 2097152 kB\nRssAnon:\t 1048576 kB\n",
    "proc/self/limits": "Max address space   unlimited   unlimited   bytes\n",
    "proc/self/cgroup": "4:memory:/old\n0::/queue/job\n",
    "sys/fs/cgroup/queue/job/memory.max": "max\n",
}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 9),
        ({"proc/self/limits": f"Max address space   {5 * GB}   unlimited   bytes\n"}, 3),
        ({"sys/fs/cgroup/queue/memory.max": f"{5 * GB}\n"}, 4),
        ({"sys/fs/cgroup/memory/memory.limit_in_bytes": f"{3 * GB}\n"}, 2),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, files, expected):
    for name, text in (SYSTEM | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.available_memory() == expected * GB


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def numbers(n_rows, n_columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    return data.assign(g=np.arange(n_rows) % 20, y=rng.normal(size=n_rows))


def test_a_design_past_the_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(transforms, "available_memory", lambda: 4e9)
    data = numbers(300_000, 1).assign(f=lambda d: d.index % 800)

    def fit():
        with pytest.raises(ValueError, match=r"300,000 rows of 800 columns.*limit is the 4.0 GB"):
            MixedRegressor("y ~ C(f) + (1 | g)").fit(data)

    assert peak_of(fit) < 60e6


def test_joint_outcomes_are_counted_together_before_any_is_built(monkeypatch):
    monkeypatch.setattr(transforms, "available_memory", lambda: 2e8)
    data = numbers(25_000, 100).assign(z=lambda d: d["y"] ** 2)

    def fit():
        with pytest.raises(ValueError, match="50,000 rows of 202 columns"):
            MultivariateMixedRegressor(["y ~ . + (1 | g)", "z ~ . + (1 | g)"]).fit(data)

    assert peak_of(fit) < 25_000 * 100 * 8


@pytest.mark.filterwarnings("ignore")
def test_copies_of_the_design(monkeypatch):
    monkeypatch.setattr(aliasing, "VALUES_AT_ONCE", 2**16)
    data, size = numbers(10_000, 60), 10_000 * 60 * 8
    assert peak_of(lambda: learn_terms("I(2 * x0) + . - g - y", data)) < 1.4 * size
    model = MixedRegressor("y ~ . + (1 | g)").fit(data[:200])
    assert peak_of(lambda: model.fit(data)) < BYTES_PER_VALUE * size / 8
