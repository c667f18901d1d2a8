"""Fitting any scikit-learn learner beside effects that are held fixed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.threads import one_blas_thread
from skmixed._formula.frame import Table, repeated_rows
from skmixed._formula.labels import date_error
from skmixed._models.mixed.learners.features import FeatureSpec, readable

# Forests and neighbours give probabilities of 0 and 1, whose log-odds would outweigh all others.
_LEAST_PROBABILITY = 0.01
# Floors on p (1 - p) in a Newton step, with and without the weights that tame its outliers.
_LEAST_CURVATURE, _LEAST_UNWEIGHTED = 0.02, 0.1


class Target(NamedTuple):
    """What a learner is fitted to. `emphasis` multiplies the rows' frequencies."""

    values: Any
    emphasis: Floats | None = None


def scores(fitted: Any, features: Any) -> Floats:
    """Return a regressor's predictions, or a classifier's evidence for its second class."""
    if not is_classifier(fitted):
        values = fitted.predict(features)
    elif hasattr(fitted, "decision_function"):
        values = fitted.decision_function(features)
    else:
        if hasattr(fitted, "predict_proba"):
            event = np.asarray(fitted.predict_proba(features))[:, -1]
        else:
            event = 1.0 * (fitted.predict(features) == fitted.classes_[-1])
        values = special.logit(_LEAST_PROBABILITY + (1 - 2 * _LEAST_PROBABILITY) * event)
    values = np.asarray(values, dtype=float).reshape(len(features))
    if not np.isfinite(values).all():
        raise ValueError(
            f"{type(fitted).__name__} predicted {values[np.argmin(np.isfinite(values))]}. Check "
            "its settings, and that its input is finite."
        )
    return values


def weight_argument(learner: Any) -> str | None:
    """Return the name under which a learner's `fit` takes weights, if it does."""
    if get_config()["enable_metadata_routing"] and not has_fit_parameter(learner, "sample_weight"):
        wanted = get_routing_for_object(learner).consumes("fit", ["sample_weight"])
        return "sample_weight" if wanted else None
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):
        return weight_argument(learner.estimator)
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


class Learner:
    """A learner with its training rows, whose `classes` are None for a continuous response."""

    def __init__(
        self,
        template: Any,
        spec: FeatureSpec,
        table: Table,
        y: Floats,
        frequencies: Floats,
        classes: Any,
    ) -> None:
        self.template, self.spec, self.table = template, spec, table
        self.y, self.frequencies, self.classes = y, frequencies, classes
        self.features, self.n_fits = spec.build(table), 0
        self._weights_as = weight_argument(template)
        #: Whether any fit has told two rows apart.
        self.has_varied = False
        #: Whether a regressor stands for log-odds, so that each fit is one step of Newton's method.
        self.takes_steps = classes is not None and not is_classifier(template)

    def target(self, own: Floats, others: Floats) -> Target:
        """Return what to learn, given its `own` part of the linear predictor and the rest."""
        if self.classes is None:
            return Target(self.y - others)
        if not self.takes_steps:
            # Classifiers take no offset, but these weights take it out of the classes' odds.
            emphasis = 2 * special.expit(others * (1 - 2 * self.y)) if others.any() else None
            return Target(self.classes[self.y.astype(int)], emphasis)
        p = special.expit(own + others)
        least = _LEAST_CURVATURE if self._weights_as else _LEAST_UNWEIGHTED
        curvature = np.maximum(p * (1 - p), least)
        return Target(own + (self.y - p) / curvature, curvature)

    def fit(self, target: Target, rows: Ints, stand_in: Any = None) -> Any:
        """Return a copy of the learner, or of a quicker one of its kind, fitted to these rows."""
        self.n_fits += 1
        template = self.template if stand_in is None else stand_in
        weights, options = self.frequencies[rows], {}
        if self._weights_as and target.emphasis is not None:
            # Penalties and leaf sizes keep their meaning only if a row weighs 1 on average.
            emphasis = target.emphasis[rows]
            weights = weights * emphasis * weights.sum() / (weights @ emphasis)
        if (weights != 1).any() and self._weights_as:
            options[self._weights_as] = weights
        elif (weights != 1).any():
            advice = f"{type(self.template).__name__} takes no weights: use a learner that does."
            rows = rows[repeated_rows(weights, advice)]
        values = target.values[rows]
        if is_classifier(self.template) and (values == values[0]).all():
            return DummyClassifier().fit(self._take(rows), values)
        with one_blas_thread(release=True):
            return self._in_some_coding(
                lambda: clone(template).fit(self._take(rows), values, **options)
            )

    def _in_some_coding(self, fit: Callable[[], Any]) -> Any:
        """Fit to the columns as they are; the first time that fails, code the labels for it."""
        try:
            return fit()
        except (ValueError, TypeError) as error:
            for spec in self.spec.alternatives(self.table) if self.n_fits == 1 else ():
                self.spec, self.features = spec, spec.build(self.table)
                try:
                    return fit()
                except (ValueError, TypeError) as other:
                    error.add_note(f"With its text and categories coded for it: {other}")
            for name in self.spec.columns if not isinstance(self.template, Pipeline) else ():
                if self.n_fits == 1 and getattr(readable(self.table, name), "kind", "") == "date":
                    raise date_error(name) from error
            raise

    def held_out(self, fitted: Any, rows: Ints) -> Floats:
        """Return the `scores` of rows, some of which the fit has not seen."""
        try:
            with one_blas_thread(release=True):
                values = scores(fitted, self._take(rows))
        except ValueError as error:
            if "unknown categor" not in str(error):
                raise
            raise ValueError(
                f"{error}. The learner is fitted to part of the rows and predicts the rest, so it "
                "must cope with rare labels: give its encoder handle_unknown='ignore'."
            ) from error
        self.has_varied |= bool(np.ptp(values))
        return values

    def _take(self, rows: Ints) -> Any:
        return getattr(self.features, "iloc", self.features)[rows]
