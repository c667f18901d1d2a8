"""Linear fits from tiny to vast ratios of an effect's sd to the noise, against 70-digit algebra.

python -m benchmarks.precision [DESIGN ...]

Each line gives the largest errors over ML and REML, with and without weights: the estimates' in
standard errors, the log-likelihood's, and the relative errors of the standard errors and df.
"""

import decimal
import itertools
import math
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg

from skmixed import MixedRegressor
from skmixed._engine.arrays import block_slices

# The random part, and each effect's factor, column, and the power of the ratio that is its sd.
DESIGNS = {
    "intercept": ("(1 | g)", [("g", "one", 1)]),
    "slope": ("(t | g)", [("g", "one", 1), ("g", "t", 1)]),
    "slope alone": ("(t | g)", [("g", "one", 0), ("g", "t", 1)]),
    "intercept alone": ("(t || g)", [("g", "one", 1), ("g", "t", 0)]),
    "no slope": ("(t | g)", [("g", "one", 1)]),
    "nested": ("(1 | a) + (1 | g)", [("a", "one", 1), ("g", "one", 1)]),
    "outer": ("(1 | a) + (1 | g)", [("a", "one", 1), ("g", "one", 0)]),
    "inner": ("(1 | a) + (1 | g)", [("g", "one", 1)]),
    "crossed": ("(1 | g) + (1 | h)", [("g", "one", 1), ("h", "one", 1)]),
    "crossed unequal": ("(1 | g) + (t | h)", [("g", "one", 0), ("h", "one", 1), ("h", "t", 0.5)]),
}
exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])


def simulate(design, ratio, seed=0):
    """Return unbalanced, shuffled rows with noise of sd 1; `w` varies between groups alone."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(10), [1, 2, 3, 4, 4, 5, 5, 5, 6, 7]))
    n = len(g)
    data = pd.DataFrame({"g": g, "a": g % 4, "h": rng.permutation(n) % 5, "one": 1.0})
    data = data.assign(t=rng.uniform(0, 4, n), x=rng.normal(size=n), w=rng.normal(size=10)[g])
    data = data.assign(precision=np.exp(rng.normal(size=n)), count=1 + (np.arange(n) % 9 == 0))
    y = 3 + data.x + 2 * data.t + rng.normal(size=n)
    for factor, column, power in DESIGNS[design][1]:
        y += 2 * ratio**power * rng.normal(size=10)[data[factor]] * data[column]
    return data.assign(y=y)


def inverse(matrix):
    """Return the inverse and the log determinant's absolute value, by Gauss-Jordan steps."""
    n, logdet = len(matrix), 0
    work = np.hstack([matrix, exact(np.eye(n))])
    for j in range(n):
        logdet += abs(work[j, j]).ln()
        row = work[j] / work[j, j]
        work -= np.outer(work[:, j], row)
        work[j] = row
    return work[:, n:], float(logdet)


