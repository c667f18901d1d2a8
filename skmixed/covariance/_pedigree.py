"""The additive relationship matrix of a pedigree, held as the pedigree itself."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skmixed._engine import pedigrees
from skmixed._engine.arrays import Floats, Ints, floats, ints
from skmixed._engine.limits import MAX_DENSE_ENTRIES

_NAMES = {
    "id": ("id", "animal", "individual", "progeny", "label"),
    "sire": ("sire", "father", "sire_id"),
    "dam": ("dam", "mother", "dam_id"),
}
# Pedigree files mark an unknown parent so, unless an animal has that label.
_UNKNOWN = (None, 0, -1, "", "0", "-1", ".", "*", "-", "?", "NA", "N/A", "<NA>", "nan", "None")
_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree:
    """The additive relationship matrix of some animals. Make one with `from_pedigree`.

    Attributes
    ----------
    labels : list
        The animals, parents without a row of their own included.
    parents : ndarray of shape (animals, 2)
        The positions in `labels` of each animal's sire and dam; -1 if unknown.
    order : ndarray of shape (animals,)
        Positions, with parents before their offspring.
    variances : ndarray of shape (animals,)
        The matrix's diagonal.
    sds : ndarray of shape (animals,)
        The sd of each animal's departure from the mean of its parents.
    """

    labels: list[Any]
    parents: Ints
    order: Ints
    variances: Floats
    sds: Floats

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<Pedigree of {len(self):,} animals>"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pedigree)
            and self.labels == other.labels
            and np.array_equal(self.parents, other.parents)
        )

    def __hash__(self) -> int:
        return hash(self.parents.tobytes())

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's coefficient of inbreeding."""
        return pd.Series(self.variances - 1, self.labels, name="inbreeding")

    def inverse(self) -> sparse.csr_array:
        """Return the matrix's inverse.

        Returns
        -------
        scipy.sparse.csr_array of shape (animals, animals)
            In the order of `labels`.
        """
        root = pedigrees.inverse_root(self.parents, self.sds)
        return sparse.csr_array(root.T @ root)

    def to_frame(self, labels: Sequence[Any] | None = None) -> pd.DataFrame:
        """Return the matrix itself, which is dense.

        Parameters
        ----------
        labels : sequence, optional
            The animals to include; by default, all.

        Returns
        -------
        DataFrame
            With the animals as its index and columns.
        """
        chosen = list(self.labels if labels is None else labels)
        at = pd.Index(self.labels).get_indexer(chosen)
        if (at < 0).any():
            raise ValueError(f"The pedigree has no animal {chosen[int(at.argmin())]!r}.")
        if len(self) * len(at) > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"The relationships of {len(at):,} animals in a pedigree of {len(self):,} need "
                f"more than the limit of {MAX_DENSE_ENTRIES:,} values. Name fewer in labels; "
                "known_covariance takes the pedigree itself."
            )
        values = np.zeros((len(self), len(at)))
        values[at, np.arange(len(at))] = 1.0
        pedigrees.trace_back(ints(self.order), ints(self.parents), floats(self.sds), values)
        return pd.DataFrame(values.T @ values, chosen, chosen)


