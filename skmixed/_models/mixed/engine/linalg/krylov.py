"""Conjugate gradients and Lanczos quadrature for A = I + N + N', with N strictly lower triangular.

The preconditioner is symmetric Gauss-Seidel: the iterations see B = (I + N)^-1 A (I + N')^-1, which
costs no more than a product with A (Eisenstat 1981). The first `leaf` rows of N are empty, so B is
the identity there and only the rest is iterated on. Vectors are the columns of C-ordered arrays;
an array with fewer rows than A refers to A's leading corner.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numpy import uint64
from scipy import linalg

from skmixed._engine import limits
from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import intrinsic, kernel

#: Columns that are solved together.
LANES = 8
# Rows are fetched this many entries early: large vectors outgrow the cache, and are read at random.
# Main memory takes about as long as this many entries do.
_AHEAD = 128


class Links(NamedTuple):
    """N in compressed rows."""

    starts: Ints
    columns: Ints
    values: Floats
    leaf: int


class Indefinite(Exception):
    """The matrix is not positive definite."""


class Stalled(Exception):
    """The matrix is too nearly singular for the iterations to end."""


def _plain_add(value: float, x: Floats, j: int, out: Floats, i: int, *ahead: Any) -> None:
    out[i] += value * x[j]


@intrinsic(_plain_add)
def _add_lanes(_: Any, value: Any, x: Any, j: Any, out: Any, i: Any, soon: Any, k: Any) -> Any:
    """Add value x[j] to out[i], as one vector of `LANES`, and start to fetch soon[k]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector, word = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

        def row(at: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, args[at]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [args[at + 1]])

        address = builder.bitcast(row(5), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, word(0), word(2), word(1)])
        first = builder.insert_element(vector(ir.Undefined), args[0], word(0))
        scale = builder.shuffle_vector(first, first, ir.VectorType(word, LANES)([0] * LANES))
        term = builder.fmul(scale, builder.load(row(1), align=8))
        builder.store(builder.fadd(builder.load(row(3), align=8), term), row(3), align=8)

    return numba.void(
        numba.float64, x, numba.uint64, out, numba.uint64, soon, numba.uint64
    ), generate


@kernel
def pull(links: Links, x: Floats, sign: float, out: Floats) -> None:
    """Add sign N x to `out`. In place and with a sign of -1, that solves with I + N."""
    starts, columns, values, leaf = links
    m, last = uint64(x.shape[1]), uint64(len(values) - 1)
    for i in range(uint64(leaf), uint64(len(x))):
        e, stop = uint64(starts[i]), uint64(starts[i + uint64(1)])
        if m == LANES:
            for at in range(e, stop):
                soon = columns[min(at + uint64(_AHEAD), last)]
                _add_lanes(sign * values[at], x, columns[at], out, i, x, soon)
            continue
        for c in range(m):
            total = 0.0
            for at in range(e, stop):
                total += values[at] * x[columns[at], c]
            out[i, c] += sign * total


@kernel
def push(links: Links, x: Floats, sign: float, out: Floats) -> None:
    """Add sign N' x to `out`. In place and with a sign of -1, that solves with I + N'."""
    starts, columns, values, leaf = links
    m = uint64(x.shape[1])
    for step in range(len(x) - leaf):
        i = len(x) - 1 - step
        e, stop = starts[i], starts[i + 1]
        if m == LANES:
            for back in range(stop - e):
                at = stop - 1 - back
                soon = columns[uint64(max(at - _AHEAD, 0))]
                _add_lanes(sign * values[uint64(at)], x, i, out, columns[uint64(at)], out, soon)
            continue
        for c in range(m):
            own = sign * x[i, c]
            for at in range(uint64(e), uint64(stop)):
                out[columns[at], c] += values[at] * own


