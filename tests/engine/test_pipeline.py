"""The kernels' own pipeline, against plain Python and NumPy."""

import itertools
import math
from typing import NamedTuple

import numba
import numpy as np
import pytest

from skmixed._engine import jit, linking, passes

pytestmark = pytest.mark.skipif(
    not (jit.IS_COMPILED and linking.pipeline_option()), reason="numba's own pipeline is in use"
)


@pytest.fixture
def quickly(monkeypatch):
    """Return the decorator, and check that the short passes did all the compiling."""
    finished, run = [], passes.run

    def counted(state):
        result = run(state)
        finished.append(state.func_id.func)
        return result

    monkeypatch.setattr(passes, "run", counted)
    given = []
    yield lambda function: given.append(function) or jit.kernel(function)
    assert given and set(given) <= set(finished)
    assert not jit._OPTIONS["pipeline_class"].has_failed


def loops(a, b, step):
    total, i, span = 0, -7, range(a, b)
    for i in range(b):
        b -= 1
        total = 3 * total + i
    for j in range(a, b, -1):
        if j == 1:
            continue
        if j == -2:
            break
        total += i * j
    for j in span:
        for k in span:
            total += j * k * k
    for j in range(a, b, step):
        total += 5 * j
    for place, j in enumerate(range(a, 9, 2)):
        total += place * j
    while a < 3:
        a, b = b + 1, a + 1
        total += a
    return total + i


def test_loops_count_as_in_python(quickly):
    compiled = quickly(loops)
    for args in itertools.product(range(-4, 5), range(-4, 5), (-2, -1, 1, 3)):
        assert compiled(*args) == loops(*args)
    with pytest.raises(ValueError, match="must not be zero"):
        compiled(0, 1, 0)


def test_an_unsigned_range_of_negative_length_is_empty(quickly):
    def count(low, high):
        total = 0
        for _ in range(np.uint64(high - low)):
            total += 1
        for _ in range(np.uint64(low), np.uint64(high)):
            total += 100
        return total

    compiled = quickly(count)
    assert [compiled(2, high) for high in (0, 2, 5)] == [0, 0, 303]


class Arrays(NamedTuple):
    cube: np.ndarray
    codes: np.ndarray
    flags: np.ndarray


def indexing(arrays, other, out):
    cube, codes = arrays.cube, arrays.codes
    for i in range(-2, 2):
        for j in range(-3, 3):
            out[i, j] += cube[i, j, codes[j]] * cube[i][np.uint64(2), -1] + other[j, i]
            out[np.uint64(1), j] -= cube[1, -2, 3] * arrays.flags[j]
            codes[j] = cube[i, j, 0]
    out[-1, 0] = codes[-1]


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, lambda x: x[::-1]])
def test_indices_reach_what_numpys_do(quickly, layout):
    results = []
    for function in (indexing, quickly(indexing)):
        rng = np.random.default_rng(0)
        arrays = Arrays(rng.uniform(-3, 3, (2, 3, 4)), np.array([-4, 3, 1]), np.arange(3) > 0)
        function(arrays, layout(rng.random((3, 2))), out := np.zeros((2, 3)))
        results.append([*out.flat, *arrays.codes])
    np.testing.assert_allclose(*results, rtol=1e-12)


def test_bounds_are_checked_on_request(quickly, monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    numba.core.config.reload_config()
    try:
        with pytest.raises(IndexError):
            quickly(lambda x, i: x[0, i])(np.zeros((2, 2)), 2)
    finally:
        monkeypatch.undo()
        numba.core.config.reload_config()


def choices(x, y):
    return min(x, y), max(x, y), min(x, 1), int(x > y), int(y), x / 4, x <= y, x != y


@pytest.mark.parametrize("values", [(-2.5, 0.5, 3.75, math.inf, math.nan), (-3, 0, 2)])
def test_choices_and_casts_are_pythons(quickly, values):
    compiled = quickly(choices)
    for x, y in itertools.product(values, filter(math.isfinite, values)):
        np.testing.assert_array_equal(compiled(x, y), choices(x, y))


def draws(out, rng):
    for i in range(len(out)):
        out[i, 0], out[i, 1] = rng.random(), rng.standard_normal()
        out[i, 2], out[i, 3] = rng.standard_exponential(), rng.standard_gamma(0.25 * (1 + i % 9))


def test_draws_are_numpys(quickly):
    ours, theirs = np.empty((2, 20_000, 4))
    quickly(draws)(ours, np.random.default_rng(1))
    draws(theirs, np.random.default_rng(1))
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_a_closure_gets_all_of_numbas_passes():
    def outer(x):
        def twice(y):
            return 2 * y + x

        return twice(twice(x))

    assert jit.kernel(outer)(1) == 7
    assert not jit._OPTIONS["pipeline_class"].has_failed


def test_a_kernels_own_fault_is_reported():
    with pytest.raises(numba.TypingError, match="missing"):
        jit.kernel(lambda x: x.missing)(1.0)
    assert not jit._OPTIONS["pipeline_class"].has_failed
