"""A mixed model's parameters as labelled rows, and a likelihood fit's table of them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core.tables import wald_table
from skmixed._engine.arrays import Floats
from skmixed._formula.arguments import tail_probability
from skmixed._models.mixed.design.residual import ResidualSpec
from skmixed._models.mixed.design.spec import DesignSpec
from skmixed._models.mixed.engine.likelihood.related import lost_noise
from skmixed._models.mixed.engine.parameters import Parameters
from skmixed._models.mixed.results.fitted import MixedFit
from skmixed._models.mixed.results.nearby import (
    NUDGE,
    boundary_reach,
    joined,
    off_boundary,
    shifted,
)
from skmixed._models.mixed.results.residual import reported
from skmixed._models.mixed.results.scalars import coef_labels, on_own_scales
from skmixed.covariance import Unstructured

_POWERS = {"sigma": 0.5, "shape": -1.0, "variance": 1.0}
_KINDS = {power: kind for kind, power in _POWERS.items()}


@dataclass(frozen=True)
class SummaryRow:
    """A row after the coefficients'.

    `kind` is "sd" or "cor" for `terms` of the factor `owner`, and "sigma", "shape" or
    "variance" for the dispersion of the outcome `owner`.
    `is_structural` marks a correlation that is a structure's own parameter.
    "residual_sd" and "residual_cor" belong to the residual structure `owner`: their `terms` are
    its group, and the place among that group's sds or correlations.
    """

    label: str
    kind: str
    owner: int
    terms: tuple[int, ...] = ()
    is_structural: bool = False
    residual: ResidualSpec | None = field(default=None, compare=False)

    @property
    def power(self) -> float:
        """The power of a dispersion that the row reports."""
        return _POWERS[self.kind]


def variance_rows(spec: DesignSpec) -> list[SummaryRow]:
    """List the sds, correlations and dispersions in the summary's order."""
    rows = []
    for f, factor in enumerate(spec.factors):
        sds, correlations = [], []
        structures = factor.structures or (Unstructured(),) * len(factor.blocks)
        for structure, block in zip(structures, factor.slices, strict=True):
            names, at = factor.terms[block], block.start
            labels = [f"({label}|{factor.name})" for label in structure.labels(names)]
            labels = [f"({factor.name})"] if factor.is_smooth else labels
            n_sds = len(labels) - structure.size(len(names))
            sds += [SummaryRow(f"sd{labels[i]}", "sd", f, (at + i,)) for i in range(n_sds)]
            correlations += [
                SummaryRow(f"cor{label}", "cor", f, (at + i, at + j), not structure.may_rotate)
                for label, (i, j) in zip(labels[n_sds:], structure.pairs(len(names)), strict=True)
            ]
        rows += sds + correlations
    own_sds = [each.outcomes[0] for each in spec.residuals if each.form.n_ratios]
    for j, (prefix, family) in enumerate(zip(spec.prefixes, spec.families, strict=True)):
        if family.estimates_dispersion and j not in own_sds:
            kind = _KINDS[family.dispersion_exponent]
            rows.append(SummaryRow(f"{family.dispersion_name}({prefix}residual)", kind, j))
    for r, residual in enumerate(spec.residuals):
        sd_labels, cor_labels = residual.labels(spec.prefixes)
        kinds = {
            "residual_sd": sd_labels * bool(residual.form.n_ratios),
            "residual_cor": cor_labels,
        }
        rows += [
            SummaryRow(label, kind, r, (g, i), residual=residual)
            for kind, groups in kinds.items()
            for g, labels in enumerate(groups)
            for i, label in enumerate(labels)
        ]
        if residual.form.n_ratios and spec.families[residual.outcomes[0]].is_linear_given_sd:
            # The formula gives the first sd, and the others are multiples of it.
            _, *others = rows[(first := len(rows) - 1 - residual.form.size) :]
            rows[first:] = [
                replace(w, label=w.label.replace("sd(", "sd_ratio(", int(w.kind == "residual_sd")))
                for w in others
            ]
    return rows


def all_labels(spec: DesignSpec) -> list[str]:
    """Return the labels of the coefficients, and then of the `variance_rows`."""
    return coef_labels(spec) + [row.label for row in variance_rows(spec)]


