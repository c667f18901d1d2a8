"""Fitted models with chosen parameters, and brute-force answers to compare them with."""

import numpy as np
from scipy import linalg, sparse, special, stats
from sklearn.base import BaseEstimator

from skmixed._models.mixed.classification import ClassificationMixin
from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.engine.linalg.uncertainty import Uncertainty
from skmixed._models.mixed.methods import RegressionMixin
from skmixed._models.mixed.results.fitted import MixedFit, Parameters
from skmixed.families import resolve_family


class Regressor(RegressionMixin, BaseEstimator):
    _context = None

    def fit(self, spec, fit):
        self._spec, self._fit, self.classes_ = spec, fit, spec.classes
        return self


class Classifier(ClassificationMixin, BaseEstimator):
    _context, fit = None, Regressor.fit


def design(formula, data, family="gaussian", link=None, **options):
    formulas, families = np.atleast_1d(formula).tolist(), np.atleast_1d(family).tolist()
    families = [resolve_family(each, link) for each in families]
    return build_design(formulas, data, families=families, **options)


def model(formula, data, coef, covariances, phi=1.0, *, n_draws=1, kind=Regressor, **options):
    """One estimate with no error, or draws scattered about it. Fitted effects are random."""
    spec, problem = design(formula, data, classifier=kind is Classifier, **options)
    rng, spread = np.random.default_rng(0), 0.15 * (n_draws > 1)
    roots = tuple(
        np.linalg.cholesky(np.atleast_2d(each)) * np.exp(spread * rng.normal(size=(n_draws, 1, 1)))
        for each in covariances
    )
    coefs = np.array(coef) + spread * rng.normal(size=(n_draws, len(coef)))
    free = np.array([each.dispersion_name is not None for each in spec.families])
    phis = np.where(free, phi * np.exp(spread * rng.normal(size=(n_draws, len(free)))), 1.0)
    effects = []
    for factor, root in zip(problem.factors, roots, strict=True):
        shape = (factor.n_levels, factor.size)
        u = rng.normal(size=shape) + 3 * spread * rng.normal(size=(n_draws, *shape))
        effects.append(u @ root[0].T)
    kept = np.arange(0, n_draws, 2)
    fit = MixedFit(
        Parameters(coefs, roots, phis),
        tuple(each.mean(axis=0) for each in effects),
        tuple(each[kept] for each in effects),
        kept,
        2 * (n_draws > 1),
    )
    return kind().fit(spec, fit)


def dense_z(factor, width=None):
    n, k = factor.Z.shape
    Z = np.zeros((n, (width or factor.codes.max() + 1) * k))
    Z[np.arange(n)[:, None], factor.codes[:, None] * k + np.arange(k)] = factor.Z
    return Z


def response_covariance(problem, covariances, phi):
    V = np.diag(np.repeat(phi, np.diff(problem.starts)) / problem.size)
    for factor, psi in zip(problem.factors, covariances, strict=True):
        V += (factor.Z @ np.atleast_2d(psi) @ factor.Z.T) * (factor.codes[:, None] == factor.codes)
    return V


