"""Three-phase test signals with their true phasors, on the eight channels of IEC 61850-9-2LE.

Every scenario takes `seconds`, `samples_per_cycle` and `nominal_hz`, and has a default for all its
arguments. On a dead line the true currents are exactly zero, and so have no TVE.

A fault's CTs are ideal unless `ct_saturation_v` is given: the RMS voltage at which the core takes
10 A. `ct_resistance_ohm` is that of the whole secondary circuit, and `ct_remanence` is the flux at
the inception, from -1 to 1. The true phasors are always those of the primary currents.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from estimators.base import EstimatorError, Floats, Phasors
from estimators.evaluation.ct_waveform import RATIO, RESISTANCE_OHM, through_ct, transformer
from estimators.evaluation.line import Fault, Simulation, System, find_system
from estimators.evaluation.line.circuit import BALANCED
from estimators.evaluation.waveform import Segment, Waveform

CHANNELS = ("Ia", "Ib", "Ic", "In", "Va", "Vb", "Vc", "Vn")
PHASE_ROWS = [0, 1, 2, 4, 5, 6]
"""Where Ia, Ib, Ic, Va, Vb and Vc are among the channels."""

MOST_SAMPLES = 20_000_000
PHASE_VOLTAGE_V = 500e3 / math.sqrt(3)
LOAD_CURRENT_A = 1000.0
LOAD_ANGLE_DEG = -20.0
FAULT_ANGLE_DEG = -85.0
ROUNDING_NOISE = 1e-6
"""A true phasor below this many amperes or volts is zero."""

_CT_SETTLING_CYCLES = 5

_Values = TypeVar("_Values", Floats, Phasors)


def steady(
    *,
    seconds: float = 1.0,
    samples_per_cycle: int = 80,
    nominal_hz: int = 50,
    frequency_hz: float | None = None,
    voltage_v: float = PHASE_VOLTAGE_V,
    current_a: float = LOAD_CURRENT_A,
    angle_deg: float = 0.0,
) -> Waveform:
    """A balanced load, at any frequency.

    Magnitudes are RMS, phase to earth; `angle_deg` is Va's at t = 0. The signal loops without a
    discontinuity when `seconds` holds whole cycles.
    """
    times_s = _sample_times(seconds, samples_per_cycle, nominal_hz)
    frequency_hz = nominal_hz if frequency_hz is None else frequency_hz
    _require("frequency_hz", frequency_hz, 1, samples_per_cycle * nominal_hz / 2)
    _require("voltage_v", voltage_v, 0, 1e7)
    _require("current_a", current_a, 0, 1e6)
    _require("angle_deg", angle_deg, -360, 360)
    phasors = _balanced(current_a, LOAD_ANGLE_DEG, voltage_v) * _turn(angle_deg)
    load = Segment(0.0, seconds, frequency_hz, phasors)
    return _waveform(_sinusoids(load, times_s), [load], samples_per_cycle, nominal_hz)


def decaying_dc(
    *,
    seconds: float = 1.0,
    samples_per_cycle: int = 80,
    nominal_hz: int = 50,
    inception_s: float = 0.1,
    inception_deg: float = 0.0,
    time_constant_s: float = 0.04,
    fault_current_a: float = 10_000.0,
    ct_saturation_v: float | None = None,
    ct_ratio: float = RATIO,
    ct_resistance_ohm: float = RESISTANCE_OHM,
    ct_remanence: float = 0.0,
) -> Waveform:
    """Load, then a three-phase fault whose currents carry one decaying DC offset.

    The offset is what keeps each current continuous, and the voltage falls to half. Va is
    `inception_deg` past its rising zero at `inception_s`: 0 gives Ia nearly the full offset.
    """
    times_s = _sample_times(seconds, samples_per_cycle, nominal_hz)
    _require("inception_s", inception_s, 0, seconds)
    _require("inception_deg", inception_deg, -360, 360)
    _require("time_constant_s", time_constant_s, 1e-4, 100)
    _require("fault_current_a", fault_current_a, 0, 1e6)
    ct = transformer(ct_saturation_v, ct_ratio, ct_resistance_ohm, ct_remanence)
    at_inception = _turn(inception_deg - 90)
    before = _balanced(LOAD_CURRENT_A, LOAD_ANGLE_DEG, PHASE_VOLTAGE_V) * at_inception
    after = _balanced(fault_current_a, FAULT_ANGLE_DEG, PHASE_VOLTAGE_V / 2) * at_inception
    load = Segment(0.0, inception_s, nominal_hz, before * _turn(-360 * nominal_hz * inception_s))
    fault = Segment(inception_s, seconds, nominal_hz, after)

    healthy_s, faulted_s = times_s[times_s < inception_s], times_s[times_s >= inception_s]
    faulted = _sinusoids(fault, faulted_s)
    offsets_a = math.sqrt(2) * (before - after).real[:3]
    faulted[:3] += np.outer(offsets_a, np.exp((inception_s - faulted_s) / time_constant_s))
    samples = np.hstack([_sinusoids(load, healthy_s), faulted])
    primary = _waveform(samples, [load, fault], samples_per_cycle, nominal_hz)
    return through_ct(primary, ct, inception_s, seconds)


def line_fault(
    *,
    seconds: float = 1.0,
    samples_per_cycle: int = 80,
    nominal_hz: int | None = None,
    system: str | System = "aghasi",
    fault_type: str = "ag",
    position: float = 0.5,
    resistance_ohm: float = 0.1,
    reverse: bool = False,
    inception_s: float = 0.1,
    inception_deg: float | None = 0.0,
    open_after_s: float | None = None,
    reclose_after_s: float | None = None,
    fault_lasts_s: float | None = None,
    ct_saturation_v: float | None = None,
    ct_ratio: float = RATIO,
    ct_resistance_ohm: float = RESISTANCE_OHM,
    ct_remanence: float = 0.0,
) -> Waveform:
    """A simulated fault on a 500 kV line, seen from the sending end.

    The fault starts at the first instant from `inception_s` on at which the sending source's phase
    A is `inception_deg` past its rising zero; with None, at `inception_s` itself. The last three
    times count from that instant, and None means never. `nominal_hz` defaults to the system's.
    """
    network = find_system(system, nominal_hz)
    count = len(_sample_times(seconds, samples_per_cycle, network.nominal_hz))
    if inception_deg is not None:
        _require("inception_deg", inception_deg, -360, 360)
        inception_s = network.time_of_angle(inception_deg, inception_s)
    if not 0 <= inception_s < seconds:
        raise EstimatorError(
            f"the fault would start at {inception_s:g} s, outside the scenario's {seconds:g} s: "
            "make the scenario longer or move inception_s"
        )
    if reclose_after_s is not None and (open_after_s is None or reclose_after_s <= open_after_s):
        raise EstimatorError("reclose_after_s needs an open_after_s that is earlier")

    ct = transformer(ct_saturation_v, ct_ratio, ct_resistance_ohm, ct_remanence)
    fault = Fault(fault_type, position, resistance_ohm, reverse)
    simulation = Simulation(network, fault, samples_per_cycle * network.nominal_hz)
    schedule = [(inception_s, simulation.apply_fault)]
    for name, delay_s, action in (
        ("open_after_s", open_after_s, simulation.open_breakers),
        ("fault_lasts_s", fault_lasts_s, simulation.remove_fault),
        ("reclose_after_s", reclose_after_s, simulation.close_breakers),
    ):
        if delay_s is not None:
            _require(name, delay_s, 0, math.inf)
            schedule.append((inception_s + delay_s, action))

    end_s = count / simulation.sample_rate_hz
    pieces = []
    for time_s, action in sorted(schedule, key=lambda step: step[0]):
        pieces.append(simulation.run_until(min(time_s, end_s)))
        action()
    pieces.append(simulation.run_until(end_s))
    primary = _waveform(
        np.hstack(pieces), simulation.segments(), samples_per_cycle, network.nominal_hz
    )
    # The fault current ends with the fault, or with the opening if the breakers stay open.
    endings_s = (fault_lasts_s, open_after_s if reclose_after_s is None else None)
    lasts_s = min((time_s for time_s in endings_s if time_s is not None), default=math.inf)
    last_s = inception_s + lasts_s + _CT_SETTLING_CYCLES / network.nominal_hz
    return through_ct(primary, ct, inception_s, last_s)


def reclose(
    *,
    seconds: float = 4.0,
    samples_per_cycle: int = 80,
    nominal_hz: int | None = None,
    system: str | System = "aghasi",
    fault_type: str = "ag",
    position: float = 0.6,
    ct_saturation_v: float | None = None,
    ct_ratio: float = RATIO,
    ct_resistance_ohm: float = RESISTANCE_OHM,
    ct_remanence: float = 0.0,
) -> Waveform:
    """Load, a transient fault with a large DC offset, a dead line, reclosing, and load again.

    The fault starts just after 0.5 s, the breakers open 0.12 s later and reclose 0.3 s after that.
    Whole `seconds`, from 3 up, loop without a discontinuity.
    """
    return line_fault(
        seconds=seconds,
        samples_per_cycle=samples_per_cycle,
        nominal_hz=nominal_hz,
        system=system,
        fault_type=fault_type,
        position=position,
        inception_s=0.5,
        open_after_s=0.12,
        fault_lasts_s=0.25,
        reclose_after_s=0.42,
        ct_saturation_v=ct_saturation_v,
        ct_ratio=ct_ratio,
        ct_resistance_ohm=ct_resistance_ohm,
        ct_remanence=ct_remanence,
    )


saturation = partial(decaying_dc, time_constant_s=0.1, ct_saturation_v=200.0)
"""`decaying_dc` with a long offset, through CTs that only the offset drives into saturation."""

SCENARIOS: dict[str, Callable[..., Waveform]] = {
    "steady": steady,
    "fault": decaying_dc,
    "line-fault": line_fault,
    "reclose": reclose,
    "saturation": saturation,
}


def find_scenario(name: str) -> Callable[..., Waveform]:
    if name not in SCENARIOS:
        raise EstimatorError(f"unknown scenario {name!r}: choose from {', '.join(SCENARIOS)}")
    return SCENARIOS[name]


def _require(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise EstimatorError(f"{name} must be from {least:g} to {most:g}, not {value:g}")


def _sample_times(seconds: float, samples_per_cycle: int, nominal_hz: int) -> Floats:
    if nominal_hz not in (50, 60):
        raise EstimatorError(f"nominal_hz must be 50 or 60, not {nominal_hz}")
    _require("samples_per_cycle", samples_per_cycle, 4, 4000)
    sample_rate_hz = samples_per_cycle * nominal_hz
    _require("seconds", seconds, 1 / sample_rate_hz, MOST_SAMPLES / sample_rate_hz)
    return np.arange(round(seconds * sample_rate_hz)) / sample_rate_hz


def _turn(angle_deg: float) -> complex:
    return complex(np.exp(1j * math.radians(angle_deg)))


def _balanced(current_a: float, current_deg: float, voltage_v: float) -> Phasors:
    return np.concatenate([current_a * _turn(current_deg) * BALANCED, voltage_v * BALANCED])


def _sinusoids(segment: Segment, times_s: Floats) -> Floats:
    rotation = np.exp(2j * np.pi * segment.frequency_hz * (times_s - segment.start_s))
    return math.sqrt(2) * np.outer(segment.phasors, rotation).real


def _with_neutrals(phases: _Values) -> _Values:
    currents, voltages = phases[:3], phases[3:]
    return np.concatenate([currents, [currents.sum(axis=0)], voltages, [voltages.sum(axis=0)]])


def _waveform(
    samples: Floats, segments: Sequence[Segment], samples_per_cycle: int, nominal_hz: int
) -> Waveform:
    complete = []
    for segment in segments:
        phasors = _with_neutrals(segment.phasors)
        phasors[np.abs(phasors) < ROUNDING_NOISE] = 0
        complete.append(replace(segment, phasors=phasors))
    sample_rate_hz = samples_per_cycle * nominal_hz
    return Waveform(CHANNELS, _with_neutrals(samples), sample_rate_hz, nominal_hz, tuple(complete))