def shown_order(spec: DesignSpec) -> list[int]:
    """Return the places in `all_labels` of the summary's rows.

    A family's parameter, such as a t's nu, is fitted as a coefficient but follows its dispersion.
    """
    rows, p = variance_rows(spec), len(spec.coef_names)
    places: list[float] = list(range(p + len(rows)))
    for b, c in spec.scalars.items():
        before = (
            row.kind in ("sd", "cor") or (row.kind in _POWERS and row.owner <= spec.owners[b])
            for row in rows
        )
        places[c] = p + sum(before) - 0.5
    return sorted(range(len(places)), key=places.__getitem__)


def variance_values(rows: list[SummaryRow], parameters: Parameters) -> Floats:
    """Return the rows' values, of shape (draws, rows). A correlation without variance is 0."""
    values = np.empty((len(parameters.coef), len(rows)))
    sds = [np.sqrt(np.einsum("sij,sij->si", root, root)) for root in parameters.roots]
    structures = {row.owner: row.residual for row in rows if row.residual}
    own: dict[int, Any] = {r: reported(each, parameters, r) for r, each in structures.items()}
    for column, row in zip(values.T, rows, strict=True):
        if row.residual:
            column[:] = own[row.owner][row.kind][:, *row.terms]
        elif row.kind == "sd":
            column[:] = sds[row.owner][:, row.terms[0]]
        elif row.kind == "cor":
            (i, j), root, sd = row.terms, parameters.roots[row.owner], sds[row.owner]
            covariance = np.einsum("sk,sk->s", root[:, i], root[:, j])
            column[:] = np.clip(covariance / np.maximum(sd[:, i] * sd[:, j], 1e-300), -1, 1)
        else:
            column[:] = parameters.dispersion[:, row.owner] ** row.power
    return values


def likelihood_table(
    spec: DesignSpec, fit: MixedFit, root: Floats, df: Floats | None, level: float
) -> pd.DataFrame:
    """Return estimates with standard errors, and intervals that stay in range.

    The coefficients' covariance is ``root.T @ root``.
    """
    assert fit.directions is not None and fit.evidence is not None
    se = np.linalg.norm(root, axis=0)
    table = wald_table(fit.parameters.coef[0], se, spec.coef_names, level, df)
    table = on_own_scales(spec, table)
    rows, z = variance_rows(spec), -special.ndtri(tail_probability(level))
    estimates = variance_values(rows, fit.parameters)[0]
    up, down = (variance_values(rows, shifted(fit, step)) for step in (NUDGE, -NUDGE))
    # One-sided changes, since an sd has a kink at zero.
    errors = np.linalg.norm(np.abs(up - estimates) + np.abs(down - estimates), axis=0) / (2 * NUDGE)
    restored = variance_values(rows, joined([fit.parameters, *off_boundary(spec, fit, z)]))
    found, may_vanish = {}, set()
    structural = iter(() if fit.correlations is None else fit.correlations.T)
    for c, (row, estimate, error) in enumerate(zip(rows, estimates, errors, strict=True)):
        if row.kind == "sd":
            bounds = _sd_interval(estimate, error, fit.evidence.levels[row.owner][row.terms[0]], z)
            if estimate > 0:
                # Beside a correlation of +-1, most of an sd's doubt can lie in the lost variance.
                gain = restored[:, c].max() ** 2 - estimate**2
                bounds[1] = np.sqrt(estimate**2 + np.hypot(bounds[1] ** 2 - estimate**2, gain))
            if bounds[0] == 0:
                may_vanish.add((row.owner, row.terms[0]))
        elif row.kind in _POWERS and spec.families[row.owner].dispersion_may_vanish:
            # Such a dispersion is a variance between rows, which may be zero.
            sd = estimate ** (0.5 / row.power)
            if fit.evidence.has_vanished(row.owner, sd**2):
                bounds = np.array([0.0, (restored[:, c] ** (1 / row.power)).max()])
            else:
                se = sd * error / (2 * abs(row.power) * estimate)
                bounds = _sd_interval(sd, se, fit.evidence.rows[row.owner], z) ** 2
            least = fit.evidence.least_dispersion(row.owner) * (row.power < 0)
            bounds = np.sort(np.maximum(bounds, least) ** row.power)
        elif row.residual and row.kind == "residual_cor":
            estimate, error = next(structural, (estimate, error))
            bounds = _residual_interval(row.residual, estimate, error, z)
        elif row.kind == "sigma" and any(each.is_sparse for each in spec.factors):
            # With one row a level, related effects can take up all of the variance.
            bounds = _sd_interval(estimate, error, fit.evidence.rows[row.owner], z)
            spreads = [each.spread for each in spec.factors]
            if lost_noise(fit.parameters, fit.directions, spreads)[row.owner]:
                bounds = np.array([0.0, z * error])
        elif row.kind != "cor":
            bounds = estimate * np.exp(
                np.array([-1, 1]) * min(z * error / estimate, 700 - abs(np.log(estimate)))
            )
        elif row.is_structural:
            block = spec.factors[row.owner].structure_at(row.terms[0])
            assert block is not None
            estimate, error = next(structural)
            bounds = _bounded_interval(estimate, error, *block.span(), z)
        elif not np.linalg.norm(fit.parameters.roots[row.owner][0, list(row.terms)], axis=1).all():
            error, bounds = 1.0, np.array([-1.0, 1.0])
        elif abs(estimate) < 1 - 1e-6:
            reach = z * error / (1 - estimate**2)
            bounds = np.tanh(np.arctanh(estimate) + np.array([-reach, reach]))
        else:
            # At +-1 the derivative vanishes, so take whole steps instead.
            error, reach = (_swing(rows, fit, step)[c] for step in (1.0, z))
            if any((row.owner, term) in may_vanish for term in row.terms):
                reach = 2.0
            bounds = np.clip(estimate + np.array([-reach, reach]), -1, 1)
        found[row.label] = {
            "estimate": estimate,
            "se": error,
            "lower": bounds[0],
            "upper": bounds[1],
        }
    table = pd.concat([table, pd.DataFrame.from_dict(found, orient="index")]) if found else table
    return table.iloc[shown_order(spec)] if spec.scalars else table


