"""Ranking fitted models by leave-one-out cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core import export
from skmixed._core.protocols import Posterior
from skmixed._formula.arguments import check_flag
from skmixed._formula.messages import listing
from skmixed.metrics._comparable import fitted_rows, needs_jacobians
from skmixed.metrics._fitted import fitted_view, model_data, unit_name
from skmixed.metrics._held_out import check_by
from skmixed.metrics._loo import estimate_loo, row_units
from skmixed.metrics._ranking import ranking

_NEEDS = (
    "posterior draws, as from BayesianMixedRegressor (compare likelihood fits by aic_, "
    "likelihood_ratio_test, or cross_val_score with log_score)"
)


def compare(
    models: Mapping[Any, Any],
    X: Any,
    y: Any = None,
    by: str | None = None,
    *,
    sample_weight: Any = None,
    refit: bool = False,
) -> pd.DataFrame:
    """Rank fitted models by `loo`, with errors that are paired by unit.

    If the models share a left side, `elpd` is on its scale. Otherwise every density is taken to
    the scale of the column by its Jacobian.

    Parameters
    ----------
    models : dict
        Names, and Bayesian models fitted to the same rows; or searches or pipelines of them.
    X, y : DataFrame or array
        Their training data, in any order.
    by : str or None, default=None
        None leaves out one row at a time; a column's name, one of its levels; "auto", one of the
        groups of those models that have any.
    sample_weight : array of shape (n,), optional
        The whole-number frequencies that every fit was given.
    refit : bool, default=False
        Refit each model without each unit that it flags, as `loo` does.

    Returns
    -------
    DataFrame
        One row for each name, best first. `elpd`, `se`, `elpd_diff`, `se_diff` and `trails` are as
        in `PriorSearchCV.comparison_`. Then come the fit's worst `r_hat` and `ess_bulk`, `p_loo`,
        and `n_flagged`, the number of units whose estimates are unreliable.

    Raises
    ------
    ValueError
        If a model was fitted by likelihood, or the models score different rows, units or columns,
        or one gives a count's probability and another a density.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            "compare needs a dict {name: fitted model} that is not empty; got "
            f"{type(models).__name__}."
        )
    check_by(by)
    check_flag("refit", refit)
    fits = {}
    for name, model in models.items():
        view = fitted_view(model, f"compare's model {name!r}", Posterior, _NEEDS)
        fits[name] = view, *model_data(model, X, y, sample_weight)
        export.check_training_data(*fits[name], f"compare's model {name!r}")
    responses = {name: view.fitted_responses(*data) for name, (view, *data) in fits.items()}
    jacobian, used = needs_jacobians(responses), fitted_rows(next(iter(responses.values())))
    units = _units(fits, by)
    # Each model has its own order of the units, and a pipeline may even rename them.
    codes = {name: row_units(*fits[name][:2], units[name])[used] for name in fits}
    if len({pd.factorize(each)[0].tobytes() for each in codes.values()}) > 1:
        raise ValueError(
            f"by={by!r} gives the models different units ({listing(dict.fromkeys(units.values()))})"
            ", so their scores cannot be paired. Set by to one column's name, or None for rows."
        )
    results, columns = {}, []
    for name, fit in fits.items():
        results[name] = estimate_loo(*fit, units[name], jacobian, refit, f"In the model {name!r}: ")
        order = pd.unique(np.unique(codes[name], return_inverse=True)[1])
        columns.append(results[name].pointwise.to_numpy()[order])
    names = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = ranking(pd.DataFrame(np.column_stack(columns), columns=names))
    table[["r_hat", "ess_bulk"]] = [tuple(fits[name][0].convergence()) for name in table.index]
    table["p_loo"] = [results[name].p_loo for name in table.index]
    table["n_flagged"] = [len(results[name].flagged) for name in table.index]
    return table


def _units(fits: dict[Any, tuple[Posterior, Any, Any]], by: str | None) -> dict[Any, str | None]:
    """Return each model's `by`. Under "auto", one without groups borrows another's."""
    if by != "auto":
        return dict.fromkeys(fits, by)
    own = {name: unit_name(view, X) for name, (view, X, _) in fits.items()}
    return {name: each or next(filter(None, own.values()), None) for name, each in own.items()}
