"""How searches and studies run their many fits, and repeat those fits' warnings."""

import re
from collections.abc import Sequence

from sklearn.exceptions import ConvergenceWarning

from skmixed._core.parallel import Notice, is_parallel, recorded_warnings, run_tasks
from skmixed._core.prior_conflicts import OPENING as CONFLICT
from skmixed._formula.messages import listing, warn

__all__ = ["Notice", "is_parallel", "recorded_warnings", "run_tasks", "warn_once"]


def warn_once(fits: Sequence[tuple[str, Sequence[Notice]]]) -> None:
    """Repeat each kind of warning once, given each fit's prior and warnings."""
    kinds: dict[Notice, tuple[str, set[int]]] = {}
    for index, (_, notices) in enumerate(fits):
        for category, message in notices:
            # Folds differ in their counts, and in which parameter mixed worst.
            is_mixing = issubclass(category, ConvergenceWarning)
            gist = message[:20] if is_mixing else re.sub(r"\d[\d.,]*", "", message)
            # They also differ in which parameters a prior fights.
            gist = CONFLICT if message.startswith(CONFLICT) else gist
            kinds.setdefault((category, gist), (message, set()))[1].add(index)
    every = {name for name, _ in fits}
    for (category, _), (message, where) in kinds.items():
        names = list(dict.fromkeys(fits[index][0] for index in sorted(where)))
        which = "" if len(names) == len(every) else f", under {listing(names)}"
        warn(f"{message} (Seen in {len(where)} of {len(fits)} fits{which}.)", category)
