"""Geweke's (2004) test of the mixed models' samplers.

Alternating the sampler's transitions with fresh data from the model leaves the prior invariant, so
every parameter, pushed through its prior's distribution function, must be uniform.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from skmixed._engine.sampling.mixing import mixing
from skmixed._models.mixed.design.build import build_design
from skmixed._models.mixed.engine.likelihood.linear import linear_statistics
from skmixed._models.mixed.engine.sampling import posterior, warp
from skmixed._models.mixed.engine.sampling.coordinates import unpack_all
from skmixed._models.mixed.engine.standardise import is_linear, standardise
from skmixed._models.mixed.priors.resolve import resolve_priors
from skmixed.families import resolve_family
from skmixed.priors import InverseGamma, InverseWishart, Normal

DF, SCALE, COEF_SD, SHAPE = 5.0, 1.0, 0.5, 5.0
DESIGNS = {
    "linear, slope": (["a ~ x + (x | g)"], ["gaussian"]),
    "linear, crossed": (["a ~ x + (1 | g) + (1 | h)"], ["gaussian"]),
    "binary, slope": (["a ~ x + (x | g)"], ["bernoulli"]),
    "gamma, crossed": (["a ~ x + (1 | g) + (1 | h)"], ["gamma"]),
    "three outcomes": (
        ["a ~ (1 | g)", "b ~ (1 | g)", "c ~ (1 | g)"],
        ["gaussian", "poisson", "negative_binomial"],
    ),
}


def largest_z(design, n_steps, tamper=None, *, is_warped=False):
    """Return the largest z score of the first two moments of the would-be uniforms."""
    formulas, names = DESIGNS[design]
    rng, families = np.random.default_rng(0), [resolve_family(name) for name in names]
    data = pd.DataFrame(
        {"g": np.arange(8) // 2, "h": np.arange(8) % 3, "x": rng.normal(0.3, 0.7, 8)}
    )
    for column, family in zip("abc", families, strict=False):
        # Some groups one-sided and some not, so that both parts of a stretch are tested.
        data[column] = [0, 0, 1, 0, 1, 1, 0, 1] if family.discrete else rng.gamma(2, 0.5, 8)
    spec, problem = build_design(formulas, data, families=families)
    dispersed = [j for j, family in enumerate(families) if family.dispersion_name]
    priors = resolve_priors(
        spec,
        problem,
        lambda: np.ones(len(problem.y)),
        prior=InverseWishart(DF, SCALE),
        coef_prior=Normal(0.2, COEF_SD),
        dispersion_prior=InverseGamma(SHAPE, SHAPE) if dispersed else None,
    )
    if tamper is not None:
        tamper(priors.table)
    scaled = standardise(problem)
    coef_prior = posterior.standardise_prior(scaled, priors.coef_rows, priors.coef_target)
    stages, phi = posterior.prepare(scaled, priors.table, coef_prior)
    for stage in stages:
        # A bend, so that its Jacobian is tested too.
        stage.fit.shape[2] = 0.5 * stage.fit.shape[1]
    stored = [np.zeros((1, stage.solver.size)) for stage in stages]
    chain = posterior.MixedChain(stages, phi, np.zeros(1, dtype=np.int64), stored, rng)
    if not is_linear(problem):
        _keep_every_count(stages[0], chain.cursors[0])
    if is_warped:
        _warp_at_random(stages[0], chain.cursors[0], rng)

    out = np.empty((n_steps, sum(stage.dimension for stage in stages) + problem.X.shape[1]))
    effects = [np.empty((n_steps, stage.solver.size)) for stage in stages]
    for step in range(n_steps):
        chain.advance(out[step : step + 1], 0, 2)
        eta = scaled.problem.X @ out[step, -problem.X.shape[1] :]
        for stage, vector, trace in zip(stages, stored, effects, strict=True):
            trace[step] = vector[0]
            eta += stage.contribution(vector[0])
        phi = chain.cursors[0].phi
        y = [
            f.sample(f.link_function.inverse(eta[rows]), 1.0, each, rng)
            for f, rows, each in zip(families, problem.rows, phi, strict=True)
        ]
        _replace_response(scaled, stages, chain.cursors, np.concatenate(y))

    coef = scaled.coef_shift + out[:, -problem.X.shape[1] :] @ scaled.coef_map.T
    uniforms, at = [*special.ndtr((coef - 0.2) / COEF_SD).T], 0
    for index, (stage, trace) in enumerate(zip(stages, effects, strict=True)):
        roots, phis, _ = unpack_all(stage.space, out[:, at : at + stage.dimension], phi)
        at += stage.dimension
        if index == 0:
            variances = (phis * scaled.dispersion_units)[:, dispersed].T
            uniforms += [*stats.invgamma.cdf(variances, SHAPE, scale=SHAPE)]
        for f, terms, b in zip(
            stage.members, stage.solver.terms, stage.solver.by_factor(trace), strict=True
        ):
            uniforms += [*special.ndtr(np.linalg.solve(roots[:, terms, terms], b)[:, :, 0]).T]
            uniforms += _wishart_uniforms(scaled.maps[f] @ roots[:, terms, terms])
    centred = np.array(uniforms).T[100:] - 0.5
    moments = np.hstack([centred, centred**2 - 1 / 12])
    ess = np.nan_to_num(mixing(moments[None]).ess, nan=1.0)
    return np.max(np.abs(moments.mean(axis=0)) / moments.std(axis=0) * np.sqrt(ess))


def _wishart_uniforms(roots):
    """Bartlett's decomposition of the precision has independent chi-square and normal entries."""
    chol = np.linalg.cholesky(SCALE * np.linalg.inv(roots @ roots.transpose(0, 2, 1)))
    return [
        stats.chi2.cdf(chol[:, i, i] ** 2, DF - i) if i == j else special.ndtr(chol[:, i, j])
        for i in range(chol.shape[1])
        for j in range(i + 1)
    ]


def _warp_at_random(stage, cursor, rng):
    """Use a warp that suits nothing, one move on x, which then recoils, and half the stretches."""
    d, size = stage.dimension, stage.solver.size
    table = rng.normal(0, 0.08, (1 + 2 * d, 3, size))
    table[0] += rng.normal(0, 0.2, (3, size))
    inverse = stage.fit.inverse / stage.fit.shape[1]
    own = warp.Warp(stage.fit.centre, inverse, table, np.zeros((2, 3, size)))
    cursor.model = cursor.model._replace(warp=own)
    stage._n_moves, stage._stretches[0].share = 1, 0.5


def _keep_every_count(stage, cursor):
    """Make the table of distinct responses the responses themselves, which will change."""
    outcomes, data, _ = stage.responses
    # An outcome with no dispersion has no loop for its constant, and so no rows here.
    outcomes.distinct_start = outcomes.start
    outcomes.distinct_stop = np.where(outcomes.constant, outcomes.stop, outcomes.start)
    cursor.model = cursor.model._replace(responses=stage.responses._replace(distinct=data))


def _replace_response(scaled, stages, cursors, y):
    scaled.problem.y[:] = y
    for stage, cursor in zip(stages, cursors, strict=True):
        cursor.walker.state.stale = True
        if is_linear(scaled.problem):
            stage.set_statistics(cursor.model, *linear_statistics(stage.problem, stage.solver, y))
        else:
            cursor.model.responses.data[0] = y
