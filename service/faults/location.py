"""The distance to a fault from one end of the line, by Takagi's method on a distributed line.

At the fault, the faulted loop's voltage is the drop across the fault's resistance, so it is in
phase with the fault's current. That current is not measured, but the change of current at this end
has nearly its angle. The distance m therefore solves

    Im(V(m) · conj(ΔI(m))) = 0

where V(m) and ΔI(m) are carried along the line by the telegrapher's equations. Load and fault
resistance drop out. What remains is the angle between the currents that the two ends feed in, which
depends on both sources. The near source is measured, and the far one is assumed: see `_FAR_SOURCE`.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.base import Floats, Phasors
from service.config.line import LineSettings
from service.engine.phasors.symmetrical import COMPONENTS
from service.faults.classification import PAIRS

# Line settings give no capacitance, so it comes from the length and these speeds, which are
# typical of overhead lines: for the positive, negative and zero sequence.
_WAVE_SPEEDS_KM_S = np.array([290e3, 290e3, 210e3])
_FAR_SOURCE = 0.1
"""The far source's impedance over the line's, at the near source's angle.

It is taken to be strong, because a weak one feeds little into the fault and so causes little error.
"""
_SOURCE_ANGLES_RAD = math.radians(60), math.radians(92)
_INFEED_ANGLE_RAD = math.radians(4)
"""How far the angle of the fault's current may be out."""
_LOAD_ANGLE_RAD = math.radians(15)
"""The same, where load cannot be taken out of this end's current."""
_LEAST_UNCERTAINTY = 0.01
_TO_PHASES: Phasors = np.linalg.inv(COMPONENTS).astype(np.complex128)
_NEWTON_STEPS, _STEP = 5, 1e-4


class Location(NamedTuple):
    """Both are fractions of the line."""

    distance: float
    uncertainty: float
    """From the phasors' errors and the far end's infeed. Errors of the settings are not in it."""


def loop_weights(fault_type: str) -> Floats:
    """The faulted loop's voltage is these times Va, Vb and Vc."""
    phases = np.eye(3)
    if fault_type[1] == "g":
        return np.array(phases["abc".index(fault_type[0])])
    first = PAIRS.index(fault_type[:2])
    return np.array(phases[first] - phases[(first + 1) % 3])


def locate(
    line: LineSettings,
    fault_type: str,
    during: Phasors,
    errors: Floats,
    before: Phasors | None,
    frequency_hz: float,
    nominal_hz: int,
) -> Location | None:
    """None if the equation has no solution.

    `during`, its `errors` and `before` hold Ia, Ib, Ic, Va, Vb and Vc. Without `before`, faults
    between two phases and earth and three-phase faults are located less surely.
    """
    weights = loop_weights(fault_type)
    loop = weights @ _TO_PHASES
    ohms = np.array([line.r1_ohm, line.r1_ohm, line.r0_ohm]) + 1j * (
        np.array([line.x1_ohm, line.x1_ohm, line.x0_ohm]) * frequency_hz / nominal_hz
    )
    radians = 2 * np.pi * frequency_hz * (line.length_km or 0) / _WAVE_SPEEDS_KM_S
    siemens = 1j * radians**2 / ohms.imag
    # In these faults the negative sequence alone has the fault current's angle, and holds no load.
    by_negative = len(fault_type) == 2
    sequences = np.array([0, 2, 0] if by_negative else [1, 1, 0])
    change = during if by_negative or before is None else during - before

    def carried(phasors: Phasors, distance: float) -> tuple[Phasors, Phasors]:
        currents, voltages = COMPONENTS @ phasors[:3], COMPONENTS @ phasors[3:]
        angle = np.sqrt(ohms * siemens) * distance
        cosh, length = np.cosh(angle), distance * np.sinc(1j * angle / np.pi)
        return (
            currents * cosh - voltages * siemens * length,
            voltages * cosh - currents * ohms * length,
        )

    near_ohm = _near_source(during, before, by_negative)

    def fault_ohms(distance: float) -> complex:
        """The loop's voltage over the change of current. It is real at the fault."""
        current = (loop * sequences) @ carried(change, distance)[0]
        if near_ohm:
            far_ohm = _FAR_SOURCE * abs(ohms[0]) * near_ohm / abs(near_ohm)
            beyond_ohm = (1 - min(distance, 1)) * ohms[0] + far_ohm
            current *= np.exp(1j * np.angle((near_ohm + ohms[0] + far_ohm) / beyond_ohm))
        return complex(loop @ carried(during, distance)[1] / current)

    distance = 0.5
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            at_fault = fault_ohms(distance)
            slope = np.float64((fault_ohms(distance + _STEP) - at_fault).imag / _STEP)
            distance = float(np.clip(distance - at_fault.imag / slope, -2, 3))
        own_a = abs((loop * sequences) @ (COMPONENTS @ change[:3]))
        current_share = np.linalg.norm(errors[:3] * weights) / own_a
        angle_rad = _INFEED_ANGLE_RAD if by_negative or before is not None else _LOAD_ANGLE_RAD
        doubts_ohm = (
            abs(at_fault.real) * angle_rad,
            current_share * abs(fault_ohms(0)),
            np.linalg.norm(errors[3:] * weights) / own_a,
        )
        uncertainty = math.hypot(_LEAST_UNCERTAINTY, *(np.array(doubts_ohm) / slope))
    return Location(distance, uncertainty) if math.isfinite(distance + uncertainty) else None


def _near_source(during: Phasors, before: Phasors | None, by_negative: bool) -> complex | None:
    """The impedance behind this end. None if the phasors give none that a source could have."""
    if not by_negative and before is None:
        return None
    change = during if before is None else during - before
    sequence = COMPONENTS[1 if by_negative else 0]
    with np.errstate(all="ignore"):
        ohms = complex(-(sequence @ change[3:]) / (sequence @ change[:3]))
    return ohms if _SOURCE_ANGLES_RAD[0] < np.angle(ohms) < _SOURCE_ANGLES_RAD[1] else None
