"""The domain model's marginal likelihood, by a bridge in its log variances and scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmixed._core.prior_constants import log_constant
from skmixed._core.proper import check_proper
from skmixed._engine.arrays import Floats, Ints, floats, spaced
from skmixed._engine.sampling.bridge import Estimate, affordable, bridge
from skmixed._engine.scale_mixtures import LogScale
from skmixed._models.domains.design import DomainSpec
from skmixed._models.domains.engine.evidence import Collapsed
from skmixed._models.domains.engine.layout import make_layout
from skmixed._models.domains.engine.tails import tails_of
from skmixed._models.domains.results import DomainColumns
from skmixed.priors._base import prior_table


def log_evidence(
    spec: DomainSpec,
    described: Mapping[str, Any],
    columns: DomainColumns,
    labelled: Floats,
    predictors: Floats,
    y: Floats,
    codes: Ints,
    rng: np.random.Generator,
) -> Estimate:
    """Return the log density of the outcomes in their own units, given standardised rows.

    `labelled` has shape (chains, draws, summary rows), and `codes` (persons, factors).
    """
    check_proper(described, "The log evidence")
    sharing = [None if groups is None else groups.codes for groups in spec.sharing]
    layout = make_layout(spec.domains.codes, sharing, "var_slope_domain" in described["prior"])
    loc, sd = floats([(each.loc, each.scale) for each in described["coef_prior"].values()]).T
    collapsed = Collapsed(layout, predictors, y, codes, loc, sd)
    priors = list((described["prior"] | described["variance_prior"]).values())
    table = prior_table((prior, 1) for prior in priors)

    variances = labelled[..., columns.n_coefficients :]
    df = floats([getattr(each, "df", np.inf) for each in described["coef_prior"].values()])
    draws, tails = np.log(variances), tails_of(layout, df)
    if tails is not None:
        # Given a coefficient, the sd that makes its t a normal has a law of its own.
        column, k = columns.governed[np.argsort(columns.governed[:, 1], kind="stable")].T
        z = (labelled[..., column] - loc[k]) / sd[k]
        draws = np.dstack([draws, -np.log(tails.draw(z[..., np.isfinite(df[k])], rng)) / 2])

    def log_density(points: Floats) -> Floats:
        xs, scales = np.hsplit(points, [len(priors)])
        out, stretch = xs.sum(axis=1), np.ones((len(xs), layout.sections()[2].start))
        if tails is not None:
            stretch[:, tails.at] = np.exp(scales)
            for own, each in zip(scales.T, tails.df, strict=True):
                out += LogScale.of_student(each, 1.0).logpdf(own)
        for row, x in enumerate(xs.T):
            out += table.evaluate(row, np.exp(x / 2)[:, None, None])
        for i in np.flatnonzero(np.isfinite(out)):
            out[i] += collapsed(np.exp(xs[i]), stretch[i])
        return out

    n_chains, n_draws, size = draws.shape
    used = draws[:, spaced(n_draws, affordable(n_chains, n_draws, collapsed.cost))]
    with np.errstate(all="ignore"):
        values = log_density(used.reshape(-1, size)).reshape(n_chains, -1)
        total = bridge(draws, values, log_density, rng)
    for prior, variance in zip(priors, variances[0, 0], strict=True):
        total = total.plus(log_constant(prior, np.sqrt([[variance]]), rng))
    return total.plus(Estimate(-float((~np.isnan(y)).sum(axis=0) @ np.log(np.abs(spec.y_scale)))))
