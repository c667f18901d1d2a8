"""The refusal of improper priors, where a distribution is needed."""

from collections.abc import Iterator, Mapping
from typing import Any

from skmixed._formula.messages import listing
from skmixed.priors import Flat, Jeffreys


def is_improper(prior: Any) -> bool:
    """Say whether a prior is a built-in improper one. A user's own density may be either."""
    own = getattr(type(prior), "logpdf", None)
    kinds = (kind for kind in (Flat, Jeffreys) if isinstance(prior, kind))
    return any(own is getattr(kind, "logpdf", None) for kind in kinds)


def check_proper(described: Mapping[str, Any], caller: str) -> None:
    """Refuse a `prior_` that holds improper priors, naming each and a proper one in its place."""
    faults, remedies = [], []
    for argument, given in described.items():
        if found := [(key, prior) for key, prior in _entries(given) if is_improper(prior)]:
            keys = [key for key, _ in found if key is not None]
            faults.append(f"{argument} is {found[0][1]!r}" + f" on {listing(keys)}" * bool(keys))
            remedy = "Normal()" if isinstance(found[0][1], Flat) else "HalfStudentT()"
            if keys and len(found) < len(list(_entries(given))):
                remedy = f"{{{keys[0]!r}: {remedy}, ...}}"
            remedies.append(f"{argument}={remedy}")
    if faults:
        raise ValueError(
            f"{caller} needs proper priors, but {' and '.join(faults)}, which "
            f"{'is' if len(faults) == 1 else 'are'} improper. Pass {' and '.join(remedies)}, best "
            "with scales that say what you expect."
        )


def _entries(given: Any, key: Any = None) -> Iterator[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        for name, each in given.items():
            yield from _entries(each, name)
    elif isinstance(given, list):
        for each in given:
            yield from _entries(each, key)
    else:
        yield key, given
