"""The covariates that shift the true values' means: read `latent`, and freeze its design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmixed._engine.arrays import Bools, Floats, Ints, ints
from skmixed._engine.limits import MAX_SPLINE_COVARIATES
from skmixed._formula.formula import Term
from skmixed._formula.frame import Table
from skmixed._formula.messages import listing, warn
from skmixed._formula.syntax import called, walk
from skmixed._formula.terms import TermsSpec, learn_terms, terms_of, variables_of

# Up to this many distinct rows of covariates, each gets its own table of predictions.
_FEW_PATTERNS = 32


@dataclass(frozen=True)
class LatentSpec:
    """How the K columns that shift the true values are built, one quantity's after another's.

    Attributes
    ----------
    terms : list of TermsSpec
        Each quantity's. Their intercepts are left to the mixture.
    centre, scale : ndarray of shape (K,)
    correlation : ndarray of shape (K, K)
        The columns' moments over the training persons.
    has_few_patterns : bool
        Whether the persons fall into a few sets with the same covariates.
    """

    terms: list[TermsSpec]
    centre: Floats
    scale: Floats
    correlation: Floats
    has_few_patterns: bool

    @classmethod
    def of(cls, terms: list[TermsSpec], columns: Floats) -> "LatentSpec":
        """Learn the moments from the persons' columns, of shape (K, n)."""
        few = np.unique(columns, axis=1).shape[1] <= _FEW_PATTERNS
        correlation = np.atleast_2d(np.corrcoef(columns))
        return cls(terms, columns.mean(axis=1), columns.std(axis=1), correlation, few)

    @property
    def variables(self) -> list[str]:
        """The columns of the data that are read."""
        return list(dict.fromkeys(name for each in self.terms for name in each.variables))

    @property
    def names(self) -> list[str]:
        """The K columns' names."""
        return [name for each in self.terms for name in each.names[1:]]

    @property
    def owners(self) -> Ints:
        """The quantity that each column shifts."""
        return ints([q for q, each in enumerate(self.terms) for _ in each.names[1:]])

    def build(self, table: Table, context: Any) -> Floats:
        """Return the columns of new rows in their own units, of shape (K, N)."""
        return np.vstack([each.build(table, context).T[1:] for each in self.terms])

    def standardise(self, columns: Floats) -> Floats:
        """Return columns of shape (K, N) on the scale of the priors."""
        return (columns - self.centre[:, None]) / self.scale[:, None]


def mentions_me(term: Term) -> bool:
    """Say whether a term holds a me()."""
    return any(called(node) == "me" for factor in term for node in walk(factor))


def read_latent(
    latent: Any, n_quantities: int, table: Table, reserved: list[str], context: Any
) -> tuple[list[Sequence[Term]], list[str]]:
    """Return each quantity's terms, and the columns that they read, of which none is `reserved`."""
    texts = list(latent) if isinstance(latent, list | tuple) else [latent] * n_quantities
    if not all(text is None or isinstance(text, str) for text in texts):
        raise ValueError(
            "latent must be a formula's right side, such as 'sex + age', or a list with one (or "
            f"None) for each formula; got {latent!r}."
        )
    if len(texts) != n_quantities:
        raise ValueError(
            f"latent has {len(texts)} entries for {n_quantities} formula(s). Give one for each "
            "formula, or one for all, with its covariates joined as in 'sex + age'."
        )
    found, variables = [], []
    for text in texts:
        try:
            terms = terms_of("1" if text is None else text, table, reserved)
        except ValueError as error:
            raise ValueError(f"In latent: {error}") from None
        if any(map(mentions_me, terms)):
            raise ValueError(
                f"latent={text!r} has a me() term, but takes only error-free covariates. The true "
                "values of a list of formulas are correlated already."
            )
        if () not in terms:
            raise ValueError(f"latent={text!r} needs its intercept. Leave out the 0 or -1.")
        found.append(terms)
        variables += variables_of(terms, table, context)
    if taken := [name for name in dict.fromkeys(variables) if name in reserved]:
        raise ValueError(
            f"latent uses {listing(taken)}, which this model reads as a measure or as the persons' "
            "label. Only error-free covariates can shift the true values: leave it out."
        )
    return found, list(dict.fromkeys(variables))


def learn_latent(
    terms: list[Sequence[Term]], golds: list[str], persons: Table, has_gold: Bools, context: Any
) -> tuple[list[TermsSpec], Floats]:
    """Learn the terms from one row of each person; also return their columns, of shape (K, n)."""
    most = MAX_SPLINE_COVARIATES, "If one of its terms is an identifier, leave it out."
    learned, columns = [], []
    for own, gold, seen in zip(terms, golds, has_gold, strict=True):
        what = f"latent, for me({gold})"
        spec, matrix = learn_terms(own, persons, context, what=what, most_columns=most)
        learned.append(spec)
        columns.append(matrix.T[1:])
        if len(spec.names) > 1 and not seen.all():
            scaled = (matrix[:, 1:] - matrix[seen, 1:].mean(axis=0)) / matrix[:, 1:].std(axis=0)
            if np.linalg.matrix_rank(scaled[seen], 1e-8) < scaled.shape[1]:
                warn(
                    f"The persons who have {gold!r} do not cover latent's terms "
                    f"{listing(list(spec.terms)[1:])}, as when none at some level has it. That "
                    "shift of the true values rests on the left side alone, and cannot be told "
                    "from a bias of the left side. Merge levels, or leave the term out."
                )
    return learned, np.vstack(columns)
