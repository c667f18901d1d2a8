"""Response distributions. Pass one, or its name, as an estimator's `family`."""

import copy
import warnings
from typing import Any

from sklearn.base import clone

from skmixed.families._base import EXPONENTS, LINK_CODES, Family, depth, has_corner
from skmixed.families._censored import Censored
from skmixed.families._continuous import Exponential, Gamma, Gaussian, InverseGaussian, Lognormal
from skmixed.families._counts import (
    Bernoulli,
    Binomial,
    NegativeBinomial,
    NegativeBinomial1,
    Poisson,
)
from skmixed.families._ordinal import Ordinal
from skmixed.families._predictors import Predictor
from skmixed.families._proportions import Beta, BetaBinomial
from skmixed.families._student import Student
from skmixed.families._tweedie import Tweedie
from skmixed.families._wrappers import Dispersed, Extra
from skmixed.families._zeros import Hurdle, ZeroInflated

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Exponential",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Lognormal",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Ordinal",
    "Poisson",
    "Predictor",
    "Student",
    "Tweedie",
]

for _name in __all__:
    # Saved models name the class by its module.
    globals()[_name].__module__ = __name__
for _kind in (Censored, Dispersed, Extra, Hurdle, ZeroInflated):
    _kind.__module__ = __name__

BY_NAME = {
    globals()[name].name: globals()[name] for name in __all__ if name not in ("Family", "Predictor")
}
_METHODS = ("log_density", "variance", "sample", "cdf")


def resolve_family(family: Any, link: Any = None) -> Family:
    """Return a family with its link set, from an estimator's `family` and `link`."""
    if is_new := isinstance(family, str) and family in BY_NAME:
        family = BY_NAME[family]()
    if not isinstance(family, Family) or type(family) is Family:
        raise ValueError(
            f"family must be one of {', '.join(map(repr, BY_NAME))}, or an object from "
            f"skmixed.families; got {family!r}."
        )
    if type(family) not in BY_NAME.values():
        _check_subclass(family)
    own = getattr(family, "link", None)
    if link is not None and own is not None and link != own:
        raise ValueError(f"link={link!r} contradicts family={family!r}. Give the link once.")
    link = family.link_name if link is None else link
    if not isinstance(link, str) or link not in family.links:
        raise ValueError(
            f"The {family.name} family takes the links {', '.join(map(repr, family.links))}; "
            f"got link={link!r}."
        )
    family.check_parameters()
    if not is_new:
        family = clone(family) if type(family) in BY_NAME.values() else copy.deepcopy(family)
    family.link = link
    if type(family) not in BY_NAME.values():
        _check_density(family)
    return family


def _check_subclass(family: Family) -> None:
    """Refuse a user's family that is incomplete, or a part of which the fit would ignore."""
    kind = type(family)
    lacking = [name for name in ("name", "links") if not hasattr(kind, name)]
    lacking += [name for name in _METHODS if getattr(kind, name) is getattr(Family, name)]
    if lacking:
        raise ValueError(
            f"The family {kind.__name__} must define {', '.join(lacking)}. See the docstring of "
            "skmixed.families.Family."
        )
    if kind.__mro__[depth(kind, "log_density")] in BY_NAME.values():
        known = vars(kind.__mro__[depth(kind, "log_density")]())
        own = [name for name in vars(family) if name not in known]
        own += [
            name
            for name in ("variance", "code", "logpdf", "logpmf")
            if hasattr(kind, name) and kind.__mro__[depth(kind, name)] not in BY_NAME.values()
        ]
        if own:
            raise ValueError(
                f"The family {kind.__name__} has its own {', '.join(own)}, which the fit would "
                "ignore, as it uses only the inherited log_density. Define log_density too."
            )
    choices = {"dispersion_name": (None, *EXPONENTS), "size_name": (None, "trials", "precision")}
    for name, allowed in (choices | {"links": tuple(LINK_CODES)}).items():
        values = family.links if name == "links" else [getattr(family, name)]
        if any(value not in allowed for value in values):
            raise ValueError(
                f"{kind.__name__}.{name} is {getattr(family, name)!r}, but may hold only "
                f"{', '.join(map(repr, allowed))}."
            )


def _check_density(family: Family) -> None:
    """Refuse a user's density that the fits cannot use, and warn of what belongs to another."""
    kind = type(family)
    if "phi" not in family.loops.symbols and family.dispersion_name:
        raise ValueError(
            f"{kind.__name__}.log_density does not use its dispersion, so the data say nothing of "
            "it. Use it there, or set dispersion_name = None."
        )
    if not family.discrete and has_corner(family):
        raise ValueError(
            f"{kind.__name__}.log_density has a corner where the mean equals y, and the fits need "
            "its curvature. For heavy tails, use a smooth density, such as the logistic or a t."
        )
    if others := [name for name in _METHODS if depth(kind, name) > depth(kind, "log_density")]:
        parent = kind.__mro__[depth(kind, others[0])].__name__
        warnings.warn(
            f"The family {kind.__name__} has its own log_density but inherits {', '.join(others)}, "
            f"so intervals, simulations or correlations will be those of {parent}. Define each, or "
            f"write {others[0]} = {parent}.{others[0]} in the class if that is right.",
            stacklevel=2,
        )
