"""Maximum likelihood from start to finish, with results in the data's own units."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from skmixed._engine.arrays import Floats
from skmixed._engine.families import CURVATURE, SCORE, having
from skmixed._models.mixed.engine.correlated.fit import fit_correlated
from skmixed._models.mixed.engine.correlated.joint_fit import fit_joint
from skmixed._models.mixed.engine.correlated.units import is_correlated
from skmixed._models.mixed.engine.likelihood.boundary import (
    drop_rotations,
    is_on_boundary,
)
from skmixed._models.mixed.engine.likelihood.degeneracy import runaway_direction
from skmixed._models.mixed.engine.likelihood.evidence import gather
from skmixed._models.mixed.engine.likelihood.extras import (
    has_scalar_at_an_end,
    higher_start,
    only_levels_off,
    refuse_no_noise,
)
from skmixed._models.mixed.engine.likelihood.far_groups import follow_far_groups
from skmixed._models.mixed.engine.likelihood.folds import across_folds
from skmixed._models.mixed.engine.likelihood.laplace import Collapse, LaplaceDeviance
from skmixed._models.mixed.engine.likelihood.linear_fit import fit_linear
from skmixed._models.mixed.engine.likelihood.mode import Mode, fit_fixed
from skmixed._models.mixed.engine.likelihood.quadrature import QuadratureDeviance, check_grid
from skmixed._models.mixed.engine.likelihood.related import finished
from skmixed._models.mixed.engine.likelihood.restricted import RestrictedDeviance, may_restrict
from skmixed._models.mixed.engine.likelihood.search import (
    Estimate,
    best_of_starts,
    descend,
    examine,
    is_flat,
    stacked_directions,
)
from skmixed._models.mixed.engine.likelihood.stochastic import suited
from skmixed._models.mixed.engine.linked import in_logs, is_linear_in_logs, log_jacobian
from skmixed._models.mixed.engine.optimiser import Optimum, covariance_root, spectrum
from skmixed._models.mixed.engine.problem import Problem
from skmixed._models.mixed.engine.standardise import (
    Standardised,
    is_linear,
    predictor_units,
    rough_predictor,
    standardise,
)

# The deviance that a converged fit may still have to lose.
CONVERGED = 1e-4
# Rows whose noise is below this, on the link's scale, need other coordinates.
_PRECISE = 1e-3
# An error in the deviance, for each level.
_POOR = 0.15
_MOST_MODES = 4


def maximise(problem: Problem, *, reml: bool, n_quad: int, start: Floats | None = None) -> Estimate:
    """Fit by (restricted) maximum likelihood, by quadrature if `n_quad` is above 1.

    A linear fit may be given the `start` at which another search of these rows ended.
    """
    if not any(factor.sparse for factor in problem.factors):
        return _maximise(problem, reml, n_quad, start)
    if n_quad > 1 and not is_linear(problem):
        raise ValueError(
            f"n_quad={n_quad} integrates each level by itself, which known_covariance and mm() do "
            "not allow. Leave n_quad=1, or use a Bayesian estimator, which is exact."
        )
    return finished(problem, _maximise(problem, reml, n_quad, start))


def _maximise(problem: Problem, reml: bool, n_quad: int, start: Floats | None) -> Estimate:
    if is_correlated(problem):
        return fit_correlated(problem, reml, start)
    if problem.residuals:
        return fit_joint(problem, n_quad)
    if is_linear(problem):
        return fit_linear(standardise(problem), reml, start)
    reml = reml and may_restrict(problem, n_quad)
    if is_linear_in_logs(problem):
        found = fit_linear(standardise(in_logs(problem)), reml, start)
        return replace(found, loglik=found.loglik + log_jacobian(problem.y, problem.weight))
    if n_quad > 1:
        check_grid(problem, n_quad)
    kind = suited(RestrictedDeviance if reml else LaplaceDeviance, problem)
    return _fit_general(standardise(problem), n_quad, kind)


def _search(
    problem: Problem,
    n_quad: int,
    fixed: Mode,
    phi: Floats,
    kind: type[LaplaceDeviance],
    *,
    expected: bool = False,
) -> tuple[LaplaceDeviance, Optimum, Floats]:
    """Return the deviance, its optimum, and the projection that `descend` gives."""
    deviance = kind(problem, expected=expected)
    optimum, keep = best_of_starts(
        deviance, lambda scale: deviance.start(0.6 * scale, fixed.vector, phi), problem
    )
    _refuse_exact_fit(deviance, optimum)
    if is_heavy := having(problem.families, "has_heavy_tails").any():
        optimum, keep = _with_far_groups(deviance, optimum, keep, fixed.vector)
    if problem.has_extras or is_heavy:
        optimum, keep = _among_modes(deviance, optimum, keep)
    if n_quad > 1 and problem.factors:
        last, deviance = (
            deviance.finder.last,
            QuadratureDeviance(problem, n_quad, expected=expected),
        )
        deviance.finder.last = last if problem.has_extras or is_heavy else None
        # Laplace understates variances, and one left at zero would never move.
        optimum, keep = descend(deviance, deviance.roots.inside(optimum.x))
    return deviance, optimum, keep


def _may_have_several_modes(problem: Problem) -> bool:
    return problem.has_extras or bool(having(problem.families, "has_heavy_tails").any())


def _with_far_groups(
    deviance: LaplaceDeviance, optimum: Optimum, keep: Floats, start: Floats
) -> tuple[Optimum, Floats]:
    """Search again with any group of outliers given a large effect, and keep the better fit."""
    finder, size = deviance.finder, deviance.roots.size
    mode = deviance.locate(optimum.x) if math.isfinite(optimum.value) else None
    if mode is None or (sd := follow_far_groups(finder, mode, deviance.phi)) is None:
        return optimum, keep
    x = np.concatenate([deviance.roots.start(max(sd, 0.6)), optimum.x[size:]])
    # The outliers may have driven nu to a limit, where it has no slope.
    x[len(x) - len(start) :] = start
    with contextlib.suppress(Collapse):
        other = descend(deviance, x)
        if other[0].gap <= CONVERGED and other[0].value < optimum.value - 1e-6:
            return other
    finder.last = mode
    finder.forget_products()
    deviance(optimum.x)
    return optimum, keep


def _among_modes(
    deviance: LaplaceDeviance, optimum: Optimum, keep: Floats
) -> tuple[Optimum, Floats]:
    """Search again from any higher mode of the effects, for as long as the likelihood gains."""
    finder = deviance.finder
    for _ in range(_MOST_MODES):
        mode = deviance.locate(optimum.x) if math.isfinite(optimum.value) else None
        if mode is None or not deviance.can_flatten():
            break
        if (start := higher_start(finder, mode, deviance.phi)) is None:
            break
        finder.last, other = None, (optimum, keep)
        with contextlib.suppress(Collapse):
            if finder(deviance.solver.root, deviance.phi, deviance.offset, start) is not None:
                other = descend(deviance, optimum.x)
        if not (other[0].gap <= CONVERGED and other[0].value < optimum.value - 1e-6):
            finder.last = mode
            finder.forget_products()
            deviance(optimum.x)
            break
        optimum, keep = other
    return optimum, keep


def _guarded_search(
    problem: Problem, n_quad: int, fixed: Mode, phi: Floats, kind: type[LaplaceDeviance]
) -> tuple[LaplaceDeviance, Optimum, Floats]:
    """Search with the observed curvature, or with the expected one if that has no maximum."""
    first = None
    with contextlib.suppress(Collapse):
        first = _search(problem, n_quad, fixed, phi, kind)
        if first[1].gap <= CONVERGED or not first[0].can_flatten():
            return first
    safe = _search(problem, n_quad, fixed, phi, kind, expected=True)
    # The collapse may have lain only on the way from a poor start.
    is_laplace = not isinstance(safe[0], QuadratureDeviance)
    deviance = kind(problem) if is_laplace else QuadratureDeviance(problem, n_quad)
    deviance.finder.last = safe[0].locate(safe[1].x)
    with contextlib.suppress(Collapse):
        optimum, keep = descend(deviance, safe[1].x)
        if optimum.gap < 1e-6:
            return deviance, optimum, keep
    return safe if first is None or safe[1].gap <= CONVERGED else first


def _spread(problem: Problem, fixed: Mode) -> float:
    """Return the sd of the working residuals, which bounds that of the effects.

    It is in the unit that `standardise` gave the columns.
    """
    main = slice(problem.starts[problem.n_outcomes])
    if any(factor.Z[main.stop :].any() for factor in problem.factors):
        return 1.0
    units = np.repeat(predictor_units(problem), np.diff(problem.starts))[main]
    score, curvature = (
        units * fixed.terms[SCORE, main],
        units**2 * abs(fixed.terms[CURVATURE, main]),
    )
    with np.errstate(all="ignore"):
        return max(math.sqrt(np.sum(score**2 / curvature) / curvature.sum()), 1e-12)


def _uneven_axes(optimum: Optimum, p: int) -> Floats | None:
    """Return the axes of the coefficients' information, if it is too uneven for any others.

    Precise rows pin down what varies within groups, and leave the rest to the few groups. A column
    that mixes the two would lose the smaller information to rounding.
    """
    hessian = optimum.hessian[len(optimum.x) - p :, len(optimum.x) - p :]
    if p < 2 or not np.isfinite(hessian).all() or spectrum(hessian)[1][0] > _PRECISE**2:
        return None
    return np.linalg.eigh(hessian)[1]


def _is_poor(deviance: LaplaceDeviance, optimum: Optimum, n_quad: int) -> bool:
    """Check the integral on a finer grid, where rows curve upwards and that is cheap."""
    factors = deviance.problem.factors
    if len(factors) != 1 or factors[0].size > 2 or factors[0].sparse or not deviance.can_flatten():
        return False
    order = 21 // factors[0].size ** 2 if n_quad == 1 else n_quad + 8
    finer = QuadratureDeviance(deviance.problem, order, expected=True)
    finer.finder.last = deviance.finder.last
    return abs(finer(optimum.x)[0] - optimum.value) > max(
        _POOR * factors[0].n_levels * (n_quad == 1), 2.0
    )


def _fit_general(scaled: Standardised, n_quad: int, kind: type[LaplaceDeviance]) -> Estimate:
    fixed, phi = fit_fixed(scaled.problem)
    runaway = runaway_direction(scaled.problem, fixed)
    if runaway is not None:
        runaway = scaled.coef_map @ runaway
    elif (spread := _spread(scaled.problem, fixed)) < _PRECISE:
        # The search takes the effects' sds to be of the order of 1.
        scaled = scaled.rotated([spread * np.eye(len(each)) for each in scaled.maps])
    deviance, optimum, keep = _guarded_search(scaled.problem, n_quad, fixed, phi, kind)
    n_searched = len(deviance.split(optimum.x)[2])
    if runaway is None and (axes := _uneven_axes(optimum, n_searched)) is not None:
        turned = replace(scaled.problem, X=(axes.T @ scaled.problem.X.T).T)
        scaled = replace(scaled, problem=turned, coef_map=scaled.coef_map @ axes)
        fixed = fixed._replace(vector=fixed.vector @ axes)
        deviance, optimum, keep = _guarded_search(turned, n_quad, fixed, phi, kind)
    problem = scaled.problem
    is_troubled = deviance.expected or optimum.gap > CONVERGED
    if is_troubled and runaway is None and _may_have_several_modes(problem):
        optimum = across_folds(deviance, optimum)
    is_poor = (n_quad == 1 or problem.has_extras) and _is_poor(deviance, optimum, n_quad)
    lost, levels, correlations = examine(deviance, optimum, keep)
    if isinstance(deviance, RestrictedDeviance):
        deviance, optimum = deviance.unrestricted(optimum, scaled.coef_map)
    mode, roots = deviance.locate(optimum.x), deviance.roots
    is_rough = mode is not None and deviance.is_beyond_precision()
    if mode is None or not math.isfinite(optimum.value) or not deviance.factor_jointly():
        raise ValueError(
            "The likelihood could not be evaluated: the fitted means reach the edge of the range "
            "that this family and link allow. Use the family's default link, or a simpler model."
        )

    theta, phi, coef = deviance.split(optimum.x)
    limit = None
    if runaway is None and problem.has_extras:
        # The first fit holds the further predictors back, and has no effects to compete with them.
        final = runaway_direction(problem, mode._replace(vector=coef))
        if final is not None and only_levels_off(problem, final):
            limit = scaled.coef_map @ final
        elif final is not None:
            runaway = scaled.coef_map @ final
    root = roots.matrix(theta, floored=False)[:-1, :-1] @ keep
    found = scaled.parameters((scaled.coef_map @ coef)[None], root[None], phi[None])
    axes, edge = covariance_root(optimum.hessian).T, len(optimum.x) - len(coef)
    d_root, d_phi = roots.changes(theta, axes[:, : roots.size]), np.zeros((len(axes), len(phi)))
    d_root = drop_rotations(d_root, root, keep, roots)
    d_phi[:, deviance.dispersed] = axes[:, roots.size : edge] * deviance.dispersion_rates(optimum.x)
    factor_roots = [each[0] for each in found.roots]
    by_factor = zip(factor_roots, deviance.solver.by_factor(mode.vector), strict=True)
    evidence = gather(problem, levels, mode.terms[CURVATURE], phi)
    vanishing = deviance.dispersed[deviance.may_vanish]
    singular = is_on_boundary(roots, optimum.x, keep)
    singular = singular or any(evidence.has_vanished(j, phi[j]) for j in vanishing)
    singular = singular or limit is not None or has_scalar_at_an_end(problem, mode.eta)
    return Estimate(
        parameters=found,
        directions=stacked_directions(
            scaled, axes[:, edge:] @ scaled.coef_map.T, d_root, d_phi, lost
        ),
        evidence=evidence,
        effects=tuple((each @ v).T for each, v in by_factor),
        uncertainty=deviance.joint.uncertainty(factor_roots, scaled.coef_map),
        loglik=-optimum.value / 2,
        gap=max(optimum.gap, mode.gain),
        n_evaluations=optimum.n_evaluations + 1,
        singular=singular,
        correlations=correlations,
        is_flat=not singular and runaway is None and is_flat(optimum.hessian[:edge, :edge]),
        used_expected_curvature=deviance.expected,
        is_rough=is_rough,
        is_poorly_approximated=is_poor,
        by_quadrature=isinstance(deviance, QuadratureDeviance),
        runaway=runaway,
        limit=limit,
        end=(scaled, deviance, optimum),
    )


def _refuse_exact_fit(deviance: LaplaceDeviance, optimum: Optimum) -> None:
    """Refuse a fit in which a dispersion heads for zero, where the likelihood is unbounded."""
    problem = deviance.problem
    if problem.has_extras and deviance.finder.last is not None:
        least = 1e-7 if optimum.gap > 1e-4 else 1e-13
        refuse_no_noise(problem, deviance.finder.last.eta, least)
    if len(deviance.dispersed):
        total = deviance.likelihood.rough_dispersion(rough_predictor(problem, 1.0))
        vanished = deviance.split(optimum.x)[1] / total < (1e-7 if optimum.gap > 1e-4 else 1e-13)
        for j in np.flatnonzero(vanished & having(problem.families, "scales_with_dispersion")):
            which = f"of formula {j + 1} " if len(problem.families) > 1 else ""
            if any(factor.sparse for factor in problem.factors):
                raise ValueError(
                    f"The effects take up all the variance of the response {which}and leave it no "
                    "residual sd, which this kind of fit needs. With one row for each related "
                    "level that can be chance: use a Bayesian estimator, or fit the outcome alone."
                )
            raise ValueError(
                f"The model fits the response {which}exactly, so the likelihood has no maximum. "
                "Check for duplicated rows, a response that is constant within groups, or a "
                "predictor computed from the response."
            )