def _zeros(n: int, m: int) -> Floats:
    """Return zeros that start at a cache line, so that fetching a row takes as few as it can."""
    flat = np.zeros(n * m + 7)
    return flat[-flat.ctypes.data % 64 // 8 :][: n * m].reshape(n, m)


def off_diagonal(links: Links, x: Floats) -> Floats:
    """Return (N + N') x."""
    out = _zeros(*x.shape)
    pull(links, x, 1.0, out)
    push(links, x, 1.0, out)
    return out


def padded(links: Links, rest: Floats) -> Floats:
    """Return vectors of the rest with zeros for the leaf."""
    out = _zeros(links.leaf + len(rest), rest.shape[1])
    out[links.leaf :] = rest
    return out


def lifted(links: Links, rest: Floats) -> Floats:
    """Return (I + N')^-1 times the `padded` vectors."""
    out = padded(links, rest)
    push(links, out, -1.0, out)
    return out


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


class Iteration:
    """Conjugate gradients for B x = right, on the rest. Iterating yields each residual in turn."""

    def __init__(self, links: Links, right: Floats, tolerance: float) -> None:
        self.links, self.right, self.tolerance = links, right, tolerance

    def __iter__(self) -> Iterator[Floats]:
        links, residual, direction = self.links, self.right.copy(), self.right.copy()
        self.solution, image = np.zeros((2, *residual.shape))
        whole = padded(links, residual)
        rest, squares = whole[links.leaf :], _dots(residual, residual)
        #: Each step's length, and the residual's squared norm before it.
        self._steps: list[Floats] = []
        self._squares, first = [squares], squares
        while not (squares <= self.tolerance**2 * first).all():
            if len(self._steps) == limits.MAX_CONJUGATE_STEPS:
                raise Stalled
            yield residual
            whole[: links.leaf], rest[:] = 0.0, direction
            push(links, whole, -1.0, whole)
            image[:] = rest
            rest -= direction
            pull(links, whole, -1.0, whole)
            image -= rest
            # A column that has been solved to rounding stands still.
            is_live, curvature = ~(squares <= 1e-40 * first), _dots(direction, image)
            if not (curvature[is_live] > 0).all():
                raise Indefinite
            step = np.divide(squares, curvature, out=np.zeros(len(first)), where=is_live)
            after = np.empty(len(first))
            _advance(step, squares, image, self.solution, residual, direction, after)
            self._steps.append(step)
            self._squares.append(squares := after)

    def run(self) -> Floats:
        """Return the solution."""
        for _ in self:
            pass
        return self.solution

    def weights(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return each residual's weight in f(B) right, from the steps' Lanczos matrix.

        The first residual is `right`, so the first weight is right' f(B) right over its square.
        """
        steps, squares = np.array(self._steps), np.array(self._squares)
        out = np.zeros((max(len(steps), 1), self.right.shape[1]))
        for c, count in enumerate(np.count_nonzero(steps, axis=0) if len(steps) else ()):
            step, square = steps[:count, c], squares[:count, c]
            ratio, diagonal = square[1:] / square[:-1], 1 / step
            diagonal[1:] += ratio / step[:-1]
            values, axes = linalg.eigh_tridiagonal(diagonal, -np.sqrt(ratio) / step[:-1])
            own = function(np.clip(values, 1e-300, 1.0))
            out[:count, c] = axes @ (own * axes[0]) * np.sqrt(square[0] / square)
        return out


@kernel
def _advance(
    step: Floats,
    before: Floats,
    image: Floats,
    solution: Floats,
    residual: Floats,
    direction: Floats,
    after: Floats,
) -> None:
    """Take a step in each column, and find the next direction. `after` gets the squared norms."""
    n, m = image.shape
    for c in range(m):
        after[c] = 0.0
    for i in range(n):
        for c in range(m):
            residual[i, c] -= step[c] * image[i, c]
            after[c] += residual[i, c] ** 2
    for i in range(n):
        for c in range(m):
            solution[i, c] += step[c] * direction[i, c]
            direction[i, c] = residual[i, c] + after[c] / (before[c] + 1e-300) * direction[i, c]


def solve(links: Links, right: Floats, tolerance: float = 1e-11) -> Floats:
    """Return A^-1 right."""
    out = np.empty(right.shape)
    for first in range(0, right.shape[1], LANES):
        own = right[:, first : first + LANES]
        # A full set of lanes is quicker than three or more alone.
        x = _zeros(len(own), count if (count := own.shape[1]) < 3 else LANES)
        x[:, :count] = own
        pull(links, x, -1.0, x)
        x[links.leaf :] = Iteration(links, x[links.leaf :], tolerance).run()
        push(links, x, -1.0, x)
        out[:, first : first + LANES] = x[:, :count]
    return out