class Dense:
    """The textbook's n x n formulas at a fit's variances, each of which is a parameter here."""

    def __init__(self, model, data):
        decimal.getcontext().prec = 70
        self.model, self.data, found = model, data, model._fit.parameters
        self.entries, roots = [], []
        for factor, (root,) in zip(model._spec.factors, found.roots, strict=True):
            for block in block_slices(factor.blocks):
                terms = factor.terms[block]
                pairs = zip(*np.tril_indices(len(terms)), strict=True)
                self.entries += [(factor.name, terms[i], terms[j]) for i, j in pairs]
                axes, sds, _ = np.linalg.svd(root[block, block])
                roots.append(exact((axes * sds)[:, sds > 1e-14 * sds[0]]))
        values = [_entries(root @ root.T) for root in roots]
        self.values = np.concatenate([*values, exact(found.dispersion[0])])
        noise = np.diag(1 / exact(data[model.precision] if model.precision else np.ones(len(data))))
        self.parts = np.array([*self.covariances(data, data)[:-1], noise])
        self.X, y = self.columns(data, model.fixed_effects_.index), exact(data.y)

        self.W, logdet = inverse(np.tensordot(self.values, self.parts, 1))
        self.C, restricted = inverse(self.X.T @ self.W @ self.X)
        self.gls = self.C @ self.X.T @ self.W
        P = self.W - self.W @ self.X @ self.gls
        self.coef, residual = self.gls @ y, P @ y
        count = len(y) - model.reml * len(self.C)
        self.loglik = -(logdet + model.reml * restricted + float(y @ residual)) / 2
        self.loglik -= count * math.log(2 * math.pi) / 2
        shares = [(P if model.reml else self.W) @ part for part in self.parts]
        pulls = self.parts @ residual
        score = (pulls @ residual - [each.trace() for each in shares]) / 2
        traces = np.array([[(a * b.T).sum() for a in shares] for b in shares])
        information = pulls @ P @ pulls.T - traces / 2
        moves, bend = _free_moves([*roots, exact(np.ones((1, 1)))], score)
        self.spread = moves @ inverse(moves.T @ information @ moves - bend)[0] @ moves.T
        self.distance = math.sqrt(abs(score @ self.spread @ score))
        self.score = score

    @staticmethod
    def columns(data, names):
        return exact(data.assign(Intercept=1.0)[list(names)])

    def covariances(self, left, right):
        """Return each parameter's multiplier in the covariance of two sets of rows' means."""
        parts = []
        for factor, a, b in self.entries:
            part = self.columns(left, [a]) @ self.columns(right, [b]).T
            if a != b:
                part += self.columns(left, [b]) @ self.columns(right, [a]).T
            parts.append(part * np.equal.outer(left[factor].to_numpy(), right[factor].to_numpy()))
        return np.array([*parts, exact(np.zeros((len(left), len(right))))])

    def error(self, weights, shared=0, own=0):
        """Return the sd and df of (weights @ y) less a target with these covariance multipliers."""
        slopes = self.parts @ weights @ weights - 2 * (shared * weights).sum(axis=-1) + own
        variance = slopes @ self.values
        return math.sqrt(variance), float(2 * variance**2 / (slopes @ self.spread @ slopes))

    def prediction(self, row, noise=False):
        """Return the sd and df of the error in a one-row frame's mean, or its observation."""
        shared, own = self.covariances(row, self.data)[:, 0], self.covariances(row, row)[:, 0, 0]
        own[-1] += noise
        blup = self.values @ shared @ self.W
        x = self.columns(row, self.model.fixed_effects_.index)[0]
        return self.error(blup + (x - blup @ self.X) @ self.gls, shared, own)

    def errors(self):
        """Return the fit's largest errors."""
        table, p = self.model.summary(), len(self.coef)
        se, df = np.array([self.error(weights) for weights in self.gls]).T
        found = {
            "estimate": max(*abs(table.estimate[:p] - self.coef.astype(float)) / se, self.distance),
            "loglik": abs(self.model.loglik_ - self.loglik),
            "se": np.abs(table.se[:p] / se - 1).max(),
            "df": np.abs(table.df[:p].to_numpy() / df - 1).max(),
        }
        factors = [factor for factor, _, _ in self.entries]
        for i, (factor, a, b) in enumerate(self.entries):
            label, error = f"sd({a}|{factor})", None
            if a == b and not self.model.singular_:
                error = math.sqrt(self.spread[i, i] / self.values[i]) / 2
            elif factors.count(factor) == 1 and not self.values[i]:
                # The sd at which the deviance's slope has raised it by 1. A maximum needs a rise.
                error = math.sqrt(-1 / (2 * self.score[i])) if self.score[i] < 0 else 1e-300
            if error:
                found["se"] = max(found["se"], abs(table.se[label] / error - 1))
        error = math.sqrt(self.spread[-1, -1] / self.values[-1]) / 2
        found["se"] = max(found["se"], abs(table.se["sd(residual)"] / error - 1))
        return found


def _entries(matrix):
    return matrix[np.tril_indices(len(matrix))]


def _free_moves(roots, score):
    """Return the entries' derivatives in parameters that keep each block's rank, full or up to 1.

    Also return the curvature that those parameters' own bending adds to the log-likelihood.
    """
    moves, bends = [], []
    sizes = [len(_entries(root @ root.T)) for root in roots]
    for root, at, size in zip(roots, block_slices(sizes), sizes, strict=True):
        k, rank = root.shape
        if rank in (0, k):
            moves.append(np.eye(size, size * bool(rank), dtype=object))
            bends.append(np.zeros((size * bool(rank),) * 2, dtype=object))
            continue
        steps = [np.outer(unit, root) for unit in np.eye(k, dtype=object)]
        moves.append(np.column_stack([_entries(step + step.T) for step in steps]))
        slope = np.zeros((k, k), dtype=object)
        slope[np.tril_indices(k)] = score[at]
        bends.append(slope + slope.T)
    return linalg.block_diag(*moves), linalg.block_diag(*bends)


def check(design, ratio, reml=True, weighted=False, seed=0):
    """Fit simulated rows; return the model, and the dense algebra with weights as repeated rows."""
    data = simulate(design, ratio, seed)
    formula, precision = f"y ~ x + w + t + {DESIGNS[design][0]}", "precision" if weighted else None
    count = data["count"].to_numpy() if weighted else np.ones(len(data), dtype=int)
    model = MixedRegressor(formula, reml=reml, precision=precision).fit(data, sample_weight=count)
    return model, Dense(model, data.loc[data.index.repeat(count)])


def main(designs, powers=(-8, -2, 0, 1, 2, 3, 4, 6, 8, 10, 12)):
    for design, power in itertools.product(designs, powers):
        found, singular, said = [], 0, set()
        for seed, (reml, weighted) in enumerate(itertools.product([True, False], repeat=2)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model, dense = check(design, 10.0**power, reml, weighted, seed)
            said |= {str(each.message)[:36] for each in caught}
            singular += model.singular_
            found += [] if caught else [dense.errors()]
        worst = "  ".join(
            f"{name} {value:.0e}" for name, value in pd.DataFrame(found).max().items()
        )
        print(f"{design:16} 1e{power:<3} {worst}  singular {singular}", *said, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or DESIGNS)
