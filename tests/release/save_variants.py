"""Save the kinds of value, field and parameter object that `save_models` does not reach.

    python -m tests.release.save_variants

It writes tests/release/saved/<version>/variants. Never rewrite the files of a released version.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import skmixed
from skmixed import MixedRegressor, datasets, families, priors

SAVED = Path(__file__).parent / "saved"


def labelled():
    """Subjects labelled by durations, months and intervals, with nested halves of each."""
    data = datasets.load_sleepstudy()
    code = pd.factorize(data["Subject"])[0]
    return data.assign(
        wait=pd.to_timedelta(code, unit="h"),
        month=pd.period_range("2020-01", periods=18, freq="M")[code],
        band=pd.cut(code, np.arange(-1, 18)),
        late=data["Days"] > 4,
        twice=2 * data["Days"],
        w=1.0 + code % 3,
    )


# Each model with its data. Later releases predict from the same data, so keep them as they are.
VARIANTS = {
    "durations": (MixedRegressor("Reaction ~ Days + (1 | wait)", precision="w"), labelled),
    "periods": (MixedRegressor("Reaction ~ Days + twice + (1 | month / late)"), labelled),
    "intervals": (
        MixedRegressor("Reaction ~ root(Days) + (1 | band)", context={"root": np.sqrt}),
        labelled,
    ),
    "trials": (
        MixedRegressor("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"),
        datasets.load_cbpp,
    ),
}


def parameter_objects():
    """Return one of each family and prior."""
    return [
        families.Gaussian("log"),
        families.Bernoulli("probit"),
        families.Binomial("cloglog"),
        families.Poisson("sqrt"),
        families.NegativeBinomial(),
        families.Gamma("inverse"),
        families.Exponential(),
        families.InverseGaussian(),
        priors.Flat(),
        priors.Normal(1, 2),
        priors.HuangWand(3),
        priors.InverseWishart(4, 2),
        priors.InverseGamma(2, 3),
        priors.MatrixF(scale=2),
        priors.LKJ(2),
        priors.UniformShrinkage(),
        priors.Jeffreys(),
    ]


def results(name, model):
    """Return the estimates, the groups' labels, and some rows' predictions and densities."""
    rows = VARIANTS[name][1]().iloc[::9]
    found = {
        "summary": model.summary()[["estimate", "se"]],
        "labels": [str(each) for table in model.random_effects_.values() for each in table.index],
        "predict": model.predict(rows),
        "log_predictive_density": model.log_predictive_density(rows, by=None),
    }
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def main():
    folder = SAVED / skmixed.__version__ / "variants"
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(parameter_objects(), protocol=4))
    for name, (model, load) in VARIANTS.items():
        record = {"results": results(name, model.fit(load()))}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
