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

from skmixed._engine.arrays import Floats
from skmixed._engine.jit import inner

STATE_SIZE = 7
_TRIAL, _START, _WIDTH, _LEFT, _RIGHT, _LEVEL, _PHASE = range(STATE_SIZE)
_FIRST, _LEFTWARD, _RIGHTWARD, _SHRINKING = range(4)
# Outcomes have unit variance, so nothing that can be estimated lies outside these logarithms. A
# chain that starts far below a tight prior would otherwise leap to where its systems are singular.
_LOWEST, _HIGHEST = -60.0, 18.0


@inner
def begin(state: Floats, variance: float, width: float) -> None:
    """Start an update from the current variance."""
    state[_TRIAL] = state[_START] = math.log(variance)
    state[_WIDTH], state[_PHASE] = width, _FIRST


@inner
def trial(state: Floats) -> float:
    """Return the variance at which the density is wanted."""
    return math.exp(state[_TRIAL])


@inner
def finished(state: Floats, log_density: float, rng: np.random.Generator) -> bool:
    """Take the log density of the trial variance; accept it, or choose the next trial."""
    x, width, phase = state[_TRIAL], state[_WIDTH], state[_PHASE]
    height = log_density + x
    if phase == _FIRST:
        if not math.isfinite(height):
            return True
        state[_LEVEL] = height + math.log(1.0 - rng.random())
        state[_TRIAL] = state[_LEFT] = x - width * rng.random()
        state[_RIGHT], state[_PHASE] = state[_LEFT] + width, _LEFTWARD
        return False
    inside = height >= state[_LEVEL] and _LOWEST < x < _HIGHEST
    if phase == _LEFTWARD:
        if inside:
            state[_TRIAL] = state[_LEFT] = x - width
        else:
            state[_TRIAL], state[_PHASE] = state[_RIGHT], _RIGHTWARD
        return False
    if phase == _RIGHTWARD:
        if inside:
            state[_TRIAL] = state[_RIGHT] = x + width
            return False
        state[_PHASE] = _SHRINKING
    elif inside or x == state[_START]:
        return True
    else:
        state[_LEFT if x < state[_START] else _RIGHT] = x
    state[_TRIAL] = state[_LEFT] + (state[_RIGHT] - state[_LEFT]) * rng.random()
    return False
