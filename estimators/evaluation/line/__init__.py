"""A three-phase line between two sources, with faults and breakers, solved in the time domain."""

from estimators.evaluation.line.circuit import FAULT_TYPES, Fault
from estimators.evaluation.line.simulation import Simulation
from estimators.evaluation.line.systems import SYSTEMS, System, find_system

__all__ = ["FAULT_TYPES", "SYSTEMS", "Fault", "Simulation", "System", "find_system"]
