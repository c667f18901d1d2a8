"""Every family across orders of magnitude, against the same likelihood in 90 digits."""

import sys
import warnings

from tests.models.mixed import extended

COUNTS = (1e2, 3e4, 1e6, 1e9, 1e12, 1e15)
# Family, link, mean or trials, the dispersion's coefficient of variation, and the groups' sd.
CASES = [
    *(("poisson", "log", n, 0, sd) for n in COUNTS for sd in (0.5, 2 / n**0.5)),
    *(("poisson", "identity", n, 0, 0.2) for n in (1e2, 1e9)),
    *(("binomial", "logit", n, 0, sd) for n in COUNTS for sd in (0.5, 4 / n**0.5)),
    *(("binomial", link, n, 0, 0.5) for link in ("probit", "cloglog") for n in (1e2, 1e10)),
    *(("negative_binomial", "log", n, cv, 0.5) for n in COUNTS for cv in (0.5, 3 / n**0.5)),
    *(("negative_binomial", "identity", n, 0.1, 0.2) for n in (1e3, 1e9)),
    *(
        (family, "log", level, cv, sd)
        for family in ("gaussian", "gamma", "inverse_gaussian")
        for level, cv in ((1e-9, 0.1), (1e9, 1e-3), (1.0, 1e-6))
        for sd in (0.5, 2 * cv)
    ),
]


def main() -> None:
    print("family, link, level, noise, sd: error in loglik, estimates (in se), se (relative)")
    for family, link, *sizes in CASES:
        if sys.argv[1:] and family not in sys.argv[1:]:
            continue
        data = extended.simulate(family, link, *sizes)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = extended.fit(family, link, data)
                found = " ".join(f"{e:.0e}" for e in extended.errors(model, family, link, data))
            except (ValueError, ZeroDivisionError) as error:
                found = repr(error)[:60]
        said = "; ".join(str(each.message)[:50] for each in caught)
        print(f"{family}, {link}, {', '.join(f'{each:.0e}' for each in sizes)}: {found} {said}")


if __name__ == "__main__":
    main()
