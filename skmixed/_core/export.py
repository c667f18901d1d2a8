"""A sampler's results as the `xarray.DataTree` that ArviZ reads."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skmixed._core.protocols import Posterior
from skmixed._core.tables import draws_array
from skmixed._engine import limits
from skmixed._engine.arrays import Floats, spaced
from skmixed._extras import require
from skmixed._version import __version__

_SAMPLES = ("chain", "draw")


def check_training_data(view: Posterior, X: Any, y: Any, purpose: str) -> None:
    """Refuse any rows but those of the fit, in whichever order."""
    if not view.is_training_data(X, y):
        raise ValueError(
            f"{purpose} needs the rows that the model was fitted to, and these differ. Pass the "
            "same X and y as to fit; if that had a sample_weight, repeat each row so many times. "
            "To score new rows, use log_predictive_density."
        )


def log_likelihood(view: Posterior, X: Any, y: Any, by: Any) -> tuple[Floats, pd.Index, bool]:
    """Return (chains, draws, units), the units, and whether those are rows' positions in X."""
    rows = X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X
    values, units = view.pointwise_log_likelihood(rows, y, by)
    return values, units, by is None or (by == "auto" and not view.has_groups())


def log_prior(view: Posterior, X: Any, y: Any) -> dict[str, Floats]:
    """Return the top-level priors' log densities, in sds and correlations, for power-scaling.

    A power of a density depends on its measure: one that is flat in an sd is steep in its square.
    """
    parts, jacobians = view.log_prior_parts(X, y), view.log_jacobians()
    return {name: values + jacobians.get(name, 0.0) for name, values in parts.items()}


def data_tree(view: Posterior, X: Any, y: Any, by: Any, random_state: Any) -> Any:
    """Return the posterior and, given the training data, the groups that depend on them."""
    xarray = require("xarray", "arviz", "to_arviz")
    draws, groups = draws_array(view.draws()), {}
    n_chains, n_draws, _ = draws.shape
    attrs = {"inference_library": "skmixed", "inference_library_version": __version__}

    def dataset(variables: dict[str, Floats], extra: dict[str, Any]) -> Any:
        """Label arrays of shape (chains, draws, ...); `extra` gives each one's further axis."""
        count = next(iter(variables.values())).shape[1]
        axes = {"chain": np.arange(n_chains), "draw": spaced(n_draws, count)}
        arrays = {
            name: xarray.DataArray(values, list((axes | extra.get(name, {})).items()))
            for name, values in variables.items()
        }
        return xarray.Dataset(arrays, attrs=attrs)

    if X is None and (y is not None or by is not None):
        raise ValueError("y and by describe the training data: pass X too, or leave them out.")
    if X is not None:
        check_training_data(view, X, y, "to_arviz")
        observed = view.observed(X, y)
        _check_size(len(observed), n_chains * n_draws)
        names = _variable_names(view.outcomes(), taken=("row", "unit"))
        values, units, by_row = log_likelihood(view, X, y, by)
        axis = {"row" if by_row else "unit": _coordinates(units)}
        name = names[0] if len(names) == 1 else "joint"
        groups["log_likelihood"] = dataset({name: values}, {name: axis})

        at = spaced(n_draws, values.shape[1])
        draws, parts = draws[:, at], log_prior(view, X, y)
        aligned = (each[:, at] if each.shape[1] == n_draws else each for each in parts.values())
        groups["log_prior"] = dataset(dict(zip(parts, aligned, strict=True)), {})

        replicates = view.replicates(X, random_state)
        usable = ~np.isnan(observed + replicates[0, 0])
        if by_row:
            usable &= np.isin(np.arange(len(usable)), units)[:, None]
        places = {name: np.flatnonzero(usable[:, j]) for j, name in enumerate(names)}
        # Outcomes that are missing in different rows cannot share an axis.
        shared = (usable == usable[:, :1]).all()
        along = {name: {"row" if shared else f"{name}_row": places[name]} for name in names}
        predicted = {name: replicates[:, :, places[name], j] for j, name in enumerate(names)}
        seen = {name: observed[places[name], j] for j, name in enumerate(names)}
        for name in compress(names, view.discrete()):
            predicted[name] = predicted[name].clip(max=2.0**62).astype(np.int64)
            seen[name] = seen[name].astype(np.int64)
        groups["posterior_predictive"] = dataset(predicted, along)
        groups["observed_data"] = xarray.Dataset(
            {name: xarray.DataArray(seen[name], list(along[name].items())) for name in names},
            attrs=attrs,
        )
    labels = _variable_names(view.draws().columns)
    posterior = dataset({name: draws[..., j].copy() for j, name in enumerate(labels)}, {})
    return xarray.DataTree.from_dict({"posterior": posterior} | groups)


def _check_size(n_rows: int, n_draws: int) -> None:
    count = n_rows * min(n_draws, limits.MAX_EFFECT_DRAWS)
    if count > limits.MAX_STORED_VALUES:
        raise ValueError(
            f"The log-likelihood of {n_rows:,} rows would hold up to {count:,} values; the limit "
            f"is {limits.MAX_STORED_VALUES:,}. Call to_arviz() without the data, and use "
            "skmixed.metrics.loo and skmixed.diagnostics.predictive_check."
        )


def _variable_names(labels: Iterable[str], taken: tuple[str, ...] = ()) -> list[str]:
    """Return names that a tree accepts: a slash would be a path, and `draw` is a dimension."""
    names: list[str] = []
    used = {*_SAMPLES, *taken}
    for label in labels:
        name = label.replace("/", "\N{DIVISION SLASH}")
        while name in used:
            name += "_"
        used.add(name)
        names.append(name)
    return names


def _coordinates(units: pd.Index) -> Any:
    return np.array([str(each) for each in units]) if units.dtype.kind == "O" else units.to_numpy()
