"""Slice sampling of a variance on the log scale, by stepping out and shrinkage (Neal 2003).

Kernels that take a function as an argument are not cached, so the caller keeps the loop:

    begin(state, variance, width)
    while not finished(state, log_density(trial(state)), rng):
        pass
    variance = trial(state)

The last evaluation is always at the accepted value.
"""

import math

import numpy as np

from skmixed._engine.fields import Fields
from skmixed._engine.jit import inner

_FIRST, _LEFTWARD, _RIGHTWARD, _SHRINKING = range(4)
# Outcomes have unit variance, so nothing that can be estimated lies outside these logarithms. A
# chain that starts far below a tight prior would otherwise leap to where its systems are singular.
_LOWEST, _HIGHEST = -60.0, 18.0


class Slice(Fields):
    """One update under way. All but `level` and `phase` are on the scale of the log variance."""

    trial: float
    start: float
    width: float
    left: float
    right: float
    level: float
    phase: int


@inner
def begin(state: Slice, variance: float, width: float) -> None:
    """Start an update from the current variance."""
    state.trial = state.start = math.log(variance)
    state.width, state.phase = width, _FIRST


@inner
def trial(state: Slice) -> float:
    """Return the variance at which the density is wanted."""
    return math.exp(state.trial)


@inner
def finished(state: Slice, log_density: float, rng: np.random.Generator) -> bool:
    """Take the log density of the trial variance; accept it, or choose the next trial."""
    x, width, phase = state.trial, state.width, state.phase
    height = log_density + x
    if phase == _FIRST:
        if not math.isfinite(height):
            return True
        state.level = height + math.log(1.0 - rng.random())
        state.trial = state.left = x - width * rng.random()
        state.right, state.phase = state.left + width, _LEFTWARD
        return False
    inside = height >= state.level and _LOWEST < x < _HIGHEST
    if phase == _LEFTWARD:
        if inside:
            state.trial = state.left = x - width
        else:
            state.trial, state.phase = state.right, _RIGHTWARD
        return False
    if phase == _RIGHTWARD:
        if inside:
            state.trial = state.right = x + width
            return False
        state.phase = _SHRINKING
    elif inside or x == state.start:
        return True
    elif x < state.start:
        state.left = x
    else:
        state.right = x
    state.trial = state.left + (state.right - state.left) * rng.random()
    return False
