"""The records that a fitted dropout model stores, under the keys that saved files use."""

from skmixed._models.dropout.design import DropoutSpec

RECORDS = {
    "DropoutSpec": DropoutSpec,
}
