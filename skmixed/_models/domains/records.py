"""The records that a fitted domain model stores, under the keys that saved files use."""

from skmixed._models.domains.arguments import OutcomeGroups
from skmixed._models.domains.design import DomainSpec
from skmixed._models.domains.results import DomainColumns

RECORDS = {
    "DomainColumns": DomainColumns,
    "DomainSpec": DomainSpec,
    "OutcomeGroups": OutcomeGroups,
}
