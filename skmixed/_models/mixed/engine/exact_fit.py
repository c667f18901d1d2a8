"""Whether fixed and group effects together can reproduce a response, leaving no residual."""

import numpy as np

from skmixed._engine.arrays import Floats, Ints

_TOLERANCE = 1e-8
_SAMPLE_ROWS = 2_000
_MAX_STEPS = 2_000


def exact_rank(y: Floats, X: Floats, factors: list[tuple[Ints, Floats]]) -> int | None:
    """Return None if y lies outside the span of [X Z], and otherwise an upper bound on its rank.

    Each factor is its rows' codes and terms. The bound is exact for one factor or none.
    """
    factors = sorted(factors, key=lambda factor: -int(factor[0].max()) * factor[1].shape[1])
    floor = _TOLERANCE * y.std() + 1e-14 * np.abs(y).max()
    if len(y) > 2 * _SAMPLE_ROWS:
        # A residual among a few whole groups settles the matter, at any size.
        keys = factors[0][0] if factors else np.arange(len(y))
        some = np.flatnonzero(keys <= np.partition(keys, _SAMPLE_ROWS)[_SAMPLE_ROWS])
        if _rank(y[some], X[some], [(codes[some], Z[some]) for codes, Z in factors], floor) is None:
            return None
    return _rank(y, X, factors, floor)


def _rank(y: Floats, X: Floats, factors: list[tuple[Ints, Floats]], floor: float) -> int | None:
    bases = [GroupBasis(codes, Z) for codes, Z in factors]
    columns = np.vstack([X.T, y])
    lengths = np.linalg.norm(columns[:-1], axis=1)
    if bases:
        columns = np.array([column - bases[0].project(column) for column in columns])
    scaled = columns[:-1] / np.where(lengths > 0, lengths, 1)[:, None]
    _, values, fixed = np.linalg.svd(scaled, full_matrices=False)
    fixed = fixed[values > 1e-10]
    # A factor inside the first one's span, as an outer factor of a nested design is, adds nothing.
    rank = len(fixed) + sum(basis.rank for basis in bases[:1])
    for basis in bases[1:]:
        generic = basis.project(np.random.default_rng(0).normal(size=len(y)))
        rank += basis.rank * (not np.allclose(bases[0].project(generic), generic))

    def without_first(v: Floats) -> Floats:
        v = v - bases[0].project(v) if bases else v
        return v - (fixed @ v) @ fixed

    # Conjugate gradients remove the other factors' part of the residual.
    residual, enough = without_first(columns[-1]), floor**2 * len(y)
    direction: Floats = np.zeros(len(y))
    previous = 1.0
    for _ in range(_MAX_STEPS):
        if residual @ residual <= enough:
            return rank
        pull = sum((basis.project(residual) for basis in bases[1:]), np.zeros(len(y)))
        slope = float(pull @ residual)
        if slope <= 1e-10 * (residual @ residual):
            return None
        direction = without_first(pull) + slope / previous * direction
        residual, previous = residual - slope / (direction @ direction) * direction, slope
    return rank if rank >= len(y) else None


class GroupBasis:
    """A factor's terms, made orthonormal within each group."""

    def __init__(self, codes: Ints, Z: Floats) -> None:
        self.codes, self.rank = codes, 0
        self.columns: list[Floats] = []
        for term in Z.T:
            rest = term - self.project(term)
            rest -= self.project(rest)
            squares = np.bincount(codes, rest**2)
            is_new = squares > 1e-20 * np.bincount(codes, term**2)
            self.rank += int(is_new.sum())
            self.columns.append(rest / np.sqrt(np.where(is_new, squares, np.inf))[codes])

    def project(self, v: Floats) -> Floats:
        """Return the least-squares fit of v, group by group."""
        parts = (q * np.bincount(self.codes, q * v)[self.codes] for q in self.columns)
        return sum(parts, np.zeros(len(v)))
