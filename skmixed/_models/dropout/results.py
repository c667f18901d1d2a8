"""The dropout model's tables, and what it has to say about positivity."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skmixed._engine.arrays import Bools, Floats
from skmixed._formula.aliasing import independent_columns
from skmixed._formula.messages import listing, warn
from skmixed._models.dropout.design import DropoutData, DropoutSpec
from skmixed._models.dropout.engine.hazards import Hazards, staying

# Below this probability of staying, one subject stands for more than a hundred.
SMALL_PROBABILITY = 0.01


def visits_table(spec: DropoutSpec, data: DropoutData, hazards: Hazards) -> pd.DataFrame:
    """Count who attends each visit and who leaves after it, beside the least chance to stay."""
    counts = np.bincount(data.attendance.n_seen - 1, minlength=len(spec.visits))
    at_risk = np.cumsum(counts[::-1])[::-1]
    present = np.arange(len(spec.visits) - 1) < data.attendance.n_seen[:, None]
    least = np.where(present, staying(hazards.hazard), 1.0).min(axis=0)
    columns = {
        "at_risk": at_risk,
        "dropouts": np.append(counts[:-1], 0),
        "min_probability": np.append(least, np.nan),
    }
    return pd.DataFrame(columns, index=pd.Index(spec.visits, name=spec.visit))


def hazard_table(spec: DropoutSpec, hazards: Hazards, field: str) -> pd.DataFrame:
    """Return the hazards' `coef` or `se`, with a row for each visit that has dropouts."""
    values = np.array([getattr(fit, field) for fit in hazards.visits])
    index = pd.Index(spec.visits[:-1], name=spec.visit)
    return pd.DataFrame(values, index, spec.hazard.names)[[fit.fitted for fit in hazards.visits]]


def _at(spec: DropoutSpec, visits: Any) -> str:
    return f"{spec.visit} = {listing(spec.visits[r] for r in visits)}"


def _marked(names: list[Any], marks: ArrayLike) -> str:
    return listing(names[j] for j in np.flatnonzero(marks))


def check_hazards(spec: DropoutSpec, data: DropoutData, hazards: Hazards) -> None:
    """Refuse hazards that reach 1; warn of aliasing, of hazards that reach 0, and of tiny K."""
    names, subjects = spec.hazard.names, data.attendance.subjects
    for r, fit in enumerate(hazards.visits):
        if (fit.hazard == 1).any():
            cause = f" (separation on {_marked(names, fit.diverging)})" * bool(fit.diverging.any())
            raise ValueError(
                f"Positivity fails after {_at(spec, [r])}: the hazard of leaving tends to 1{cause} "
                f"for subject(s) {_marked(subjects, fit.hazard == 1)}, so nobody who stayed can "
                "stand for them. Use fewer terms in the hazard formula, merge rare levels, or "
                "restrict the population."
            )
    aliased = np.array([np.isnan(fit.coef) & fit.fitted for fit in hazards.visits])
    if aliased.any():
        warn(
            f"Dropped the aliased column(s) {_marked(names, aliased.any(axis=0))} from the hazard "
            f"after {_at(spec, np.flatnonzero(aliased.any(axis=1)))}. Each visit has its own "
            "model, and among those at risk there these are constant or combinations of others."
        )
    separated = [r for r, fit in enumerate(hazards.visits) if fit.never.any()]
    if separated:
        terms = np.any([fit.diverging for fit in hazards.visits], axis=0)
        count = np.any([fit.never for fit in hazards.visits], axis=0).sum()
        warn(
            f"The hazard after {_at(spec, separated)} shows separation on {_marked(names, terms)}: "
            f"it tends to 0 for {count:,} subject(s), like whom nobody left. The estimates stand, "
            "but those hazard coefficients are not finite. To avoid it, use fewer terms."
        )
    warn_if_small(hazards.staying[:, -1])


def warn_if_small(probabilities: Floats) -> None:
    """Warn if any subject's probability of staying, after the floor, is tiny."""
    small = probabilities < SMALL_PROBABILITY * (1 - 1e-9)
    if small.any():
        warn(
            f"The fitted probability of staying is below {SMALL_PROBABILITY} for {small.sum():,} "
            f"subject(s), and as low as {probabilities.min():.2g}. Positivity is in doubt, and the "
            "result may rest on a few subjects. Check the hazard formula, or set a floor such as "
            f"min_probability={SMALL_PROBABILITY}."
        )


def check_target(spec: DropoutSpec, data: DropoutData, method: str) -> None:
    """Check that the completers inform every coefficient of the target."""
    rows = data.target[data.attendance.n_seen == len(spec.visits)]
    if len(rows) <= rows.shape[1]:
        raise ValueError(
            f"There are only {len(rows)} completer(s) for the target's {rows.shape[1]} "
            "coefficient(s), which leaves nothing to estimate their errors from. Use a smaller "
            "target, or leave out the last visit."
        )
    lost = ~independent_columns(rows)
    if lost.any():
        message = (
            f"Positivity fails: the target's {_marked(spec.target.names, lost)} cannot be "
            "estimated from the completers, as happens when a group has none."
        )
        if method == "ipw":
            raise ValueError(f"{message} Merge that group with another, or leave the term out.")
        warn(f"{message} The estimate is the outcome model's extrapolation, not doubly robust.")


def warn_if_undetermined(spec: DropoutSpec, undetermined: Bools) -> None:
    """Warn of the visits at which Bang and Robins' regression cannot predict for every dropout."""
    if undetermined.any():
        warn(
            f"With method='br', those who stayed after {_at(spec, np.flatnonzero(undetermined))} "
            "do not determine the prediction for all who left: they are too few, or lack a level "
            "of a covariate. The aliased directions were dropped. Merge rare levels, use fewer "
            "terms, or use method='opt'."
        )