def _swing(rows: list[SummaryRow], fit: MixedFit, step: float) -> Floats:
    at = variance_values(rows, fit.parameters)
    changes = [np.abs(variance_values(rows, shifted(fit, each)) - at) for each in (step, -step)]
    return np.minimum(np.linalg.norm(np.max(changes, axis=0), axis=0), 2.0)


def _bounded_interval(estimate: float, se: float, low: float, high: float, z: float) -> Floats:
    """Return Wald's interval on the logit scale of a range, or on its own at the range's end."""
    share, steps = (estimate - low) / (high - low), np.array([-z, z]) * se
    if se >= 1:
        return np.array([low, high])
    if not 1e-6 < share < 1 - 1e-6:
        return np.clip(estimate + steps, min(low, estimate), max(high, estimate))
    logits = special.logit(share) + steps / ((high - low) * share * (1 - share))
    return low + (high - low) * special.expit(logits)


def _residual_interval(residual: ResidualSpec, estimate: float, se: float, z: float) -> Floats:
    """Return a residual correlation's interval; in continuous time, by way of its rate of decay."""
    if residual.form.unit is None:
        return _bounded_interval(estimate, se, *residual.form.sized.span(), z)
    if not 0 < estimate < 1 or (estimate < 0.5 and se > estimate * -np.log(estimate)):
        return np.clip(estimate + np.array([-z, z]) * se, 0, 1)
    reach = min(z * se / (estimate * -np.log(estimate)), 600)
    return estimate ** np.exp([reach, -reach])


def _sd_interval(sd: float, se: float, n_levels: float, z: float) -> Floats:
    """Take log(sd^2 + c) to be normal, c being the noise in a level's mean that `se` implies.

    In a balanced design that quantity is a log chi-square on about `n_levels` degrees of freedom,
    whatever the sd, so the interval is close to the profile likelihood's and can reach zero.
    """
    if sd == 0:
        return np.array([0.0, boundary_reach(z, n_levels) * se])
    spread = min(2 * se / sd, np.sqrt(2 / n_levels))
    growth = np.expm1(np.array([-z, z]) * spread) / max(spread, 1e-300)
    return np.sqrt(np.maximum(sd**2 + 2 * sd * se * growth, 0.0))


def covariance_tables(spec: DesignSpec, parameters: Parameters) -> dict[str, pd.DataFrame]:
    """Return each factor's covariance, averaged over the draws."""
    return {
        factor.name: pd.DataFrame(
            np.einsum("sik,sjk->ij", root, root) / len(root), factor.terms, factor.terms
        )
        for factor, root in zip(spec.factors, parameters.roots, strict=True)
        if not factor.is_smooth
    }


def effect_tables(spec: DesignSpec, fit: MixedFit) -> dict[str, pd.DataFrame]:
    """Return each factor's effects, level by term."""
    return {
        factor.name: pd.DataFrame(
            effects, pd.Index(factor.groups.labels, name=factor.name), factor.terms, copy=True
        )
        for factor, effects in zip(spec.factors, fit.effects, strict=True)
        if not factor.is_smooth
    }
