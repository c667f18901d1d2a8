"""What the functions that refit a model share."""

from collections.abc import Callable
from typing import Any, TypeVar

from skmixed._models.mixed.resampling.replicates import LIKELIHOOD_FIT, Training
from skmixed._models.mixed.view import MaximumView
from skmixed.inference._docs import documented
from skmixed.inference._study import Study
from skmixed.metrics._fitted import fitted_view

F = TypeVar("F", bound=Callable[..., Any])

_RUNNING = """n_jobs : int, optional
        The number of processes; -1 for all. The results do not depend on it.
    verbose : bool, default=False
        Whether to show a progress bar."""
_SEED = """random_state : int, Generator or RandomState, optional
        The seed."""


def refitting(function: F) -> F:
    """Fill the shared parameters into a docstring."""
    function.__doc__ = (
        (function.__doc__ or "").replace("{running}", _RUNNING).replace("{seed}", _SEED)
    )
    return documented(function)


def training_of(
    model: Any, X: Any, y: Any, sample_weight: Any, caller: str, instead: str, df: str = "auto"
) -> tuple[Study, Training]:
    """Check a model and its rows. `instead` says what to do with a sampler."""
    view = fitted_view(model, caller, MaximumView, f"{LIKELIHOOD_FIT} (with a sampler, {instead})")
    study = Study(model, X, y, sample_weight, caller, df)
    return study, Training(view, study.table, study.y, caller)
