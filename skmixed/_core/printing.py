"""Printing a fitted estimator. `repr` stays scikit-learn's, which pipelines and checks rely on."""

from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.utils import estimator_html_repr

from skmixed._core.report import MAX_ROWS, Report

Facts = dict[str, str | list[str]]


class PrintingMixin:
    """`print` and notebooks show a fitted estimator's report. A model supplies its `_facts`."""

    _fitted_with: dict[str, Any]

    def _facts(self) -> Facts:
        """Return what was fitted, and to which data."""
        raise NotImplementedError

    def _estimates(self) -> tuple[pd.DataFrame, int]:
        """Return the first `MAX_ROWS` rows of the summary, and how many it has."""
        table = self.summary()  # type: ignore[attr-defined]
        return table.iloc[:MAX_ROWS], len(table)

    def _fitting_facts(self) -> Facts:
        """Return how the fit was made, and whether it converged."""
        return {}

    def _report(self) -> Report:
        table, count = self._estimates()
        note = "lower and upper bound a 95% interval."
        if count > len(table):
            note += f" summary() has {count - len(table):,} more rows."
        return Report(type(self).__name__, self._facts() | self._fitting_facts(), table, [note])

    def _has_report(self) -> bool:
        return hasattr(self, "_fitted_with")

    def __str__(self) -> str:
        return self._report().text() if self._has_report() else repr(self)

    def _html(self) -> str:
        return self._report().html() if self._has_report() else estimator_html_repr(self)

    @property
    def _repr_html_(self) -> Any:
        if get_config()["display"] != "diagram":
            raise AttributeError("There is no HTML while scikit-learn's display is set to 'text'.")
        return self._html

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        report = self._report() if self._has_report() else None
        bundle = {"text/plain": report.text() if report else repr(self)}
        if get_config()["display"] == "diagram":
            bundle["text/html"] = report.html() if report else estimator_html_repr(self)
        return bundle


def formula_lines(formula: Any) -> list[str]:
    """Return one line for each formula."""
    formulas = formula if isinstance(formula, list | tuple) else [formula]
    return ["every column" if each is None else " ".join(each.split()) for each in formulas]