def from_pedigree(
    frame: Any, *, id: str | None = None, sire: str | None = None, dam: str | None = None
) -> Pedigree:
    """Return a pedigree's additive relationship matrix, for `known_covariance`.

    It allows for inbreeding, and is never formed: fits use its sparse inverse.

    Parameters
    ----------
    frame : DataFrame
        One row for each animal, in any order. An unknown parent is missing, blank, 0 or -1. A
        parent with no row of its own is a founder.
    id, sire, dam : str, optional
        The columns of the animal and its parents. By default they are found by these names, or
        as "animal", "father" and "mother"; otherwise they are the first three.

    Returns
    -------
    Pedigree

    Warns
    -----
    UserWarning
        If a parent with no row is both of an animal's parents, as a code for "unknown" would be.

    Examples
    --------
    >>> import pandas as pd
    >>> from skmixed.covariance import from_pedigree
    >>> frame = pd.DataFrame({"id": ["c", "d"], "sire": ["a", "a"], "dam": ["b", "c"]})
    >>> float(from_pedigree(frame).inbreeding["d"])
    0.25
    """
    own, *both = _columns(frame, {"id": id, "sire": sire, "dam": dam})
    if not own:
        raise ValueError("The pedigree has no rows. Give one for each animal.")
    if None in own or "" in own:
        row = next(i for i, each in enumerate(own) if each in (None, ""))
        raise ValueError(f"The animal in row {row} of the pedigree has no label. Fill it in.")
    if any(isinstance(each, str) for column in (own, *both) for each in column):
        own, *both = ([None if v is None else str(v) for v in each] for each in (own, *both))
    unknown = set(_UNKNOWN) - set(own)
    labels = sorted({*own, *both[0], *both[1]} - unknown)
    position = {label: i for i, label in enumerate(labels)}
    at = ints([position[each] for each in own])
    given = ints([[position.get(each, -1) for each in column] for column in both]).T
    parents = np.full((len(labels), 2), -1)
    parents[at] = given
    if (differs := (parents[at] != given).any(axis=1)).any():
        raise ValueError(
            f"The pedigree lists {own[int(differs.argmax())]!r} more than once, with different "
            "parents. Keep one row for each animal."
        )
    selfed = given[(given[:, 0] == given[:, 1]) & (given[:, 0] >= 0), 0]
    if len(codes := np.setdiff1d(selfed, at)):
        warnings.warn(
            f"The pedigree gives {labels[codes[0]]!r} as both parents of some animals, and has no "
            "row for it, so it counts as one founder that was selfed. If it stands for an unknown "
            "parent, set it to missing; otherwise give it a row.",
            stacklevel=2,
        )
    depth, cycle = pedigrees.generations(parents)
    if cycle:
        names = [repr(labels[i]) for i in cycle]
        names = names if len(names) <= _SHOWN else [*names[: _SHOWN - 2], "...", names[-1]]
        raise ValueError(
            f"The pedigree has a cycle, so {names[0]} is its own ancestor: {' -> '.join(names)}, "
            "each the offspring of the next. Correct one of those parents, or set it to missing."
        )
    return Pedigree(labels, parents, *pedigrees.variances(parents, depth))


def _columns(frame: Any, names: dict[str, str | None]) -> list[list[Any]]:
    """Return the labels of the animals, sires and dams."""
    wrapped = frame
    if not isinstance(frame, pd.DataFrame | dict):
        wrapped = nw.from_native(frame, eager_only=True, pass_through=True)
        if not isinstance(wrapped, nw.DataFrame):
            raise ValueError(
                "from_pedigree needs a data frame with columns for the animal, its sire and its "
                f"dam; got a {type(frame).__name__}."
            )
        wrapped = wrapped.to_dict(as_series=False)
    columns = list(wrapped)
    for role, name in names.items():
        if name is not None and name not in columns:
            raise ValueError(f"{role}={name!r} is not a column of the pedigree. It has {columns}.")
    lowered = {str(each).lower(): each for each in columns if each not in names.values()}
    found = [
        next((lowered[each] for each in _NAMES[role] if each in lowered), None)
        if name is None
        else name
        for role, name in names.items()
    ]
    spare = iter(each for each in columns if each not in found)
    found = [next(spare, None) if each is None else each for each in found]
    if None in found:
        raise ValueError(
            f"A pedigree needs columns for the animal, its sire and its dam, and this one has "
            f"{columns}. A column of parents may be all missing."
        )
    return [[_label(each) for each in pd.Series(wrapped[name]).tolist()] for name in found]


def _label(value: Any) -> Any:
    """Return a number or text, spelling whole numbers alike beside missing values or not."""
    if isinstance(value, str):
        return str(value) if value.strip() else ""
    if pd.isna(value):
        return None
    if isinstance(value, int | float | np.integer | np.floating):
        return int(value) if value % 1 == 0 else float(value)
    return str(value)
