"""The dropout estimators written out literally: one stack of equations, differentiated whole.

It shares no code with the package: raw coordinates, no adjoints, and central differences.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special


@dataclass(eq=False)
class Study:
    y: np.ndarray  # (n, T), 0 at missed visits
    n_seen: np.ndarray
    X: np.ndarray  # (n, T, p)
    U: np.ndarray  # (n, T, k)
    x: np.ndarray  # (n, T - 1, m)
    W: np.ndarray  # (n, w)
    entries: list  # the free entries of D's Cholesky factor
    floor: float = 0.0

    @property
    def losing(self):
        return [r for r in range(self.x.shape[1]) if (self.n_seen == r + 1).any()]


def remembered(function):
    """Most steps of a Jacobian move another model's parameters, and leave this result as it was."""
    cached = lru_cache(8)(lambda s, values: function(s, np.array(values)))
    return lambda s, values: cached(s, tuple(values))


def jacobian(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.column_stack([(function(at + h) - function(at - h)) / (2 * step) for h in moves])


def root(equations, start):
    for _ in range(20):
        move = np.linalg.solve(
            jacobian(lambda t: equations(t).mean(axis=0), start), equations(start).mean(axis=0)
        )
        start = start - move
        if np.abs(move).max() < 1e-8:
            return start
    raise AssertionError("The oracle did not converge.")


def independent(matrix):
    keep = []
    for j in range(matrix.shape[1]):
        fit = matrix[:, keep] @ np.linalg.lstsq(matrix[:, keep], matrix[:, j])[0]
        if np.linalg.norm(matrix[:, j] - fit) > 1e-7 * max(np.linalg.norm(matrix[:, j]), 1e-3):
            keep.append(j)
    return keep


@remembered
def hazard_parts(s, psi):
    hazard, scores = np.zeros(s.x.shape[:2]), []
    for r, coef in zip(s.losing, psi.reshape(len(s.losing), -1), strict=True):
        hazard[:, r] = special.expit(s.x[:, r] @ coef) * (s.n_seen > r)
        scores.append(((s.n_seen == r + 1) - hazard[:, r])[:, None] * s.x[:, r])
    return hazard, np.maximum(np.cumprod(1 - hazard, axis=1), s.floor), np.hstack(scores)


def unpack(s, xi):
    L = np.zeros((s.U.shape[2],) * 2, xi.dtype)
    for entry, value in zip(s.entries, xi[s.X.shape[2] : -1], strict=True):
        L[entry] = value
    return xi[: s.X.shape[2]], L, xi[-1] ** 2


def moments(s, xi):
    gamma, L, sigma2 = unpack(s, xi)
    return s.X @ gamma, s.U @ L @ L.T @ s.U.swapaxes(1, 2) + sigma2 * np.eye(s.y.shape[1])


def loglik(s, xi):
    mean, V = moments(s, xi)
    seen = np.arange(s.y.shape[1]) < s.n_seen[:, None]
    V = np.where(seen[:, :, None] & seen[:, None], V, np.eye(s.y.shape[1]))
    e = (s.y - mean) * seen
    return -(np.log(np.linalg.det(V)) + (e * np.linalg.solve(V, e[..., None])[..., 0]).sum(1)) / 2


@remembered
def mixed_scores(s, xi):
    return np.column_stack([loglik(s, xi + 1e-20j * h).imag * 1e20 for h in np.eye(len(xi))])


def fit_mixed(s):
    start = np.r_[np.zeros(s.X.shape[2]), [a == b for a, b in s.entries], 1.0]
    rough = optimize.minimize(lambda xi: -loglik(s, xi).mean(), start).x
    return root(lambda xi: mixed_scores(s, xi), rough)


@remembered
def forecasts(s, xi):
    mean, V = moments(s, xi)
    g, slopes = [], []
    for t in range(1, s.y.shape[1]):
        b = np.linalg.solve(V[:, :t, :t], V[:, :t, -1:])
        e = (s.y - mean)[:, :t, None]
        g.append(mean[:, -1] + (b * e).sum(axis=(1, 2)))
        columns = [s.X[:, -1] - (b * s.X[:, :t]).sum(axis=1)]
        for i, j in s.entries:
            dV = s.U[:, :, i, None] * s.U[:, None, :, j]
            dV = dV + dV.swapaxes(1, 2)
            row = dV[:, -1:, :t] - b.swapaxes(1, 2) @ dV[:, :t, :t]
            columns.append((row @ np.linalg.solve(V[:, :t, :t], e))[:, 0])
        slopes.append(np.hstack(columns))
    return [*g, s.y[:, -1]], [*slopes, 0 * slopes[0]]


def pseudo_outcome(s, g, K):
    return g[0] + sum((s.n_seen > r + 1) * (g[r + 1] - g[r]) / K[:, r] for r in range(len(g) - 1))


def normal_equations(s, response, beta):
    return s.W * (response - s.W @ beta)[:, None]


def sandwich(s, rest, n_rest, psi, xi):
    """Solve `rest(hazard, K, xi, own)` = 0, whose last unknowns are beta, and stack everything."""

    def stack(tau):
        psi_, xi_, own = np.split(tau, [len(psi), len(psi) + len(xi)])
        hazard, K, scores = hazard_parts(s, psi_)
        mixed = [mixed_scores(s, xi_)] if len(xi) else []
        return np.hstack([scores, *mixed, rest(hazard, K, xi_, own)])

    hazard, K, _ = hazard_parts(s, psi)
    tau = np.r_[psi, xi, root(lambda own: rest(hazard, K, xi, own), np.zeros(n_rest))]
    A = jacobian(lambda t: stack(t).mean(axis=0), tau, 1e-6)
    w = s.W.shape[1]
    return tau[-w:], -np.linalg.solve(A, stack(tau).T)[-w:].T


def estimate(s, method, xi):
    """Return beta and its influence values."""
    psi = root(lambda psi: hazard_parts(s, psi)[2], np.zeros(len(s.losing) * s.x.shape[2]))
    w, T = s.W.shape[1], s.y.shape[1]
    if method == "ipw":

        def rest(hazard, K, xi, beta):
            return normal_equations(s, s.y[:, -1], beta) * ((s.n_seen == T) / K[:, -1])[:, None]

        return sandwich(s, rest, w, psi, xi[:0])
    if method == "aipw":

        def rest(hazard, K, xi, beta):
            return normal_equations(s, pseudo_outcome(s, forecasts(s, xi)[0], K), beta)

        return sandwich(s, rest, w, psi, xi)
    if method == "br":
        return bang_robins(s, psi)
    fits = [improved(s, k, psi, xi) for k in range(w)]
    return (
        np.array([beta[k] for k, (beta, _) in enumerate(fits)]),
        np.column_stack([values[:, k] for k, (_, values) in enumerate(fits)]),
    )


def bang_robins(s, psi):
    n, T = s.y.shape

    def columns(K, r):
        return np.column_stack([np.ones(n), s.X.reshape(n, -1), s.y[:, : r + 1], s.W / K[:, [r]]])

    K = hazard_parts(s, psi)[1]
    keep = [independent(columns(K, r)[s.n_seen > r + 1]) for r in range(T - 1)]
    ends = np.cumsum([len(each) for each in keep])

    def rest(hazard, K, xi, own):
        *coefs, beta = np.split(own, ends)
        R = [columns(K, r)[:, keep[r]] for r in range(T - 1)]
        f = [*(R[r] @ coefs[r] for r in range(T - 1)), s.y[:, -1]]
        parts = [R[r] * ((s.n_seen > r + 1) * (f[r + 1] - f[r]))[:, None] for r in range(T - 1)]
        return np.hstack([*parts, normal_equations(s, f[0], beta)])

    return sandwich(s, rest, ends[-1] + s.W.shape[1], psi, np.zeros(0))


def improved(s, k, psi, xi):
    n, T = s.y.shape
    a = (s.W @ np.linalg.inv(s.W.T @ s.W / n))[:, k]
    a[np.abs(a) < 1e-10 * np.abs(a).max()] = 0

    def derivatives(K, slopes):
        return [
            np.hstack(
                [a[:, None] * slopes[r], *(-(j == r) * K[:, [j]] * s.x[:, j] for j in s.losing)]
            )
            for r in range(T)
        ]

    hazard, K, _ = hazard_parts(s, psi)
    d = derivatives(K, forecasts(s, xi)[1])
    rows = [(d[r] * (np.sqrt(hazard) / K)[:, [r]])[s.n_seen > r + 1] for r in range(T - 1)]
    keep = independent(np.vstack(rows))

    def rest(hazard, K, xi, own):
        g, slopes = forecasts(s, xi)
        d, u = derivatives(K, slopes), np.zeros(rows[0].shape[1])
        u[keep] = own[: len(keep)]
        H = [a * g[r] + d[r] @ u for r in range(T)]
        total = 0
        for r in range(T - 1):
            q = -sum(hazard[:, [j]] / K[:, [j]] * d[j] for j in range(r + 1)) / K[:, [r]]
            total = total + q[:, keep] * ((s.n_seen > r + 1) * (H[r + 1] - H[r]))[:, None]
        G = [g[r] + slopes[r] @ u[: slopes[r].shape[1]] for r in range(T)]
        return np.hstack([total, normal_equations(s, pseudo_outcome(s, G, K), own[len(keep) :])])

    return sandwich(s, rest, len(keep) + s.W.shape[1], psi, xi)
