"""The chain runner: threads, warm-up, thinning, progress and interruption, for every sampler."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skmixed._engine import limits
from skmixed._engine.arrays import Floats, Ints, floats, spaced
from skmixed._engine.sampling.mixing import mixing

# A kernel cannot be interrupted, so each call is sized to last about this long.
_CALL_SECONDS = 0.1
_FIRST_ROUNDS = (50, 100, 200)
_MAX_ROUNDS = 12
# Warm-up ends with a round in which every parameter has this many effective draws a chain.
_SETTLED_ESS = 30
_SETTLED_R_HAT = 1.04
# Thinning aims at one effective draw for this many stored ones.
_DRAWS_PER_EFFECTIVE = 1.6
# A run of at least this many draws a chain shows when warm-up was badly wrong about that.
_REVEALING_DRAWS = 250
_BADLY_WRONG = 4.5
_MAX_RESTARTS = 2
# The means of so many stretches make such a run look this good only once in a thousand.
_STRETCHES, _BRISK = 32, 1.8


class Chain(Protocol):
    """One chain's state, with its own random stream."""

    def advance(self, out: Floats, first: int, thin: int) -> None:
        """Fill each row of `out` with the monitored values after `thin` more transitions.

        `first` is the index of the first row among the chain's kept draws, or -1 in warm-up.
        The results must not depend on how the rows are divided among calls.
        """


class Stuck(Exception):
    """The chains need more transitions a draw than `Settings.patience` allows."""


