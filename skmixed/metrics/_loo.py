"""Leave-one-out cross-validation by Pareto-smoothed importance sampling."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmixed._core import export
from skmixed._core.protocols import Posterior
from skmixed._core.tables import draws_array
from skmixed._engine.arrays import Floats, Ints, spaced
from skmixed._formula.arguments import check_flag
from skmixed._formula.messages import listing, warn
from skmixed._formula.units import read_units
from skmixed.metrics._comparable import fitted_rows, jacobians
from skmixed.metrics._fitted import fitted_sampler, model_data
from skmixed.metrics._held_out import check_by
from skmixed.metrics._pipelines import take_rows
from skmixed.metrics._refit import refitted

_MIN_DRAWS = 100
# The estimate of k is noisy, so a unit is also flagged by its own Monte Carlo error.
_MAX_UNIT_ERROR = 0.1
_MAX_REFIT_R_HAT, _MAX_REFIT_ERROR = 1.05, 0.5
_MOST_POINTWISE = 20_000_000


@dataclass(frozen=True, repr=False, eq=False)
class LooResult:
    """The estimated log density of each unit under a fit to all the others.

    Attributes
    ----------
    elpd : float
        The total over units. Higher is better.
    se : float
        Its standard error, from the variation between units.
    mcse : float
        Its Monte Carlo error, which more draws would reduce; NaN if any unit is `flagged`.
    p_loo : float
        The effective number of parameters.
    pointwise, pareto_k : Series
        Each unit's log density, and the shape of the tail of its importance weights.
    flagged : Index
        The units whose estimates are unreliable, and usually too high: their shape is over 0.7
        (less, with few draws), or their own Monte Carlo error is over 0.1.
    refitted : Index
        The units that `refit` scored by a new fit. Their `pareto_k` is 0.
    """

    elpd: float
    se: float
    mcse: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series
    flagged: pd.Index
    refitted: pd.Index | None = None

    def __repr__(self) -> str:
        count = 0 if self.refitted is None else len(self.refitted)
        return (
            f"LooResult(elpd={self.elpd:.2f}, se={self.se:.2f}, p_loo={self.p_loo:.2f}, "
            f"{len(self.flagged):,} of {len(self.pointwise):,} units flagged"
            + f", {count:,} refitted" * bool(count)
            + ")"
        )


def loo(
    model: Any,
    X: Any,
    y: Any = None,
    by: str | None = None,
    *,
    sample_weight: Any = None,
    jacobian: bool = False,
    refit: bool = False,
) -> LooResult:
    """Estimate leave-one-out cross-validation from one fit, by importance sampling [1]_.

    Leaving out a row asks how well a known group is predicted. Leaving out a group, whose effects
    are then integrated out, asks the same of a new one, as `PriorSearchCV` does by refitting.

    Parameters
    ----------
    model : fitted sampler
        A Bayesian model, or a search or pipeline that ends in one.
    X, y : DataFrame or array
        The training data, as passed to `fit`, in any order.
    by : str or None, default=None
        None leaves out one row at a time; a column's name, one of its levels; "auto", one of the
        model's own groups.
    sample_weight : array of shape (n,), optional
        The whole-number frequencies that `fit` was given.
    jacobian : bool, default=False
        Give densities on the scale of the column that a transformed left side reads, as
        `log_score` does. Set it to compare a model of ``y`` with one of ``log(y)``.
    refit : bool, default=False
        Fit the model again without each unit that would be flagged, and score the unit by that
        fit. The seeds follow from the first fit's draws. A pipeline's transformers stay as fitted.

    Returns
    -------
    LooResult
        With `elpd`, `se`, `pointwise` and `pareto_k`. Without `jacobian`, densities are on the
        scale of the formula's left side.

    Warns
    -----
    UserWarning
        If some units are too influential for importance sampling.

    References
    ----------
    .. [1] Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using
       leave-one-out cross-validation and WAIC. Statistics and Computing.
    """
    sampler = fitted_sampler(model, "loo")
    check_by(by)
    X, y = model_data(model, X, y, sample_weight)
    export.check_training_data(sampler, X, y, "loo")
    return estimate_loo(
        sampler, X, y, by, check_flag("jacobian", jacobian), check_flag("refit", refit)
    )


def row_units(view: Posterior, X: Any, by: str | None) -> Ints:
    """Return each row's unit, numbered in the order of `pointwise`."""
    return read_units(X, view.unit_column(X) if by == "auto" else by)[0]


