"""The logarithmic score of held-out rows."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from skmixed._core.protocols import view_of
from skmixed._formula.frame import as_table, read_weights
from skmixed.metrics._fitted import innermost, model_data
from skmixed.metrics._held_out import check_by, check_has_density, log_jacobians, score_rows


def log_score(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
    """Score a fitted model by its total log predictive density, divided by the number of rows.

    Pass it as `scoring` to `GridSearchCV` or `cross_val_score`. Each group's rows are scored
    jointly, and an unseen group's effects are integrated out. If the left side is a smooth
    function of one column, the density is that column's, so that ``y`` and ``log(y)`` compare
    fairly.

    Under metadata routing it requests `sample_weight`. ``log_score.set_score_request(...)``
    returns a new scorer with another request.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        A model with `log_predictive_density`, or a pipeline or search that ends in one.
    X : DataFrame or array-like
        Held-out rows. Those with a missing response or predictor are left out.
    y : array-like, optional
        The response, unless the formula reads it from `X`.
    sample_weight : array-like of shape (n_rows,), optional
        Frequencies: weight 2 scores a row as if it were there twice. Each row's likelihood is
        raised to its weight, and the total is divided by the sum of the weights.

    Returns
    -------
    float
        The log density per row. Higher is better.

    See Also
    --------
    make_log_score : The same score with other units than the model's groups.
    """
    return _SHARED(estimator, X, y, sample_weight)


def make_log_score(by: str | None = "auto") -> "_LogScore":
    """Return a scorer like `log_score` that scores the rows of each level of `by` jointly.

    Parameters
    ----------
    by : str or None, default="auto"
        A column of `X`; None for each row by itself; "auto" for the model's own groups.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, sample_weight=None)``. Under metadata routing it takes
        weights after ``set_score_request(sample_weight=True)``, as `make_scorer`'s scorers do.
    """
    check_by(by)
    return _LogScore(by)


@dataclass(repr=False, unsafe_hash=True)
class _LogScore:
    """A scorer that speaks scikit-learn's protocol for weights, with or without routing."""

    by: str | None
    request: bool | str | None = field(default=None, hash=False)

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        model = innermost(estimator)
        check_has_density(model)
        view, (X, y) = view_of(model), model_data(estimator, X, y)
        held = score_rows(view, X, y, self.by, read_weights(sample_weight, len(as_table(X))))
        count = held.weights @ view.has_response(held.X, held.y) if len(held.rows) else 0
        if not count:
            raise ValueError("No row can be scored: each lacks its response or a predictor.")
        jacobian = held.weights @ log_jacobians(view, held.X, held.y)
        return float((held.density.to_numpy().sum() + jacobian) / count)

    def __repr__(self) -> str:
        return f"make_log_score(by={self.by!r})"

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether routed weights reach this scorer, or under which name; return the scorer."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request is only available when metadata routing is enabled. Call "
                "sklearn.set_config(enable_metadata_routing=True) first."
            )
        replace(self, request=sample_weight).get_metadata_routing()  # Refuses a bad request.
        self.request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the request, for scikit-learn's routers."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self.request)
        return request

    def _accept_sample_weight(self) -> bool:
        # Without routing, scikit-learn asks this of each scorer in a dict.
        return True


# Everyone shares log_score, so its own request is fixed, and setting one gives a new scorer.
_SHARED = _LogScore("auto", request=True)
vars(log_score).update(
    get_metadata_routing=_SHARED.get_metadata_routing,
    _accept_sample_weight=_SHARED._accept_sample_weight,  # noqa: SLF001 (scikit-learn's name)
    set_score_request=lambda **request: make_log_score().set_score_request(**request),
)