@dataclass(frozen=True)
class Settings:
    """What the user asked of a sampler. `n_warmup` is None when warm-up finds its own length."""

    n_draws: int
    n_warmup: int | None
    n_chains: int
    n_threads: int
    seed: np.random.SeedSequence
    verbose: bool
    patience: float = math.inf

    def generators(self) -> list[np.random.Generator]:
        """Return one independent stream for each chain, the same ones at every call."""
        return [
            np.random.default_rng(np.random.SeedSequence(self.seed.entropy, spawn_key=(chain,)))
            for chain in range(self.n_chains)
        ]

    def check_storage(self, n_values: int) -> None:
        """Refuse a run whose draws would not fit."""
        stored = self.n_chains * self.n_draws * n_values
        if stored > limits.MAX_STORED_VALUES:
            raise ValueError(
                f"n_chains x n_draws x {n_values} parameters would store {stored:,} values; "
                f"the limit is {limits.MAX_STORED_VALUES:,}. Lower n_draws or n_chains."
            )

    def effect_draws(self, n_effects: int) -> Ints:
        """Return the evenly spaced draws of each chain at which joint effects are kept."""
        total = limits.MAX_EFFECT_VALUES // max(n_effects, 1)
        total = min(max(total, limits.MIN_EFFECT_DRAWS), limits.MAX_EFFECT_DRAWS)
        count = min(self.n_draws, max(total // self.n_chains, 1))
        return spaced(self.n_draws, count)


@dataclass(frozen=True)
class Run:
    """Draws of shape (chains, draws, values), with each chain's transitions before and between."""

    draws: Floats
    n_warmup: int
    thin: int


def sample(
    chains: Sequence[Chain],
    n_values: int,
    settings: Settings,
    *,
    adapt: Callable[[Floats], None] | None = None,
    min_thin: int = 1,
    max_thin: int = 50,
    may_restart: bool = False,
    slack: Floats | float = 1.0,
) -> Run:
    """Warm the chains up, then draw from them.

    Warm-up runs in rounds until the chains agree. After each, `adapt` gets that round's draws from
    all chains and may retune the transitions; the last round's autocorrelation sets the thinning.
    Nothing adapts afterwards. With `slack`, each value may be so many times more correlated.

    A slow, rarely visited tail can escape warm-up. With `may_restart`, a run that proves far more
    correlated than predicted is counted as warm-up too, and drawing starts again from `first` = 0
    with more transitions a draw.
    """
    settings.check_storage(n_values)
    with _Runner(chains, n_values, settings) as runner:
        n_warmup, thin = _warm_up(runner, settings.n_warmup, adapt, min_thin, max_thin, slack)
        draws = runner.run(settings.n_draws, thin, keep=True)
        may_restart &= settings.n_warmup is None and settings.n_draws >= _REVEALING_DRAWS
        for _ in range(_MAX_RESTARTS * may_restart):
            if _is_brisk(draws):
                break
            tau = _autocorrelation_time(slack * mixing(draws, folded=False).ess, draws)
            if tau < _BADLY_WRONG or 2 * thin > max_thin:
                break
            n_warmup += thin * settings.n_draws
            thin = min(math.ceil(thin * tau), max_thin)
            draws = runner.run(settings.n_draws, thin, keep=True)
        return Run(draws, n_warmup, thin)


def _is_brisk(draws: Floats) -> bool:
    """Say whether the means of long stretches are too steady for a restart to be in question."""
    n_chains, n_draws, n_values = draws.shape
    count = max(_STRETCHES // n_chains, 2)
    length = n_draws // count
    values = floats(draws[:, : count * length].reshape(-1, n_values).T)
    means = values.reshape(n_values, -1, length).mean(axis=2)
    return bool((length * means.var(axis=1, ddof=1) < _BRISK * values.var(axis=1)).all())


def _autocorrelation_time(ess: Floats, draws: Floats) -> float:
    """Return the slowest parameter's stored draws for each effective one."""
    count = draws.shape[0] * draws.shape[1]
    return float(count / np.nanmin(ess, initial=2.0 * count))


def _warm_up(
    runner: "_Runner",
    budget: int | None,
    adapt: Callable[[Floats], None] | None,
    min_thin: int,
    max_thin: int,
    slack: Floats | float,
) -> tuple[int, int]:
    """Return the transitions spent in warm-up, and how many should make one draw."""
    spent, thin, tau, longest = 0, min_thin, 1.0, 0
    for index, planned in enumerate(_round_lengths(budget)):
        rows, thin = (planned, thin) if budget is None else (planned, 1)
        trace = runner.run(rows, thin, keep=False)
        spent += rows * thin
        if adapt is not None and rows >= 20:
            adapt(trace)
        if spent != budget and (budget is not None or index + 1 < len(_FIRST_ROUNDS)):
            continue
        r_hat, ess = mixing(trace, folded=False)
        tau = thin * _autocorrelation_time(slack * ess, trace)
        agree = np.nanmax(r_hat, initial=1.0) < _SETTLED_R_HAT
        longest += thin == max_thin
        if (agree and rows * thin / tau >= _SETTLED_ESS) or longest == 2:
            break
        thin = min(2 * thin, max_thin)
    return spent, min(max(math.ceil(tau / _DRAWS_PER_EFFECTIVE), min_thin), max_thin)


def _round_lengths(budget: int | None) -> list[int]:
    if budget is None:
        return [*_FIRST_ROUNDS, *[_FIRST_ROUNDS[-1]] * (_MAX_ROUNDS - len(_FIRST_ROUNDS))]
    early = [budget // share for share in (12, 6, 4)]
    return [rows for rows in (*early, budget - sum(early)) if rows]


class _Runner:
    """Advance every chain by the same number of draws, in short calls that Ctrl-C can end."""

    def __init__(self, chains: Sequence[Chain], n_values: int, settings: Settings) -> None:
        self.chains, self.n_values, self.verbose = chains, n_values, settings.verbose
        self.patience, n_threads = settings.patience, min(settings.n_threads, len(chains))
        self.name = f"skmixed-{id(self):x}-"
        self.pool = ThreadPoolExecutor(n_threads, self.name) if n_threads > 1 else None
        self.stop = threading.Event()
        self.transitions_per_call = 1.0

    def __enter__(self) -> "_Runner":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop.set()
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)
            # The pool loses track of a thread whose start Ctrl-C cut into, so wait for it here.
            for _ in range(2_000):
                if not any(each.name.startswith(self.name) for each in threading.enumerate()):
                    break
                time.sleep(0.001)

    def run(self, rows: int, thin: int, *, keep: bool) -> Floats:
        if thin > self.patience:
            raise Stuck
        out = np.empty((len(self.chains), rows, self.n_values))
        bar = None
        if self.verbose:
            from tqdm.auto import tqdm

            label = "sampling" if keep else "warm-up"
            bar = tqdm(total=rows * len(out), desc=label, unit="draw", leave=keep)
        try:
            tasks = [(*pair, thin, keep, bar) for pair in zip(self.chains, out, strict=True)]
            if self.pool is None:
                for task in tasks:
                    self._fill(*task)
            else:
                pending = {self.pool.submit(self._fill, *task) for task in tasks}
                while pending:
                    done, pending = wait(pending, _CALL_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
        finally:
            if bar is not None:
                bar.close()
        return out

    def _fill(self, chain: Chain, out: Floats, thin: int, keep: bool, bar: Any) -> None:
        done = 0
        while done < len(out) and not self.stop.is_set():
            rows = min(max(int(self.transitions_per_call / thin), 1), len(out) - done)
            began = time.perf_counter()
            chain.advance(out[done : done + rows], done if keep else -1, thin)
            seconds = max(time.perf_counter() - began, 1e-6)
            self.transitions_per_call = rows * thin * _CALL_SECONDS / seconds
            done += rows
            if bar is not None:
                bar.update(rows)