def estimate_loo(
    sampler: Posterior, X: Any, y: Any, by: str | None, jacobian: bool, refit: bool, place: str = ""
) -> LooResult:
    """Do the work of `loo` on checked rows. Warnings begin with `place`."""
    found, labels, efficiency = [], [], None
    for values, units, by_row in _batches(sampler, X, y, by):
        n_draws = values.shape[0] * values.shape[1]
        if n_draws < _MIN_DRAWS:
            raise ValueError(f"loo needs {_MIN_DRAWS} draws, and has {n_draws}. Raise n_draws.")
        efficiency = efficiency or _efficiency(sampler, values.shape[1])
        found += [_leave_out(each, efficiency) for each in values.reshape(n_draws, -1).T]
        labels.append(X.index[units] if by_row and isinstance(X, pd.DataFrame) else units)
    index, (elpd, k, variance, fitted) = labels[0].append(labels[1:]), np.transpose(found)
    if len(index) < 2:
        raise ValueError(f"by={by!r} has one level, so leaving it out would leave no data.")
    max_k = float(min(1 - 1 / np.log10(n_draws), 0.7))
    # Draws that miss the weights' tail understate both k and the variance. The unit's share of
    # p_loo is steadier, and for log-normal weights the variance is expm1 of it over the draws.
    most_p = np.log1p(n_draws * efficiency * _MAX_UNIT_ERROR**2)
    is_reliable = (k <= max_k) & (variance <= _MAX_UNIT_ERROR**2) & (fitted <= elpd + most_p)
    is_refitted, faults = np.zeros(len(index), dtype=bool), {}
    if jacobian or refit:
        responses = sampler.fitted_responses(X, y)
        used, codes = fitted_rows(responses), row_units(sampler, X, by)
        present = np.unique(codes[used])
    for i in np.flatnonzero(~is_reliable) if refit else ():
        try:
            again = refitted(sampler, X, y, by, used & (codes == present[i]), codes != present[i])
        except ValueError as error:
            faults[i] = str(error)
            continue
        elpd[i], variance[i], k[i], is_refitted[i] = again.value, again.variance, 0.0, True
        if again.r_hat > _MAX_REFIT_R_HAT or again.variance > _MAX_REFIT_ERROR**2:
            faults[i] = (
                f"R-hat is {again.r_hat:.2f} and the Monte Carlo error {again.variance**0.5:.2f}. "
                "Raise n_draws."
            )
        is_reliable[i] = i not in faults
    if jacobian:
        slopes = np.bincount(codes, jacobians(responses))[present]
        elpd, fitted = elpd + slopes, fitted + slopes
    result = LooResult(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var(ddof=1))),
        mcse=float(np.sqrt(variance.sum())) if is_reliable.all() else np.nan,
        p_loo=float((fitted - elpd).sum()),
        pointwise=pd.Series(elpd, index, name="elpd"),
        pareto_k=pd.Series(k, index, name="pareto_k"),
        flagged=index[~is_reliable],
        refitted=index[is_refitted],
    )
    if faults:
        warn(
            f"{place}Refitting gave no reliable score for {len(faults):,} of {len(k):,} units, "
            f"which stay flagged: {listing(result.flagged)}. For the first: {faults[min(faults)]}"
        )
    elif len(result.flagged):
        groups = ", or leave out whole groups with by='auto'" * (by_row and sampler.has_groups())
        warn(
            f"{place}Pareto k is over {max_k:.2f}, or the Monte Carlo error over "
            f"{_MAX_UNIT_ERROR}, for {len(result.flagged):,} of {len(k):,} units: "
            f"{listing(result.flagged)} (the largest k is {k.max():.2f}). They move the fit too "
            "much, so elpd is probably too high. Raise n_draws, or pass refit=True to refit "
            f"without them as PriorSearchCV does{groups}."
        )
    return result


def _batches(view: Posterior, X: Any, y: Any, by: Any) -> Iterator[tuple[Floats, pd.Index, bool]]:
    """Yield `export.log_likelihood`; a mixed model's rows, which may be millions, in parts."""
    parts = view.row_batches(X, y, _MOST_POINTWISE) if by is None else None
    if parts is None:
        yield export.log_likelihood(view, X, y, by)
    for part in parts or ():
        values, units, _ = export.log_likelihood(view, take_rows(X, part), take_rows(y, part), None)
        yield values, pd.Index(part[units]), True


def _efficiency(view: Posterior, count: int) -> float:
    """Return the mean effective share of the draws in use, which sets the length of the tail."""
    from arviz_stats.base import array_stats

    draws = draws_array(view.draws())
    draws = draws[:, spaced(draws.shape[1], count)]
    spread = draws.std(axis=(0, 1))
    draws = draws[..., spread > 0] / spread[spread > 0]
    ess = array_stats.ess(draws, method="mean", chain_axis=0, draw_axis=1)
    return float(np.nan_to_num(np.mean(ess) / (len(draws) * count), nan=1.0))


def _leave_out(values: Floats, efficiency: float) -> tuple[float, float, float, float]:
    """Return a unit's elpd, Pareto k, Monte Carlo variance and in-sample log density."""
    from arviz_stats.base import array_stats

    fitted = _log_sum(values) - np.log(len(values))
    if not np.isfinite(values).all():
        return -np.inf, np.inf, np.nan, fitted
    if np.ptp(values) < 1e-6:
        # Equal weights have no tail to fit.
        return fitted, 0.0, 0.0, fitted
    try:
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(values, r_eff=efficiency)
    except ValueError:
        # The largest weights are tied, as when a chain is stuck.
        log_weights, k = special.log_softmax(-values), np.inf
    elpd = _log_sum(log_weights + values)
    errors = np.exp(log_weights + values - elpd) - np.exp(log_weights)
    return elpd, np.inf if np.isnan(k) else float(k), errors @ errors / efficiency, fitted


def _log_sum(values: Floats) -> float:
    # SciPy's logsumexp spends longer on its arguments than on a few thousand values.
    peak = values.max()
    return float(peak + np.log(np.exp(values - peak).sum()) if np.isfinite(peak) else peak)