def linear_model(formula, data, covariances, phi, **options):
    """The exact Gaussian likelihood fit at these variances, by dense algebra."""
    spec, problem = design(formula, data, **options)
    roots = [np.linalg.cholesky(np.atleast_2d(each)) for each in covariances]
    factors, p = problem.factors, problem.X.shape[1]
    parts = [
        dense_z(each) @ np.kron(np.eye(each.n_levels), root)
        for each, root in zip(factors, roots, strict=True)
    ]
    A, weight = np.hstack([*parts, problem.X]), problem.size / phi
    H = A.T @ (A * weight[:, None]) + np.diag(np.arange(A.shape[1]) < A.shape[1] - p)
    solution = np.linalg.solve(H, A.T @ (weight * problem.y))
    ends = np.cumsum([each.shape[1] for each in parts])
    *us, coef = np.split(solution, ends)
    effects = tuple(u.reshape(-1, len(r)) @ r.T for u, r in zip(us, roots, strict=True))
    # The first factor is the leaf.
    L, d, m, k = np.linalg.cholesky(H), ends[0], factors[0].n_levels, factors[0].size
    blocks = L[:d, :d].reshape(m, k, m, k)[np.arange(m), :, np.arange(m)]
    coupling, rest = L[d:, :d].T.reshape(m, k, -1), sparse.csr_matrix(L[d:, d:])
    width = coupling.shape[2] - p
    uncertainty = Uncertainty(
        leaf=0,
        leaf_roots=roots[0] @ np.linalg.inv(blocks).mT,
        border=coupling[:, :, width:],
        link_starts=np.arange(m + 1) * width,
        link_columns=np.tile(np.arange(width), m),
        link_values=coupling[:, :, :width].transpose(1, 0, 2).reshape(k, -1),
        chol_starts=rest.indptr,
        chol_columns=rest.indices,
        chol_values=rest.data,
        positions=tuple(
            end - part.shape[1] - d + np.arange(each.n_levels) * each.size
            for end, part, each in zip(ends, parts, factors, strict=True)
        ),
        roots=tuple(roots),
        coef_root=np.eye(p),
    )
    parameters = Parameters(coef[None], tuple(r[None] for r in roots), np.array([[phi]]))
    draws = tuple(each[None] for each in effects)
    return Regressor().fit(
        spec, MixedFit(parameters, effects, draws, np.array([0]), 0, uncertainty)
    )


def distribution(name, mean, size=1.0, phi=1.0):
    """The response's distribution, from SciPy."""
    return {
        "gaussian": lambda: stats.norm(mean, np.sqrt(phi / size)),
        "bernoulli": lambda: stats.binom(1, mean),
        "binomial": lambda: stats.binom(size, mean),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(1 / phi, 1 / (1 + phi * mean)),
        "gamma": lambda: stats.gamma(size / phi, scale=mean * phi / size),
        "exponential": lambda: stats.expon(scale=mean),
        "inverse_gaussian": lambda: stats.invgauss(mean * phi / size, scale=size / phi),
    }[name]()


def log_likelihood(family, y, eta, size=1.0, phi=1.0):
    with np.errstate(all="ignore"):
        law = distribution(family.name, family.link_function.inverse(eta), size, phi)
        values = law.logpmf(y) if family.discrete else law.logpdf(y)
    return np.where(np.isnan(values) | ((family.link_name == "sqrt") & (eta <= 0)), -np.inf, values)


def lattice(d, count, reach=7.0):
    """A plain fine grid for a standard normal: points (N, d) and log weights."""
    points = np.linspace(-reach, reach, count)[np.indices((count,) * d).reshape(d, -1).T]
    return points, special.log_softmax(-0.5 * (points**2).sum(axis=1))


def brute_force(fitted, data, count, s=0):
    """All these rows' effects on one grid: the effects by factor, and log weight x likelihood."""
    spec, parameters = fitted._spec, fitted._fit.parameters
    problem = spec.transform(data, response=True)
    codes = [np.unique(each.codes, return_inverse=True)[1] for each in problem.factors]
    root = linalg.block_diag(
        *(r[s] for r, c in zip(parameters.roots, codes, strict=True) for _ in range(c.max() + 1))
    )
    u, total = lattice(len(root), count)
    b, effects = u @ root.T, []
    eta = problem.X @ parameters.coef[s] + problem.offset
    for factor, code in zip(problem.factors, codes, strict=True):
        own, b = np.split(b, [(code.max() + 1) * factor.size], axis=1)
        effects.append(own.reshape(len(u), -1, factor.size))
        eta = eta + (effects[-1][:, code] * factor.Z).sum(axis=2)
    for j, (family, rows) in enumerate(zip(spec.families, problem.rows, strict=True)):
        at = np.arange(rows.start, rows.stop)[~np.isnan(problem.y[rows])]
        phi = parameters.dispersion[s, j]
        total += log_likelihood(family, problem.y[at], eta[:, at], problem.size[at], phi).sum(
            axis=1
        )
    return effects, total


def brute_density(fitted, data, count):
    draws = range(len(fitted._fit.parameters.coef))
    values = [special.logsumexp(brute_force(fitted, data, count, s)[1]) for s in draws]
    return special.logsumexp(values) - np.log(len(values))
