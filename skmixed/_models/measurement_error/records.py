"""The records that a fitted measurement-error model stores, under the keys that saved files use."""

from skmixed._models.measurement_error.design.latent import LatentSpec
from skmixed._models.measurement_error.design.spec import QuantitySpec, SplineSpec
from skmixed._models.measurement_error.engine.model import SplineDraws
from skmixed._models.measurement_error.engine.sampler import SplinePosterior

RECORDS = {
    "LatentSpec": LatentSpec,
    "QuantitySpec": QuantitySpec,
    "SplineDraws": SplineDraws,
    "SplinePosterior": SplinePosterior,
    "SplineSpec": SplineSpec,
}
