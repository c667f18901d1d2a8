"""Checks of arguments that are neither data nor formulas."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def check_option(name: str, value: Any, options: Sequence[Any]) -> None:
    """Refuse a value that is not one of the options."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Return a True-or-False parameter, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole-number parameter, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def tail_probability(level: float) -> float:
    """Return the probability beyond each end of an interval of this level."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return (1 - level) / 2


def seed_sequence(random_state: Any) -> np.random.SeedSequence:
    """Turn any of scikit-learn's or NumPy's random states into a seed.

    None draws from NumPy's global state, so it follows ``np.random.seed``.
    """
    if random_state is None:
        random_state = check_random_state(None)
    if isinstance(random_state, np.random.RandomState):
        return np.random.SeedSequence(random_state.randint(2**31 - 1, size=4).tolist())
    if isinstance(random_state, np.random.Generator):
        return np.random.SeedSequence(random_state.integers(2**31 - 1, size=4).tolist())
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return np.random.SeedSequence(int(random_state))
    raise ValueError(
        "random_state must be None, a non-negative integer, or a NumPy Generator or RandomState; "
        f"got {random_state!r}."
    )


def as_pair(value: Any) -> Any:
    """Return a list that starts with a frame or a matrix as a tuple: it is no list of rows."""
    is_pair = isinstance(value, list) and value and len(getattr(value[0], "shape", ())) == 2
    return tuple(value) if is_pair else value


def split_given(given: Any) -> tuple[Any, Any]:
    """Return the X and y of the observed rows that a prediction is given."""
    given = as_pair(given)
    if isinstance(given, tuple) and len(given) != 2:
        raise ValueError(f"given must be a frame or a pair (X, y); got {len(given)} items.")
    return given if isinstance(given, tuple) else (given, None)
