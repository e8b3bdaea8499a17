"""The class P and M tests of IEC/IEEE 60255-118-1:2018, as a self-test and not a certificate."""

from estimators.evaluation.compliance.bench import PHASORS, Device, Readings
from estimators.evaluation.compliance.limits import Requirements
from estimators.evaluation.compliance.results import Check, Outcome, Plot
from estimators.evaluation.compliance.suite import planned_tests

__all__ = [
    "PHASORS",
    "Check",
    "Device",
    "Outcome",
    "Plot",
    "Readings",
    "Requirements",
    "planned_tests",
]
