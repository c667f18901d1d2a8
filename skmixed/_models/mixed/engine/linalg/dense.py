"""LAPACK's Cholesky factor and inverse, in place, in steps short enough for Ctrl-C to be heard.

A matrix is the lower triangle of a C-ordered square, whose other half is workspace. It may be the
leading corner of a larger one.
"""

import ctypes
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack, solve_triangular

from skmixed._engine.arrays import Floats
from skmixed._engine.threads import one_blas_thread

# Up to this order, one call of LAPACK takes a fraction of a second.
WHOLE = 2_500
STEP = 128
# From this order, a second thread nearly halves the time.
_THREADED = 800


#: The addresses of dsyrk and dpotrf. SciPy's wrappers hold the GIL, so chains would take turns.
ROUTINES = (
    get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"),
    get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
)
_SYRK = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(ROUTINES[0])
_POTRF = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(ROUTINES[1])
_POTRI = type(_POTRF)(get_cython_function_address("scipy.linalg.cython_lapack", "dpotri"))
_MINUS_ONE, _ONE = (ctypes.byref(ctypes.c_double(each)) for each in (-1.0, 1.0))


def factorise_less(square: Floats, rows: Floats) -> bool:
    """Overwrite a column-major square's lower triangle with the factor of square - rows rows'.

    `rows` is C-ordered. Return whether that matrix is positive definite.
    """
    assert square.flags.f_contiguous and rows.flags.c_contiguous and len(rows) == len(square)
    n, k, failed = (ctypes.c_int(each) for each in (*rows.shape, 0))
    order, width, at = ctypes.byref(n), ctypes.byref(k), square.ctypes.data
    if rows.size:
        _SYRK(b"L", b"T", order, width, _MINUS_ONE, rows.ctypes.data, width, _ONE, at, order)
    if square.size:
        _POTRF(b"L", order, at, order, ctypes.byref(failed))
    return not failed.value


def _threads(square: Floats) -> AbstractContextManager[None]:
    return one_blas_thread(release=True) if len(square) >= _THREADED else nullcontext()


def _in_place(routine: Any, square: Floats) -> bool:
    """Run dpotrf or dpotri, and return whether it worked. SciPy's wrappers would copy a corner."""
    assert square.dtype == np.float64 and square.strides[1] == 8 and square.flags.writeable
    n, gap, failed = (ctypes.c_int(each) for each in (len(square), square.strides[0] // 8, 0))
    routine(b"U", ctypes.byref(n), square.ctypes.data, ctypes.byref(gap), ctypes.byref(failed))
    return not failed.value


def factorise(square: Floats) -> bool:
    """Overwrite the matrix with its Cholesky factor; return whether it is positive definite."""
    with _threads(square):
        if len(square) <= WHOLE:
            return _in_place(_POTRF, square)
        return _factorise_in_steps(square)


def _factorise_in_steps(square: Floats) -> bool:
    for start in range(0, len(square), STEP):
        own, below = slice(start, start + STEP), slice(start + STEP, None)
        square[start:, own] -= square[start:, :start] @ square[own, :start].T
        root, failed = lapack.dpotrf(square[own, own], lower=True)
        if failed:
            return False
        square[own, own] = root
        square[below, own] = solve_triangular(
            root, square[below, own].T, lower=True, check_finite=False
        ).T
    return True


def invert(square: Floats) -> None:
    """Overwrite a Cholesky factor L with the inverse of L L'."""
    with _threads(square):
        if len(square) <= WHOLE:
            _in_place(_POTRI, square)
        else:
            _invert_in_steps(square)


def _invert_in_steps(square: Floats) -> None:
    for start in reversed(range(0, len(square), STEP)):
        own, below = slice(start, start + STEP), slice(start + STEP, None)
        inverse = lapack.dtrtri(np.tril(square[own, own]), lower=True)[0]
        slopes = square[below, own] @ inverse
        side = -(square[below, below] @ slopes)
        square[own, own] = inverse.T @ inverse - slopes.T @ side
        square[below, own], square[own, below] = side, side.T
