"""Fault currents from our line model, for the papers whose own waveforms are not published."""

import math

from estimators.base import Floats, Phasors
from estimators.evaluation.line import Fault, Simulation, System


def fault_currents(
    system: System,
    fault: Fault,
    samples_per_cycle: int,
    inception_deg: float,
    cycles: int,
) -> tuple[Floats, Phasors]:
    """Ia, Ib and Ic from the inception on, and their true peak phasors at the first sample."""
    rate_hz = samples_per_cycle * system.nominal_hz
    inception_s = system.time_of_angle(inception_deg, 1 / system.nominal_hz)
    simulation = Simulation(system, fault, rate_hz)
    first_s = simulation.run_until(inception_s).shape[1] / rate_hz
    simulation.apply_fault()
    currents = simulation.run_until(inception_s + cycles / system.nominal_hz)[:3]
    steady = simulation.segments()[-1]
    angle = system.radians_per_s * (first_s - steady.start_s)
    return currents, math.sqrt(2) * complex(math.cos(angle), math.sin(angle)) * steady.phasors[:3]
