"""The class P and M tests of IEC/IEEE 60255-118-1:2018, as a self-test and not a certificate."""

from estimators.evaluation.compliance.bench import Device, Readings
from estimators.evaluation.compliance.limits import Requirements
from estimators.evaluation.compliance.results import Check, Outcome
from estimators.evaluation.compliance.suite import planned_tests

__all__ = ["Check", "Device", "Outcome", "Readings", "Requirements", "planned_tests"]
