"""The records that a fitted dropout model stores, under the keys that saved files use."""

from skmixed._models.dropout.spec import DropoutSpec, VisitTerms

RECORDS = {
    "DropoutSpec": DropoutSpec,
    "DropoutVisitTerms": VisitTerms,
}
